"""The weight of each model, exp(−Δ/2), and the importance of each term."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta._criteria import CRITERIA, WEIGHING, Criterion, Evidence, Penalised, gives_weights
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._input.table import counted
from jaxbeta._model.point import problem_of
from jaxbeta._search.sampling.settings import SAMPLER
from jaxbeta._search.sampling.target import relative_weights
from jaxbeta._search.two_step import step_of
from jaxbeta._selection import tables
from jaxbeta._selection.ranking import Ranking
from jaxbeta._selection.unseen_weight import Sampled, sample_weight

# Models that hold so much of the weight move no importance by more than the rest.
_ENOUGH = 0.95
_DISAGREEING = (
    "The chains disagree too much for the estimated importances to be trusted. Use stability(), or fewer "
    "candidates."
)


class _Importance(NamedTuple):
    by_column: np.ndarray
    over: str  # "all", "kept" or "sampled"
    share: float | None  # of all models' weight, that it covers
    basis: str
    doubts: list[str]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Weighing:
    """The `top` best models of one step under one criterion, best first."""

    design: Design
    links: Links
    ranking: Ranking
    criterion: Criterion
    places: np.ndarray
    loss: np.ndarray

    @classmethod
    def of(cls, design: Design, links: Links, ranking: Ranking, criterion: Criterion) -> "Weighing":
        places = ranking.best(criterion)
        if not len(places):
            raise InputError(
                f"No model is admissible under {criterion.name} with so few rows. Weigh by AIC or SIC."
            )
        return cls(design, links, ranking, criterion, places, criterion._loss(ranking.measures)[places])

    @property
    def masks(self) -> np.ndarray:
        return self.ranking.masks[self.places]

    @property
    def delta(self) -> np.ndarray:
        return self.loss - self.loss.min()

    @property
    def weights(self) -> np.ndarray:
        return relative_weights(-self.loss / 2)

    @property
    def saw_all(self) -> bool:
        """Whether sums over all fitted models mean anything. Other searches and the guard see a few."""
        return self.ranking.search == "exhaustive" and not self._is_validated

    @property
    def _is_validated(self) -> bool:
        return self.ranking.is_guarded or self.ranking.folds is not None

    @property
    def share(self) -> float | None:
        """The part of all fitted models' weight that the kept ones hold."""
        if not self.saw_all:
            return None
        return min(1.0, float(np.exp(np.logaddexp.reduce(-self.loss / 2) - self._log_sums[0])))

    @property
    def is_complete(self) -> bool:
        """Whether the importances need no model that was left unfitted."""
        ranking = self.ranking
        if ranking.coverage.exact and (self.saw_all or len(self.places) < ranking.top):
            return True
        return len(self.places) + ranking.n_failed >= ranking.n_models

    @cached_property
    def sampled(self) -> Sampled | None:
        """None if there is no need of it, or no means."""
        space, coefficients = self.ranking.space, self.ranking.coefficients[self.places]
        if self.is_complete or self._is_validated:
            return None
        if space is None or not isinstance(self.criterion, Penalised | Evidence):
            return None
        problem = problem_of(self.design, self.links)
        return sample_weight(problem, space, self.criterion, self.masks, coefficients, self.loss)

    @property
    def share_of_all(self) -> float | None:
        """Their part of the weight of all models, fitted or not: known, estimated, or None."""
        if self.is_complete:
            return self.share or 1.0
        if self.sampled is not None:
            return min(self.sampled.kept, self.share or 1.0)
        # Below a proved list, no model outweighs the last.
        others = min(self.ranking.n_models - len(self.places), 10**300)
        at_least = 1 / (1 + others * max(float(self.weights[-1]), 1e-300))
        return at_least if self.ranking.coverage.exact and at_least > 0.99 else None

    @property
    def importance_share(self) -> float | None:
        """The same for the models that an importance is summed over."""
        if not self.saw_all or self.share_of_all is None:
            return self.share_of_all
        return self.share_of_all / (self.share or 1.0)

    def in_percent(self, share: float | None) -> str:
        if share is None:
            return "unknown"
        if self.is_complete:
            return f"{share:.1%}"
        return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"about {share:.0%}"

    def importance(self, sample: bool) -> "_Importance":
        name = self.criterion.name
        if sample and self.sampled:
            note = (
                f"The {self._whose}importances are estimates from a seeded sample of all models, with a "
                f"Monte Carlo error of {self.sampled.error:.3f} at most."
                if self.sampled.error
                else f"For the {self._whose}importances, the models that the search left out were fitted too."
            )
            doubts = [*self._unusual_weights, *[_DISAGREEING] * (self.sampled.error > SAMPLER.agreeing)]
            basis = f"{name} weights, estimated for all models"
            return _Importance(self.sampled.by_column, "sampled", 1.0, basis, doubts, [note])
        share, doubts = self.importance_share, self.doubts(of_importance=True)
        if not self.saw_all:
            held = "" if share is None else f" with {self.in_percent(share)} of the weight"
            basis = f"{name} weights, {len(self.places):,} kept models{held}"
            return _Importance(self.weights @ self.masks, "kept", share, basis, doubts, [])
        fitted = "" if self.ranking.coverage.exact else " fitted so far"
        # With a boundary submodel the counts are of fits, and not of the pairs of them that make models.
        count = "" if self.design.boundary else f"{self.ranking.counts[Status.CONVERGED]:,} "
        basis = f"{name} weights, all {count}models{fitted}"
        return _Importance(np.exp(self._log_sums - self._log_sums[0]), "all", share, basis, doubts, [])

    @property
    def notes(self) -> list[str]:
        """What a reader must know so as not to misread these weights."""
        deciding, name, notes = self.ranking.criteria[0], self.criterion.name, self._unusual_weights
        where = "" if self.ranking.step == "joint" else f" the {self.ranking.step}'s terms"
        if not gives_weights(deciding) and self.saw_all:
            notes.append(
                f"{deciding.name} chose{where}, but {_kind(deciding)} gives no weights, so {name} does."
            )
        if self.ranking.step == "dispersion":
            notes.append("All models of step 2 have the mean terms that step 1 chose.")
        return notes

    def doubts(self, of_importance: bool) -> list[str]:
        """Why the importances, or else an average, are not what all models would give."""
        share = self.importance_share if of_importance else self.share_of_all
        if share is not None and share >= _ENOUGH:
            return self._unusual_weights
        subject = f"{self._whose}importances rest" if of_importance else "average rests"
        so_far = of_importance and self.saw_all
        models = "models fitted so far" if so_far else counted(len(self.places), "kept model")
        missed = "an unknown share" if share is None else self.in_percent(1 - share)
        cure = "Select with a larger top."
        if of_importance and not self._is_validated:
            cure = 'A finished search="exhaustive" sums over every model'
            cure += ", and importance(sample=True) estimates that sum." if self.sampled else "."
        return [
            *self._unusual_weights,
            f"The {subject} on the {models}, and {missed} of all models' weight is missing. That makes the "
            f"best model's terms look surer than they are, and the others less likely. {cure}",
        ]

    @property
    def _whose(self) -> str:
        return "" if self.ranking.step == "joint" else f"{self.ranking.step}'s "

    @property
    def _unusual_weights(self) -> list[str]:
        words = (
            f"These are not Akaike or Schwarz weights. The search ranked by "
            f"{self.criterion.name} alone, so they put that on the scale of −2ℓ, and show only how close the "
            "models came."
        )
        return [] if gives_weights(self.criterion) else [words]

    @property
    def _log_sums(self) -> np.ndarray:
        return self.ranking.log_weights[self.criterion.name]


def weight_table(weighing: Weighing) -> pd.DataFrame:
    name = weighing.criterion.name
    models = tables.top_models(weighing.design, weighing.ranking, weighing.criterion)
    shown = [*weighing.design.submodels, "k", "llf", name]
    frame = models[shown].assign(delta=weighing.delta, weight=weighing.weights)
    frame.attrs = {"criterion": name, "share": weighing.share, "notes": weighing.notes}
    return frame


def importance_table(steps: Sequence[Weighing], sample: bool) -> pd.DataFrame:
    """Each submodel's terms are weighed in the step that chose them."""
    design, by_step = steps[0].design, {each.ranking.step: each for each in steps}
    weighings = {side: by_step.get(step_of(side), steps[0]) for side in design.submodels}
    found = {side: each.importance(sample) for side, each in weighings.items()}
    frame = tables.by_term(design, {side: each.by_column.clip(max=1) for side, each in found.items()})
    # The name of the columns is the one caption that pandas prints.
    frame.columns.name = " | ".join(dict.fromkeys(each.basis for each in found.values()))
    notes = [note for each in steps for note in each.notes]
    notes += [note for each in found.values() for note in (*each.doubts, *each.notes)]
    frame.attrs["criterion"] = {side: each.criterion.name for side, each in weighings.items()}
    for name in ("over", "share", "basis"):
        frame.attrs[name] = {side: getattr(each, name) for side, each in found.items()}
    frame.attrs["doubts"] = list(dict.fromkeys(doubt for each in found.values() for doubt in each.doubts))
    frame.attrs["notes"] = list(dict.fromkeys(notes))
    return frame


def _kind(criterion: Criterion) -> str:
    return "an R²" if criterion.on_llf_scale else "a function of the models"


def weighing_criterion(ranking: Ranking, wanted: Any) -> Criterion:
    deciding, has_choice = ranking.criteria[0], ranking.search == "exhaustive" and ranking.folds is None
    if wanted is None:
        wanted = (CRITERIA["AIC"] if has_choice and not gives_weights(deciding) else deciding).name
    criterion = ranking.criterion(wanted)
    if not criterion.on_llf_scale:
        raise InputError(
            f"{criterion.name!r} is {_kind(criterion)}, which gives no model weights. Give it as a penalty, "
            "or weigh by AIC after an exhaustive search."
        )
    if not gives_weights(criterion) and has_choice:
        raise InputError(
            f"{criterion.name} is an R², which gives no model weights. Use one of "
            f"{', '.join(each.name for each in WEIGHING)}."
        )
    return criterion
