"""From a design to the engine and back: the maximum of one model, as plain numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._criteria import CRITERIA, Criterion, Measures
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.multistart import fit_thoroughly
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.shapes import NARROW
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._measures import measure, null_llf, survives_boundaries
from jaxbeta._model.diagnostics.fragility import Fragility, check_fragility
from jaxbeta._model.diagnostics.leave_one_out import LeaveOneOut
from jaxbeta._model.inference.bias import Adjustment
from jaxbeta._model.point import Point, problem_of

_NO_MODE = (
    "The posterior has no mode: the mean can pass through every row, which this prior is too wide to "
    "prevent. Use a smaller scale for the mean, fewer terms, or jaxbeta.average."
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that is known of a fitted model, and all that is stored of it."""

    design: Design
    links: Links
    coefficients: np.ndarray  # on the user's scale, the mean's first; NaN if the model was screened out
    llf: float  # where the fit ended, converged or not
    status: Status
    diverged_above: bool  # another start rose above `llf` and found no maximum
    measures: Measures  # of this one model: arrays of length 1
    adjustment: Adjustment | None = None  # for bias. The fields above remain those of the maximum
    guarded: bool = False  # chosen under the guard, which then caps the precision of new rows
    least_width: int = 0  # of the search that chose it, whose kernels its refits can share. It is not stored

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def failure_message(self) -> str:
        no_mode = self.design.prior is not None and self.status == Status.UNBOUNDED
        return f"The fit is {self.status.label}. {_NO_MODE if no_mode else self.status.message}"

    @property
    def criteria(self) -> dict[str, float]:
        return {each.name: float(each._value(self.measures)[0]) for each in criteria_for(self.design)}

    @property
    def log_evidence(self) -> float:
        return np.nan if self.measures.log_evidence is None else float(self.measures.log_evidence[0])

    @property
    def pseudo_r2(self) -> dict[str, float]:
        of = self.measures
        on_link_scale = {"FC": 1 - of.u_link[0]} if self.design.family == "beta" else {}
        return on_link_scale | {"LR": -np.expm1(2 * (of.llnull - of.llf)[0] / of.nobs)}

    @cached_property
    def maximum(self) -> Point:
        """All that needs a converged fit comes through here."""
        if not self.converged:
            raise InputError(f"This needs a converged fit. {self.failure_message}")
        return Point(self.design, self.links, self.coefficients)

    @cached_property
    def point(self) -> Point:
        """The model as it is reported: at its maximum, or adjusted for bias."""
        adjusted = self.adjustment
        return Point(self.design, self.links, adjusted.coefficients) if adjusted else self.maximum

    @cached_property
    def leave_one_out(self) -> LeaveOneOut:
        return LeaveOneOut(self.maximum, self.least_width)

    @cached_property
    def fragility(self) -> Fragility:
        return check_fragility(self.leave_one_out) if self.converged else Fragility()


def criteria_for(design: Design) -> tuple[Criterion, ...]:
    """Those of the 18 that have a meaning for its family."""
    return tuple(each for each in CRITERIA.values() if design.family == "beta" or survives_boundaries(each))


def estimate_from(design: Design, problem: Problem, fit: Fits, llnull: np.ndarray) -> Estimate:
    """`fit` holds one model of `problem`, and `design` has just that model's columns."""
    coefficients = problem.to_user_scale(fit.params[0])[fit.masks[0]]
    return Estimate(
        design=design,
        links=problem.links,
        coefficients=coefficients if fit.attempted[0] else np.full_like(coefficients, np.nan),
        llf=float(fit.llf[0]),
        status=Status(fit.status[0]),
        diverged_above=bool(fit.diverged_above[0]),
        measures=measure(problem, fit, llnull),
        least_width=problem.bucket[0] if max(problem.bucket) <= NARROW else 0,
    )


def estimate(design: Design, links: Links) -> Estimate:
    problem = problem_of(design, links)
    fit = fit_thoroughly(problem, np.ones(problem.width, bool))
    return estimate_from(design, problem, fit, null_llf(problem))
