"""Every number by which the sampler trades effort against precision. Costs are as in `evaluation_cost`."""

from dataclasses import dataclass


@dataclass
class SamplerSettings:
    # A proposal
    block_terms: int = (
        6  # are drawn together, so that similar ones can swap. More would cost twice as much each
    )
    block_columns: int = 18  # factors end a block sooner, since its cost grows with the cube of this
    blocks: int = 8  # in one proposal. The more there are, the more the approximation errs, and is refused
    short_steps: float = 0.2  # of the steps draw one block only, which frees a chain where it errs badly
    floor: float = 10.0  # in case it errs, no subset is proposed less than e⁻¹⁰ times as often as the best
    scale_floor: float = 4.0  # the same for the scales, whose approximation is rougher
    blend: float = 0.9  # mostly the observed information. A little of Fisher's keeps it definite
    decrement: float = 0.05  # at which a fit ends. Its log weight is then good to a few hundredths
    evaluations: float = 8.0  # that a proposal costs: its fit, its evidence, and its own approximation
    overhead: float = 0.025  # the part of the cost of a group's step that does not grow with the rows

    # A run
    budget: tuple[float, float] = (7.5, 60.0)  # the usual cost, and the most where enough chains need more
    sweeps: tuple[int, int] = (8, 30)  # over all terms: the fewest, and enough to forget the start
    chains: tuple[int, int] = (8, 32)  # the fewest whose spread says anything, and enough for a small error
    warm_up: float = 0.25  # of each chain is left out
    precise: float = 0.005  # a run ends early once no inclusion probability has a larger Monte Carlo error
    agreeing: float = 0.025  # past this error the chains are said to disagree, since twice it can mislead
    round_cost: float = 0.4  # of a group's steps between looks at the clock and at that error


SAMPLER = SamplerSettings()
