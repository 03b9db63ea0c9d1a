"""The log-density and its derivatives against the textbook formula in 120-digit arithmetic."""

import functools
import itertools

import jax
import mpmath
import numpy as np
import pytest
from mpmath import mp
from numpy.testing import assert_allclose

from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.families.rowwise import rowwise

# Each gives p and 1 − p.
INVERSES = {
    "logit": lambda eta: (1 / (1 + mp.exp(-eta)), 1 / (1 + mp.exp(eta))),
    "probit": lambda eta: (mp.ncdf(eta), mp.ncdf(-eta)),
    "loglog": lambda eta: (mp.exp(-mp.exp(-eta)), -mp.expm1(-mp.exp(-eta))),
    "cloglog": lambda eta: (-mp.expm1(-mp.exp(eta)), mp.exp(-mp.exp(eta))),
    "cauchit": lambda eta: (mp.atan2(1, -eta) / mp.pi, mp.atan2(1, eta) / mp.pi),
}
# Out to where μ or 1 − μ is below the smallest double, except for cauchit, which never gets there.
TAILS = {
    "logit": (-800, -40, 40, 800),
    "probit": (-45, -21, -19, 9, 45),
    "loglog": (-7, -3.3, 19, 21, 800),
    "cloglog": (-800, -21, -19, 3.3, 7),
    "cauchit": (-1e15, -1e6, 1e6, 1e15),
}
PRECISIONS = (1e-3, 0.05, 1, 30, 1e3, 1e5, 1e8, 1e12)
REGIONS = ("body", "tails")
PAIRS = [*((name, name) for name in INVERSES), ("logit", "log_precision")]


def parameters(pair, eta, nu):
    if pair[1] == "log_precision":
        return *INVERSES[pair[0]](eta), mp.exp(nu)
    sigma, rest = INVERSES[pair[1]](nu)
    return *INVERSES[pair[0]](eta), rest * (1 + sigma) / sigma**2


def textbook(pair, eta, nu, y):
    """ℓ, its score and the observed information, then the expected one, by central differences."""
    eta, nu, y, h = mp.mpf(eta), mp.mpf(nu), mp.mpf(y), mp.mpf(10) ** -25
    grid = {}
    for i, j in itertools.product((-1, 0, 1), repeat=2):
        mu, rest, phi = parameters(pair, eta + i * h, nu + j * h)
        a, b = mu * phi, rest * phi
        grid[i, j] = a, b, mp.loggamma(phi) - mp.loggamma(a) - mp.loggamma(b)

    def derivatives(log_y, log_1my):
        f = {at: constant + a * log_y + b * log_1my for at, (a, b, constant) in grid.items()}
        return [
            f[0, 0] - log_y - log_1my,
            (f[1, 0] - f[-1, 0]) / (2 * h),
            (f[0, 1] - f[0, -1]) / (2 * h),
            (2 * f[0, 0] - f[1, 0] - f[-1, 0]) / h**2,
            (f[1, -1] + f[-1, 1] - f[1, 1] - f[-1, -1]) / (4 * h**2),
            (2 * f[0, 0] - f[0, 1] - f[0, -1]) / h**2,
        ]

    # ℓ is linear in log y and log(1 − y), so its expectation is its value at theirs.
    a, b, _ = grid[0, 0]
    expectations = (mp.digamma(shape) - mp.digamma(a + b) for shape in (a, b))
    return [*derivatives(mp.log(y), mp.log1p(-y)), *derivatives(*expectations)[3:]]


def cases(pair, region):
    """Rows of η, ν, y and φ."""
    links = find_links(*pair)
    for phi in PRECISIONS:
        nu = float(links.dispersion.apply(np.float64(phi)))
        if region == "tails":
            yield from ((eta, nu, y, phi) for eta in TAILS[pair[0]] for y in (1e-12, 1 - 1e-12))
            continue
        for mu in (0.02, 0.5, 0.9):
            likely = mu + 0.7 * mu * (1 - mu) / np.sqrt(1 + phi)
            yield from ((float(links.mean.apply(np.float64(mu))), nu, y, phi) for y in (likely, 1e-12, 0.3))


@functools.cache
def truth(pair, region):
    rows = np.array(list(cases(pair, region)))
    with mpmath.workdps(120):
        return rows.T, np.array([textbook(pair, *row[:3]) for row in rows], dtype=float).T


def evaluate(pair, eta, nu, y):
    rows = rowwise(Beta(find_links(*pair)), (eta, nu), y)
    return np.vstack([rows.llf, rows.score, rows.observed, rows.expected])


def evaluate_in_float32(pair, eta, nu, y):
    family = Beta(find_links(*pair))
    terms = jax.jit(family.derivatives)(*jax.tree.map(np.float32, ((eta, nu), family.prepare(y))))
    expected = np.array(terms.expected, float)
    return np.vstack([terms.llf, *terms.score, expected + np.array(terms.excess), expected])


def errors(found, true):
    """Relative errors. A value near zero is measured against its natural size, from the information."""
    eta, nu = np.sqrt(true[6]), np.sqrt(true[8])
    information = [eta * eta, eta * nu, nu * nu]
    return np.abs(found - true) / (np.abs(true) + np.array([np.ones_like(eta), eta, nu, *information * 2]))


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_the_density_and_its_derivatives_keep_their_digits_for_any_precision(pair, region):
    (eta, nu, y, phi), true = truth(pair, region)
    found = errors(evaluate(pair, eta, nu, y), true)
    # Rounding μ to a double moves y by 1e-16 · √φ standard deviations, which no formula can undo.
    assert_allclose(found / (1e-11 + 1e-14 * np.sqrt(phi)), 0, atol=1)


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_in_float32_the_error_grows_as_the_root_of_the_precision_and_tails_are_right_or_nan(pair):
    (eta, nu, y, phi), true = (
        np.hstack(each) for each in zip(*(truth(pair, at) for at in REGIONS), strict=True)
    )
    found = evaluate_in_float32(pair, eta, nu, y)
    answered = np.isfinite(found).all(0) & (phi <= 1e8) & (np.abs(eta) < 1e3)
    assert answered[(np.abs(eta) < 4) & (phi <= 1e8)].all()
    assert_allclose((errors(found, true) / (1e-3 + 5e-6 * np.sqrt(phi)))[:, answered], 0, atol=1)
