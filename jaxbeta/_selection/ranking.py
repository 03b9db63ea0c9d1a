"""All that is known of one step of a selection, and all that is stored of it."""

from dataclasses import dataclass

import numpy as np

from jaxbeta._criteria import Criterion, Measures
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._search.search import Found
from jaxbeta._search.tally import log_weights, ranked


@dataclass(frozen=True, eq=False)
class Ranking:
    step: str  # "joint", "mean" or "dispersion"
    search: str
    criteria: tuple[Criterion, ...]  # those that it can rank by; the first decided
    top: int
    n_models: int
    n_fitted: int
    exact: bool
    gap: float | None
    n_false_bounds: int  # that a bound search found to rest on a local maximum
    # The kept models, in no order: the `top` best under each criterion, and the best of each size.
    masks: np.ndarray  # (models, K), over the columns of the full design
    coefficients: np.ndarray  # (models, K), on the user's scale
    measures: Measures
    counts: np.ndarray  # of all fitted models, by status
    log_weights: np.ndarray  # as `tally.log_weights` gives them, over all fitted models
    failed_masks: np.ndarray  # a few of each kind
    failed_status: np.ndarray

    @classmethod
    def of(cls, step: str, found: Found, top: int) -> "Ranking":
        judge, tally = found.judge, found.tally
        measures, masks = judge.measure(tally.leaders), tally.leaders.masks
        return cls(
            step=step,
            search=found.search,
            criteria=judge.criteria,
            top=top,
            n_models=found.n_models,
            n_fitted=found.n_fitted,
            exact=found.exact,
            gap=found.gap,
            n_false_bounds=found.n_false_bounds,
            masks=masks,
            coefficients=judge.problem.to_user_scale(tally.leaders.params) * masks + 0.0,
            measures=measures,
            counts=tally.counts,
            log_weights=np.logaddexp(tally.log_weights, log_weights(measures, masks)),
            failed_masks=tally.failures.masks,
            failed_status=tally.failures.status,
        )

    @property
    def n_failed(self) -> int:
        return int(self.counts.sum() - self.counts[Status.CONVERGED])

    def best(self, criterion: Criterion) -> np.ndarray:
        """The places of the `top` best models under `criterion`, best first."""
        if criterion.name not in {each.name for each in self.criteria}:
            raise InputError(self._cannot_rank_by(criterion))
        return ranked(criterion._loss(self.measures), self.masks)[: self.top]

    def _cannot_rank_by(self, criterion: Criterion) -> str:
        if self.search == "bound":
            return (
                f"This was a bound search, which ranks by its own criterion only, {self.criteria[0].name}. "
                f"For {criterion.name}, select again with that criterion, or with search='exhaustive'."
            )
        return f"The search did not keep the best models under {criterion.name}. Select again with it."
