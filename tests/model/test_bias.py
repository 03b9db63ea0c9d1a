from dataclasses import replace

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import jaxbeta as jb
from jaxbeta._model.inference import bias
from tests.model.shared import FULL

INVERSE_LINKS = {
    "logit": lambda t: 1 / (1 + mpmath.exp(-t)),
    "probit": mpmath.ncdf,
    "cloglog": lambda t: 1 - mpmath.exp(-mpmath.exp(t)),
    "loglog": lambda t: mpmath.exp(-mpmath.exp(-t)),
    "cauchit": lambda t: 0.5 + mpmath.atan(t) / mpmath.pi,
    "log_precision": lambda t: (1 + mpmath.exp(t)) ** -0.5,
}


def adjusted(fit, kind):
    return jb.Fit(replace(fit._estimate, adjustment=bias.adjust(fit._estimate.maximum, kind)))


def exact_correction(fit, data):
    """K⁻¹A for y ~ x | z, straight from its definition, in 40 digits."""
    mu, sigma = INVERSE_LINKS[fit.link], INVERSE_LINKS[fit.dispersion_link]
    shapes = (
        (1, lambda eta, nu: mu(eta) * (sigma(nu) ** -2 - 1)),
        (1, lambda eta, nu: (1 - mu(eta)) * (sigma(nu) ** -2 - 1)),
        (-1, lambda eta, nu: sigma(nu) ** -2 - 1),
    )
    terms = []
    for x, z in zip(data["x"], data["z"], strict=True):
        D = mpmath.matrix([[1, x, 0, 0], [0, 0, 1, z]])
        at = list(D * mpmath.matrix(fit.params.tolist()))
        for sign, shape in shapes:
            e, n, ee, en, nn = (
                mpmath.diff(shape, at, order) for order in [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
            )
            gradient, hessian = D.T * mpmath.matrix([e, n]), D.T * mpmath.matrix([[ee, en], [en, nn]]) * D
            terms.append((*(sign * mpmath.psi(order, shape(*at)) for order in (1, 2)), gradient, hessian))
    inverse = sum((psi1 * g * g.T for psi1, _, g, _ in terms), mpmath.zeros(4)) ** -1
    A = mpmath.zeros(4, 1)
    for psi1, psi2, g, hessian in terms:
        A += (psi2 * (g.T * inverse * g)[0] + psi1 * mpmath.fdot(inverse, hessian)) * g / 2
    return [float(each) for each in inverse * A]


@pytest.mark.parametrize(
    ("link", "dispersion_link", "precision", "is_quick"),
    [
        ("logit", "log_precision", 1e11, True),
        ("logit", "logit", 2, True),
        *((link, "log_precision", 30, False) for link in ("probit", "cloglog", "loglog", "cauchit")),
        *(("logit", link, 30, False) for link in ("probit", "cloglog", "loglog", "cauchit")),
    ],
)
def test_the_correction_follows_its_definition(mixed, request, link, dispersion_link, precision, is_quick):
    if not is_quick and not request.config.getoption("--thorough"):
        pytest.skip("each pair of links compiles a kernel")
    data = mixed[:14]
    mu = expit(data["x"] / 2 - 1)
    data = data.assign(y=np.random.default_rng(0).beta(precision * mu, precision * (1 - mu)))
    fit = jb.fit("y ~ x | z", data.iloc[np.arange(42) % 14], link, dispersion_link)
    with mpmath.workdps(40):
        exact = np.array(exact_correction(fit, data)) / 3  # each row is there three times
    assert_allclose(adjusted(fit, "correct").params - fit.params, exact, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("kind", bias.BIASES)
def test_whole_weights_equal_repeated_rows(repeated, kind):
    assert_allclose(
        *([*each.params, each.llf] for each in (adjusted(fit, kind) for fit in repeated)), rtol=1e-6
    )


@pytest.fixture(scope="module")
def reduced(reading_skills):
    return jb.fit(FULL, reading_skills, bias="reduce")


def test_what_needs_a_maximum_still_uses_it(reduced, full, reading_skills):
    smaller = jb.fit("y ~ x3 | x3", reading_skills)
    assert reduced.llf < full.llf - 0.1 and (reduced.bias, full.bias) == ("reduce", None)
    for read in (
        lambda fit: [*fit.criteria, *fit.pseudo_r2],
        lambda fit: fit.lr_test(smaller).statistic,
        lambda fit: fit.reset_test().statistic,
    ):
        assert_allclose(read(reduced), read(full), rtol=1e-9)
    assert f"use the maximum, {full.llf:.4f}" in reduced.notes[-1]
    assert "bias-reduced" in str(reduced.summary())
    with pytest.raises(jb.InputError, match="without bias"):
        reduced.loo()


def test_predictions_and_wald_tests_use_the_adjusted_estimates(reduced):
    at_origin = reduced.predict({"x2": [0], "x3": [0], "x4": [0]}).item()
    assert logit(at_origin) == pytest.approx(reduced.params["mean", "Intercept"])
    assert reduced.wald_test("x2 = 0").statistic == pytest.approx(reduced.tvalues["mean", "x2"] ** 2)


def test_the_adjustment_is_saved(reduced, tmp_path):
    reduced.save(tmp_path / "fit")
    loaded = jb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.tidy(), reduced.tidy())
    assert (loaded.bias, loaded.llf, loaded.aic) == ("reduce", reduced.llf, reduced.aic)


def test_a_reduction_that_does_not_end_is_refused(reading_skills, monkeypatch):
    monkeypatch.setattr(bias, "_MAX_STEPS", 2)
    with pytest.raises(jb.InputError, match="found no estimate"):
        jb.fit(FULL, reading_skills, bias="reduce")


def test_an_unknown_adjustment_is_refused(reading_skills):
    with pytest.raises(jb.InputError, match="'correct', 'reduce'"):
        jb.fit(FULL, reading_skills, bias="BR")
