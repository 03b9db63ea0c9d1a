"""The result of a Monte Carlo study."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import whole_number
from jaxbeta._engine.columns import batches
from jaxbeta._search.space import Space
from jaxbeta._selection.candidates import SUBMODELS
from jaxbeta._study.experiment import Experiment, Outcomes
from jaxbeta._study.replicate import stopped_early
from jaxbeta._summary import Block, Facts, Note, Summary, Table


def name_terms(terms: np.ndarray, names: Sequence[str], space: Space) -> pd.DataFrame:
    """The terms in each submodel of each model in `terms` (models, T), as tuples of names."""
    side, count = space.side, len(space.most)
    distinct, inverse = np.unique(terms, axis=0, return_inverse=True)
    labels = []
    for row in distinct:
        labels.append([tuple(itertools.compress(names, row & (side == part))) for part in range(count)])
    frame = pd.DataFrame(labels, columns=SUBMODELS[:count], dtype=object)
    return frame.iloc[inverse.ravel()].reset_index(drop=True)


def percent_of(counts: np.ndarray, replications: int) -> np.ndarray:
    return 100 * counts / (replications or np.nan)


def monte_carlo_error(percent: Any, replications: int) -> Any:
    return np.sqrt(percent * (100 - percent) / (replications or np.nan))


class Study:
    """What `jaxbeta.simulate` or `jaxbeta.advise` found."""

    def __init__(
        self,
        experiment: Experiment,
        outcomes: Outcomes,
        wanted: int,
        term_names: Sequence[str],
        covariates: pd.DataFrame,
        response: str,
        facts: Mapping[str, Any],
        notes: Sequence[str] = (),
    ) -> None:
        self._experiment, self._outcomes, self._wanted, self._names = experiment, outcomes, wanted, term_names
        self._covariates, self._response, self._facts, self._notes = covariates, response, facts, notes

    def __repr__(self) -> str:
        return f"<Study of {self.replications:,} replications, n = {len(self._covariates):,}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def replications(self) -> int:
        """How many were run, which is fewer than were asked for after a time limit or Ctrl-C."""
        return len(self._outcomes)

    @property
    def n_fitted(self) -> int:
        return int(self._outcomes.n_fitted.sum())

    @property
    def n_failed(self) -> int:
        """Fits that did not converge. They cannot win, and their replications still count."""
        return int(self._outcomes.n_failed.sum())

    @cached_property
    def n_clipped(self) -> int:
        """Drawn values that rounded to 0 or 1, and were moved to the nearest number inside."""
        numbers, parts = range(self.replications), batches(self.replications, len(self._covariates))
        return sum(int(self._experiment.draw(numbers[part])[1].sum()) for part in parts)

    @property
    def frequencies(self) -> pd.DataFrame:
        """For each approach and criterion, the percentage of replications with each outcome.

        `too_many` is the true terms and others, `too_few` is some of them and no others, `wrong` is both
        faults at once, and `no_choice` means that no model was converged and admissible.
        """
        experiment, outcomes = self._experiment, self._outcomes
        frame = pd.DataFrame(experiment.methods.entries, columns=["approach", "criterion"])
        only_mean = (frame["approach"] == "mean_given_constant_dispersion").to_numpy()
        judged = ~(only_mean[:, None] & (experiment.space.side > 0))
        extra = (outcomes.terms & ~experiment.truth & judged).any(2)
        lacking = (~outcomes.terms & experiment.truth & judged).any(2)

        def percent(happened: np.ndarray) -> np.ndarray:
            return percent_of((happened & outcomes.made).sum(0), len(outcomes))

        correct = percent(~extra & ~lacking)
        return frame.assign(
            percent_correct=correct,
            monte_carlo_error=monte_carlo_error(correct, len(outcomes)),
            percent_too_many=percent(extra & ~lacking),
            percent_too_few=percent(~extra & lacking),
            percent_wrong=percent(extra & lacking),
            percent_no_choice=percent_of((~outcomes.made).sum(0), len(outcomes)),
        )

    def choices(self) -> pd.DataFrame:
        """The terms chosen in each replication under each approach and criterion; None where none were."""
        outcomes, entries = self._outcomes, self._experiment.methods.entries
        frame = pd.DataFrame(entries * len(outcomes), columns=["approach", "criterion"])
        frame.insert(0, "replication", np.arange(len(outcomes)).repeat(len(entries)))
        terms = outcomes.terms.reshape(len(frame), len(self._names))
        names = name_terms(terms, self._names, self._experiment.space)
        names.loc[~outcomes.made.ravel()] = None
        return frame.join(names)

    def data(self, replication: int) -> pd.DataFrame:
        """One replication's simulated response, beside the covariates."""
        number = whole_number("replication", replication, 0, self.replications - 1)
        return self._covariates.assign(**{self._response: self._experiment.draw([number])[0][0]})

    def summary(self) -> Summary:
        experiment = self._experiment
        truth = name_terms(experiment.truth[None], self._names, experiment.space).iloc[0]
        facts = {
            **{f"True {side}": terms for side, terms in truth.items()},
            **self._facts,
            "Observations": len(self._covariates),
            "Links": f"{experiment.problem.links.mean.name}, {experiment.problem.links.dispersion.name}",
            **({"Guard": "on"} if experiment.guard else {}),
            "Replications": f"{self.replications:,}, with seed {experiment.seed}",
            "Fits": f"{self.n_fitted:,}, of which {self.n_failed:,} failed",
            "Draws moved off 0 or 1": self.n_clipped,
        }
        blocks: list[Block] = [Facts(facts)]
        if self.replications < self._wanted:
            blocks.append(Note(stopped_early(self.replications, self._wanted)))
        for approach, rows in self.frequencies.groupby("approach", sort=False):
            table = rows.drop(columns="approach").set_index("criterion")
            table = table.sort_values("percent_correct", ascending=False, kind="stable")
            table.columns = ["correct", "±", "too many", "too few", "wrong", "no choice"]
            blocks.append(Table(table, f"{approach}: percent of replications", dict.fromkeys(table, ".1f")))
        return Summary("Monte Carlo study of selection criteria", [*blocks, *map(Note, self._notes)])
