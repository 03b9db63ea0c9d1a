"""The choice between fitting all models and sampling them."""

from jaxbeta._run.job import Job
from jaxbeta._search.sampling.enumeration import Enumeration, cost_of_enumeration
from jaxbeta._search.sampling.sampler import Sampler, Schedule
from jaxbeta._search.sampling.target import Models, Sample, Target


def sample_models(
    target: Target, known: Models, job: Job, seed: int, effort: float, scattered: bool = False
) -> Sample:
    """All models are fitted if that costs no more than the chains would. The rest is as in `Sampler`."""
    schedule = Schedule.of(target, effort)
    if not target.space.free.any() or cost_of_enumeration(target) <= schedule.cost:
        return Enumeration(target, job.runner).run(job, known)
    return Sampler(target, schedule, job.runner, seed, known, scattered).run(job)
