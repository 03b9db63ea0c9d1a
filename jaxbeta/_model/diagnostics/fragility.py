"""Whether a few rows carry a fit, which they are, and which dispersion terms let them.

The optimism of a fit is ℓ less the sum of its leave-one-out log densities. For a regular model it is about k.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbeta._input.table import listed, name_rows
from jaxbeta._model.diagnostics.leave_one_out import LeaveOneOut, Refit
from jaxbeta._model.point import Point

_DOUBTFUL, _DOUBTFUL_NEAR_LIMIT = 0.5, 0.1
_NEAR_LIMIT = 0.25  # as a share of the limit
_FIRST_BATCH = 8
_FEW_ROWS = 64  # so many are all refitted, even without a doubt
_MOST_ROWS, _MOST_TERMS = 5, 3  # that are named


@dataclass(frozen=True)
class Fragility:
    fragile: bool = False
    optimism: float = np.nan  # infinite if a refit has no maximum; NaN if the fit itself has none
    at_least: bool = False  # the refits stopped once the limit was passed, so `optimism` is a lower bound
    rows: tuple[Any, ...] = ()  # the labels of those that carry a fragile fit, the worst first
    terms: tuple[str, ...] = ()  # of the dispersion, where it is to blame
    note: str = ""  # on a fragile fit
    alone: tuple[Any, ...] = ()  # rows that cannot be left out. They do not count towards `optimism`
    alone_note: str = ""


def check_fragility(loo: LeaveOneOut) -> Fragility:
    point, index = loo.point, loo.point.design.index
    # Uneven relative weights leave fewer effective rows, and so raise the optimism of any model.
    usual = len(point.coefficients) * np.average(point.unit_weights, weights=point.design.weights)
    limit = 3 * usual + 10
    losses, at_least = _losses(loo, limit)
    found = Fragility(
        optimism=float(losses.sum()),
        at_least=at_least,
        alone=tuple(index[loo.alone].tolist()),
        alone_note=note_on_lone_rows(loo),
    )
    if not found.optimism > limit:
        return found
    worst = np.argsort(-losses, kind="stable")[:_MOST_ROWS]
    rows = worst[losses[worst] >= losses[worst[0]] / 5]
    loo.estimates(rows)  # refits any that were not in doubt
    blamed = (term for row in rows for term in _dispersion_terms(point, loo.refits[row]))
    terms = tuple(dict.fromkeys(blamed))[:_MOST_TERMS]
    named = name_rows(index[rows], np.ones(len(rows), bool))
    if np.isfinite(found.optimism):
        loss = f"{found.optimism:,.0f}" if found.optimism < 1e7 else f"{found.optimism:.1e}"
        finding = (
            f"With each row left out in turn, its log-likelihood falls by {'at least ' * at_least}{loss}, "
            f"where about {usual:.0f} is usual, and {losses[rows].sum() / found.optimism:.0%} of that comes "
            f"from {named}."
        )
    else:
        them = "it" if len(rows) == 1 else "any one of them"
        finding = f"It rests on {named}: a refit without {them} finds no maximum, or rules that row out."
    note = f"This fit is fragile. {finding} {_cause(terms)}"
    return replace(found, fragile=True, rows=tuple(index[rows].tolist()), terms=terms, note=note)


def _cause(dispersion_terms: tuple[str, ...]) -> str:
    if not dispersion_terms:
        return "Look for outliers and extreme covariates, or use fewer terms."
    return (
        f"Through {listed(dispersion_terms)}, the dispersion submodel gives single rows an extreme variance. "
        "Expect poor predictions and p-values that are too small, and use fewer dispersion terms."
    )


def note_on_lone_rows(loo: LeaveOneOut) -> str:
    if not loo.alone.any():
        return ""
    design, terms = loo.point.design, []
    sides = [part.submodel for part in design.parts]
    for side, basis, alone in zip(sides, loo.point.bases, loo.alone_in, strict=True):
        # The coefficients of the column that is 1 in such a row, and 0 elsewhere.
        indicators = basis.values[alone] * design.weights[alone, None] @ basis.to_user.T
        needed = (np.abs(indicators) * np.ptp(side.matrix, axis=0) > 1e-6).any(0)
        terms += side.terms_with(needed)
    return (
        f"{name_rows(design.index, loo.alone).replace('r', 'R', 1)} cannot be left out: "
        f"{'it' if loo.alone.sum() == 1 else 'each'} is alone at a level of {listed(dict.fromkeys(terms))}, "
        "and so has a coefficient to itself, which no other row can check. Merge rare levels."
    )


def _losses(loo: LeaveOneOut, limit: float) -> tuple[np.ndarray, bool]:
    """Each row's part of the optimism, and whether doubtful rows were skipped as the answer was clear."""
    point, order = loo.point, np.argsort(-loo.doubt, kind="stable")
    done = len(order) if len(order) <= _FEW_ROWS else 0
    while True:
        losses = (point.rows.llf - loo.estimates(order[:done])) * point.design.weights
        losses[np.isnan(losses)] = np.inf
        pending = order[done : np.count_nonzero(loo.doubt > _DOUBTFUL)]
        losses[loo.alone] = losses[pending] = 0  # leaving a row out never raises its density
        if losses.sum() > (1 + _NEAR_LIMIT) * limit:
            return losses, len(pending) > 0
        if not len(pending) and losses.sum() > (1 - _NEAR_LIMIT) * limit:
            pending = order[done : np.count_nonzero(loo.doubt > _DOUBTFUL_NEAR_LIMIT)]
        if not len(pending):
            return losses, False
        done += min(len(pending), max(_FIRST_BATCH, done))


def _dispersion_terms(point: Point, refit: Refit) -> list[str]:
    """The terms that take a row's dispersion furthest from the usual, if its loss is due to that."""
    side, row = point.design.dispersion, refit.row
    without = replace(point, coefficients=refit.coefficients)
    eta, nu, *ends = without.predictors
    if refit.converged:
        if not point.design.interior[row]:
            return []
        at_median = [eta[[row]], np.median(nu)[None], *(end[[row]] for end in ends)]
        usual = point.rows_at(at_median, np.array([row])).llf[0]
        if not usual > (point.rows.llf[row] + refit.log_density) / 2:
            return []
    else:  # the row whose precision diverged
        row = int(np.argmax(np.where(point.design.interior, without.rows.log_phi, -np.inf)))
    gamma = refit.coefficients[point.design.parts[1].places]
    by_column = (side.matrix[row] - np.median(side.matrix, axis=0)) * gamma * np.sign(nu[row] - np.median(nu))
    by_term = np.array([by_column[list(columns)].sum() for columns in side.term_columns])
    return [side.terms[term] for term in np.argsort(-by_term) if by_term[term] > by_term.max() / 3 > 0]
