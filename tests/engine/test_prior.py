"""The posterior mode and Laplace's evidence, against plain SciPy."""

import numpy as np
import pytest

from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.optimize.dispatch import newton
from jaxbeta._engine.optimize.solve import fit_models, fit_neighbours
from jaxbeta._engine.prior import Prior
from jaxbeta._engine.problem import Problem
from tests import datasets, truth

Y, X = truth.arrays(datasets.skewed(0, m=3))
MASKS = truth.all_masks(3)


def problem():
    return Problem(Beta(find_links("logit", "logit")), Y, (X, X), prior=Prior())


def reference(mask, *scales):
    return truth.laplace(Y, X[:, mask[:4]], X[:, mask[4:]], *scales)


def test_each_model_of_a_batch_may_have_its_own_scales():
    masks, scales = MASKS[::7], np.random.default_rng(0).uniform(0.05, 2, (10, 2))
    fits = fit_models(problem(), masks)
    fits = newton(problem(), masks, fits.responses, fits.params, scales=scales)
    for fit, own in zip((fits[[each]] for each in range(10)), scales, strict=True):
        mode, _, evidence = reference(fit.masks[0], *own)
        params = problem().to_user_scale(fit.params[0])
        np.testing.assert_allclose(params[fit.masks[0]], mode, atol=1e-6)
        assert fit.log_evidence[0] == pytest.approx(evidence, abs=1e-5)
        assert fit.llf[0] == pytest.approx(truth.log_densities(Y, X @ params[:4], X @ params[4:]).sum())


def test_fits_along_paths_have_the_evidence_of_exact_ones():
    exact = fit_models(problem(), MASKS)
    for refine_above, error in ((-np.inf, 1e-3), (None, 0.1)):
        fits = fit_neighbours(problem(), MASKS, exact.responses, refine_above)
        np.testing.assert_allclose(fits.log_evidence, exact.log_evidence, atol=error)
        np.testing.assert_allclose(fits.llf, exact.llf, atol=error)
