"""How stable is a choice? The whole selection again, on bootstrap samples."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import check_alpha, whole_number
from jaxbeta._engine.prior import Prior
from jaxbeta._errors import InputError
from jaxbeta._model.alignment import group_numbers
from jaxbeta._model.describe import FEW_CLUSTERS
from jaxbeta._selection.candidates import SUBMODELS
from jaxbeta._selection.options import Options
from jaxbeta._selection.request import Request
from jaxbeta._selection.selection import Selection
from jaxbeta._study.bootstrap import Bootstrap, Resampling, Samples
from jaxbeta._study.replicate import Replications, Work, stopped_early
from jaxbeta._study.study import monte_carlo_error, name_terms, percent_of
from jaxbeta._summary import Block, Facts, Note, Summary, Table

_MODELS_SHOWN = 10
_FEW_SAMPLES = 100


class Stability:
    """What `jaxbeta.stability` found. Percentages are of all samples, those without a choice included."""

    def __init__(
        self, bootstrap: Bootstrap, samples: Samples, wanted: int, original: np.ndarray, notes: Sequence[str]
    ) -> None:
        self._bootstrap, self._samples, self._wanted, self._notes = bootstrap, samples, wanted, notes
        self._design, self._space = bootstrap.candidates.design, bootstrap.candidates.space
        self._n_groups = None if bootstrap.groups is None else int(bootstrap.groups.max()) + 1
        self._original, self._chosen = self._space.terms(original), samples.terms[samples.made]

    def __repr__(self) -> str:
        return f"<Stability of {self._bootstrap.request.name} over {self.replications:,} bootstrap samples>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def replications(self) -> int:
        return len(self._samples)

    @property
    def n_no_choice(self) -> int:
        """Samples in which no model was converged and admissible."""
        return self.replications - len(self._chosen)

    @property
    def terms(self) -> pd.DataFrame:
        """How often each term is chosen, and whether it is `chosen` on the data themselves."""
        submodels = [SUBMODELS[side] for side in self._space.side]
        frame = pd.DataFrame({"submodel": submodels, "term": self._design.terms})
        return frame.assign(**self._percentages(self._chosen.sum(0)), chosen=self._original)

    @property
    def models(self) -> pd.DataFrame:
        """How often each model is chosen, commonest first. The data's own choice is always listed."""
        models, counts = np.unique(np.vstack([self._chosen, self._original]), axis=0, return_counts=True)
        own = (models == self._original).all(1)
        frame = name_terms(models, self._design.terms, self._space)
        frame = frame.assign(**self._percentages(counts - own), chosen=own)
        return frame.sort_values("percent", ascending=False, kind="stable", ignore_index=True)

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each sample: the coefficients of its choice, with 0 for a term not chosen.

        NaN marks a sample with no choice, or one that lacks the rows to estimate a coefficient.
        """
        return pd.DataFrame(self._samples.coefficients, columns=self._design.labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals of level 1 − `alpha` from `coefficients`, which include the search."""
        check_alpha(alpha)
        return self.coefficients.quantile([alpha / 2, 1 - alpha / 2]).set_axis(["lower", "upper"]).T

    def _percentages(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        percent = percent_of(counts, self.replications)
        return {"percent": percent, "monte_carlo_error": monte_carlo_error(percent, self.replications)}

    def summary(self) -> Summary:
        request, samples, models = self._bootstrap.request, self._samples, self.models
        own = models[models["chosen"]].iloc[0]
        facts = {
            "Method": f"{request.method}, by {request.name}",
            **{side.capitalize(): own[side] for side in self._design.submodels},
            "Chosen again": f"in {own['percent']:.1f}% of samples" if len(samples) else "unknown",
            "Samples": f"{len(samples):,}, with seed {self._bootstrap.seed}",
            "Resampled": f"{self._n_groups:,} whole groups" if self._n_groups else "rows",
            "Samples with no choice": self.n_no_choice,
            "Fits": f"{samples.n_fitted.sum():,}, of which {samples.n_failed.sum():,} failed",
        }
        formats = {"percent": ".1f", "monte_carlo_error": ".1f", "lower": "#.4g", "upper": "#.4g"}
        blocks: list[Block] = [Facts(facts), *map(Note, self._cautions())]
        if len(samples):
            intervals = self.conf_int().reset_index()
            blocks += [
                Table(self.terms, "How often each term is chosen", formats, index=False),
                Table(models[:_MODELS_SHOWN], "The commonest models", formats, index=False),
                Table(intervals, "95% intervals that include the search", formats, index=False),
            ]
        return Summary("Bootstrap stability of a selection", blocks)

    def _cautions(self) -> Iterator[str]:
        samples = self._samples
        yield from self._notes
        if len(samples) < self._wanted:
            yield stopped_early(len(samples), self._wanted)
        if 0 < len(self._chosen) < _FEW_SAMPLES:
            yield f"With fewer than {_FEW_SAMPLES} samples, the intervals tend to be too short."
        if self._n_groups and self._n_groups < FEW_CLUSTERS:
            yield f"With only {self._n_groups} groups, the intervals tend to be too short."
        if count := samples.lacking.sum():
            yield (
                f"{count:,} of the samples lack a rare level or value. There the term competes with the "
                "columns that it has left, and an interval skips the samples that cannot estimate it."
            )
        unknown = np.isnan(samples.coefficients[samples.made[:, 0]]).any(1)
        if self._design.family != "beta" and (count := unknown.sum()):
            yield (
                f"In {count:,} of the samples the chosen model is separated, or lacks a level. The "
                "intervals skip what those cannot estimate, which may be infinite, and so are too short."
            )
        if count := samples.entangled.sum():
            yield (
                f"{count:,} of the samples make separate terms dependent, so those terms are counted too "
                "seldom. Merge their rare levels."
            )


def stability(
    formula: str | Selection,
    data: Any = None,
    method: str = "two-step",
    criterion: Any = None,
    search: str = "auto",
    *,
    replications: int = 200,
    seed: int = 0,
    groups: Any = None,
    keep: Any = (),
    keep_dispersion: Any = (),
    keep_boundary: Any = (),
    max_terms: int | tuple[int | None, ...] | None = None,
    hierarchy: bool = True,
    guard: bool = False,
    exclude: Any = None,
    requires: Any = None,
    max_correlation: float | None = None,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    weights_kind: str | None = None,
    boundary: str = "error",
    prior: Prior | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    progress: bool | str = "auto",
) -> Stability:
    """Repeat `select` on bootstrap samples of the rows, and count how often each term and model is chosen.

    The arguments are those of `select`, with the number of samples and their seed. A result of `select` may
    stand for the formula, the data and all that describes the selection; only `search` can then be changed.

    groups: a column's name, or a value for each row. Whole groups are then resampled, and not rows. The
        default is the groups of a `jaxbeta.CV` criterion, if it has any.
    """
    options = Options.among(locals())
    plan = Replications(replications, time_limit, checkpoint, executor, progress)
    seed = whole_number("seed", seed, 0)
    if isinstance(formula, Selection):
        other_method = method not in ("two-step", formula.method)
        _refuse_changes(options, data=data is not None, method=other_method, criterion=criterion is not None)
        candidates, request = formula._repeated(search)
    elif data is None:
        raise InputError("stability needs a formula and the data, or a result of jaxbeta.select.")
    else:
        candidates = options.candidates(formula, data)
        request = Request.check(method, criterion, search, 1, candidates.design.nobs)
        request = request.on(candidates, guard)
    groups = request.groups if groups is None else group_numbers(candidates.design, groups)
    original, notes = (
        (formula._best_mask, []) if isinstance(formula, Selection) else plan.first_choice(candidates, request)
    )
    bootstrap = Bootstrap(candidates, request, seed, groups)
    identity = candidates.identity() | request.identity() | {"task": "stability", "seed": seed}
    identity |= {"groups": groups, "bootstrap": bootstrap}
    if candidates.design.weights_kind == "relative":
        identity["weights_kind"] = "relative"
    samples = plan.run(
        Work(Bootstrap.select, _one_at_a_time, bootstrap, identity, Resampling, bootstrap.upgrade)
    )
    return Stability(bootstrap, samples, plan.count, original, [*notes, *candidates.design.notes])


def _one_at_a_time(*_: Any) -> int:
    return 1


def _refuse_changes(options: Options, **given: bool) -> None:
    given |= {each.name: repr(getattr(options, each.name)) != repr(each.default) for each in fields(options)}
    if names := [name for name, changed in given.items() if changed]:
        raise InputError(
            f"A selection brings its own {', '.join(names)}. Leave that out, or give the formula and data."
        )
