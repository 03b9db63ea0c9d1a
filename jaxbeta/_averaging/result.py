"""The result of `average`."""

from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxbeta
from jaxbeta._arguments import check_alpha
from jaxbeta._averaging import describe
from jaxbeta._averaging.posterior import Summarised
from jaxbeta._engine.families.links import Links, find_links
from jaxbeta._engine.prior import Prior
from jaxbeta._input.design import Design
from jaxbeta._input.record import design_to_record
from jaxbeta._model.averaged import Averaged
from jaxbeta._model.mixture import Mixture
from jaxbeta._run.archive import Arrays, from_arrays, nested, to_arrays, write_archive
from jaxbeta._selection.candidates import SUBMODELS
from jaxbeta._selection.tables import by_term, models_frame
from jaxbeta._summary import Block, Note, Summary, Table


class BayesianAverage(Averaged):
    """What `jaxbeta.average` found: all models, each weighted by its posterior probability."""

    def __init__(self, design: Design, links: Links, posterior: Summarised, rules: str) -> None:
        self._design, self._links, self._posterior, self._rules = design, links, posterior, rules

    def __repr__(self) -> str:
        models = describe.number_of_models(self._posterior)
        return f"<BayesianAverage of {models} models of {self._design.response!r}>"

    @property
    def formula(self) -> str:
        """That of all the candidates."""
        return self._design.formula

    @property
    def nobs(self) -> int | float:
        return self._design.nobs

    @property
    def prior(self) -> Prior | str:
        return self._design.prior or "auto"

    @property
    def scales(self) -> pd.Series:
        """The posterior probability of each scale of the prior, in each submodel."""
        sides, scales, probabilities = self._posterior.scales.T
        index = pd.MultiIndex.from_arrays([[SUBMODELS[int(each)] for each in sides], scales])
        return pd.Series(probabilities, index.set_names(["submodel", "scale"]), name="probability", copy=True)

    @property
    def n_models(self) -> int:
        """How many it averages over, whether or not a chain met them. As in `Selection.n_models`."""
        return int(self._posterior.n_models)

    @property
    def n_fitted(self) -> int:
        """How many fits it took. A model counts again at another scale, or when a chain returns to it."""
        return self._posterior.n_fitted

    @property
    def n_failed(self) -> int:
        """How many of those found no mode, and so got no weight."""
        return self._posterior.n_failed

    @property
    def n_chains(self) -> int:
        """0 if the models were few enough to be fitted one by one."""
        return self._posterior.n_chains

    @property
    def exact(self) -> bool:
        """Whether every model was fitted."""
        return self._posterior.finished and not self.n_chains

    @property
    def monte_carlo_error(self) -> float:
        """The largest standard error of an inclusion probability, from the spread between the chains."""
        return float(self._posterior.errors.max())

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know: chains that disagree, an early stop, dropped rows."""
        return (*describe.doubts(self._posterior), *self._design.notes)

    def importance(self) -> pd.DataFrame:
        """For each term and submodel, the posterior probability that the model has it; NaN if no candidate.

        `attrs["error"]` has the largest Monte Carlo error in each submodel.
        """
        design, posterior = self._design, self._posterior
        frame = by_term(design, dict.fromkeys(design.submodels, posterior.inclusion))
        over = "sampled" if self.n_chains else "all"
        frame.columns.name = basis = f"posterior probability, {over} models" + " fitted so far" * (
            not posterior.finished
        )
        same = {
            "criterion": "evidence",
            "over": over,
            "share": 1.0 if posterior.finished else None,
            "basis": basis,
        }
        frame.attrs = {name: dict.fromkeys(design.submodels, value) for name, value in same.items()}
        frame.attrs["error"] = (
            by_term(design, dict.fromkeys(design.submodels, posterior.errors)).max().to_dict()
        )
        doubts = describe.doubts(posterior)
        frame.attrs |= {"doubts": doubts, "notes": [describe.claim(posterior), *doubts]}
        return frame

    def weights(self) -> pd.DataFrame:
        """The 100 most probable models. The `weight` is the posterior probability, or the share of visits."""
        return models_frame(self._design, self._posterior.masks).assign(weight=self._posterior.probabilities)

    @property
    def params(self) -> pd.Series:
        """Posterior means, in which a model that lacks a coefficient counts it as 0."""
        return pd.Series(self._posterior.mean, self._design.labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return pd.Series(self._posterior.draws.std(0), self._design.labels)

    @property
    def draws(self) -> pd.DataFrame:
        """Coefficients drawn from the posterior, a row for each draw."""
        return pd.DataFrame(self._posterior.draws, columns=self._design.labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals of level 1 − `alpha`. An end may be exactly 0."""
        check_alpha(alpha)
        ends = np.quantile(self._posterior.draws, [alpha / 2, 1 - alpha / 2], 0)
        return pd.DataFrame(ends.T + 0.0, self._design.labels, ["lower", "upper"])

    def tidy(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient: submodel, term, estimate, std_error, low, high, inclusion."""
        low, high = self.conf_int(alpha).to_numpy().T
        table = pd.DataFrame({"estimate": self.params, "std_error": self.bse, "low": low, "high": high})
        return table.assign(inclusion=self._posterior.inclusion).reset_index(names=["submodel", "term"])

    def summary(self, *, alpha: float = 0.05) -> Summary:
        table = self.tidy(alpha=alpha).iloc[:, 2:].set_axis(self._design.labels)
        table.columns = ["coef", "std dev", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "inclusion"]
        formats = dict.fromkeys(table.columns, "#.4g") | {"inclusion": ".3f"}
        blocks: list[Block] = [describe.facts(self._design, self._links, self._posterior, self._rules)]
        blocks.append(Note(describe.claim(self._posterior)))
        blocks += [
            Table(table.loc[side].rename_axis(None), side.capitalize(), formats)
            for side in table.index.unique(0)
        ]
        return Summary(
            "Bayesian average of beta regressions", [*blocks, *map(Note, [describe.LEGEND, *self.notes])]
        )

    def report(self, path: str | Path) -> None:
        """`jaxbeta.report` of this average: one HTML page with effects, inclusion probabilities and plots."""
        jaxbeta.report(self, path)

    def save(self, path: str | Path) -> None:
        """Store the average, with its data and its draws, for `jaxbeta.load`."""
        design, links = self._design, self._links
        design_meta, arrays = design_to_record(design)
        meta = {"content": "average", "design": design_meta, "prior": design.prior and asdict(design.prior)}
        meta |= {"link": links.mean.name, "dispersion_link": links.dispersion.name, "rules": self._rules}
        write_archive(
            Path(path), "result", meta, nested("design", arrays) | to_arrays(self._posterior, "average")
        )

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture(self._design, self._links, self._posterior.draws)


def read_average(meta: dict[str, Any], arrays: Arrays, design: Design) -> BayesianAverage:
    posterior = from_arrays(Summarised, arrays, "average")
    by_column = (
        posterior.mean,
        posterior.draws[0],
        posterior.inclusion,
        posterior.errors,
        posterior.masks[0],
    )
    if {each.shape for each in by_column} != {(len(design.labels),)} or not posterior.n_models.isdigit():
        raise ValueError("the draws do not match the columns")
    return BayesianAverage(
        design, find_links(meta["link"], meta["dispersion_link"]), posterior, str(meta["rules"])
    )
