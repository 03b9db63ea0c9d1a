"""Which of a selection's models are separated, and so are ranked by a supremum."""

import numpy as np

from jaxbeta._engine.families.links import Links
from jaxbeta._input.design import Design
from jaxbeta._model.point import Point
from jaxbeta._selection.candidates import design_of

SOME_SEPARATED = (
    "Separated: {:,} of the best models, but not the winner. Their terms rule out 0, 1 or a value between "
    "for some rows, so they are ranked by the supremum of their likelihood. The table marks them."
)


def without_estimate(design: Design, links: Links, masks: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """(models, K): the coefficients that separation leaves without a finite estimate."""
    found, known = np.zeros(masks.shape, bool), dict[bytes, np.ndarray]()
    if design.classes is None:
        return found
    # One submodel decides it, and many models share theirs.
    deciding = slice(design.parts[2].places.start, None) if design.boundary else design.parts[0].places
    for own, mask, values in zip(found, masks, coefficients, strict=True):
        if (key := mask[deciding].tobytes()) not in known:
            known[key] = own
            own[mask] = Point(design_of(design, mask), links, values[mask]).without_estimate
        own[:] = known[key]
    return found
