"""The sentences that open the report."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxbeta._input.design import Design
from jaxbeta._input.table import counted
from jaxbeta._model.effects.in_words import terms_by_quantity
from jaxbeta._report.glossary import SEARCHES
from jaxbeta._selection.describe import changes, number_of_models
from jaxbeta._selection.selection import Selection

_SUBJECTS = {
    "mean": "The mean of {}",
    "dispersion": "Its dispersion, or scatter about the mean,",
    "zero": "Its chance of being exactly 0",
    "one": "Its chance of being exactly 1",
}
_CLOSE = 2.0  # on the scale of −2ℓ


def what_it_says(design: Design, effects: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """`effects` has the marginal effects on those quantities for which they could be had."""
    for quantity, terms in terms_by_quantity(design).items():
        subject = _SUBJECTS[quantity].format(design.response)
        if quantity in effects and not effects[quantity]["std_err"].isna().any():
            yield f"{subject} {_directions(effects[quantity])}."
        else:
            yield f"{subject} depends on {_and(terms) or 'no term'}."
    if effects:
        yield "These are associations, averaged over the rows with the other variables held fixed."


def _directions(effects: pd.DataFrame) -> str:
    """A direction is named if the interval leaves out 0."""
    groups: dict[str, list[str]] = {"rises with": [], "falls with": [], "differs by": [], "": []}
    for variable, own in effects.groupby(level="variable", sort=False):
        name, change = str(variable), own.index[0][-1]
        if not ((own["lower"] > 0) | (own["upper"] < 0)).any():
            groups[""].append(name)
        elif len(own) > 1:
            groups["differs by"].append(name)
        else:
            verb = "rises with" if own["effect"].iloc[0] > 0 else "falls with"
            groups[verb].append(name if change.startswith("slope") else f"{name} ({change})")
    unclear = groups.pop("")
    clauses = [f"{verb} {_and(names)}" for verb, names in groups.items() if names]
    return "; it ".join([*clauses, *[f"shows no clear overall direction in {_and(unclear)}"] * bool(unclear)])


def how_it_was_chosen(selection: Selection) -> Iterator[str]:
    design, last = selection._design, selection._rankings[-1]
    yield (
        f"This model was chosen from {number_of_models(selection._rankings)} models by the criterion "
        f"{selection.criterion}, a score that sets fit against size, on {counted(len(design.y), 'row')}."
    )
    yield from dict.fromkeys(SEARCHES[each.search] for each in selection._rankings)
    places = last.best(last.criteria[0])[:2]
    if len(places) == 2:
        behind = float(np.diff(last.criteria[0]._loss(last.measures)[places])[0])
        differing = changes(design, *last.masks[places])
        where = _and([f"the {side} ({words})" for side, words in differing.items() if words])
        close = "scores almost as well, so the exact choice is uncertain"
        verdict = f", and {close if behind < _CLOSE else 'scores worse'}" * last.criteria[0].on_llf_scale
        yield f"The next best differs in {where}{verdict}."


def _and(names: list[str] | tuple[str, ...]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
