"""A run of many chains: how many and how long, where they start, and how well they agree."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.devices import CPU_BATCH
from jaxbeta._engine.problem import Problem
from jaxbeta._run.job import Job, Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.sampling.chains import Chains
from jaxbeta._search.sampling.proposals import Blocks, blocks_in_a_sweep, sweeps
from jaxbeta._search.sampling.settings import SAMPLER
from jaxbeta._search.sampling.target import Models, Sample, Target, relative_weights

_GROUPS = 2  # of chains. Each is one task, and a larger one would no longer fit a batch


@dataclass(frozen=True)
class Schedule:
    """It follows from costs, and never from the clock or the number of workers."""

    chains: int  # in each group
    steps: int  # of each chain, at most
    steps_in_a_sweep: float
    steps_in_a_round: int
    cost: float  # of all those steps
    precision: float  # the Monte Carlo error at which it ends sooner

    @property
    def settling_steps(self) -> int:
        """Half of the warm-up of the shortest run."""
        return int(min(self.steps, SAMPLER.sweeps[1] * self.steps_in_a_sweep) * SAMPLER.warm_up / 2)

    @classmethod
    def of(cls, target: Target, effort: float) -> "Schedule":
        """`effort` multiplies the budget."""
        problem, (fewest, enough), (usual, most) = target.problem, SAMPLER.sweeps, SAMPLER.budget
        sweep = _steps_for_terms(target) / (1 - SAMPLER.short_steps) + (target.grid_shape > 1).any()
        costs = _step_costs(problem)
        # What it takes for each chain to be long enough, by their number.
        needs = {chains: enough * sweep * cost for chains, cost in costs.items()}
        needed = min(cost for chains, cost in needs.items() if _GROUPS * chains >= SAMPLER.chains[1])
        budget = effort * min(max(needed, usual), most)
        affordable = [chains for chains, cost in needs.items() if cost <= budget]
        step = costs[chains := max(affordable, default=min(costs, key=costs.__getitem__))]
        steps = int(max(fewest * sweep * min(effort, 1), budget / step, 1))
        in_a_round = int(np.clip(_GROUPS * SAMPLER.round_cost / step, 1, enough * sweep / 4))
        return cls(chains, steps, sweep, in_a_round, steps * step, SAMPLER.precise / effort**0.5)


def _step_costs(problem: Problem) -> dict[int, float]:
    """Of one step of all groups, by the number of chains in each."""
    costs, chains, dtype = {}, CPU_BATCH, problem.low_dtype
    while _GROUPS * chains >= SAMPLER.chains[0]:
        fits = chains * SAMPLER.evaluations * problem.evaluation_cost(sum(problem.bucket), dtype)
        costs[chains] = _GROUPS * (fits + SAMPLER.overhead)
        if fits < SAMPLER.overhead:  # fewer would save little
            break
        chains, dtype = chains // 2, "float64"  # only a full batch repays float32
    return costs


def _steps_for_terms(target: Target) -> int:
    return -(-blocks_in_a_sweep(target) // SAMPLER.blocks)


@dataclass(frozen=True)
class SamplerState:
    groups: tuple[Chains, ...]
    visits: tuple[Models, ...]  # where all chains stood after each step
    errors: np.ndarray  # as in `Sample`

    @property
    def n_fitted(self) -> int:
        return sum(each.n_fitted for each in self.groups)


def _start(target: Target, task: tuple[np.ndarray, np.ndarray, Models]) -> Chains:
    return Chains.start(target, *task)


def _moves(target: Target, rng: np.random.Generator) -> Iterator[Blocks | None]:
    """What each step draws: blocks of terms, or None for the scales."""
    count = _steps_for_terms(target)
    for blocks in sweeps(target, rng):
        for step in range(count):
            yield (own := blocks[step::count])
            if len(own) > 1 and rng.random() < SAMPLER.short_steps / (1 - SAMPLER.short_steps):
                yield [own[rng.integers(len(own))]]
        if (target.grid_shape > 1).any():
            yield None


def _advance(
    target: Target, task: tuple[Chains, list[Blocks | None], list[int], int]
) -> tuple[Chains, list[Models]]:
    """The task is the chains, their moves, a seed, and how many of the moves are for settling."""
    chains, rng, visits = task[0].copy(), np.random.default_rng(task[2]), []
    for step, blocks in enumerate(task[1]):
        chains.settling = step < task[3]
        if blocks is None:
            chains.move_scales(target, rng)
        else:
            chains.move_terms(target, blocks, rng)
        visits.append(chains.now.copy())
    return chains, visits


def _after_warm_up(visits: tuple[Models, ...]) -> tuple[Models, ...]:
    return visits[int(SAMPLER.warm_up * len(visits)) :]


class Sampler:
    """The chains start from some `origins` that have weight or, if `scattered`, from larger models."""

    state_type = SamplerState

    def __init__(
        self, target: Target, schedule: Schedule, runner: Runner, seed: int, origins: Models, scattered: bool
    ) -> None:
        self._target, self._schedule, self._runner, self._seed = target, schedule, runner, seed
        self._origins, self._scattered = origins, scattered
        self._moves = [_moves(target, np.random.default_rng([seed, 1, each])) for each in range(_GROUPS)]

    def init(self) -> SamplerState:
        target, count, rng = self._target, self._schedule.chains, np.random.default_rng([self._seed, 0])
        origins, tasks = self._origins, []
        for _ in range(_GROUPS):
            masks = origins.masks[rng.choice(len(origins), count, p=relative_weights(origins.log_weights))]
            masks = np.array([_enlarged(target, each, rng) for each in masks]) if self._scattered else masks
            levels = rng.integers(target.grid_shape, size=(count, len(target.grid)))
            tasks.append((masks, levels, origins[:1]))
        groups = tuple(self._runner.map(_start, target, tasks))
        return self._state(groups, (Models.join([each.now for each in groups]),))

    def accepts(self, state: SamplerState) -> bool:
        return False  # it takes no checkpoint

    def step(self, state: SamplerState) -> SamplerState:
        done = len(state.visits) - 1
        count = min(self._schedule.steps_in_a_round, self._schedule.steps - done)
        settling = self._schedule.settling_steps - done
        tasks = [
            (chains, list(itertools.islice(moves, count)), [self._seed, 2, group, done], settling)
            for group, (chains, moves) in enumerate(zip(state.groups, self._moves, strict=True))
        ]
        groups, visits = zip(*self._runner.map(_advance, self._target, tasks), strict=True)
        return self._state(groups, (*state.visits, *map(Models.join, zip(*visits, strict=True))))

    def terminate(self, state: SamplerState) -> bool:
        done, schedule = len(state.visits) - 1, self._schedule
        mixed = done >= SAMPLER.sweeps[1] * schedule.steps_in_a_sweep
        return done >= schedule.steps or (mixed and state.errors.max() <= schedule.precision)

    def progress(self, state: SamplerState) -> Progress:
        share = (len(state.visits) - 1) / self._schedule.steps
        detail = f"{state.n_fitted:,} fits, Monte Carlo error {state.errors.max():.3f}"
        return Progress(1.0 if self.terminate(state) else share, detail)

    def run(self, job: Job) -> Sample:
        state = job.drive("sampling", self)
        models = Models.join(_after_warm_up(state.visits))
        weights, failed = np.full(len(models), 1 / len(models)), sum(each.n_failed for each in state.groups)
        finished, chains = self.terminate(state), _GROUPS * self._schedule.chains
        return Sample(models, weights, state.n_fitted, failed, finished, chains, state.errors)

    def _state(self, groups: tuple[Chains, ...], visits: tuple[Models, ...]) -> SamplerState:
        """The chains are independent, so the spread of their own estimates gives the error of their mean."""
        by_chain = np.mean([each.masks for each in _after_warm_up(visits)], 0)
        return SamplerState(groups, visits, by_chain.std(0, ddof=1) / np.sqrt(len(by_chain)))


def _enlarged(target: Target, mask: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With most of the mean's terms, and a few others.

    Collinear terms may help only together, which a chain is slow to find. It soon drops those of no use.
    """
    space, terms, share = target.space, target.space.terms(mask), rng.uniform(0.5, 1)
    wanted = space.free & (rng.random(len(terms)) < np.where(space.side == 0, share, (1 - share) / 2))
    for term in rng.permutation(np.flatnonzero(wanted)):
        larger = terms | space.needs[term]
        # With more columns than half the rows, the mean can come so near to y that there is no mode.
        if space.within_limits(larger) and 2 * space.masks(larger).sum() <= target.problem.interior_rows:
            terms = larger
    return space.masks(terms)
