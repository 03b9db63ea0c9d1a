"""Two-step selection, for one data set or for many at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxbeta._criteria import Criterion
from jaxbeta._search.space import Space


class Choice(NamedTuple):
    terms: np.ndarray  # (..., T)
    made: np.ndarray  # (...): False where no model was converged and admissible


Chooser = Callable[[str, Space, Criterion], Choice]  # the best of a space, in a step of that name


def step_of(submodel: str) -> str:
    """The boundary's columns count with the dispersion's, and are chosen with them."""
    return "mean" if submodel == "mean" else "dispersion"


def step_spaces(space: Space) -> dict[str, Space]:
    """The models of each step, but that step 2's mean terms are yet to be put in."""
    steps = {"mean": space.fixing(1, space.kept)}
    if (space.free & (space.side > 0)).any():
        steps["dispersion"] = space.fixing(0, space.kept)
    return steps


def two_step(space: Space, criteria: Sequence[Criterion], choose: Chooser) -> Choice:
    """Choose the mean's terms under constant dispersion. Then keep them, and choose the dispersion's."""
    steps = step_spaces(space)
    first = choose("mean", steps["mean"], criteria[0])
    if "dispersion" not in steps or not first.made.any():
        return first
    second = choose("dispersion", space.fixing(0, first.terms), criteria[1])
    return Choice(second.terms, first.made & second.made)
