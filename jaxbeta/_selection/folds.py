"""Deal the rows to the folds of a cross-validation."""

from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._criteria import CV
from jaxbeta._errors import InputError, unknown_name
from jaxbeta._input.design import Design
from jaxbeta._input.table import as_frame
from jaxbeta._model.alignment import align


def deal(criterion: CV, design: Design, data: Any) -> np.ndarray:
    """Each row's fold. Groups go largest first, each to the fold that has the fewest rows so far."""
    groups = _group_numbers(criterion.groups, design, data)
    sizes = np.bincount(groups)
    if len(sizes) < 2:
        raise InputError(
            "Cross-validation needs at least two groups, and all rows have the same. Check groups."
        )
    if criterion.folds is None or criterion.folds >= len(sizes):
        return groups
    order = np.arange(len(sizes))
    if criterion.seed is not None:
        order = np.random.default_rng(criterion.seed).permutation(order)
    fold_of_group, rows = np.empty(len(sizes), int), np.zeros(criterion.folds, int)
    for group in order[np.argsort(-sizes[order], kind="stable")]:
        fold_of_group[group] = rows.argmin()
        rows[fold_of_group[group]] += sizes[group]
    return fold_of_group[groups]


def _group_numbers(groups: Any, design: Design, data: Any) -> np.ndarray:
    if groups is None:
        return np.arange(len(design.y))
    frame = as_frame(data)
    if isinstance(groups, str):
        if groups not in frame.columns:
            raise unknown_name("column", groups, [str(name) for name in frame.columns])
        groups = frame[groups]
    elif not isinstance(groups, pd.Series) and np.ndim(groups) == 1 and len(groups) == len(frame):
        groups = pd.Series(np.asarray(groups), frame.index)
    return pd.factorize(align(design, groups, "groups"))[0]
