"""The result of a Monte Carlo study."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta._arguments import one_of, whole_number
from jaxbeta._errors import InputError
from jaxbeta._search.space import Space
from jaxbeta._selection.candidates import SUBMODELS
from jaxbeta._study.experiment import Experiment, Scored
from jaxbeta._study.process import Matrices
from jaxbeta._study.replicate import stopped_early
from jaxbeta._summary import Block, Facts, Note, Summary, Table

_HEADINGS = {
    "percent_correct": "correct",
    "monte_carlo_error": "±",
    "percent_too_many": "too many",
    "percent_too_few": "too few",
    "percent_wrong": "wrong",
    "percent_no_choice": "no choice",
    "mean_k": "mean k",
    "risk": "risk",
}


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


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the replications, which are the rows, leaving out NaN."""
    frame = pd.DataFrame(values, dtype=float)
    return frame.mean().to_numpy(), frame.sem().to_numpy()


def label_of(function: Any) -> str:
    return getattr(function, "__name__", None) or (
        str(function) if is_dataclass(function) else type(function).__name__
    )


class Description(NamedTuple):
    """All that a study shows, but does not run on."""

    terms: Sequence[str]
    table: Callable[[Matrices | None], pd.DataFrame]  # the covariates, given those of a sample
    response: str
    facts: Mapping[str, Any]
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class PairedDifference:
    """The first criterion's figure minus the second's, with Monte Carlo errors that allow for the pairing."""

    difference: float  # in percent correct
    error: float
    risk_difference: float  # over the replications in which both made a choice
    risk_error: float


class Study:
    """What `jaxbeta.simulate` or `jaxbeta.advise` found."""

    def __init__(
        self, experiment: Experiment, outcomes: Scored, wanted: int, description: Description
    ) -> None:
        self._experiment, self._outcomes, self._wanted, self._description = (
            experiment,
            outcomes,
            wanted,
            description,
        )
        if experiment.process.has_user_code and len(outcomes):
            # A worker imports a function's module afresh, and may find other globals there.
            experiment.process.redraw(0, outcomes.fingerprint[0])

    def __repr__(self) -> str:
        return f"<Study of {self.replications:,} replications, n = {self._experiment.problem.n_rows:,}>"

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

    @property
    def n_clipped(self) -> int:
        """Drawn values at 0 or 1 that were moved inside: by the least amount, or by `boundary="squeeze"`."""
        return int(self._outcomes.n_clipped.sum())

    @property
    def frequencies(self) -> pd.DataFrame:
        """For each approach and criterion, the percentage of replications with each outcome.

        `too_many` is the true terms and others, `too_few` is some of them and no others, `wrong` is both
        faults at once, and `no_choice` means that no model was converged and admissible. Of the models that
        were chosen, `mean_k` is the mean number of coefficients, and `risk` the mean squared error of μ.
        """
        outcomes, (extra, lacking) = self._outcomes, self._faults

        def percent(happened: np.ndarray) -> np.ndarray:
            return percent_of((happened & outcomes.made).sum(0), len(outcomes))

        correct = percent(~extra & ~lacking)
        mean_k, mean_k_error = mean_and_error(np.where(outcomes.made, outcomes.k, np.nan))
        risk, risk_error = mean_and_error(outcomes.risk)
        return self._entries().assign(
            percent_correct=correct,
            monte_carlo_error=monte_carlo_error(correct, len(outcomes)),
            percent_too_many=percent(extra & ~lacking),
            percent_too_few=percent(~extra & lacking),
            percent_wrong=percent(extra & lacking),
            percent_no_choice=percent_of((~outcomes.made).sum(0), len(outcomes)),
            mean_k=mean_k,
            mean_k_error=mean_k_error,
            risk=risk,
            risk_error=risk_error,
        )

    @property
    def inclusion(self) -> pd.DataFrame:
        """For each approach, criterion and term, the percentage of replications whose choice has the term."""
        experiment, outcomes = self._experiment, self._outcomes
        submodels = [SUBMODELS[side] for side in experiment.space.side]
        terms = pd.DataFrame(
            {"submodel": submodels, "term": self._description.terms, "true": experiment.truth}
        )
        percent = percent_of((outcomes.terms & outcomes.made[..., None]).sum(0).ravel(), len(outcomes))
        frame = self._entries().merge(terms, how="cross")
        return frame.assign(percent=percent, monte_carlo_error=monte_carlo_error(percent, len(outcomes)))

    def compare(self, first: Any, second: Any, approach: str | tuple[str, str] = "joint") -> PairedDifference:
        """By how much one criterion or scheme is ahead of another on the same replications.

        `approach` is that of both, or one for each: `compare("PS4", "HQ", ("two_step", "joint"))`.
        """
        methods = self._experiment.methods
        pair = approach if isinstance(approach, tuple | list) and len(approach) == 2 else (approach, approach)
        places = []
        for wanted, own in zip((first, second), pair, strict=True):
            entry = (one_of("approach of this study", own, methods.approaches), methods.name_of(wanted))
            if entry not in methods.entries:
                raise InputError(
                    f"{entry[1]} was not studied under {own}. Schemes go with approach='two_step', and "
                    "single criteria with the others."
                )
            places.append(methods.entries.index(entry))
        figures = (
            mean_and_error(each[:, places[0]] - each[:, places[1]])
            for each in (self._correct, self._outcomes.risk)
        )
        return PairedDifference(*(float(each[0]) for both in figures for each in both))

    def _differences_from(self, against: Any) -> np.ndarray:
        """(entries, 2): the paired difference in percent correct, and its error."""
        entries, name = self._experiment.methods.entries, self._experiment.methods.name_of(against)
        places = {approach: place for place, (approach, own) in enumerate(entries) if own == name}
        # Joint and two-step selection have the same task, and the other approaches an easier one.
        across = {"joint": places.get("two_step"), "two_step": places.get("joint")}
        others = [places.get(approach, across.get(approach)) for approach, _ in entries]
        theirs = pd.DataFrame(self._correct).reindex(columns=others).to_numpy()
        return np.column_stack(mean_and_error(self._correct - theirs))

    def _entries(self) -> pd.DataFrame:
        return pd.DataFrame(self._experiment.methods.entries, columns=["approach", "criterion"])

    @cached_property
    def _faults(self) -> tuple[np.ndarray, np.ndarray]:
        """(replications, entries): whether the choice has a false term, and whether it lacks a true one."""
        truth, terms = self._experiment.truth, self._outcomes.terms
        only_mean = (self._entries()["approach"] == "mean_given_constant_dispersion").to_numpy()
        judged = ~(only_mean[:, None] & (self._experiment.space.side > 0))
        return (terms & ~truth & judged).any(2), (~terms & truth & judged).any(2)

    @property
    def _correct(self) -> np.ndarray:
        """(replications, entries): 100 or 0."""
        return 100.0 * (self._outcomes.made & ~np.logical_or(*self._faults))

    def choices(self) -> pd.DataFrame:
        """The terms chosen in each replication under each approach and criterion; None where none were."""
        terms, outcomes, entries = self._description.terms, self._outcomes, self._experiment.methods.entries
        frame = pd.DataFrame(entries * len(outcomes), columns=["approach", "criterion"])
        frame.insert(0, "replication", np.arange(len(outcomes)).repeat(len(entries)))
        names = name_terms(outcomes.terms.reshape(len(frame), len(terms)), terms, self._experiment.space)
        names.loc[~outcomes.made.ravel()] = None
        return frame.join(names)

    def data(self, replication: int) -> pd.DataFrame:
        """One replication's simulated response, beside the covariates."""
        number = whole_number("replication", replication, 0, self.replications - 1)
        sample = self._experiment.process.redraw(number, self._outcomes.fingerprint[number])
        return self._description.table(sample.matrices).assign(**{self._description.response: sample.y[0]})

    def summary(self) -> Summary:
        experiment, process = self._experiment, self._experiment.process
        truth = name_terms(experiment.truth[None], self._description.terms, experiment.space).iloc[0]
        facts = {
            **{f"True {side}": terms for side, terms in truth.items()},
            **self._description.facts,
            **({"Responses": label_of(process.draw.function)} if process.draw else {}),
            **({"Covariates": label_of(process.covariates.function.function)} if process.covariates else {}),
            **({} if process.boundary == "error" else {"Boundary": process.boundary}),
            "Observations": experiment.problem.n_rows,
            "Links": f"{experiment.problem.links.mean.name}, {experiment.problem.links.dispersion.name}",
            **({"Guard": "on"} if experiment.guard else {}),
            **({"Prior": str(experiment.problem.prior)} if experiment.problem.prior else {}),
            "Replications": f"{self.replications:,}, with seed {process.seed}",
            "Fits": f"{self.n_fitted:,}, of which {self.n_failed:,} failed",
            "Draws moved off 0 or 1": self.n_clipped,
        }
        blocks: list[Block] = [Facts(facts)]
        if self.replications < self._wanted:
            blocks.append(Note(stopped_early(self.replications, self._wanted)))
        for approach, rows in self.frequencies.groupby("approach", sort=False):
            table = rows.drop(columns="approach").set_index("criterion")
            table = table.sort_values("percent_correct", ascending=False, kind="stable")
            table = table[list(_HEADINGS)].rename(columns=_HEADINGS)
            formats = dict.fromkeys(table, ".1f") | {"mean k": ".2f", "risk": ".2e"}
            blocks.append(Table(table, f"{approach}: percent of replications", formats))
        return Summary(
            "Monte Carlo study of selection criteria", [*blocks, *map(Note, self._description.notes)]
        )
