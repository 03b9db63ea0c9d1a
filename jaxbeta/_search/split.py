"""The search of an inflated model, whose ℓ is that of a beta fit plus that of a boundary fit.

Every boundary submodel is fitted first. The beta models are then searched like any others, each scored as if
with the boundary submodel that suits it best. The best of the two parts hold the best pairs.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._criteria import Measures, Penalised, losses_of
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.status import Status
from jaxbeta._run.job import Job
from jaxbeta._search.bound import Budget
from jaxbeta._search.coverage import Claim, Coverage, Ending
from jaxbeta._search.evaluator import Evaluator, ranked
from jaxbeta._search.outlook import seconds_for
from jaxbeta._search.reduce import log_weights
from jaxbeta._search.reduction import Reduction
from jaxbeta._search.search import Found, run_search
from jaxbeta._search.settings import SEARCH, TIE
from jaxbeta._search.space import Space


def independent_parts(problem: Problem, space: Space) -> list[tuple[Problem, Space]]:
    """The beta's and the boundary's, or else the whole."""
    if not problem.parts:
        return [(problem, space)]
    (beta, classes), width = problem.parts, problem.parts[0].width
    of_beta = replace(space.part(space.side < 2, slice(width)), most=space.most[:2])
    of_classes = space.part(space.side == 2, slice(width, None))
    return [
        (beta, of_beta),
        (classes, replace(of_classes, side=0 * of_classes.side, most=(space.most[2], 0))),
    ]


def _affordable(search: str) -> float:
    """What it may spend on fitting every boundary submodel. Past that, nothing is split."""
    costs = {"local": SEARCH.quick, "auto": SEARCH.budget / 2, "bound": SEARCH.quicker_than_weak_bounds}
    return costs.get(search, np.inf)


def _weighs_by_k(evaluator: Evaluator) -> bool:
    """Whether weights depend on r + s alone, as they must, since the parts sum them by that."""
    tables = evaluator.penalties(evaluator.weighing).reshape(
        len(evaluator.weighing), evaluator.problem.p + 1, -1
    )
    return np.allclose(tables[:, 2:, 1:-1], tables[:, 1:-1, 2:], rtol=1e-12, equal_nan=True)


def search_in_parts(
    search: str, evaluator: Evaluator, space: Space, job: Job, step: str, budget: Budget | None = None
) -> Found:
    """As `run_search`, which gets all the work if that does not split, as under the guard and CV."""
    *first, (classes, of_classes) = independent_parts(evaluator.problem, space)
    criteria = [each for each in evaluator.criteria if isinstance(each, Penalised)]
    splits = bool(first) and evaluator.validation is None and len(criteria) == len(evaluator.criteria)
    if (
        not splits
        or not _weighs_by_k(evaluator)
        or seconds_for(classes, of_classes.size) > _affordable(search)
    ):
        return run_search(search, evaluator, space, job, step, budget)
    (beta, of_beta), top, nobs = first[0], evaluator.top, evaluator.problem.nobs
    # 1. The best boundary submodels of each size.
    sizes, count = _sizes(classes), len(classes.sides)
    own = replace(
        Evaluator.of(classes, (criteria[0], *sizes[count::count]), top, of_classes.size), weighing=sizes
    )
    ends = run_search("exhaustive", own, of_classes, job, f"{step}/boundary")
    if not len(top_k := ends.reduction.top_k[ends.reduction.top_k.converged]):
        nothing = Fits.pending(np.zeros((0, evaluator.problem.width), bool), np.zeros(0, int))
        return replace(
            ends, evaluator=evaluator, space=space, reduction=replace(ends.reduction, top_k=nothing)
        )
    # 2. The beta models. What is saved of them holds for one set of boundary submodels only.
    columns = top_k.masks.sum(1)
    best = {int(size): float(top_k.llf[columns == size].max()) for size in np.unique(columns)}
    paired = tuple(_WithBestBoundary(each, best, nobs) for each in criteria)
    scoring = replace(Evaluator.of(beta, paired, top, of_beta.size), weighing=_sizes(beta))
    own_job = job if ends.coverage.exact else replace(job, checkpoint=None)
    inside = run_search(search, scoring, of_beta, own_job, step, budget)
    job.interrupted = own_job.interrupted
    # 3. Their pairs.
    whole = replace(evaluator, criteria=evaluator.criteria[: len(inside.evaluator.criteria)])
    reduction = _pairs(whole, inside, ends)
    return Found(
        whole,
        space,
        inside.search,
        reduction,
        _coverage(whole, reduction, inside, ends),
        inside.cost + ends.cost,
    )


@dataclass(frozen=True)
class _OfSize(Penalised):
    """Ranks the models of one size by ℓ, and admits no others. It gives no bounds."""

    columns: int
    name: str = "−2ℓ"
    larger_is_better = False

    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray:
        return np.where(r + s == self.columns, 0, np.nan)

    def _loss(self, of: Measures) -> np.ndarray:
        return self._penalty(of.r, of.s, of.nobs) - 2 * of.llf


@dataclass(frozen=True, eq=False)
class _WithBestBoundary(Penalised):
    """The least loss of a beta model with any boundary submodel. Like `whole`'s, its penalty never falls."""

    whole: Penalised
    best: dict[int, float]  # the highest ℓ of a boundary submodel with so many columns
    nobs: float  # of all rows

    def __post_init__(self) -> None:
        object.__setattr__(self, "larger_is_better", self.whole.larger_is_better)
        self._named(f"loss of {self.whole.name}" if self.larger_is_better else self.whole.name)

    def _value(self, of: Measures) -> np.ndarray:
        return self._loss(of)

    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray:
        columns, llf = np.array(list(self.best)), np.array(list(self.best.values()))
        each = self.whole._penalty(np.asarray(r)[..., None], np.asarray(s)[..., None] + columns, self.nobs)
        return np.fmin.reduce(each - 2 * llf, axis=-1)


def _sizes(problem: Problem) -> tuple[_OfSize, ...]:
    return tuple(map(_OfSize, range(problem.width + 1)))


def _log_weights(evaluator: Evaluator, inside: Found, ends: Found) -> np.ndarray:
    """As `reduce.log_weights`, over all pairs. Each part has summed exp(ℓ) by size."""
    beta, classes, total = inside.log_weights, ends.log_weights, np.logaddexp.reduce
    k, problem = np.indices((len(beta), len(classes))).sum(0), evaluator.problem
    r = (k - 1).clip(0, problem.p)  # any division of k will do, if a model can have it
    penalties = [each._penalty(r, k - r, problem.nobs) for each in evaluator.weighing]  # type: ignore[attr-defined]
    exponents = np.fmax(np.array(penalties) / -2, -np.inf)
    # The first column of each part is an intercept, which every model has.
    with_ends, with_beta = total(exponents + classes[:, 0], 2), total(exponents + beta[:, :1], 1)
    return np.hstack([total(with_ends[..., None] + beta, 1), total(with_beta[..., None] + classes, 1)])


def _ranks_within_sizes(found: Found) -> tuple[Fits, np.ndarray, np.ndarray]:
    """The best models by size and then by ℓ, a number for each size, and each one's rank in it from 1."""
    top_k = found.reduction.top_k
    measures = found.evaluator.measure(top_k)
    order = ranked(-2 * measures.llf, top_k.masks)
    size = measures.r * (top_k.masks.shape[1] + 1) + measures.s
    order = order[np.argsort(size[order], kind="stable")]
    return top_k[order], size[order], 1 + np.arange(len(order)) - np.searchsorted(size[order], size[order])


def _pairs(evaluator: Evaluator, inside: Found, ends: Found) -> Reduction:
    """Of pairs of two given sizes, the ith beta model with the jth boundary is at best the ijth."""
    (beta, _, ranks), (classes, sizes, _) = _ranks_within_sizes(inside), _ranks_within_sizes(ends)
    _, firsts, lengths = np.unique(sizes, return_index=True, return_counts=True)
    partners = np.minimum(evaluator.top // ranks[:, None], lengths)
    reduction = Reduction.of(evaluator, _joined(beta[:0], classes[:0]))
    chunks = partners.sum(1).cumsum() // 2**16  # to bound memory
    for chunk in np.unique(chunks):
        some = np.flatnonzero(chunks == chunk)
        counts = partners[some].ravel()
        cell = np.arange(len(counts)).repeat(counts)
        places = firsts[cell % len(firsts)] + np.arange(len(cell)) - (counts.cumsum() - counts)[cell]
        pairs = _joined(beta[some[cell // len(firsts)]], classes[places])
        reduction = reduction.merged(evaluator, Reduction.of(evaluator, pairs))

    failures = [
        _joined(inside.reduction.failures, _smallest(ends, len(inside.reduction.failures))),
        replace(
            _joined(_smallest(inside, len(failed := ends.reduction.failures)), failed), status=failed.status
        ),
    ]
    counts = inside.reduction.counts + ends.reduction.counts
    counts[Status.CONVERGED] *= len(beta) > 0
    total = _log_weights(evaluator, inside, ends)
    leading = log_weights(
        losses_of(evaluator.weighing, evaluator.measure(reduction.top_k)), reduction.top_k.masks
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        others = total + np.log(np.fmax(-np.expm1(leading - total), 0))
    return Reduction(reduction.top_k, Fits.join(failures), counts, others)


def _joined(beta: Fits, classes: Fits) -> Fits:
    return replace(
        beta,
        masks=np.hstack([beta.masks, classes.masks]),
        params=np.hstack([beta.params, classes.params]),
        value=beta.value + classes.value,
        llf=beta.llf + classes.llf,
        residual_sums=beta.residual_sums * np.nan,
        error=beta.error + classes.error,
        diverged_at=beta.diverged_at + np.nan_to_num(classes.llf),
    )


def _smallest(found: Found, count: int) -> Fits:
    """What stands beside a failure of the other part."""
    return Fits.pending(np.tile(found.space.masks(found.space.kept), (count, 1)), np.zeros(count, int))


def _coverage(evaluator: Evaluator, reduction: Reduction, inside: Found, ends: Found) -> Coverage:
    if not ends.coverage.exact:
        return Coverage(Claim.FOUND, Ending.STOPPED, 0, None, inside.coverage.n_false_bounds)
    loss, level = evaluator.loss(reduction.top_k), np.inf
    if not inside.coverage.exact:  # no pair with an unproved beta model can beat the last that is proved
        proved = np.sort(inside.evaluator.loss(inside.reduction.top_k))[: inside.coverage.n_proved]
        level = proved.max(initial=-np.inf) + TIE
    return replace(inside.coverage, n_proved=min(evaluator.top, int((loss <= level).sum())))
