"""The result of a selection."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxbeta
from jaxbeta._arguments import one_of, whole_number
from jaxbeta._criteria import Criterion, standard_spelling
from jaxbeta._errors import InputError, warn
from jaxbeta._input.design import Design
from jaxbeta._measures import refuse_at_boundaries
from jaxbeta._model.estimate import Estimate
from jaxbeta._model.fit import Fit
from jaxbeta._run.archive import write_archive
from jaxbeta._search.coverage import Ending
from jaxbeta._search.search import SEARCHES
from jaxbeta._selection import claims, describe, record, tables
from jaxbeta._selection.averaging import Average
from jaxbeta._selection.averaging_weights import Weighing, importance_table, weighing_criterion, weight_table
from jaxbeta._selection.candidates import design_of
from jaxbeta._selection.options import Candidates
from jaxbeta._selection.ranking import Ranking
from jaxbeta._selection.request import Request
from jaxbeta._selection.separated import SOME_SEPARATED, without_estimate
from jaxbeta._summary import Block, Note, Summary

_TO_PREDICT = "Use jaxbeta.average to predict."
_ADVICE = "Select with guard=True to explain, and use jaxbeta.average to predict."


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
        alternative: str = "",
    ) -> None:
        self._alternative = alternative
        self._design, self._method, self._criterion = design, method, criterion
        self._advised, self._rankings, self._best = advised, rankings, best
        self._weighings: dict[tuple[str, str], Weighing] = {}

    def __repr__(self) -> str:
        models = describe.number_of_models(self._rankings)
        return f"<Selection {self.best.formula!r} by {self.criterion}, of {models} models>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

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
        """How many models there were to choose from, over both steps.

        It is an upper bound where rules link too many terms for the models to be counted.
        """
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
    def claim(self) -> str:
        """In plain words: every model was fitted, the best is proved, or it is only the best found."""
        return claims.in_words(self._rankings)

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
        ranks_by = self._ranks_by(ranking, criterion)
        table = tables.top_models(self._design, ranking, ranks_by)
        if self._design.family == "beta":
            return table
        return table.assign(separated=self._separated(ranking, ranks_by))

    def model(self, rank: int = 1, criterion: Any = None, *, step: str | None = None) -> Fit:
        """A row of `table(criterion)`, counted from 1, as a fit."""
        ranking = self._ranking(step)
        places = ranking.best(self._ranks_by(ranking, criterion))
        if whole_number("rank", rank) > len(places):
            raise InputError(
                f"There is no model of rank {rank:,}: the table has {len(places):,}. To keep more of the "
                "admissible models, select with a larger top."
            )
        mask, place = ranking.masks[places[rank - 1]], places[rank - 1 : rank]
        if (mask == self._best_mask).all():
            return self.best
        measures = ranking.measures.take(place)._replace(credited=None, held_out=None, log_model_prior=None)
        estimate = replace(
            self._best,
            design=design_of(self._design, mask),
            coefficients=ranking.coefficients[place[0], mask],
            llf=float(measures.llf[0]),
            diverged_above=False,
            measures=measures,
        )
        return Fit(estimate, selected=True)

    def predict(
        self, new: Any = None, kind: str = "mean", *, q: float | Sequence[float] | None = None
    ) -> pd.Series | pd.DataFrame:
        """`best.predict`."""
        return self.best.predict(new, kind, q=q)

    def choices(self, *, step: str | None = None) -> pd.DataFrame:
        """The model that each criterion would choose."""
        return tables.choices(self._design, self._ranking(step))

    def weights(self, criterion: Any = None, *, step: str | None = None) -> pd.DataFrame:
        """The `top` best models with their Akaike or Schwarz weights, exp(−delta/2), which sum to 1.

        `criterion` is AIC, SIC, HQ, a corrected form, or another penalty that the selection used. The default
        is the one that decided, or AIC if that gives no weights. A bound or local search can weigh by its own
        criterion only. `attrs` says what was done.
        """
        return weight_table(self._weighing(self._ranking(step), criterion))

    def importance(self, criterion: Any = None, *, sample: bool = False) -> pd.DataFrame:
        """For each term and submodel, the summed weight of the models that have it; NaN if no candidate.

        The sum is over all models after an exhaustive search, and else over the kept ones, with a warning if
        they miss more than 5% of the weight. `sample` then estimates the sum over all, from a seeded sample
        of the others. Two-step selection gives the mean's from step 1 and the dispersion's from step 2.
        `criterion` is as in `weights`.
        """
        table = self._importance(criterion, sample)
        if doubts := table.attrs["doubts"]:
            warn(" ".join(doubts))
        return table

    def average(
        self,
        criterion: Any = None,
        *,
        step: str | None = None,
        delta: float | None = None,
        cov: str = "expected",
        groups: Any = None,
        bread: str = "observed",
    ) -> Average:
        """Coefficients and predictions averaged over the models of `weights`.

        It warns if they miss more than 5% of all models' weight. `delta` limits it to those that are at most
        so far behind the best. `cov`, `groups` and `bread` say how each model's standard errors are found, as
        in `Fit`. To predict, `jaxbeta.average` does better.
        """
        average = Average(self._weighing(self._ranking(step), criterion), delta, cov, groups, bread)
        if average._doubts:
            warn(" ".join(average._doubts))
        return average

    def summary(self) -> Summary:
        last = self._rankings[-1]
        count = 0 if self.best.separated else int(self._separated(last, last.criteria[0]).sum())
        cautions = [*self._cautions, *[SOME_SEPARATED.format(count)] * bool(count)]
        blocks: list[Block] = [describe.facts(*self._parts()), *map(Note, [self.claim, *cautions])]
        blocks += [*describe.runners_up(self._design, self._rankings), *map(Note, self._best.design.notes)]
        return Summary("Beta regression selection", blocks)

    def report(self, path: str | Path, **errors: Any) -> None:
        """`jaxbeta.report` of this selection: one HTML page with the finding, the runners-up and plots."""
        jaxbeta.report(self, path, **errors)

    def save(self, path: str | Path) -> None:
        """Store the selection, with its data, for `jaxbeta.load`."""
        meta, arrays = record.write_selection(*self._parts())
        write_archive(Path(path), "result", meta | {"alternative": self._alternative}, arrays)

    @property
    def _cautions(self) -> list[str]:
        """What the summary, the JSON and the report must all say of the winner."""
        advice = _TO_PREDICT if self._best.guarded else _ADVICE
        fragile = [self._best.fragility.note, self._alternative, advice] if self.best.fragile else []
        return [*filter(None, [self._best.maximum.separation.note if self.best.separated else "", *fragile])]

    def _separated(self, ranking: Ranking, criterion: Criterion) -> np.ndarray:
        places = ranking.best(criterion)
        models = ranking.masks[places], ranking.coefficients[places]
        return np.asarray(without_estimate(self._design, self._best.links, *models).any(1))

    @property
    def _best_mask(self) -> np.ndarray:
        last = self._rankings[-1]
        return last.masks[last.best(last.criteria[0])[0]]

    def _repeated(self, search: str) -> tuple[Candidates, Request]:
        """What it takes to make this selection again, on other rows."""
        first, last = self._rankings[0], self._rankings[-1]
        if first.space is None or last.space is None:
            raise InputError(
                "This selection was saved by an earlier release, without its keep, max_terms and hierarchy. "
                "Select again, or give the formula and the data."
            )
        if last.step == "mean" and last.coverage.ending == Ending.STOPPED and last.space.side.any():
            raise InputError("This selection stopped in step 1. Select again, or give the formula and data.")
        space = replace(first.space, free=first.space.free | last.space.free)
        criteria = (first.decider,) if self.method == "joint" else (first.decider, last.decider)
        search = "local" if (search, self.search) == ("auto", "local") else one_of("search", search, SEARCHES)
        guard = any(ranking.is_guarded for ranking in self._rankings)
        relative, folds = self._design.weights_kind == "relative", (first.folds, last.folds)[: len(criteria)]
        request = Request(self.method, self.criterion, criteria, search, 1)
        request = replace(request, guard=guard, relative=relative, folds=folds, groups=first.groups)
        return Candidates(self._design, self._best.links, space), request

    def _ranks_by(self, ranking: Ranking, wanted: Any) -> Criterion:
        own = wanted is None or self.criterion in (wanted, standard_spelling(wanted))
        criterion = ranking.criteria[0] if own else ranking.criterion(wanted)
        if self._design.family != "beta":
            refuse_at_boundaries(criterion)
        return criterion

    def _weighing(self, ranking: Ranking, wanted: Any) -> Weighing:
        criterion = weighing_criterion(ranking, wanted)
        if (key := (ranking.step, criterion.name)) not in self._weighings:
            self._weighings[key] = Weighing.of(self._design, self._best.links, ranking, criterion)
        return self._weighings[key]

    def _importance(self, criterion: Any, sample: bool) -> pd.DataFrame:
        return importance_table([self._weighing(ranking, criterion) for ranking in self._rankings], sample)

    def _parts(self) -> record.Parts:
        return self._design, self._method, self._criterion, self._advised, self._rankings, self._best

    def _ranking(self, step: str | None) -> Ranking:
        steps = {ranking.step: ranking for ranking in self._rankings}
        return self._rankings[-1] if step is None else steps[one_of("step", step, list(steps))]
