"""Fits that share one compiled kernel, since each new shape of problem takes seconds to compile."""

import numpy as np

import jaxbeta as jb
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models
from jaxbeta._input.build import build_design
from jaxbeta._measures import null_llf
from jaxbeta._model.estimate import estimate_from

# The shape of the reading-skills model with x2 + x3 + x4 in both submodels, once its rows are padded.
ROWS = 48
FULL = "y ~ x2 + x3 + x4 | x2 + x3 + x4"


def padded_fit(formula, data, link="logit", dispersion_link="logit", *, columns=(4, 4), **options):
    """`jb.fit`, done as a mask of a problem with this many columns in the mean and the dispersion."""
    design = build_design(formula, data, **options)
    sides = (design.mean, design.dispersion)
    noise = np.random.default_rng(0).normal(size=(len(design.y), max(columns)))
    X, Z = (np.hstack([side.matrix, noise])[:, :width] for side, width in zip(sides, columns, strict=True))
    mask = np.concatenate(
        [np.arange(width) < len(side.columns) for side, width in zip(sides, columns, strict=True)]
    )
    links = find_links(link, dispersion_link)
    problem = Problem(design.y, X, Z, links, design.weights, *(side.offset for side in sides))
    return jb.Fit(estimate_from(design, problem, fit_models(problem, mask[None]), null_llf(problem)))
