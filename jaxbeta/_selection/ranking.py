"""All that is known of one step of a selection, and all that is stored of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbeta._criteria import Criterion, Measures, find_criterion
from jaxbeta._engine.status import Status
from jaxbeta._engine.validation import Folds
from jaxbeta._errors import InputError
from jaxbeta._measures import sizes_of
from jaxbeta._search.coverage import Coverage
from jaxbeta._search.evaluator import ranked
from jaxbeta._search.search import Found
from jaxbeta._search.space import Space
from jaxbeta._user_criteria import Recorded, recorded


@dataclass(frozen=True, eq=False)
class Ranking:
    step: str  # "joint", "mean" or "dispersion"
    search: str
    criteria: tuple[Criterion, ...]  # those that it can rank by; the first decided
    top: int
    n_models: int
    n_fitted: int
    coverage: Coverage
    space: Space | None  # which a result of version 1 does not have
    # The kept models, in no order: the `top` best under each criterion, and the best of each size.
    masks: np.ndarray  # (models, K), over the columns of the full design
    coefficients: np.ndarray  # (models, K), on the user's scale
    measures: Measures
    counts: np.ndarray  # of all fitted models, by status
    log_weights: dict[str, np.ndarray]  # by criterion, as `reduce.log_weights` gives them
    failed_masks: np.ndarray  # a few of each kind
    failed_status: np.ndarray
    folds: np.ndarray | None = None  # each row's, under CV
    groups: np.ndarray | None = None  # each row's, if the selection's CV kept groups together

    @classmethod
    def of(cls, step: str, found: Found, top: int, groups: np.ndarray | None) -> "Ranking":
        evaluator, reduction = found.evaluator, found.reduction
        measures, masks = evaluator.measure(reduction.top_k), reduction.top_k.masks
        return cls(
            step=step,
            search=found.search,
            criteria=tuple(
                recorded(each, measures, sizes_of(evaluator.problem)) for each in evaluator.criteria
            ),
            top=top,
            n_models=found.space.size,
            n_fitted=reduction.n_fitted,
            coverage=found.coverage,
            space=found.space,
            masks=masks,
            coefficients=evaluator.problem.to_user_scale(reduction.top_k.params) * masks + 0.0,
            measures=measures,
            counts=reduction.counts,
            log_weights={
                each.name: row for each, row in zip(evaluator.weighing, found.log_weights, strict=True)
            },
            failed_masks=reduction.failures.masks,
            failed_status=reduction.failures.status,
            folds=evaluator.validation.numbers if isinstance(evaluator.validation, Folds) else None,
            groups=groups,
        )

    @property
    def is_guarded(self) -> bool:
        return self.measures.credited is not None

    @property
    def n_failed(self) -> int:
        return int(self.counts.sum() - self.counts[Status.CONVERGED])

    def criterion(self, wanted: Any) -> Criterion:
        """The criterion of this name or object, as it was when it ranked the models here, if it did."""
        own = {each.name: each for each in self.criteria}
        if isinstance(wanted, str) and wanted in own:
            return own[wanted]
        given = find_criterion(wanted)
        kept = own.get(given.name, given)
        if isinstance(kept, Recorded) and not np.allclose(
            given._value(self.measures), kept.values, 1e-9, 0, True
        ):
            raise InputError(
                f"The function of {given.name!r} gives other values than it did in this selection. Select "
                "again with it."
            )
        return kept

    @property
    def decider(self) -> Criterion:
        """The criterion that decided, in a form that can rank other models."""
        first = self.criteria[0]
        if not isinstance(first, Recorded):
            return first
        if first.source is None:
            raise InputError(
                f"A saved selection holds the values of {first.name!r}, but not its function. Give the "
                "formula, the data and the criterion."
            )
        self.criterion(first.source)
        return first.source

    def best(self, criterion: Criterion) -> np.ndarray:
        """The places of the `top` best models under `criterion`, best first."""
        if criterion.name in {each.name for each in self.criteria}:
            return ranked(criterion._loss(self.measures), self.masks)[: self.top]
        name = criterion.name
        if self.search == "exhaustive":
            raise InputError(f"The search did not keep the best models under {name}. Select again with it.")
        raise InputError(
            f"This was a {self.search} search, which ranks by its own criterion only, "
            f"{self.criteria[0].name}. For {name}, select again with that criterion, or with "
            "search='exhaustive'."
        )
