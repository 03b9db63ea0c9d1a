import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import jaxbeta as jb
from jaxbeta._model.prediction import PREDICTIONS, predict_from
from tests.model.fitting import padded_fit


@pytest.fixture(scope="module")
def spline(mixed):
    return jb.fit("y ~ bs(x, df=3) + offset(log(z)) | group + scale(z)", mixed)


def distribution(fit):
    mu, phi = fit.predict(), fit.predict(kind="precision")
    return stats.beta(mu * phi, (1 - mu) * phi)


def test_every_kind_of_prediction_describes_one_distribution(full, reading_skills):
    X = reading_skills[["x2", "x3", "x4"]].assign(Intercept=1)
    eta, nu = X @ full.params["mean"], X @ full.params["dispersion"]
    expected = {"linear": eta, "dispersion_linear": nu, "mean": expit(eta), "dispersion": expit(nu)}
    expected |= {"precision": expit(nu) ** -2 - 1, "variance": distribution(full).var()}
    for kind, values in (expected | {"quantile": distribution(full).median()}).items():
        assert_allclose(full.predict(kind=kind), values, rtol=1e-10, err_msg=kind)


@pytest.mark.parametrize("kind", PREDICTIONS)
@pytest.mark.parametrize("rows", [[7], [30, 2, 11]])
def test_new_rows_get_the_training_encoding_in_both_submodels(spline, mixed, kind, rows):
    new = mixed.iloc[rows][["group", "z", "x"]]
    pd.testing.assert_series_equal(
        spline.predict(new, kind), spline.predict(kind=kind).iloc[rows], rtol=1e-10
    )


def test_an_unseen_level_is_refused(spline, mixed):
    with pytest.raises(jb.InputError, match=r"'group' has the unknown level 'd'.*'a', 'b'"):
        spline.predict(mixed[:1].assign(group="d"))


def test_an_absent_column_is_refused(spline, mixed):
    with pytest.raises(jb.InputError, match="lack 'z'"):
        spline.predict(mixed.drop(columns="z"))


@pytest.mark.filterwarnings("error")
def test_a_row_that_lacks_a_value_is_nan_only_where_it_is_needed(spline, mixed):
    new = mixed[:3].assign(group=["a", None, "c"], x=[np.nan, 2, 3])
    assert spline.predict(new).isna().tolist() == [True, False, False]
    assert spline.predict(new, "precision").isna().tolist() == [False, True, False]
    for result in (spline.predict_interval(new), spline.simulate(new)):
        assert result.isna().all(axis=1).tolist() == [True, True, False]


def test_any_number_of_new_rows_is_predicted(spline, mixed):
    assert spline.predict(mixed[:0]).empty
    assert_allclose(spline.predict(pd.concat([mixed] * 100)), np.tile(spline.fittedvalues, 100), rtol=1e-12)


def test_a_response_interval_holds_the_middle_of_the_distribution(full):
    assert_allclose(full.predict_interval(alpha=0.2).T, distribution(full).interval(0.8), rtol=1e-9)


def test_a_mean_interval_at_the_origin_is_that_of_the_intercept(full):
    interval = full.predict_interval({"x2": [0], "x3": [0], "x4": [0]}, kind="mean", cov="observed")
    assert_allclose(logit(interval.iloc[0]), full.conf_int(kind="observed").iloc[0], rtol=1e-10)


def test_simulated_responses_follow_the_fitted_distribution(full):
    ranks = distribution(full).cdf(full.simulate(draws=200, seed=1).T)
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 0.01


def test_a_seed_fixes_the_simulated_responses(full):
    assert full.simulate(seed=1).equals(full.simulate(seed=1))
    assert not full.simulate(seed=1).equals(full.simulate(seed=2))


def test_a_stack_of_coefficient_vectors_is_predicted_at_once(full, reading_skills):
    rows = full._design.encode(reading_skills)
    both = predict_from(full._point.links, rows, np.array([full.params, np.zeros(8)]))
    assert_allclose(both, [full.fittedvalues, np.full(44, 0.5)], rtol=1e-12)


def assert_effect(fit, label, average_effect):
    """Compare with a closed form in the mean's coefficients, and with its numerical delta method."""
    beta, row = fit.params["mean"].to_numpy(), fit.marginal_effects().loc[label]
    gradient = [
        (average_effect(beta + h) - average_effect(beta - h)) / 2e-6 for h in 1e-6 * np.eye(len(beta))
    ]
    error = np.sqrt(gradient @ fit.cov_params().loc["mean", "mean"].to_numpy() @ gradient)
    assert_allclose(row[["effect", "std_err"]], [average_effect(beta), error], rtol=1e-6)


def test_a_slope_runs_through_transforms_interactions_and_offsets(mixed):
    fit = padded_fit("y ~ log(x) + z + x:z + offset(x / 10)", mixed)
    x, z = mixed["x"], mixed["z"]

    def slope(b):
        eta = b[0] + b[1] * np.log(x) + b[2] * z + b[3] * x * z + x / 10
        return np.mean(stats.logistic.pdf(eta) * (b[1] / x + b[3] * z + 0.1))

    assert_effect(fit, ("x", "slope"), slope)


def test_a_factor_has_a_difference_from_its_first_level(mixed):
    fit = padded_fit("y ~ x + group | z", mixed)
    assert fit.marginal_effects().index.tolist() == [("x", "slope"), ("group", "b vs a"), ("group", "c vs a")]
    x = mixed["x"]
    assert_effect(
        fit, ("group", "c vs a"), lambda b: np.mean(expit(b[0] + b[1] * x + b[3]) - expit(b[0] + b[1] * x))
    )


@pytest.mark.parametrize(
    ("term", "recode"),
    [
        ("group", lambda second: second),
        ("group", lambda second: pd.Categorical(np.where(second, "a", "z"), ["z", "unused", "a"])),
        ("C(group)", lambda second: 5 + second.astype(int)),
    ],
    ids=["boolean", "categorical", "marked number"],
)
def test_a_factor_has_the_same_effect_however_it_is_stored(mixed, term, recode):
    second = mixed["group"] == "b"
    as_text = padded_fit("y ~ x * group", mixed.assign(group=np.where(second, "b", "a")))
    recoded = padded_fit(f"y ~ x * {term}", mixed.assign(group=recode(second)))
    assert_allclose(recoded.marginal_effects(), as_text.marginal_effects(), rtol=1e-9)


def test_a_spline_has_the_slope_of_the_polynomial_that_it_equals(spline, mixed):
    cubic = jb.fit("y ~ x + I(x**2) + I(x**3) + offset(log(z)) | group + z", mixed)
    assert_allclose(spline.marginal_effects().iloc[0, :2], cubic.marginal_effects().iloc[0, :2], rtol=1e-6)


def test_marginal_effects_count_whole_weights_as_repeated_rows(repeated):
    assert_allclose(*(fit.marginal_effects()[["effect", "std_err"]] for fit in repeated), rtol=1e-6)


def test_a_variable_with_rows_at_a_jump_has_no_slope(mixed):
    fit = padded_fit("y ~ I(x > 3) + z", mixed.assign(x=mixed["x"].round()))
    with pytest.warns(jb.JaxbetaWarning, match="no slope in 'x'"):
        assert fit.marginal_effects()["effect"].isna().tolist() == [True, False]


def test_a_model_without_mean_terms_has_no_marginal_effects(mixed):
    assert padded_fit("y ~ 1 | z", mixed).marginal_effects().empty
