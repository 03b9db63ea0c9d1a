"""Many Monte Carlo studies in one call."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta import _limits
from jaxbeta._arguments import one_of
from jaxbeta._errors import InputError, unknown_name, warn
from jaxbeta._grid_frames import FIGURES
from jaxbeta._study.conduct import announce, work_of
from jaxbeta._study.replicate import Replications
from jaxbeta._study.simulate import Simulation
from jaxbeta._study.study import Study, label_of

_ARGUMENTS = tuple(each.name for each in fields(Simulation))
_DEFAULT_LABELS = {"draw": "beta", "covariates": "fixed"}


class Cell(NamedTuple):
    labels: dict[str, Any]  # for each factor of the grid
    arguments: dict[str, Any]

    def __str__(self) -> str:
        return ", ".join(f"{name} = {label}" for name, label in self.labels.items())


def simulate_grid(
    grid: Mapping[str, Any],
    replications: int = 5000,
    *,
    against: Any = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    progress: bool | str = "auto",
    **common: Any,
) -> pd.DataFrame:
    """`simulate` for every combination of some arguments: a row for each cell, approach and criterion.

    grid: for an argument of `simulate`, a list of its values, or a dict of them by label. Under any other
        name, each value is a dict of arguments that vary together.
    against: a criterion or a scheme. The columns `difference` and `difference_error` then hold each row's
        paired difference from it in percent correct: under the same approach, or between joint and two-step.
    common: arguments of `simulate` that are the same in every cell. That includes the seed, so each cell is
        the study that `simulate` gives.

    One checkpoint holds all the cells. After a time limit, the column `replications` says how far each got.
    """
    plan = Replications(replications, time_limit, checkpoint, executor, progress)
    return run_grid(cells_of(grid, common), plan, against)


def cells_of(grid: Any, common: dict[str, Any]) -> list[Cell]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(f"grid must be a dict of lists, such as {{'n': [50, 100]}}, not {grid!r}.")
    levels = [_levels(name, values) for name, values in grid.items()]
    if (count := np.prod([len(each) for each in levels], dtype=float)) > _limits.MAX_GRID_CELLS:
        raise InputError(
            f"The grid has {count:,.0f} cells, and the limit is {_limits.MAX_GRID_CELLS:,}. Split it."
        )
    cells = []
    for combination in itertools.product(*(each.items() for each in levels)):
        arguments: dict[str, Any] = {}
        for name, value in itertools.chain(common.items(), *(own.items() for _, own in combination)):
            if one_of("argument of simulate", name, _ARGUMENTS) in arguments:
                raise InputError(
                    f"{name} is given twice. Put it either in one entry of the grid or beside it."
                )
            arguments[name] = value
        cells.append(Cell(dict(zip(grid, (label for label, _ in combination), strict=True)), arguments))
    return cells


def _levels(name: Any, values: Any) -> dict[Any, Mapping[str, Any]]:
    """The arguments under each label."""
    if name in ("approach", "criterion", *FIGURES):
        raise InputError(
            f"{name!r} is a column of the result, so it cannot vary in the grid. Pass it beside it."
        )
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"The grid needs a list of values for {name}, such as [{values!r}].")
    pairs = (
        [*values.items()] if isinstance(values, Mapping) else [(_label(name, each), each) for each in values]
    )
    if name not in _ARGUMENTS and not all(isinstance(each, Mapping) for _, each in pairs):
        raise unknown_name("argument of simulate", name, _ARGUMENTS)
    levels = {label: {name: each} if name in _ARGUMENTS else each for label, each in pairs}
    if not 0 < len(levels) == len(pairs):
        raise InputError(
            f"The values of {name} must be some, and have different labels. Name them in a dict."
        )
    return levels


def _label(name: str, value: Any) -> Any:
    if value is None:
        return _DEFAULT_LABELS.get(name, "none")
    if isinstance(value, Real | str):
        return value
    if callable(value):
        return label_of(value)
    if isinstance(value, Sequence | np.ndarray) and all(isinstance(each, Real | str) for each in value):
        return ", ".join(each if isinstance(each, str) else f"{each:g}" for each in value)
    raise InputError(f"The values of {name} need labels. Give them as a dict, such as {{'first': …}}.")


def run_grid(
    cells: Sequence[Cell],
    plan: Replications,
    against: Any = None,
    own_checkpoint: Callable[[Cell], Path | None] = lambda _: None,
) -> pd.DataFrame:
    """Every cell is checked before any is run."""
    prepared, works = [], []
    for cell in cells:
        try:
            experiment, description = Simulation(**cell.arguments).prepare()
            if against is not None:
                experiment.methods.name_of(against)
            work = work_of(experiment, plan.count, {"task": "simulate"})
        except InputError as error:
            raise InputError(f"In the cell {cell}: {error}") from error
        prepared.append((experiment, description))
        works.append((str(cell), work._replace(checkpoint=own_checkpoint(cell))))
    announce([experiment for experiment, _ in prepared], plan.count)
    frames, done = [], 0
    for outcomes, cell, (experiment, description) in zip(plan.run_all(works), cells, prepared, strict=False):
        done += len(outcomes)
        frames.append(_rows(cell, Study(experiment, outcomes, plan.count, description), against))
    if done < (wanted := len(cells) * plan.count):
        warn(
            f"Stopped early, after {done:,} of the grid's {wanted:,} replications. Cells that were not begun "
            "are left out. Allow more time, or use a checkpoint to go on later.",
            stacklevel=3,
        )
    return pd.concat(frames, ignore_index=True)


def _rows(cell: Cell, study: Study, against: Any) -> pd.DataFrame:
    frame = study.frequencies
    if against is not None:
        frame[["difference", "difference_error"]] = study._differences_from(against)
    for place, (name, label) in enumerate(cell.labels.items()):
        frame.insert(place, name, [label] * len(frame))
    return frame.assign(
        **{name: getattr(study, name) for name in ("replications", "n_fitted", "n_failed", "n_clipped")}
    )
