"""The weight of each model, exp(−Δ/2), and the importance of each term."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._criteria import CRITERIA, WEIGHING, Criterion, find_criterion
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._selection import tables
from jaxbeta._selection.candidates import SUBMODELS
from jaxbeta._selection.ranking import Ranking


@dataclass(frozen=True, eq=False)
class Weighing:
    """The `top` best models of one step under one criterion, best first."""

    ranking: Ranking
    criterion: Criterion
    places: np.ndarray
    loss: np.ndarray

    @classmethod
    def of(cls, ranking: Ranking, wanted: Any) -> "Weighing":
        criterion = _criterion_for(ranking, wanted)
        places = ranking.best(criterion)
        if not len(places):
            raise InputError(
                f"No model is admissible under {criterion.name} with so few rows. Weigh by AIC or SIC."
            )
        return cls(ranking, criterion, places, criterion._loss(ranking.measures)[places])

    @property
    def masks(self) -> np.ndarray:
        return self.ranking.masks[self.places]

    @property
    def delta(self) -> np.ndarray:
        return self.loss - self.loss.min()

    @property
    def weights(self) -> np.ndarray:
        relative = np.exp(-self.delta / 2)
        return relative / relative.sum()

    @property
    def saw_all(self) -> bool:
        """Whether sums over all fitted models mean anything. A bound search fits a biased few."""
        return self.ranking.search == "exhaustive"

    @property
    def share(self) -> float | None:
        """The part of all fitted models' weight that the kept ones hold."""
        if not self.saw_all:
            return None
        return min(1.0, float(np.exp(np.logaddexp.reduce(-self.loss / 2) - self._log_sums[0])))

    @property
    def column_importance(self) -> np.ndarray:
        shares = np.exp(self._log_sums - self._log_sums[0]) if self.saw_all else self.weights @ self.masks
        return shares.clip(max=1)

    @property
    def importance_basis(self) -> str:
        if not self.saw_all:
            return f"{self.criterion.name} weights, {len(self.places):,} kept models"
        fitted = "" if self.ranking.coverage.exact else " fitted so far"
        return f"{self.criterion.name} weights, all {self.ranking.counts[Status.CONVERGED]:,} models{fitted}"

    @property
    def notes(self) -> list[str]:
        """What a reader must know so as not to misread these weights."""
        deciding, name, notes = self.ranking.criteria[0], self.criterion.name, []
        where = "" if self.ranking.step == "joint" else f" the {self.ranking.step}'s terms"
        if deciding not in WEIGHING and self.saw_all:
            notes.append(f"{deciding.name} chose{where}, but an R² gives no weights, so {name} does.")
        if self.criterion not in WEIGHING:
            notes.append(
                f"These are not Akaike or Schwarz weights. A bound search ranks by {name} alone, so they use "
                "its form −2ℓ + penalty, and show only how close the models came."
            )
        if not self.saw_all:
            notes.append(
                "A bound search leaves most models unfitted, so only the kept ones have weight. That "
                "overstates the best models; a larger top lessens it."
            )
        if self.ranking.step == "dispersion":
            notes.append("All models of step 2 have the mean terms that step 1 chose.")
        if not self.ranking.coverage.exact:
            notes.append("The search stopped early, so the models that it had not reached have no weight.")
        return notes

    @property
    def _log_sums(self) -> np.ndarray:
        return self.ranking.log_weights[self.criterion.name]


def weight_table(design: Design, weighing: Weighing) -> pd.DataFrame:
    name = weighing.criterion.name
    models = tables.leaders(design, weighing.ranking, weighing.criterion)[[*SUBMODELS, "k", "llf", name]]
    frame = models.assign(delta=weighing.delta, weight=weighing.weights)
    frame.attrs = {"criterion": name, "share": weighing.share, "notes": weighing.notes}
    return frame


def importance_table(design: Design, rankings: tuple[Ranking, ...], criterion: Any) -> pd.DataFrame:
    weighings = {
        "mean": Weighing.of(rankings[0], criterion),
        "dispersion": Weighing.of(rankings[-1], criterion),
    }
    terms = pd.Index(list(dict.fromkeys(design.mean.terms + design.dispersion.terms)), dtype=str, name="term")
    frame = pd.DataFrame(np.nan, terms, list(SUBMODELS))
    for (side, weighing), submodel, first in zip(
        weighings.items(), (design.mean, design.dispersion), (0, len(design.mean.columns)), strict=True
    ):
        columns = [first + own[0] for own in submodel.term_columns]
        frame[side] = pd.Series(weighing.column_importance[columns], submodel.terms)
    bases = {side: weighing.importance_basis for side, weighing in weighings.items()}
    # The name of the columns is the one caption that pandas prints.
    frame.columns.name = " | ".join(dict.fromkeys(bases.values()))
    frame.attrs = {
        "criterion": {side: each.criterion.name for side, each in weighings.items()},
        "over": {side: "all" if each.saw_all else "kept" for side, each in weighings.items()},
        "basis": bases,
        "notes": list(dict.fromkeys(note for each in weighings.values() for note in each.notes)),
    }
    return frame


def _criterion_for(ranking: Ranking, wanted: Any) -> Criterion:
    deciding, bound = ranking.criteria[0], ranking.search == "bound"
    if wanted is None:
        return deciding if bound or deciding in WEIGHING else CRITERIA["AIC"]
    criterion = find_criterion(wanted)
    if criterion not in WEIGHING and not bound:
        raise InputError(
            f"{criterion.name} is an R², which gives no model weights. Use one of "
            f"{', '.join(each.name for each in WEIGHING)}."
        )
    return criterion
