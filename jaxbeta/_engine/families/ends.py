"""The two ends of the unit interval, by the names that their coefficients carry."""

import numpy as np

ENDS = ("zero", "one")


def ends_of(y: np.ndarray) -> tuple[str, ...]:
    """Those that a response reaches."""
    return tuple(end for value, end in enumerate(ENDS) if (y == value).any())
