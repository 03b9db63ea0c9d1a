import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.othermod.betareg import BetaModel

import jaxbeta as jb
from tests.datasets import betareg_data
from tests.model.shared import FULL, ROWS

KINDS = ("expected", "observed", "sandwich")


def errors(fit, kind):
    return np.sqrt(np.diag(fit.cov_params(kind)))


def test_observed_and_sandwich_covariances_agree_with_statsmodels():
    data = betareg_data("FoodExpenditure").assign(one=1.0)
    fit = jb.fit("I(food/income) ~ income + persons | persons", data, dispersion_link="log_precision")
    peer = BetaModel(
        data["food"] / data["income"], data[["one", "income", "persons"]], data[["one", "persons"]]
    )
    bread = np.linalg.inv(-peer.hessian(fit.params.to_numpy(), observed=True))
    scores = peer.score_obs(fit.params.to_numpy())
    assert_allclose(fit.cov_params("observed"), bread, rtol=1e-7)
    assert_allclose(fit.cov_params("sandwich"), bread @ scores.T @ scores @ bread, rtol=1e-7)


def test_pvalues_and_intervals_are_those_of_the_normal_distribution(full):
    assert_allclose(full.pvalues, 2 * stats.norm.sf(np.abs(full.params / full.bse)), rtol=1e-10)
    expected = stats.norm.interval(0.9, full.params, errors(full, "sandwich"))
    assert_allclose(full.conf_int(0.1, kind="sandwich")[["lower", "upper"]].T, expected, rtol=1e-10)


def test_pseudo_r2_and_criteria_follow_their_definitions(full, reading_skills):
    null = jb.fit("y ~ 1", reading_skills)
    correlation = np.corrcoef(stats.logistic.ppf(reading_skills["y"]), full.predict(kind="linear"))[0, 1]
    assert full.llnull == pytest.approx(null.llf)
    assert_allclose(
        full.pseudo_r2[["FC", "LR"]], [correlation**2, 1 - np.exp(2 * (null.llf - full.llf) / 44)]
    )
    assert_allclose([full.aic, full.bic], -2 * full.llf + 8 * np.array([2, np.log(44)]))


@pytest.mark.parametrize("kind", KINDS)
def test_standard_errors_scale_with_columns_of_size_1e9_and_1e_minus_9(full, reading_skills, kind):
    scaled = jb.fit(FULL, reading_skills.eval("x2 = x2 * 1e9").eval("x4 = x4 * 1e-9"))
    assert_allclose(errors(scaled, kind) * np.tile([1, 1e9, 1, 1e-9], 2), errors(full, kind), rtol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_year_and_its_square_lose_no_digits(mixed, kind):
    raw, centred = (jb.fit("y ~ t + I(t**2) | z", mixed.assign(t=mixed["x"] + shift)) for shift in (2000, -3))
    assert_allclose(errors(raw, kind)[2:], errors(centred, kind)[2:], rtol=1e-7)
    assert_allclose(*(fit.predict_interval(kind="mean", cov=kind) for fit in (raw, centred)), rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_whole_weights_equal_repeated_rows(repeated, kind):
    assert_allclose(*(fit.cov_params(kind) for fit in repeated), rtol=1e-7)


def test_at_a_precision_of_1e8_standard_errors_are_those_of_weighted_least_squares(mixed):
    mu = expit(mixed["x"] / 2 - 1)
    fit = jb.fit("y ~ x", mixed.assign(y=np.random.default_rng(0).beta(1e8 * mu, 1e8 * (1 - mu))))
    X = np.column_stack([np.ones(ROWS), mixed["x"]])
    weights = (fit.fittedvalues * (1 - fit.fittedvalues)) ** 2 / fit.predict(kind="variance")
    assert_allclose(fit.bse["mean"], np.sqrt(np.diag(np.linalg.inv(X.T * weights.to_numpy() @ X))), rtol=1e-6)
    # As for the log of a normal standard deviation. Under the logit link, ν is log σ up to 1 − σ.
    sigma = fit.predict(kind="dispersion").iloc[0]
    assert fit.bse["dispersion"].item() * (1 - sigma) == pytest.approx((2 * ROWS) ** -0.5, rel=1e-6)


def extreme_response(case, mu):
    rng = np.random.default_rng(2)
    phi = {"precision 1e8": 1e8, "precision 0.05": 0.05, "near the boundary": 20}[case]
    y = rng.beta(phi * mu, phi * (1 - mu)).clip(1e-300, 1 - 1e-16)
    if case == "near the boundary":
        y[:4] = 1e-12, 1e-13, 1 - 1e-12, 1 - 1e-13
    return y


@pytest.mark.parametrize("case", ["precision 1e8", "precision 0.05", "near the boundary"])
def test_extreme_responses_give_the_maximum_and_no_nan(mixed, case):
    y = extreme_response(case, expit(mixed["x"] / 2 - 1.5))
    fit = jb.fit("y ~ x | z", mixed.assign(y=y))
    mu, phi = fit.fittedvalues, fit.predict(kind="precision")
    assert fit.llf == pytest.approx(stats.beta.logpdf(y, mu * phi, (1 - mu) * phi).sum(), rel=1e-7)
    assert abs(fit.params["mean", "x"] - 0.5) < 4 * fit.bse["mean", "x"]
    results = [errors(fit, kind) for kind in KINDS] + [fit.pseudo_r2, fit.criteria, fit.cooks_distance]
    results += [fit.residuals(kind) for kind in ("quantile", "pearson", "deviance", "sweighted2")]
    results += [fit.predict_interval(), fit.simulate(), fit.marginal_effects()]
    assert all(np.isfinite(np.asarray(result)).all() for result in results)


def test_a_fit_without_a_maximum_has_nan_for_its_inference(unbounded):
    numbers = [unbounded.bse, unbounded.pvalues, unbounded.conf_int(), unbounded.pseudo_r2, [unbounded.aic]]
    assert all(pd.isna(np.asarray(each)).all() for each in numbers)


@pytest.mark.parametrize(
    "use",
    [
        *(jb.Fit.predict, jb.Fit.predict_interval, jb.Fit.simulate, jb.Fit.marginal_effects),
        *(jb.Fit.residuals, jb.Fit.reset_test, lambda fit: fit.leverage, lambda fit: fit.lr_test(fit)),
    ],
)
def test_a_fit_without_a_maximum_refuses_to_be_used(unbounded, use):
    with pytest.raises(jb.InputError, match=r"unbounded.*Merge rare factor levels"):
        use(unbounded)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.cov_params("sandwhich"), "Did you mean 'sandwich'"),
        (lambda fit: fit.summary(cov="robust"), "Unknown covariance"),
        (lambda fit: fit.cov_params("cluster"), "each row's cluster"),
        (lambda fit: fit.summary(groups="x3"), 'both cov="cluster"'),
        (lambda fit: fit.cov_params("cluster", groups=np.ones(44)), "one cluster"),
        (lambda fit: fit.cov_params("cluster", groups=[None, *range(43)]), "missing in row 0"),
        (lambda fit: fit.cov_params("cluster", groups=pd.Series(range(44), range(1, 45))), "do not match"),
        (lambda fit: fit.cov_params("observed", bread="expected"), "bread is for"),
        (lambda fit: fit.conf_int(kind="observed", cov="sandwich"), "Pass only cov"),
        (lambda fit: fit.conf_int(95), "alpha must lie strictly between 0 and 1"),
        (lambda fit: fit.predict(kind="varience"), "Did you mean 'variance'"),
        (lambda fit: fit.predict(kind="quantile", q=[0.5, 90]), "q must lie strictly between 0 and 1"),
        (lambda fit: fit.predict(q=0.9), 'kind="quantile"'),
        (lambda fit: fit.predict_interval(kind="new"), "'response', 'mean'"),
        (lambda fit: fit.simulate(draws=0), "draws must be a whole number"),
        (lambda fit: fit.simulate(seed=-1), "seed must be a whole number"),
        (lambda fit: fit.residuals("Pearson"), "Did you mean 'pearson'"),
        (lambda fit: fit.reset_test(powers=(1, 2)), "whole numbers of 2 or more"),
        (lambda fit: fit.reset_test(submodel="dispersion"), "'mean', 'both'"),
        (lambda fit: fit.lr_test("y ~ x2"), "pass a result of jaxbeta.fit"),
    ],
)
def test_a_bad_option_is_refused_with_its_cure(full, call, message):
    with pytest.raises(jb.InputError, match=message):
        call(full)


@pytest.mark.parametrize("weights", [None, np.arange(1, 45)], ids=["no weights", "relative weights"])
def test_clusters_of_one_row_give_the_sandwich_but_for_its_factor(reading_skills, weights):
    fit = jb.fit(FULL, reading_skills, weights=weights, weights_kind="relative")
    clustered = fit.cov_params("cluster", groups=np.arange(44))
    assert_allclose(clustered, fit.cov_params("sandwich") * 44 / 43, rtol=1e-10)


@pytest.mark.filterwarnings("error")
def test_relative_weights_are_counts_of_mean_one(reading_skills):
    areas = np.resize([500, 1500], 44)
    for function, read in (
        (jb.fit, lambda fit: [fit.nobs, *fit.bse]),
        (jb.dispersion_test, lambda test: test.statistic),
    ):
        relative = function(FULL, reading_skills, weights=areas, weights_kind="relative")
        assert_allclose(read(relative), read(function(FULL, reading_skills, weights=areas / 1000)))
    fit = jb.fit(FULL, reading_skills, weights=areas, weights_kind="relative")
    assert fit.weights_kind == "relative" and "relative, on 44 rows" in str(fit.summary())


def test_a_row_and_its_copies_share_a_cluster(repeated):
    covariances = (fit.cov_params("cluster", groups=fit.fittedvalues.index % 11) for fit in repeated)
    assert_allclose(*covariances, rtol=1e-7)


def test_clusters_follow_the_labels_of_the_rows_that_were_kept(mixed):
    data = mixed.assign(x=mixed["x"].mask(mixed.index == "row 3"), school=np.arange(ROWS) // 4)
    fit, complete = jb.fit("y ~ x", data), data.dropna()
    expected = jb.fit("y ~ x", complete).cov_params("cluster", groups=complete["school"].tolist())
    assert_allclose(fit.cov_params("cluster", groups=data["school"][::-1]), expected)
    with pytest.raises(jb.InputError, match="46 values, but the data have 48 rows"):
        fit.cov_params("cluster", groups=data["school"].to_numpy()[2:])


def test_every_method_takes_the_same_covariance(full):
    options = {"cov": "cluster", "groups": np.arange(44) // 3, "bread": "expected"}
    error, value = full.cov_params(**options).iloc[0, 0] ** 0.5, full.params.iloc[0]
    interval = stats.norm.interval(0.95, value, error)
    origin = {"x2": [0], "x3": [0], "x4": [0]}
    assert_allclose(full.conf_int(**options).iloc[0], interval)
    assert_allclose(full.predict_interval(origin, kind="mean", **options).iloc[0], expit(interval))
    assert full.wald_test("Intercept = 0", **options).statistic == pytest.approx((value / error) ** 2)
    at_origin = full.marginal_effects(at=origin, **options)
    assert not np.allclose(at_origin["std_err"], full.marginal_effects(at=origin)["std_err"], rtol=0.01)
    text = str(full.summary(**options))
    assert "15 clusters, with the expected information as bread" in text and f"{error:.5f}" in text


def test_a_tidy_table_has_a_row_for_each_coefficient(full):
    expected = [full.params, full.bse, full.tvalues, full.pvalues, full.conf_int(0.1)]
    table = full.tidy(alpha=0.1)
    assert " ".join(table) == "submodel term estimate std_error statistic p_value low high"
    assert list(zip(table["submodel"], table["term"], strict=True)) == full.params.index.tolist()
    assert_allclose(table.iloc[:, 2:], pd.concat(expected, axis=1))
