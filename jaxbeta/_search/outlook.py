"""How long a search will take, said before it starts."""

import math
import warnings

from jaxbeta import _limits
from jaxbeta._criteria import Criterion, Penalised
from jaxbeta._engine.optimize.multistart import Multistart
from jaxbeta._engine.problem import Problem
from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._run.job import Job
from jaxbeta._search.space import Space

_WORTH_A_WARNING = 120.0  # seconds


def seconds_for(problem: Problem, models: int) -> float:
    """A rough guess at the time that one CPU core needs for an exhaustive search."""
    # Along a path a fit takes little more than one step.
    return 1.2 * problem.evaluation_cost(None, "float32") * float(min(models, 10**300))


def duration(seconds: float) -> str:
    units = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
    unit = next((unit for unit, length in units.items() if seconds >= 2 * length), "seconds")
    count = float(f"{seconds / units[unit]:.2g}")
    return f"{count:,.0f} {unit}" if count < 1e9 else f"{count:.0e} {unit}"


def has_bounds(problem: Problem, space: Space) -> bool:
    """Bounds come from the large models, and with few rows those cannot be trusted."""
    return bool(Multistart(problem).can_bound(space.masks(space.largest)))


def announce(search: str, problem: Problem, space: Space, criterion: Criterion, job: Job) -> None:
    """Say at once that a search which runs to its end will be long, or refuse it."""
    if search == "bound" and not isinstance(criterion, Penalised):
        raise InputError(
            f"{criterion.name} depends on more than ℓ and the model's size, so it has no bound. Use "
            "search='exhaustive' or 'local', or a criterion such as HQ, SIC or R2_LRw5."
        )
    if job.deadline < math.inf or search in ("auto", "local"):
        return
    advice = "search='auto' stops in time, search='local' takes seconds, and time_limit= stops any search."
    quicker = "method='two-step' and search='bound' are far quicker."
    seconds = seconds_for(problem, space.size) / job.runner.workers
    outlook = f"An exhaustive search of {space.size:,} models would take about {duration(seconds)} on CPUs"
    if search == "exhaustive" and space.size > _limits.MAX_EXHAUSTIVE_MODELS:
        raise InputError(
            f"{outlook}, and the limit is {_limits.MAX_EXHAUSTIVE_MODELS:,} models. {quicker} {advice}"
        )
    if search == "exhaustive" and seconds > _WORTH_A_WARNING:
        _warn(f"{outlook}. {quicker} {advice}")
    elif search == "bound" and seconds > _WORTH_A_WARNING and not has_bounds(problem, space):
        _warn(
            f"{outlook}, and so may this one: there are too few rows for the largest to give bounds. {advice}"
        )
    elif search == "bound" and space.size > 1000 * _limits.MAX_EXHAUSTIVE_MODELS:
        _warn(f"A bound search of {space.size:,} models can take minutes or days. top=1 is quicker. {advice}")


def _warn(message: str) -> None:
    warnings.warn(message, JaxbetaWarning, stacklevel=5)
