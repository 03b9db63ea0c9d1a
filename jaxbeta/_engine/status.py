"""How a fit ended."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of one model's fit. `message` says what it means and what to do."""

    CONVERGED = 0
    RANK_DEFICIENT = 1
    UNBOUNDED = 2
    NOT_CONVERGED = 3
    TOO_LARGE = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The score is zero and the observed information is positive definite.",
    Status.RANK_DEFICIENT: (
        "A column is constant, or a combination of others in its submodel. Remove the redundant term."
    ),
    Status.UNBOUNDED: (
        "The likelihood has no maximum: the mean fits some rows exactly, and the dispersion submodel can "
        "shrink their variance to zero. Merge rare factor levels, or use fewer dispersion terms."
    ),
    Status.NOT_CONVERGED: (
        "No method reached a maximum. Look for nearly collinear columns and extreme covariate values, or "
        "try a smaller model or another link."
    ),
    Status.TOO_LARGE: "The model has as many coefficients as there are observations. Use fewer terms.",
}
