"""Replications of a large study: each gets the exhaustive searches that `select` would make."""

import numpy as np

from jaxbeta._criteria import Criterion
from jaxbeta._measures import null_llf
from jaxbeta._run.job import Job
from jaxbeta._run.runner import Runner
from jaxbeta._search.search import Found, run_search
from jaxbeta._search.space import Space
from jaxbeta._search.tally import Judge, ranked
from jaxbeta._study.experiment import Experiment, Picks


def pick_by_search(experiment: Experiment, y: np.ndarray) -> Picks:
    """`y` holds one response."""
    space, contest, problem = experiment.space, experiment.contest, experiment.problem.with_response(y)
    judge, job = Judge(problem, null_llf(problem), contest.criteria, 1), Job(Runner.inline())
    searches: dict[bytes, Found] = {}

    def best(criterion: Criterion, part: Space) -> np.ndarray | None:
        key = part.kept.tobytes() + part.free.tobytes()
        if key not in searches:
            searches[key] = run_search("exhaustive", judge, part, job, "replication")
        leaders = searches[key].tally.leaders
        order = ranked(criterion._loss(judge.measure(leaders)), leaders.masks)
        return space.terms(leaders.masks[order[0]]) if len(order) else None

    winners = []
    for approach in contest.approaches:
        part = experiment.part(approach)
        if approach != "two_step":
            winners += [best(criterion, part) for criterion in contest.criteria]
            continue
        for scheme in contest.schemes:
            first = best(scheme.mean, part)
            winners.append(None if first is None else best(scheme.dispersion, space.fixing(0, first)))
    counts = np.sum([found.tally.counts for found in searches.values()], axis=0)
    return Picks(
        np.array([[space.kept if terms is None else terms for terms in winners]]),
        np.array([[terms is not None for terms in winners]]),
        np.array([counts.sum()]),
        np.array([counts[1:].sum()]),
    )
