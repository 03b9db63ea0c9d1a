"""The whole selection on one bootstrap sample of the rows, or of whole groups of them.

A sample may lack a rare level, or hold a column constant. Such a term competes with the columns that it has
left, as it would if the sample were the data.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._engine.columns import Columns
from jaxbeta._engine.optimize.multistart import fit_thoroughly
from jaxbeta._engine.problem import Problem
from jaxbeta._input.design import Design
from jaxbeta._model.point import problem_of
from jaxbeta._run.archive import Arrays, to_arrays, within
from jaxbeta._search.coverage import Ending
from jaxbeta._search.space import Space
from jaxbeta._selection.options import Candidates
from jaxbeta._selection.request import NoWinnerError, Request
from jaxbeta._selection.separated import without_estimate
from jaxbeta._study.experiment import Outcomes
from jaxbeta._study.process import generator, has_classes
from jaxbeta._study.replicate import STAGE, Replicating, Task

_MOST_DRAWS = 20


@dataclass
class Samples(Outcomes):
    coefficients: np.ndarray  # (samples, K): 0 for a term not chosen, NaN where the sample cannot tell
    lacking: np.ndarray  # (samples,): it lost a column
    entangled: np.ndarray  # (samples,): it makes separate terms dependent, so no model has them all


@dataclass(frozen=True)
class Resampling(Replicating):
    outcomes: Samples


@dataclass(frozen=True, eq=False)
class _Draw:
    problem: Problem  # with every column
    lost: np.ndarray  # (K,)
    entangled: bool


@dataclass(frozen=True, eq=False)
class Bootstrap:
    candidates: Candidates
    request: Request
    seed: int
    groups: np.ndarray | None = None  # each row's, if they are drawn whole

    def select(self, task: Task) -> Samples:
        draw, job, space = self._draw(task.numbers[0]), task.job(), self.candidates.space
        problem, own_space, columns = self._without_lost_columns(draw)
        terms, coefficients, steps = space.kept, np.full(len(columns), np.nan), []
        try:
            steps = list(self.request.answer(problem, own_space, job).values())
        except NoWinnerError:
            cut_off = job.must_stop
        else:
            cut_off, winner = any(step.coverage.ending == Ending.STOPPED for step in steps), steps[-1].winner
            terms = space.needs[own_space.terms(winner.masks[0]) | space.kept].any(0)
            coefficients[:] = 0
            coefficients[columns] = problem.to_user_scale(winner.params[0]) * winner.masks[0]
            if draw.lost.any():
                coefficients[self._unidentified(draw.problem, space.masks(terms))] = np.nan
            elif self.candidates.design.classes is not None:
                sample = replace(self.candidates.design, weights=draw.problem.weights)
                links = self.candidates.links
                coefficients[without_estimate(sample, links, winner.masks, coefficients[None])[0]] = np.nan
        samples = Samples(
            terms=terms[None, None],
            made=np.array([[bool(steps)]]),
            n_fitted=np.array([sum(step.reduction.n_fitted for step in steps)]),
            n_failed=np.array([sum(step.reduction.counts[1:].sum() for step in steps)]),
            coefficients=coefficients[None],
            lacking=np.array([draw.lost.any()]),
            entangled=np.array([draw.entangled]),
        )
        return samples[:0] if cut_off else samples

    def upgrade(self, arrays: Arrays) -> Arrays:
        """Version 1 kept no coefficients, so each winner is fitted again.

        It also left out every model with a lost column, so it is only good up to the first such sample.
        """
        if not (old := within(f"{STAGE}/picks", arrays)):
            return {}
        outcomes = Outcomes(*(old[name] for name in ("terms", "made", "n_fitted", "n_failed")))
        coefficients = []
        for number in range(len(outcomes)):
            draw = self._draw(number, most_draws=1)
            mask = self.candidates.space.masks(outcomes.terms[number, 0])
            if draw.lost.any() or draw.entangled:
                break
            fit = fit_thoroughly(draw.problem, mask)
            values = draw.problem.to_user_scale(fit.maxima[0]) * mask
            coefficients.append(np.where(outcomes.made[number, 0], values, np.nan))
        never = np.zeros(len(coefficients), bool)
        kept = vars(outcomes[: len(never)])
        samples = Samples(**kept, coefficients=np.array(coefficients), lacking=never, entangled=never)
        return to_arrays(Resampling(1, samples), STAGE) if coefficients else {}

    def _draw(self, number: int, most_draws: int = _MOST_DRAWS) -> _Draw:
        """A sample is a set of weights, so that every one has the shape that is already compiled.

        One that makes separate terms dependent is drawn again: neither term alone has a column to spare.
        """
        design, rng = self.candidates.design, generator(self.seed, 2, number)
        for _ in range(most_draws):
            while not _has_every_class(design, drawn := _resampled(design, self.groups, rng)):
                continue
            problem = problem_of(replace(design, weights=drawn), self.candidates.links)
            lost, entangled = _lost_columns(self.candidates, problem)
            if not entangled:
                break
        return _Draw(problem, lost, entangled)

    def _without_lost_columns(self, draw: _Draw) -> tuple[Problem, Space, np.ndarray]:
        """The problem and the space that are left, and which of the columns they have."""
        design, space = self.candidates.design, self.candidates.space
        if not draw.lost.any():
            return draw.problem, space, ~draw.lost
        # A term with no column left is in no model. It keeps its columns, and so its number.
        gone = ~np.isin(np.arange(len(space.side)), space.term_of_column[~draw.lost])
        columns = ~draw.lost | np.isin(space.term_of_column, np.flatnonzero(gone))
        submodels = {
            name: replace(getattr(design, name), matrix=getattr(design, name).matrix[:, own])
            for name, own in zip(design.submodels, draw.problem.by_side(columns), strict=False)
        }
        gone_but_kept = np.bincount(space.side[space.kept & gone], minlength=len(space.most))
        left = replace(
            space,
            term_of_column=space.term_of_column[columns],
            needs=space.needs & ~gone | np.eye(len(gone), dtype=bool),
            kept=space.kept & ~gone,
            free=space.free & ~gone,
            most=tuple((space.most - gone_but_kept).tolist()),
        )
        reduced = replace(design, weights=draw.problem.weights, **submodels)
        return problem_of(reduced, self.candidates.links), left, columns

    def _unidentified(self, sample: Problem, mask: np.ndarray) -> np.ndarray:
        """Without its baseline, say, a factor's coefficients and the intercept mean something else."""
        unknown, parts = [], self.candidates.design.parts
        for part, side, own in zip(parts, sample.sides, sample.by_side(mask), strict=True):
            rows = part.submodel.matrix[side.weights > 0][:, own]
            unknown.append(Columns(rows, np.ones(len(rows)), None).dependent)
        spread = np.zeros(len(mask), bool)
        spread[mask] = np.concatenate(unknown)
        return spread


def _has_every_class(design: Design, weights: np.ndarray) -> bool:
    """Whether a sample has the zeros, the ones and the values between that the design's models need."""
    return design.classes is None or has_classes(design.y[weights > 0], design.classes.ends)


def _resampled(design: Design, groups: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    weights, relative = design.weights, design.weights_kind == "relative"
    if groups is None and not relative and not (weights % 1).any():
        return rng.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
    groups = np.arange(len(weights)) if groups is None else groups
    count = groups.max() + 1
    copies = rng.multinomial(count, np.full(count, 1 / count))[groups]
    drawn = weights * copies
    return drawn * (copies.sum() / drawn.sum() if relative else 1)


def _lost_columns(candidates: Candidates, sample: Problem) -> tuple[np.ndarray, bool]:
    """The columns that add nothing to any model in the sample, and whether other dependence is new there."""
    space, lost, entangled = candidates.space, [], False
    sides = zip(candidates.problem.sides, sample.sides, sample.by_side(space.term_of_column), strict=True)
    for whole, drawn, term_of_column in sides:
        lost.append(own := np.zeros(drawn.width, bool))
        if not drawn.dependent.any():
            continue
        terms = np.unique(term_of_column[drawn.dependent & (term_of_column >= 0)])
        waiting = np.isin(term_of_column, terms)
        for term in sorted(terms, key=lambda term: (not space.kept[term], space.needs[term].sum())):
            beside = space.masks(space.needs[term] | space.kept)
            for column in np.flatnonzero(term_of_column == term):
                waiting[column] = False
                mask = sample.by_side(beside)[space.side[term]] & ~own & ~waiting
                own[column] = drawn.rank_deficient(mask[None])[0] and not whole.rank_deficient(mask[None])[0]
        # With fewer distinct rows than columns, every sample is like this one.
        if np.count_nonzero(drawn.weights) > drawn.width:
            before, after = (_nullity(each, ~own) for each in (whole, drawn))
            entangled |= after > before
    return np.concatenate(lost), entangled


def _nullity(columns: Columns, chosen: np.ndarray) -> int:
    return int((np.linalg.eigvalsh(columns.gram[np.ix_(chosen, chosen)]) < 1e-13).sum())
