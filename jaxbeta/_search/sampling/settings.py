"""Every number by which the sampler trades effort against precision. Costs are as in `evaluation_cost`."""

from dataclasses import dataclass


@dataclass
class SamplerSettings:
    # A proposal
    block_terms: int = 10  # all 1,024 subsets of so many are ranked in less time than one is fitted
    block_columns: int = 24  # factors end a block sooner, since the ranking grows with the cube of this
    floor: float = 12.0  # no subset is proposed less than e⁻¹² times as often as the best, in case it errs
    blend: float = 0.7  # between Fisher's information, which is definite in all directions, and the observed
    evaluations: float = 9.0  # that a proposal costs: its fit, its evidence, and its own approximation

    # A run
    budget: tuple[float, float] = (11.0, 80.0)  # the usual cost, and the most where chains need more to mix
    sweeps: tuple[int, int] = (
        8,
        40,
    )  # over all terms: the fewest, and enough for a chain to forget its start
    fewest_chains: int = 8  # whose spread gives the Monte Carlo error
    warm_up: float = 0.2  # of each chain is left out
    precise: float = 0.004  # a run ends early once no inclusion probability has a larger Monte Carlo error
    agreeing: float = 0.02  # past this error they are said to disagree, since twice it can mislead
    round_cost: float = 0.4  # of a group's steps between looks at the clock and at that error


SAMPLER = SamplerSettings()
