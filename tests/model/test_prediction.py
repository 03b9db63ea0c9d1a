import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import jaxbeta as jb
from jaxbeta._model.prediction import PREDICTIONS, predict_from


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
