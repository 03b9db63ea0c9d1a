"""Every number by which a search trades effort against certainty, with the reason for it.

`python -m bench ablations` switches each heuristic off in turn. Costs are as in `shapes.evaluation_cost`.
"""

from dataclasses import dataclass

# Losses closer than this are a tie.
TIE = 1e-6


@dataclass
class SearchSettings:
    # Which search `auto` takes
    budget: float = 50.0  # past this cost, only a proof that is predicted to end goes on
    proof_budget: float = 900.0  # ten minutes of two cores, less the rest of the job
    quick: float = 1.0  # up to this cost, an exhaustive search is as quick as any, and says more
    quicker_than_weak_bounds: float = 120.0
    real_table_cost: float = 3.0  # real tables take this many times as long as the cost model says

    # Exhaustive search
    negligible: float = 24.0  # a model this far behind in loss has too little weight to need refining
    pilot: int = 1024  # of the likeliest models are fitted first, to set the threshold for the others
    reduce_on_device_from: int = 2**18  # models, from which the reducer repays its compilation
    fewest_kept: int = 20  # under each criterion, so that a restart can still bring one to the front

    # Local search
    beam: int = 8  # descents that run side by side, and best models whose neighbours are fitted in a round
    moves: int = 6  # that a descent fits at each step
    ranked_moves: int = 32  # of one term, and as many of two, are kept of a model's ranking
    trust_region: float = 2.0  # the quadratic approximation is believed until a row's log φ moves so far
    blend: float = 0.7  # between Fisher's information, which is definite in all directions, and the observed
    least_cost: float = 0.4  # perturbations go on until then, even if they fail
    local_budget: float = 16.0  # it grows in proportion past 1,000 rows, and past 200 free columns

    # Branch and bound
    opening_depth: int = 16  # the neighbours of so many best models give as tight a threshold as those of all
    branching_cost: float = 3e-5  # of dividing a node, on the host
    task_cost: float = (
        0.5  # of the nodes that a worker takes at a time. Fewer leave a batch idle behind slow fits
    )
    most_nodes: int = (
        100_000  # past this, the winner goes first and the search depth first, to keep memory flat
    )
    forecast_nodes: int = 48  # are sampled at each depth
    growth: float = 0.12  # of the log of a node's cost, for each unit by which its bound is too low to prune
    hopeless: float = 100.0  # an early forecast of so many times `proof_budget` ends the search


SEARCH = SearchSettings()
