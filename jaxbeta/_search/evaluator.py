"""The one way for a search or a study to have models fitted and scored."""

from dataclasses import dataclass

import numpy as np

from jaxbeta._criteria import Criterion, Measures
from jaxbeta._engine import effort, solver
from jaxbeta._engine.expansion import Quadratics
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.multistart import MULTISTART
from jaxbeta._engine.nesting import nested_pairs
from jaxbeta._engine.passes import quadratics
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.starts import starts_from
from jaxbeta._measures import measure, null_llf
from jaxbeta._search.space import Space

# Losses closer than this are a tie.
TIE = 1e-6
# Wider submodels would compile a kernel in float32 for each stock width.
_WIDEST_FOR_FLOAT32 = 32


def ranked(loss: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """The admissible models, best first. Ties go to fewer columns, and then to the earlier columns."""
    order = np.argsort(loss)[: np.count_nonzero(~np.isnan(loss))]
    tie_group = np.cumsum(np.diff(loss[order], prepend=-np.inf) > TIE)
    bytes_of_masks = np.packbits(~masks[order], axis=1).T
    return order[np.lexsort((*bytes_of_masks[::-1], masks[order].sum(1), tie_group))]


@dataclass(frozen=True)
class Evaluator:
    """The first of `criteria` decides. A search keeps the `top` best models under each."""

    problem: Problem
    llnull: np.ndarray
    criteria: tuple[Criterion, ...]
    top: int
    rough: bool  # models that are not reported may be fitted roughly

    @classmethod
    def of(cls, problem: Problem, criteria: tuple[Criterion, ...], top: int, models: int) -> "Evaluator":
        rough = effort.is_large(problem, models)
        rough &= problem.rough_dtype == "float64" or max(problem.widths) <= _WIDEST_FOR_FLOAT32
        return cls(problem, null_llf(problem), criteria, top, rough)

    def measure(self, fits: Fits) -> Measures:
        return measure(self.problem, fits, self.llnull)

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
        MULTISTART.neighbours(self.problem, fits, np.broadcast_to(suspected, len(masks)), self.rough)
        return fits

    def fit_family(self, masks: np.ndarray, pairs: np.ndarray, planned: effort.Effort) -> Fits:
        """Fit neighbouring models for each response, in the order given. `pairs` says which are nested."""
        firsts = len(masks) * np.arange(len(self.problem.y))
        every_pair = (pairs[:, None] + firsts[:, None]).reshape(2, -1)
        return effort.fit_family(self.problem, np.tile(masks, (len(firsts), 1)), every_pair, planned)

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
            measures = self.measure(fits)
            return [ranked(criterion._loss(measures), fits.masks) for criterion in self.criteria]

        leaders, budget = leaders.copy(), 0.0 if hurried else MULTISTART.budget
        pairs = nested_pairs(space.terms(leaders.masks))
        MULTISTART.leaders(self.problem, leaders, pairs, rank, self.top, budget, self.rough)
        return leaders
