"""How stable is a choice? The whole selection again, on bootstrap samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import whole_number
from jaxbeta._engine.links import Links, find_links
from jaxbeta._engine.problem import Problem
from jaxbeta._input.build import build_design
from jaxbeta._model.estimate import problem_of
from jaxbeta._run.job import Job
from jaxbeta._run.runner import Runner
from jaxbeta._search.space import Space
from jaxbeta._selection.candidates import SUBMODELS, build_space
from jaxbeta._selection.options import Candidates
from jaxbeta._selection.request import NoWinnerError, Request
from jaxbeta._study.experiment import Picks, generator
from jaxbeta._study.replicate import Replications, stopped_early
from jaxbeta._study.study import monte_carlo_error, name_terms
from jaxbeta._summary import Block, Facts, Note, Summary, Table

_MODELS_SHOWN = 10


@dataclass(frozen=True, eq=False)
class _Bootstrap:
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray]  # y, X, Z
    links: Links
    weights: np.ndarray
    offsets: tuple[np.ndarray, np.ndarray]
    space: Space
    request: Request
    seed: int

    def resampled(self, number: int) -> Problem:
        """A sample is a set of weights, so that every one has the shape that is already compiled."""
        rng, weights = generator(self.seed, 2, number), self.weights
        if (weights % 1).any():
            drawn = weights * rng.multinomial(len(weights), np.full(len(weights), 1 / len(weights)))
        else:
            drawn = rng.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
        return Problem(*self.arrays, self.links, drawn, *self.offsets)


def _one_at_a_time(*_: Any) -> int:
    return 1


def _pick(bootstrap: _Bootstrap, samples: range) -> Picks:
    space, problem = bootstrap.space, bootstrap.resampled(samples[0])
    try:
        steps = list(bootstrap.request.answer(problem, space, Job(Runner.inline())).values())
    except NoWinnerError:
        return Picks(space.kept[None, None], np.zeros((1, 1), bool), np.zeros(1, int), np.zeros(1, int))
    fitted, failed = np.sum(
        [[[step.board.n_fitted], [step.board.counts[1:].sum()]] for step in steps], axis=0
    )
    return Picks(space.terms(steps[-1].winner.masks)[None], np.ones((1, 1), bool), fitted, failed)


class Stability:
    """What `jaxbeta.stability` found. Percentages are of all samples, those without a choice included."""

    def __init__(
        self, bootstrap: _Bootstrap, picks: Picks, wanted: int, names: list[str], original: np.ndarray
    ) -> None:
        self._bootstrap, self._picks, self._wanted, self._names = bootstrap, picks, wanted, names
        self._original, self._chosen = original, picks.terms[picks.made]

    def __repr__(self) -> str:
        return f"<Stability of {self._bootstrap.request.name} over {self.replications:,} bootstrap samples>"

    @property
    def replications(self) -> int:
        return len(self._picks)

    @property
    def n_no_choice(self) -> int:
        """Samples in which no model was converged and admissible."""
        return self.replications - len(self._chosen)

    @property
    def terms(self) -> pd.DataFrame:
        """How often each term is chosen, and whether it is `chosen` on the data themselves."""
        submodels = [SUBMODELS[side] for side in self._bootstrap.space.side]
        frame = pd.DataFrame({"submodel": submodels, "term": self._names})
        return frame.assign(**self._percentages(self._chosen.sum(0)), chosen=self._original)

    @property
    def models(self) -> pd.DataFrame:
        """How often each model is chosen, commonest first. The data's own choice is always listed."""
        models, counts = np.unique(np.vstack([self._chosen, self._original]), axis=0, return_counts=True)
        own = (models == self._original).all(1)
        frame = name_terms(models, self._names, self._bootstrap.space.side)
        frame = frame.assign(**self._percentages(counts - own), chosen=own)
        return frame.sort_values("percent", ascending=False, kind="stable", ignore_index=True)

    def _percentages(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        percent = 100 * counts / self.replications
        return {"percent": percent, "monte_carlo_error": monte_carlo_error(percent, self.replications)}

    def summary(self) -> Summary:
        request, picks, models = self._bootstrap.request, self._picks, self.models
        own = models[models["chosen"]].iloc[0]
        facts = {
            "Method": f"{request.method}, by {request.name}",
            "Mean": own["mean"],
            "Dispersion": own["dispersion"],
            "Chosen again": f"in {own['percent']:.1f}% of samples",
            "Samples": f"{len(picks):,}, with seed {self._bootstrap.seed}",
            "Samples with no choice": self.n_no_choice,
            "Fits": f"{picks.n_fitted.sum():,}, of which {picks.n_failed.sum():,} failed",
        }
        formats = {"percent": ".1f", "monte_carlo_error": ".1f"}
        blocks: list[Block] = [Facts(facts)]
        if len(picks) < self._wanted:
            blocks.append(Note(stopped_early(len(picks), self._wanted)))
        blocks.append(Table(self.terms, "How often each term is chosen", formats, index=False))
        blocks.append(Table(models[:_MODELS_SHOWN], "The commonest models", formats, index=False))
        return Summary("Bootstrap stability of a selection", blocks)


def stability(
    formula: str,
    data: Any,
    method: str = "two-step",
    criterion: Any = None,
    search: str = "auto",
    *,
    replications: int = 200,
    seed: int = 0,
    keep: Any = (),
    keep_dispersion: Any = (),
    max_terms: int | tuple[int | None, int | None] | None = None,
    hierarchy: bool = True,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    boundary: str = "error",
    time_limit: float | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    progress: bool | str = "auto",
) -> Stability:
    """Repeat `select` on bootstrap samples of the rows, and count how often each term and model is chosen.

    The arguments are those of `select`, with the number of samples and their seed.
    """
    plan = Replications(replications, time_limit, checkpoint, executor, progress)
    links, seed = find_links(link, dispersion_link), whole_number("seed", seed, 0)
    design = build_design(formula, data, weights=weights, boundary=boundary, search=True)
    request = Request.check(method, criterion, search, 1, design.nobs)
    space, problem = (
        build_space(design, keep, keep_dispersion, max_terms, hierarchy),
        problem_of(design, links),
    )
    with Runner(executor) as runner:
        request.announce(problem, space, Job(runner))
        original = space.terms([*request.answer(problem, space, Job(runner)).values()][-1].winner.masks[0])
    mean, dispersion = design.mean, design.dispersion
    arrays, offsets = (design.y, mean.matrix, dispersion.matrix), (mean.offset, dispersion.offset)
    bootstrap = _Bootstrap(arrays, links, design.weights, offsets, space, request, seed)
    job = (
        Candidates(design, links, space).identity() | request.identity() | {"task": "stability", "seed": seed}
    )
    picks = plan.run(_pick, _one_at_a_time, bootstrap, job)
    return Stability(bootstrap, picks, plan.count, [*mean.terms, *dispersion.terms], original)
