"""The hand-written special functions against mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbeta._engine.families import special
from jaxbeta._engine.kernels import engine_settings


def run(function, *arrays):
    with engine_settings():
        return jax.tree.map(np.asarray, jax.jit(function)(*arrays))


def exactly(function, values):
    with mpmath.workdps(80):
        return np.array([float(function(mpmath.mpf(float(value)))) for value in values])


def test_log_is_exact_over_the_range_of_doubles():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 500), np.linspace(0.5, 2, 301), [1 - 1e-16, 1 + 1e-15]])
    assert_allclose(run(special.log, x), exactly(mpmath.log, x), rtol=1e-15)


def test_log1p_is_exact_near_zero_and_far_from_it():
    x = np.concatenate(
        [np.geomspace(1e-300, 1e300, 500), -np.geomspace(1e-300, 0.999, 200), np.linspace(-0.9, 2, 99)]
    )
    assert_allclose(run(special.log1p, x), exactly(mpmath.log1p, x), rtol=1e-15)


def test_log_is_nan_outside_the_positive_numbers():
    assert np.isnan(run(special.log, np.array([0, -1, np.inf, np.nan]))).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 5e-13), (np.float32, 1e-4)])
def test_stirling_gives_lgamma_digamma_and_trigamma_to_its_stated_accuracy(dtype, tolerance):
    def gammas(x):
        at = special.stirling(x)
        log = jnp.log(at.shifted)
        lgamma = (x + 0.5) * log - at.shifted + special.HALF_LOG_2PI + at.series - jnp.log(x * at.product)
        return lgamma, log + at.digamma_rest / x, (x + at.trigamma_rest) / x**2

    x = np.geomspace(1e-6, 1e6, 200).astype(dtype)
    functions = (mpmath.loggamma, mpmath.digamma, lambda at: mpmath.psi(1, at))
    for found, function in zip(run(gammas, x), functions, strict=True):
        assert_allclose(found, exactly(function, x), rtol=tolerance, atol=tolerance)


def test_the_remainders_of_stirlings_series_hold_from_underflow_to_1e20():
    x = np.concatenate([[1e-300], np.exp(np.linspace(-60, 46, 100))])
    at = run(special.stirling, x)
    digamma = exactly(lambda x: x * (mpmath.digamma(x) - mpmath.log(x + 6)), x)
    assert_allclose(at.digamma_rest, digamma, rtol=1e-13, atol=1e-13)
    assert_allclose(
        at.trigamma_rest, exactly(lambda x: x * x * mpmath.psi(1, x) - x, x), rtol=1e-13, atol=1e-13
    )
