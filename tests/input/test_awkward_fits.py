"""Awkward data, all the way to a fit. The models share a shape, so that one kernel serves them."""

import numpy as np
import pytest
from scipy import special, stats

import jaxbeta as jb

FORMULA = "y ~ x1 + x2 | x1"


def log_likelihood(data, params, mean_offset=0, dispersion_offset=0):
    mu = special.expit(params[0] + params[1] * data["x1"] + params[2] * data["x2"] + mean_offset)
    phi = special.expit(params[3] + params[4] * data["x1"] + dispersion_offset) ** -2 - 1
    return stats.beta.logpdf(data["y"], mu * phi, (1 - mu) * phi).sum()


def assert_is_maximum(fit, data, **offsets):
    params = fit.params.to_numpy()
    assert fit.converged
    assert fit.llf == pytest.approx(log_likelihood(data, params, **offsets), abs=1e-4)
    for step in np.vstack([np.eye(5), -np.eye(5)]) * 0.01:
        assert log_likelihood(data, params + step, **offsets) < fit.llf


def test_a_response_next_to_the_boundary_is_fitted(data):
    data.loc[[0, 1], "y"] = [1e-13, 1 - 1e-13]
    assert_is_maximum(jb.fit(FORMULA, data), data)


@pytest.mark.parametrize("phi", [0.05, 1e8])
def test_an_extreme_precision_is_fitted(data, phi):
    mu = special.expit(data["x1"] - data["x2"])
    data["y"] = np.random.default_rng(0).beta(mu * phi, (1 - mu) * phi).clip(1e-300, 1 - 1e-15)
    assert_is_maximum(jb.fit(FORMULA, data), data)


def test_offsets_enter_both_linear_predictors(data):
    fit = jb.fit("y ~ x1 + x2 + offset(w/5) | x1 + offset(-x2)", data)
    assert_is_maximum(fit, data, mean_offset=data["w"] / 5, dispersion_offset=-data["x2"])


def test_the_scale_of_a_covariate_does_not_change_the_likelihood(data):
    rescaled = data.assign(x1=data["x1"] * 1e9, x2=data["x2"] * 1e-9)
    assert jb.fit(FORMULA, rescaled).llf == pytest.approx(jb.fit(FORMULA, data).llf, abs=1e-7)


def test_a_year_and_its_square_fit_as_well_as_when_centred(data):
    formula, years = "y ~ year + I(year^2) | year", np.arange(48) // 4
    raw, centred = (jb.fit(formula, data.assign(year=years + start)) for start in (2010, -6))
    assert raw.llf == pytest.approx(centred.llf, abs=1e-6)


def test_integer_weights_equal_repeated_rows(data):
    few = data[:20].assign(w=data["w"] - 1 + (data.index < 18))
    weighted, repeated = (
        jb.fit(FORMULA, few, weights="w"),
        jb.fit(FORMULA, few.loc[few.index.repeat(few["w"])]),
    )
    assert weighted.nobs == repeated.nobs == 48
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-8)
    np.testing.assert_allclose(weighted.criteria, repeated.criteria, rtol=1e-6)


def test_factors_alone_fit_as_their_indicators_do(data):
    indicators = data.assign(b=(data["f"] == "b") * 1, c=(data["f"] == "c") * 1)
    fit = jb.fit("y ~ f | f", data)
    assert fit.converged
    np.testing.assert_allclose(fit.params, jb.fit("y ~ b + c | b + c", indicators).params)


@pytest.mark.parametrize("rows", [[0], [0, 1, 2]], ids=["one row", "tied rows"])
def test_a_group_that_is_fitted_exactly_is_flagged_as_unbounded(data, rows):
    data.loc[rows, "y"] = 0.4
    data["rare"] = data.index.isin(rows)
    with pytest.warns(jb.JaxbetaWarning, match="unbounded"):
        assert not jb.fit("y ~ x1 + rare | rare", data).converged


@pytest.mark.parametrize(
    ("argument", "nearest"), [({"link": "logti"}, "logit"), ({"boundary": "squeze"}, "squeeze")]
)
def test_a_misspelt_argument_is_refused_with_the_nearest_name(data, argument, nearest):
    with pytest.raises(jb.InputError, match=f"Did you mean '{nearest}'"):
        jb.fit(FORMULA, data, **argument)


def test_a_log_dispersion_link_is_pointed_to_the_log_of_the_precision(data):
    with pytest.raises(jb.InputError, match="write 'log_precision'"):
        jb.fit(FORMULA, data, dispersion_link="log")
