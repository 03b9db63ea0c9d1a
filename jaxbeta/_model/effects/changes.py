"""Which changes of each variable have an effect to report: a slope, or a move from one value to another."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._input.design import Design, variables_of
from jaxbeta._input.formulas.factors import level_name
from jaxbeta._model.effects.variation import Variable

_MOST_STEPS = 12  # that are listed one by one, unless the submodel has a column for each


class Slope(NamedTuple):
    name: str
    label: str
    variable: Variable


class Contrast(NamedTuple):
    name: str
    label: str
    start: Any  # an array of one value, which keeps its type
    end: Any
    caveat: str = ""  # why this stands in for a slope


def changes_of(design: Design, submodel: str) -> Iterator[Slope | Contrast]:
    for name in variables_of(getattr(design, submodel).factors):
        if (values := levels_in(design, name)) is None:
            yield from _of_quantity(Variable(design, submodel, name))
            continue
        names = [*map(level_name, values)]
        for place in range(1, len(names)):
            yield Contrast(name, f"{names[place]} vs {names[0]}", values[:1], values[place : place + 1])


def _of_quantity(variable: Variable) -> Sequence[Slope | Contrast]:
    design = variable.design
    most = max(_MOST_STEPS, len(getattr(design, variable.submodel).columns))
    try:
        jumps, slopes = variable.jumps(), variable.fitted_slopes
    except InputError:  # a term such as C(x % 2) has no value between those observed
        jumps, slopes = np.empty((0, 2)), np.zeros(1)
    if jumps is None:
        return [_across_the_middle(variable, "jumps at places that differ from row to row")]
    if not slopes.any():
        if 0 < (bins := variable.bins()).max() <= most:
            return _between_bins(variable, bins)
    elif np.isnan(slopes).any():
        return [_across_the_middle(variable, "has no finite slope at some rows")]
    elif len(jumps) <= most:
        slope = Slope(variable.name, "slope per day" if variable.is_time else "slope", variable)
        return [slope, *_across_jumps(variable, jumps)]
    return [_across_the_middle(variable, "has neither a slope alone nor a few steps")]


def _between_bins(variable: Variable, bins: np.ndarray) -> list[Contrast]:
    """As for a factor, whose levels are named by the values that they hold."""
    values = variable.observed.array
    edges = [0, *np.flatnonzero(np.diff(bins)) + 1, len(bins)]
    runs = [(first, stop - 1) for first, stop in itertools.pairwise(edges)]
    ends = np.unique(runs)
    names = dict(zip(ends, name_values(values[ends]), strict=True))
    labels, firsts = [], []
    for code in range(bins.max() + 1):
        own = [run for run in runs if bins[run[0]] == code]
        spans = [" to ".join(dict.fromkeys(names[end] for end in run)) for run in own]
        labels.append(", ".join(spans[:3]) + ", …" * (len(spans) > 3))
        firsts.append(values[[own[0][0]]])
    others = zip(labels[1:], firsts[1:], strict=True)
    return [Contrast(variable.name, f"{label} vs {labels[0]}", firsts[0], first) for label, first in others]


def _across_jumps(variable: Variable, jumps: np.ndarray) -> Iterator[Contrast]:
    span = np.ptp(variable.to_numbers(variable.observed))
    places = np.round(jumps.mean(1), 9 - int(np.log10(span or 1))) + 0.0  # adding 0 removes the sign of −0
    values = variable.from_numbers(places)
    names = name_values(values.round("s") if variable.is_time else values)
    for number, (name, ends) in enumerate(zip(names, jumps, strict=True)):
        # A value that is singled out has a jump on either side.
        where = "from" if name in names[:number] else "to" if name in names[number + 1 :] else "at"
        yield Contrast(variable.name, f"step {where} {name}", *map(variable.from_numbers, ends[:, None]))


def _across_the_middle(variable: Variable, reason: str) -> Contrast:
    """From the lower quartile to the upper or, if they are tied, from the least value to the greatest."""
    ends = quantiles(variable.column, variable.design.weights, (0.25, 0.75))
    if ends[0] == ends[1]:
        ends = variable.observed.array[[0, -1]]
    low, high = name_values(ends)
    caveat = (
        f"In {variable.name!r} the {variable.submodel} {reason}, so its effect is that of a move from {low} "
        f"to {high}. To see the rest, use predict or plots.effects."
    )
    return Contrast(variable.name, f"{high} vs {low}", ends[:1], ends[1:], caveat)


def quantiles(column: pd.Series, weights: np.ndarray, shares: Sequence[float]) -> Any:
    """Values that occur in the column, so that every term is defined at them."""
    order = column.array.argsort()
    mass = np.cumsum(weights[order])
    return column.array[order[np.searchsorted(mass, mass[-1] * np.array(shares))]]


def levels_in(design: Design, name: str) -> Any:
    """A factor's levels in its column's type, or None for a number or a date."""
    dtype = design.data[name].dtype
    levels = None if dtype.kind in "mM" else design.levels.get(name)
    return None if levels is None else pd.Series(levels, dtype=dtype).array


def name_values(values: Any) -> list[str]:
    """Short names, with as many digits as it takes to tell the values apart."""
    if values.dtype.kind != "f":
        return [str(value).removesuffix(" 00:00:00") for value in values]
    for digits in range(4, 18):
        names = [f"{value:.{max(digits, len(f'{abs(value):.0f}'))}g}" for value in values]
        if len(set(names)) == len(set(values)):
            break
    return names
