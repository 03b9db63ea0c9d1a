"""What joint and two-step selection cost, measured."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import pandas as pd

from jaxbeta._arguments import seconds_or_none, whole_number
from jaxbeta._criteria import Penalised, find_criterion
from jaxbeta._engine.families.links import Links, find_links
from jaxbeta._errors import InputError
from jaxbeta._input.build import build_design
from jaxbeta._input.design import Design
from jaxbeta._measures import refuse_at_boundaries
from jaxbeta._model.point import problem_of
from jaxbeta._run.job import Job
from jaxbeta._run.progress import Bar, wants_progress
from jaxbeta._run.runner import Runner
from jaxbeta._selection.candidates import build_space, term_names
from jaxbeta._selection.request import Request
from jaxbeta._summary import Summary, Table
from jaxbeta._timing.standard import standard_case

_WARM_UP = 10.0  # seconds
_WAYS = {
    "joint exhaustive": ("joint", "exhaustive"),
    "joint bound": ("joint", "bound"),
    "two-step": ("two-step", "exhaustive"),
}
_USUAL_SIZES = range(2, 11)


def compare_costs(
    formula: str | None = None,
    data: Any = None,
    criterion: Any = "HQ",
    *,
    sizes: Iterable[int] | None = None,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    weights_kind: str | None = None,
    boundary: str = "error",
    time_limit: float | None = 60.0,
    executor: Any = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Time joint exhaustive, joint bound and two-step search on the first m candidates, for m in `sizes`.

    Without `formula` and `data`, use simulated data, and m from 2 to 10. With them, m goes up to all the
    candidates. A search that passes `time_limit` seconds has `exact` False, and is not tried at a larger m.

    The frame has a row for each m and way. `fits_factor` and `time_factor` are multiples of the two-step
    search, to set against the paper's `predicted_factor`, 2^(m − 1). `agrees` compares with the joint choice,
    and `behind` says how much worse than that a choice is, on the scale of −2ℓ.
    """
    if (formula is None) != (data is None):
        raise InputError("Give both a formula and data, or neither to use simulated data.")
    limit, links = seconds_or_none("time_limit", time_limit), find_links(link, dispersion_link)
    wanted = [] if sizes is None else sorted({whole_number("Each of sizes", m) for m in sizes})
    if formula is None:
        wanted = wanted or list(_USUAL_SIZES)
        formula, data = "y ~ .", standard_case(m=wanted[-1])
    design = build_design(
        formula, data, weights=weights, weights_kind=weights_kind, boundary=boundary, search=True
    )
    if design.boundary is not None:
        raise InputError(
            'compare_costs times the searches of two submodels, and boundary="inflated" has three. Its '
            "beta part costs what the rows between 0 and 1 cost alone, so pass those."
        )
    most = max(len(design.mean.terms), len(design.dispersion.terms))
    wanted = wanted or list(range(min(2, most), most + 1))
    if wanted[-1] > most:
        raise InputError(f"The formula has {most} candidates, so sizes cannot go up to {wanted[-1]}.")

    criterion = find_criterion(criterion)
    if design.family != "beta":
        refuse_at_boundaries(criterion)
    ways = [way for way in _WAYS if way != "joint bound" or isinstance(criterion, Penalised)]
    rows = []
    with Runner(executor) as runner, closing(Bar("timing", wants_progress(progress))) as bar:
        for done, m in enumerate(wanted):
            bar.report(done / len(wanted), f"m = {m}")
            part = design.subset(*(range(len(side.terms))[:m] for side in (design.mean, design.dispersion)))
            timed = list(_time_ways(part, links, ways, criterion, runner, limit))
            rows += [{"m": m} | row for row in _with_factors(timed, part)]
            ways = [row["way"] for row in timed if row["exact"]]
    return pd.DataFrame(rows)


def _time_ways(
    design: Design, links: Links, ways: list[str], criterion: Any, runner: Runner, limit: float
) -> Iterator[dict[str, Any]]:
    problem, space = problem_of(design, links), build_space(design)
    for way in ways:
        method, search = _WAYS[way]
        request = Request.check(method, criterion, search, 1, design.nobs)
        # The first run has no time, so it does one chunk, which compiles what the second needs.
        # A bound search reaches its last kernels only later.
        for allowed in (min(limit, _WARM_UP) if search == "bound" else 0, limit):
            began = time.monotonic()
            job = Job(runner, deadline=began + allowed)
            steps = list(request.answer(problem, space, job).values())
            if job.interrupted:
                raise KeyboardInterrupt
        mean, dispersion = term_names(design, steps[-1].winner.masks[0])
        yield {
            "way": way,
            "n_models": float(sum(step.space.size for step in steps)),
            "n_fitted": sum(step.reduction.n_fitted for step in steps),
            "seconds": time.monotonic() - began,
            "exact": all(step.coverage.exact for step in steps),
            "loss": float(steps[-1].evaluator.loss(steps[-1].winner)[0]),
            "mean": mean,
            "dispersion": dispersion,
        }


def _with_factors(rows: list[dict[str, Any]], design: Design) -> Iterator[dict[str, Any]]:
    exact = {row["way"]: row for row in rows if row["exact"]}
    joint, base = exact.get("joint exhaustive") or exact.get("joint bound"), exact.get("two-step")
    mean, dispersion = 2.0 ** len(design.mean.terms), 2.0 ** len(design.dispersion.terms)
    for row in rows:
        comparable = base if row["exact"] else None
        yield {name: value for name, value in row.items() if name != "loss"} | {
            "agrees": joint and all(row[side] == joint[side] for side in ("mean", "dispersion")),
            "fits_factor": row["n_fitted"] / comparable["n_fitted"] if comparable else float("nan"),
            "time_factor": row["seconds"] / comparable["seconds"] if comparable else float("nan"),
            "predicted_factor": mean * dispersion / (mean + dispersion),
            "behind": max(row["loss"] - joint["loss"], 0.0) if joint else float("nan"),
        }


def summarise_costs(comparison: pd.DataFrame) -> Summary:
    factors = ["fits_factor", "time_factor", "predicted_factor"]
    shown = comparison[["m", "way", "n_fitted", "seconds", *factors, "exact", "agrees", "behind"]]
    formats = {"seconds": ".3f", "behind": ".2f"} | dict.fromkeys(factors, ",.1f")
    last = comparison.drop_duplicates("way", keep="last")[["way", "m", "mean", "dispersion"]]
    costs = Table(shown, "Factors are multiples of the two-step search", formats, index=False)
    choices = Table(last, "The choices at the largest m", index=False)
    return Summary("The cost of joint and two-step selection", [costs, choices])
