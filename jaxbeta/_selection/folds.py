"""The folds of a cross-validation, and the terms that it cannot score with them."""

from collections.abc import Iterable

import numpy as np

from jaxbeta._criteria import CV
from jaxbeta._input.design import Design
from jaxbeta._input.table import listed
from jaxbeta._model.alignment import group_numbers
from jaxbeta._search.search import Found


def deal(criterion: CV, design: Design) -> np.ndarray:
    """Each row's fold. Groups go largest first, each to the fold that has the fewest rows so far."""
    groups = np.arange(len(design.y)) if criterion.groups is None else group_numbers(design, criterion.groups)
    sizes = np.bincount(groups)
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


def doubts_of_folds(design: Design, steps: Iterable[Found]) -> list[str]:
    """What to warn of if a term was in no model that cross-validation could score: one message, or none."""
    names = [f"{term} in the {role}" for role, side in design.submodels.items() for term in side.terms]
    unscored = [names[term] for step in steps for term in _unscored(step)]
    doubt = (
        f"Cross-validation cannot score {listed(unscored)}: a refit without one of the folds fails, as when "
        "a level occurs in that fold only. Such a term cannot be chosen, however much it matters. Merge rare "
        "levels, or use other groups or another criterion."
    )
    return [doubt] if unscored else []


def _unscored(step: Found) -> np.ndarray:
    """The terms that none of the best has, and whose smallest model can be fitted but not cross-validated."""
    evaluator, space, top_k = step.evaluator, step.space, step.reduction.top_k
    terms = np.flatnonzero(space.free & ~space.terms(top_k.masks[evaluator.order(top_k)]).any(0))
    if not isinstance(evaluator.criteria[0], CV) or not len(terms):
        return terms[:0]
    fits = evaluator.fit(space.masks(space.needs[terms] | space.kept))
    evaluator.validate(fits, np.arange(len(fits)))
    return terms[fits.converged & np.isnan(evaluator.loss(fits))]
