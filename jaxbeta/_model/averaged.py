"""What every average of models can do, from draws of its coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import check_alpha, generator_from, one_of, whole_number
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design, Encoded
from jaxbeta._input.new_response import new_response
from jaxbeta._model.effects.marginal import averaged_effects
from jaxbeta._model.extrapolation import encode_for_prediction
from jaxbeta._model.mixture import Mixture
from jaxbeta._model.point import training_rows
from jaxbeta._model.prediction import check_q
from jaxbeta._model.scales import quantities_of_ends
from jaxbeta._summary import Summary


def refuse_errors(cov: str = "expected", groups: Any = None, bread: str = "observed") -> None:
    if (cov, bread) != ("expected", "observed") or groups is not None:
        raise InputError(
            "An average brings its own uncertainty, so cov, groups and bread do not apply. Leave them out, "
            "or give them to Selection.average."
        )


class Averaged(ABC):
    """Its intervals and densities include the uncertainty of the model, and of that model's coefficients."""

    _design: Design

    @property
    @abstractmethod
    def _mixture(self) -> Mixture: ...

    @abstractmethod
    def summary(self) -> Summary: ...

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def predict(
        self, new: Any = None, kind: str = "mean", *, q: float | Sequence[float] | None = None
    ) -> pd.Series | pd.DataFrame:
        """The average of the models' predictions. `kind` and `q` are as in `Fit.predict`.

        A quantile is that of the mixture of their distributions.
        """
        check_q(kind, q)
        rows = self._rows(new)
        if kind != "quantile":
            return pd.Series(self._averaged(rows, kind), rows.index, name=kind)
        levels = np.array(0.5 if q is None else q, object)
        found = self._mixture.quantiles(rows, levels.ravel().tolist())
        if levels.ndim:
            return pd.DataFrame(dict(zip(levels.ravel(), found, strict=True)), rows.index)
        return pd.Series(found[0], rows.index, name=kind)

    def predict_interval(
        self, new: Any = None, *, alpha: float = 0.05, kind: str = "response"
    ) -> pd.DataFrame:
        """Equal-tailed intervals of level 1 − `alpha` for a new "response", or for the "mean".

        Where y reaches 0 or 1, `kind` may also be "zero", "one" or "interior_mean".
        """
        one_of("kind of interval", kind, ("response", "mean", *quantities_of_ends(self._design)))
        check_alpha(alpha)
        rows = self._rows(new)
        if kind == "response":
            ends = self._mixture.quantiles(rows, [alpha / 2, 1 - alpha / 2])
        else:
            ends = self._mixture.credible_band(rows, kind, alpha)
        return pd.DataFrame(ends.T, rows.index, ["lower", "upper"])

    def log_density(self, new: Any = None) -> pd.Series:
        """The log of the predictive density at each row's response, as in `Fit.log_density`."""
        y, rows = self._design.y if new is None else new_response(self._design, new), self._rows(new)
        return pd.Series(self._mixture.log_densities(rows, y), rows.index, name="log_density")

    def simulate(self, new: Any = None, *, draws: int = 1, seed: Any = 0) -> pd.DataFrame:
        """Responses, with a column for each of the `draws`, which has its own model and coefficients."""
        whole_number("draws", draws)
        rows = self._rows(new)
        return pd.DataFrame(self._mixture.sample(rows, draws, generator_from(seed)).T, rows.index)

    def marginal_effects(
        self, *, at: Any = None, by: Any = None, submodel: str = "mean", alpha: float = 0.05
    ) -> pd.DataFrame:
        """As `Fit.marginal_effects`, with the mean, standard deviation and equal-tailed interval of draws."""
        return averaged_effects(self._mixture, submodel, at, by, alpha)

    def _averaged(self, rows: Encoded, kind: str) -> np.ndarray:
        return self._mixture.predict(rows, kind)

    def _rows(self, new: Any) -> Encoded:
        return training_rows(self._design) if new is None else encode_for_prediction(self._design, new)
