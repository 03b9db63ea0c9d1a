"""The result of a selection."""

from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from jaxbeta._arguments import one_of
from jaxbeta._criteria import find_criterion
from jaxbeta._input.design import Design
from jaxbeta._model.estimate import Estimate
from jaxbeta._model.fit import Fit
from jaxbeta._run.archive import write_archive
from jaxbeta._selection import describe, record, tables
from jaxbeta._selection.averaging import Average
from jaxbeta._selection.averaging_weights import Weighing, importance_table, weight_table
from jaxbeta._selection.ranking import Ranking
from jaxbeta._summary import Summary


class Selection:
    """What `jaxbeta.select` found.

    Where a method takes `step`, a two-step selection has "mean" and "dispersion". The default is the last.
    """

    def __init__(
        self,
        design: Design,
        method: str,
        criterion: str,
        advised: bool,
        rankings: tuple[Ranking, ...],
        best: Estimate,
    ) -> None:
        self._design, self._method, self._criterion = design, method, criterion
        self._advised, self._rankings, self._best = advised, rankings, best

    def __repr__(self) -> str:
        return f"<Selection {self.best.formula!r} by {self.criterion}, of {self.n_models:,} models>"

    @cached_property
    def best(self) -> Fit:
        """The chosen model."""
        return Fit(self._best, selected=True)

    @property
    def method(self) -> str:
        return self._method

    @property
    def criterion(self) -> str:
        """The name of the criterion or scheme that chose."""
        return self._criterion

    @property
    def search(self) -> str:
        """ "exhaustive", "bound" or "local"; two, with a comma, if the steps differ."""
        return ",".join(dict.fromkeys(ranking.search for ranking in self._rankings))

    @property
    def n_models(self) -> int:
        """How many models there were to choose from, over both steps."""
        return sum(ranking.n_models for ranking in self._rankings)

    @property
    def n_fitted(self) -> int:
        """How many of the `n_models` the search tried, the failed ones included."""
        return sum(ranking.n_fitted for ranking in self._rankings)

    @property
    def n_failed(self) -> int:
        return sum(ranking.n_failed for ranking in self._rankings)

    @property
    def failures(self) -> pd.DataFrame:
        """For each kind of failure: how many models, the smallest few, and what to do."""
        return tables.failures(self._design, self._rankings)

    @property
    def exact(self) -> bool:
        """Whether every model was fitted, or the whole top list proved."""
        return all(ranking.coverage.exact for ranking in self._rankings)

    @property
    def n_proved(self) -> int:
        """How many leading rows of `table()` are proved. None is, unless step 1's choice is proved too."""
        counts = [ranking.coverage.n_proved for ranking in self._rankings]
        return counts[-1] if all(counts) else 0

    @property
    def n_false_bounds(self) -> int:
        """How many bounds were found to rest on a local maximum, and were set aside."""
        return sum(ranking.coverage.n_false_bounds for ranking in self._rankings)

    @property
    def gap(self) -> float | None:
        """The most by which an unseen model can beat a step's choice, on the scale of −2ℓ.

        It is 0 once the winner is proved, and None if there were no bounds and some models are unfitted.
        """
        gaps = [ranking.coverage.gap for ranking in self._rankings]
        return None if None in gaps else max(gap for gap in gaps if gap is not None)

    def table(self, criterion: Any = None, *, step: str | None = None) -> pd.DataFrame:
        """The `top` best models, best first, with their terms, k, ℓ and every criterion."""
        ranking = self._ranking(step)
        own = criterion is None or criterion == self.criterion
        return tables.leaders(
            self._design, ranking, ranking.criteria[0] if own else find_criterion(criterion)
        )

    def choices(self, *, step: str | None = None) -> pd.DataFrame:
        """The model that each criterion would choose."""
        return tables.choices(self._design, self._ranking(step))

    def weights(self, criterion: Any = None, *, step: str | None = None) -> pd.DataFrame:
        """The `top` best models with their Akaike or Schwarz weights, exp(−delta/2), which sum to 1.

        `criterion` is AIC, SIC, HQ or a corrected form. The default is the one that decided, or AIC if that
        was an R². A bound search can weigh by its own criterion only. `attrs` says what was done.
        """
        return weight_table(self._design, Weighing.of(self._ranking(step), criterion))

    def importance(self, criterion: Any = None) -> pd.DataFrame:
        """For each term and submodel, the summed weight of the models that have it; NaN if no candidate.

        The sum is over all models after an exhaustive search, and over the kept ones after a bound search.
        Two-step selection gives the mean's from step 1 and the dispersion's from step 2. `criterion` is as
        in `weights`.
        """
        return importance_table(self._design, self._rankings, criterion)

    def average(self, criterion: Any = None, *, step: str | None = None) -> Average:
        """Coefficients and predictions averaged over the models of `weights`."""
        return Average(self._design, self._best.links, Weighing.of(self._ranking(step), criterion))

    def summary(self) -> Summary:
        return describe.summarise(*self._parts())

    def report(self, path: str | Path) -> None:
        """Write one self-contained HTML page: the choice, the runners-up, tests and plots."""
        from jaxbeta._report.page import write_report  # matplotlib and jinja2 are slow to import

        write_report(self, path)

    def save(self, path: str | Path) -> None:
        """Store the selection, with its data, for `jaxbeta.load`."""
        write_archive(Path(path), "result", *record.write_selection(*self._parts()))

    def _parts(self) -> record.Parts:
        return self._design, self._method, self._criterion, self._advised, self._rankings, self._best

    def _ranking(self, step: str | None) -> Ranking:
        steps = {ranking.step: ranking for ranking in self._rankings}
        return self._rankings[-1] if step is None else steps[one_of("step", step, list(steps))]
