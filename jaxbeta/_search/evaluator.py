"""The one way for a search or a study to have models fitted and scored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._criteria import CV, WEIGHING, Criterion, Measures, Penalised
from jaxbeta._engine import effort, solver
from jaxbeta._engine.expansion import Quadratics
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.multistart import MULTISTART
from jaxbeta._engine.nesting import nested_pairs, repeated_pairs
from jaxbeta._engine.passes import quadratics
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.starts import starts_from
from jaxbeta._engine.validation import Guard, Validation
from jaxbeta._measures import measure, null_llf
from jaxbeta._search.reductions import Ranks, WalkedTile
from jaxbeta._search.space import Space
from jaxbeta._search.tile import Tile

# Losses closer than this are a tie.
TIE = 1e-6
# A model this far behind the best has too little weight for the error of a rough fit to show in any sum.
_WEIGHTLESS = 24.0
_BEHIND = 0.5  # a top list's last model, in loss, and still worth a close look
# Wider submodels would compile a kernel in float32 for each stock width.
_WIDEST_FOR_FLOAT32 = 32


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
    llnull: np.ndarray
    criteria: tuple[Criterion, ...]
    top: int
    rough: bool  # models that are not reported may be fitted roughly
    validation: Validation | None = None  # the guard, or the folds of CV
    weighing: tuple[Criterion, ...] = WEIGHING  # under which the weights of all models are summed

    @classmethod
    def of(
        cls, problem: Problem, criteria: tuple[Criterion, ...], top: int, models: int, valued: bool = True
    ) -> "Evaluator":
        """If not `valued` it only ranks models, which spares the null model's fits."""
        rough = effort.is_large(problem, models)
        rough &= problem.rough_dtype == "float64" or max(problem.widths) <= _WIDEST_FOR_FLOAT32
        return cls(
            problem, null_llf(problem) if valued else np.full(len(problem.y), np.nan), criteria, top, rough
        )

    def measure(self, fits: Fits) -> Measures:
        """Under a validation, a model that has not had it is inadmissible."""
        measures = measure(self.problem, fits, self.llnull)
        if self.validation is None:
            return measures
        if isinstance(self.validation, Guard):
            return measures._replace(credited=np.minimum(measures.llf, fits.validated))
        return measures._replace(held_out=fits.validated + 0 * measures.llf)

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
    def others(self) -> tuple[Criterion, ...]:
        return tuple(each for each in self.criteria if each not in self.of_llf)

    @cached_property
    def _penalties(self) -> np.ndarray:
        return np.nan_to_num(self.penalties(self.of_llf), nan=1e300)

    def floor(self, fits: Fits, rank: int, weighed: bool = False) -> np.ndarray:
        """For each size, the least ℓ that passes that `rank` in `fits` or, if `weighed`, has weight."""
        measures, cutoffs = self.measure(fits), []
        for criterion in self.of_llf:
            loss = np.sort(np.append(np.fmin(criterion._loss(measures) + 2 * fits.error, np.inf), np.inf))
            felt = loss[0] + _WEIGHTLESS if weighed and not criterion.larger_is_better else -np.inf
            cutoffs.append(max(loss[min(rank, len(loss)) - 1] + _BEHIND, felt))
        return ((self._penalties - np.reshape(cutoffs, (-1, 1))) / 2).min(0, initial=np.inf)

    def least_loss(self, fits: Fits) -> np.ndarray:
        """That each model could have once it is validated."""
        if self.validation is None or self.criteria[0] not in self.of_llf:
            return np.full(len(fits), -np.inf)
        return self._penalties[0][self.problem.sizes(fits.masks)] - 2 * (fits.llf + fits.error)

    def validate(self, fits: Fits, index: np.ndarray) -> None:
        """Find what these models earn on rows left out, if that is to count and is not yet known."""
        index = index[fits.converged[index] & np.isnan(fits.validated[index])]
        if self.validation is not None and len(index):
            fits.validated[index], work = self.validation.values(self.problem, fits[index])
            fits.work[index] += work / len(index)

    def validate_contenders(self, fits: Fits, floor: np.ndarray) -> None:
        """The same for those over the `floor` that could enter a top list of `fits`, the likeliest first."""
        if self.validation is None:
            return
        sizes, batch = self.problem.sizes(fits.masks), max(64, 2 * self.top)
        height, first = (
            np.where(fits.converged, fits.llf + fits.error, -np.inf),
            self._penalties[0][sizes] / 2,
        )
        while True:
            lowest = np.maximum(floor, self.floor(fits[~np.isnan(fits.validated)], self.top))
            waiting = np.flatnonzero((height > lowest[sizes]) & np.isnan(fits.validated))
            if not len(waiting):
                return
            self.validate(fits, waiting[np.argsort((first - height)[waiting], kind="stable")[:batch]])
            batch *= 2

    def loss(self, fits: Fits) -> np.ndarray:
        return self.criteria[0]._loss(self.measure(fits))

    def order(self, fits: Fits) -> np.ndarray:
        return ranked(self.loss(fits), fits.masks)

    def describe_best(self, fits: Fits) -> str:
        """For the progress line."""
        criterion, best = self.criteria[0], self.measure(fits[self.order(fits)[:1]])
        if not len(best.llf):
            return "no model yet"
        value = f"{criterion._value(best)[0]:.{5 if criterion.larger_is_better else 2}f}"
        return f"best {criterion.name} {value} with {best.r[0]} + {best.s[0]} columns"

    def fit(
        self, masks: np.ndarray, starts: np.ndarray | None = None, suspected: np.ndarray | bool = False
    ) -> Fits:
        """Fit any models, from `starts` near their maxima. `suspected` starts come from a doubtful fit."""
        fits = solver.fit_models(self.problem, masks, starts=starts, rough=self.rough, rescued=False)
        MULTISTART.neighbours(
            self.problem, fits, np.broadcast_to(suspected, len(masks)), self.llnull, self.rough
        )
        return fits

    def fit_origins(self, masks: np.ndarray, restarted: bool) -> Fits:
        """Fit the models from which descents set out."""
        fits = self.fit(masks)
        if restarted:
            MULTISTART.origins(self.problem, fits, self.rough)
        self.validate(fits, np.arange(len(fits)))
        return fits

    def fit_family(
        self,
        masks: np.ndarray,
        pairs: np.ndarray,
        planned: effort.Effort,
        floor: np.ndarray | None = None,
        rough: bool = False,
    ) -> Fits:
        """Fit neighbouring models for each response, in the order given. `pairs` says which are nested."""
        count = len(self.problem.y)
        every_pair = repeated_pairs(pairs, len(masks), count)
        return effort.fit_family(self.problem, np.tile(masks, (count, 1)), every_pair, planned, floor, rough)

    def fit_tile(
        self, tile: Tile, planned: effort.Effort, floor: np.ndarray
    ) -> tuple[Fits, np.ndarray | None]:
        """All of a tile's fits or, if it gives no trouble, those that may lead and the others' weights."""
        problem = planned.adapt(self.problem)
        union = tile.axes[0].max(0) | tile.axes[1].max(0)
        if not planned.walk or self.has_no_maximum(union[None])[0]:
            return self.fit_family(tile.masks(), tile.pairs(), planned, floor), None
        walked, wanted_above = (
            WalkedTile(problem, tile, floor),
            floor if self.validation else np.full_like(floor, np.inf),
        )
        ranks = Ranks(self.penalties(self.of_llf), self.penalties(self.weighing), wanted_above)
        places, some, below, log_weights = walked.reduce(ranks, self.others, self.top)
        troubled = below | ~some.converged
        solver.finish(problem, some, np.arange(len(some)))
        reached = MULTISTART.within_reach(problem, some, floor)
        if (
            not (troubled & reached).any()
            and not MULTISTART.suspects(problem, some, reached, planned.multimodal, True)[0][0]
        ):
            return some, log_weights
        fits = walked.all_fits()
        fits[places] = some
        planned.seek_maxima(problem, fits, tile.pairs(), floor)
        return fits, None

    def refit(self, fits: Fits, index: np.ndarray, params: np.ndarray) -> None:
        """Climb again from the estimates of other models, which have shown these fits to be too low."""
        starts = starts_from(self.problem, fits.masks[index], fits.responses[index], params)
        solver.climb_from(self.problem, fits, index, starts, rough=self.rough)

    def polish(self, fits: Fits, index: np.ndarray) -> None:
        solver.polish(self.problem, fits, index)

    def approximate(self, masks: np.ndarray, params: np.ndarray, observed: float = 1.0) -> Quadratics:
        return quadratics(self.problem, masks, params, observed)

    def has_no_maximum(self, masks: np.ndarray) -> np.ndarray:
        return solver.has_no_maximum(self.problem, masks)

    def check_bounds(self, fits: Fits, margin: np.ndarray, contending: np.ndarray, budget: float) -> None:
        """Give more starts to the fits that prune, and every chance to failures that might be leaders."""
        solver.rescue(self.problem, fits, np.flatnonzero(contending & ~fits.converged))
        MULTISTART.bounds(self.problem, fits, margin, budget, self.rough)

    def confirm(self, space: Space, leaders: Fits, hurried: bool = False) -> Fits:
        """The leaders at full precision, and at the highest maxima that more starts can find."""

        def rank(fits: Fits) -> list[np.ndarray]:
            self.validate(fits, np.arange(len(fits)))
            measures = self.measure(fits)
            return [ranked(criterion._loss(measures), fits.masks) for criterion in self.criteria]

        leaders, budget = leaders.copy(), 0.0 if hurried else MULTISTART.budget
        pairs = nested_pairs(space.terms(leaders.masks))
        MULTISTART.leaders(self.problem, leaders, pairs, rank, self.top, budget, self.rough)
        self.validate(leaders, np.arange(len(leaders)))
        return leaders
