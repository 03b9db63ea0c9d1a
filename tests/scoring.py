"""Fits by scoring steps from R's estimates, for links whose solver would take seconds to compile.

The solver is the same for all links. What differs is the density and its derivatives, which this does use.
"""

import numpy as np

import jaxbeta as jb
from jaxbeta._engine.families.links import find_links
from jaxbeta._input.build import build_design
from jaxbeta._model.estimate import Estimate
from jaxbeta._model.inference.covariance import covariance, score, to_user
from jaxbeta._model.point import Point


def scored(design, links, coefficients):
    for _ in range(200):
        point = Point(design, links, np.asarray(coefficients))
        step = covariance(point) @ score(point)
        if step @ score(point) < 1e-18:
            return Estimate(
                design, links, point.coefficients, point.rows.llf.sum(), jb.Status.CONVERGED, False, None
            )
        coefficients = point.coefficients + to_user(point) @ step
    raise AssertionError("R's estimates are not near a maximum.")


def design_and_links(entry, data, **options):
    return build_design(entry["formula"], data, **options), find_links(
        entry["link"], entry["dispersion_link"]
    )
