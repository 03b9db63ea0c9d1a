"""The one way for a search or a study to have models fitted and scored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._criteria import CV, EVIDENCE, WEIGHING, Criterion, Measures, Penalised, gives_weights, losses_of
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize import dispatch, solve
from jaxbeta._engine.optimize.multistart import Multistart
from jaxbeta._engine.optimize.nesting import nested_pairs
from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._engine.optimize.solve import Accuracy
from jaxbeta._engine.optimize.starts import starts_from
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.settings import APPROXIMATE_ERROR, RESTARTS
from jaxbeta._engine.validation import Guard, Validation
from jaxbeta._measures import measure, null_llf
from jaxbeta._search.model_prior import ModelPrior
from jaxbeta._search.settings import SEARCH, TIE
from jaxbeta._search.space import Space


def tie_breakers(masks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Keys for `np.lexsort`. Ties go to fewer columns, and then to the earlier columns."""
    return (*np.packbits(~masks, axis=1).T[::-1], masks.sum(1, dtype=np.int16))


def ranked(loss: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """The admissible models, best first."""
    order = np.argsort(loss)[: np.count_nonzero(~np.isnan(loss))]
    tie_group = np.cumsum(np.diff(loss[order], prepend=-np.inf) > TIE)
    if len(order) in tie_group[-1:]:  # no ties
        return order
    return order[np.lexsort((*tie_breakers(masks[order]), tie_group))]


@dataclass(frozen=True)
class Evaluator:
    """The first of `criteria` decides. A search keeps the `top` best models under each."""

    problem: Problem
    llnull: np.ndarray  # for each response
    criteria: tuple[Criterion, ...]
    top: int
    accuracy: Accuracy = Accuracy.EXACT  # of the models that are not reported
    validation: Validation | None = None  # the guard, or the folds of CV
    weighing: tuple[Criterion, ...] = WEIGHING  # under which the weights of all models are summed
    model_prior: ModelPrior | None = None  # which the evidence needs

    @classmethod
    def of(cls, problem: Problem, criteria: tuple[Criterion, ...], top: int, models: int) -> "Evaluator":
        return cls(problem, null_llf(problem), criteria, top, Accuracy.for_search(problem, models))

    @cached_property
    def multistart(self) -> Multistart:
        return Multistart(self.problem, self.accuracy)

    # Scoring

    def measure(self, fits: Fits, criteria: Sequence[Criterion] = ()) -> Measures:
        """Under a validation, a model that has not had it is inadmissible."""
        measures = measure(self.problem, fits, self.llnull, criteria)
        if self.model_prior is not None:
            measures = measures._replace(log_model_prior=self.model_prior.of_masks(fits.masks))
        if self.validation is None:
            return measures
        if isinstance(self.validation, Guard):
            return measures._replace(credited=np.minimum(measures.llf, fits.validated))
        return measures._replace(held_out=fits.validated + 0 * measures.llf)

    def loss(self, fits: Fits) -> np.ndarray:
        return self.criteria[0]._loss(self.measure(fits, self.criteria[:1]))

    def order(self, fits: Fits) -> np.ndarray:
        return ranked(self.loss(fits), fits.masks)

    def describe_best(self, fits: Fits) -> str:
        """For the progress line."""
        criterion, best = self.criteria[0], self.measure(fits[self.order(fits)[:1]])
        if not len(best.llf):
            return "no model yet"
        value = f"{criterion._value(best)[0]:.{5 if criterion.larger_is_better else 2}f}"
        return f"best {criterion.name} {value} with {best.r[0]} + {best.s[0]} columns"

    def penalties(self, criteria: Sequence[Criterion]) -> np.ndarray:
        """(criteria, sizes), for criteria of ℓ. CV never exceeds ℓ, so it stands as one without a penalty."""
        problem = self.problem
        r, s = np.indices((problem.p + 1, problem.width - problem.p + 1)).reshape(2, -1)
        tables = [
            each._penalty(r, s, problem.nobs) if isinstance(each, Penalised) else 0.0 * r for each in criteria
        ]
        return np.reshape(tables, (len(criteria), len(r)))

    @cached_property
    def of_llf(self) -> tuple[Criterion, ...]:
        """The criteria whose loss is no less than −2ℓ and a penalty."""
        return tuple(each for each in self.criteria if isinstance(each, Penalised | CV))

    @cached_property
    def _penalties(self) -> np.ndarray:
        return np.nan_to_num(self.penalties(self.of_llf), nan=1e300)

    def threshold(self, fits: Fits, rank: int, weighed: bool = False) -> np.ndarray:
        """For each size, the least ℓ that passes that `rank` in `fits` or, if `weighed`, has weight."""
        criteria = (*self.of_llf, *[EVIDENCE] * (EVIDENCE in self.criteria))
        losses, penalties, cutoffs = losses_of(criteria, self.measure(fits, criteria)), self._penalties, []
        if EVIDENCE in criteria:
            # Its penalty is not one of size, so the least among these fits stands for that of every size.
            least = np.fmin(losses[-1] + 2 * fits.llf, 1e300).min(initial=1e300)
            penalties = np.vstack([penalties, np.full(self.problem.n_sizes, least)])
        for criterion, own in zip(criteria, losses, strict=True):
            loss = np.sort(np.append(own + 2 * fits.error, np.inf))
            felt = loss[0] + SEARCH.negligible if weighed and gives_weights(criterion) else -np.inf
            cutoffs.append(max(loss[min(rank, len(loss)) - 1] + 4 * APPROXIMATE_ERROR, felt))
        return ((penalties - np.reshape(cutoffs, (-1, 1))) / 2).min(0, initial=np.inf)

    # Rows left out

    def least_loss(self, fits: Fits) -> np.ndarray:
        """That each model could have once it is validated."""
        if self.validation is None or self.criteria[0] not in self.of_llf:
            return np.full(len(fits), -np.inf)
        return self._penalties[0][self.problem.sizes(fits.masks)] - 2 * (fits.llf + fits.error)

    def validate(self, fits: Fits, index: np.ndarray) -> None:
        """Find what these models earn on rows left out, if that is to count and is not yet known."""
        index = index[fits.converged[index] & np.isnan(fits.validated[index])]
        if self.validation is not None and len(index):
            self.refine(fits, index)  # now, since it would void the validation later
            index = index[fits.converged[index]]
            fits.validated[index] = self.validation.values(self.problem, fits[index])
            fits.cost[index] += self.validation.cost

    def validate_contenders(self, fits: Fits, threshold: np.ndarray | float = -np.inf) -> None:
        """The same for those over the `threshold` that could enter a top list, the likeliest first."""
        if self.validation is None:
            return
        sizes, batch = self.problem.sizes(fits.masks), 2 * max(self.top, SEARCH.fewest_kept)
        while True:
            lowest = np.maximum(threshold, self.threshold(fits[~np.isnan(fits.validated)], self.top))
            passing = fits.converged & (fits.llf + fits.error > lowest[sizes])
            if not len(waiting := np.flatnonzero(passing & np.isnan(fits.validated))):
                return
            least = (self._penalties[0][sizes] - 2 * fits.llf)[waiting]
            self.validate(fits, waiting[np.argsort(least, kind="stable")[:batch]])
            batch *= 2

    # Fitting

    def fit(
        self,
        masks: np.ndarray,
        starts: np.ndarray | None = None,
        suspected: np.ndarray | bool = False,
        matrices: np.ndarray | None = None,
    ) -> Fits:
        """Fit any models, from `starts` near their maxima. `suspected` starts come from a doubtful fit.

        `matrices` is filled with the curvature at each first fit, as `Quadratics` holds it, or with NaN.
        """
        fits = solve.solve(self.problem, masks, None, starts, self.accuracy, matrices)
        self.multistart.after_warm_starts(fits, suspected, self.llnull)
        return fits

    def refit(self, fits: Fits, index: np.ndarray, params: np.ndarray) -> None:
        """Fit again from the estimates of other models, which have shown these fits to be too low."""
        if len(index):
            starts = starts_from(self.problem, fits.masks[index], fits.responses[index], params)
            solve.try_starts(self.problem, fits, index, starts, self.accuracy)

    def refine(self, fits: Fits, index: np.ndarray) -> None:
        solve.refine(self.problem, fits, index)

    def refine_contenders(self, fits: Fits) -> None:
        """Refine the fits that might be among the best, or the best of their size, on some other scale.

        The reducer's margin for approximate fits holds on the scale of −2ℓ only.
        """
        for criterion in (each for each in self.criteria if not each.on_llf_scale):
            measures = self.measure(fits, [criterion])
            low, high = np.fmin(criterion._loss_range(measures, fits.error), np.inf)
            k, of_size = measures.r + measures.s, np.full(self.problem.width + 1, np.inf)
            np.minimum.at(of_size, k, high)
            last = np.sort(high)[min(self.top, len(high)) - 1]
            self.refine(fits, np.flatnonzero(low <= np.maximum(last, of_size[k])))

    def quadratics(self, space: Space, masks: np.ndarray, params: np.ndarray, blend: float) -> Quadratics:
        return dispatch.quadratics(
            self.problem, masks, params, blend, space.masks(space.largest), self.accuracy.value
        )

    def has_no_maximum(self, masks: np.ndarray) -> np.ndarray:
        return solve.has_no_maximum(self.problem, masks)

    def check_bounds(self, fits: Fits, margin: np.ndarray, contending: np.ndarray, budget: float) -> None:
        """Rescue the failures that might win, and restart the fits that prune, by least `margin` first."""
        solve.rescue(self.problem, fits, np.flatnonzero(contending & ~fits.converged))
        order = np.argsort(margin, kind="stable")
        order = order[fits.attempted[order] & ~np.isposinf(margin[order])]
        self.multistart.restart(fits, self.multistart.affordable(fits, order, budget))

    def confirm(self, space: Space, top_k: Fits, hurried: bool = False) -> Fits:
        """The best models at full precision, and at the highest maxima that more starts can find."""

        def rank(fits: Fits) -> list[np.ndarray]:
            self.validate(fits, np.arange(len(fits)))
            measures = self.measure(fits)
            return [ranked(criterion._loss(measures), fits.masks) for criterion in self.criteria]

        top_k, pairs = top_k.copy(), nested_pairs(space.terms(top_k.masks))
        self.multistart.confirm(top_k, pairs, rank, self.top, 0.0 if hurried else RESTARTS.budget)
        self.validate(top_k, np.arange(len(top_k)))
        return top_k
