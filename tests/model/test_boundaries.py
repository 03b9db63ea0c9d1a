"""The inflated and the ordered model, against R's values and against their definitions in SciPy."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

import jaxbeta as jb
from tests import datasets
from tests.scoring import design_and_links, scored

REFERENCES = json.loads((datasets.REFERENCE / "boundaries.json").read_text("utf-8"))
FITS = [entry for entry in REFERENCES if entry["kind"] in ("inflated", "ordered")]
FORMULAS = {"inflated": "y ~ x1 + x2 | x1 | x2 + x3", "ordered": "y ~ x1 + x2 | x1"}
N = 120


def definition(family, theta, data):
    """p₀, p₁, μ and φ of the model in FORMULAS."""
    x1, x2, x3 = (data[name].to_numpy() for name in ("x1", "x2", "x3"))
    eta, sigma = theta[0] + theta[1] * x1 + theta[2] * x2, expit(theta[3] + theta[4] * x1)
    if family == "ordered":
        zero, one = expit(theta[5] - eta), expit(eta - theta[6])
    else:
        zero, one, _ = softmax([*(d[0] + d[1] * x2 + d[2] * x3 for d in (theta[5:8], theta[8:])), 0 * x1], 0)
    return zero, one, expit(eta), 1 / sigma**2 - 1


def log_densities(family, theta, data):
    (zero, one, mu, phi), y = definition(family, theta, data), data["y"].to_numpy()
    inside = np.log1p(-zero - one) + stats.beta.logpdf(y, mu * phi, (1 - mu) * phi)
    return np.select([y == 0, y == 1], [np.log(zero), np.log(one)], inside)


def expected_y(family, theta, data):
    zero, one, mu, _ = definition(family, theta, data)
    return one + (1 - zero - one) * mu


def jacobian(function, theta, step=1e-5):
    return np.array(
        [(function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(len(theta))]
    )


@pytest.fixture(scope="module", params=FORMULAS)
def case(request):
    family, data = request.param, datasets.with_ends(request.param, N)
    fit = jb.fit(FORMULAS[family], data, boundary=family)
    return family, data, fit, fit.params.to_numpy()


@pytest.fixture(scope="module")
def separated():
    """Level b has no zeros."""
    data = datasets.with_ends("inflated", N)
    data["g"] = np.where((data["y"] > 0) & (data.index % 2 == 0), "b", "a")
    with pytest.warns(jb.JaxbetaWarning, match="separated: through g"):
        return data, jb.fit("y ~ x1 + x2 | x1 | g", data, boundary="inflated")


@pytest.mark.parametrize("entry", FITS, ids=lambda entry: f"{entry['kind']} {entry['formula']}")
@pytest.mark.parametrize("solved", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_fit_matches_r(entry, solved):
    data = datasets.betareg_data(entry["data"]).query(entry.get("rows", "invest >= 0")).reset_index(drop=True)
    parts = [
        entry["mean"],
        entry["dispersion"],
        *entry.get("boundary", {}).values(),
        entry.get("cutpoints", {}),
    ]
    coefficients = [value for part in parts for value in part.values()]
    if solved or (entry["dispersion_link"] == "logit" and "rows" not in entry):
        with warnings.catch_warnings(action="ignore" if "separated" in entry else "error"):
            fit = jb.fit(
                entry["formula"], data, entry["link"], entry["dispersion_link"], boundary=entry["kind"]
            )
    else:
        fit = jb.Fit(scored(*design_and_links(entry, data, boundary=entry["kind"]), coefficients))
    assert (fit.nobs, fit.separated) == (entry["n"], "separated" in entry)
    assert fit.llf == pytest.approx(entry["loglik"], abs=1e-6)
    assert_allclose(fit.params[: len(coefficients)], coefficients, atol=1e-5)
    cov = "expected" if "se_expected" in entry else "observed"
    errors = [*entry[f"se_{cov}"], *[np.nan] * (len(fit.params) - len(coefficients))]
    assert_allclose(fit.tidy(cov=cov)["std_error"], errors, rtol=1e-4)
    rows = entry.get("some_rows") or entry.get("first_rows", {})
    for name, kind in {"p0": "zero", "p1": "one", "mu": "interior_mean", "expected_y": "mean"}.items():
        if rows:
            assert_allclose(fit.predict(data.iloc[rows.get("row", [0, 1, 2])], kind), rows[name], atol=1e-7)
    if "u_low" in rows:
        u = stats.norm.cdf(fit.residuals().iloc[rows["row"]])
        assert ((u > np.array(rows["u_low"]) - 1e-7) & (u < np.array(rows["u_high"]) + 1e-7)).all()


def test_the_fit_is_the_maximum_of_the_definition(case):
    family, data, fit, theta = case
    assert fit.llf == pytest.approx(log_densities(family, theta, data).sum(), abs=1e-9)
    assert_allclose(jacobian(lambda at: log_densities(family, at, data).sum(), theta), 0, atol=1e-5)
    assert fit.aic == pytest.approx(2 * len(theta) - 2 * fit.llf)
    assert fit.bic == pytest.approx(np.log(N) * len(theta) - 2 * fit.llf)
    assert fit.llnull == pytest.approx(jb.fit("y ~ 1", data, boundary=family).llf)
    assert len(fit.criteria) == 12 and fit.criteria.notna().all() and list(fit.pseudo_r2.index) == ["LR"]
    labels = {"inflated": ["zero", "one"], "ordered": ["cutpoint"]}[family]
    assert list(fit.params.index.unique(0)) == ["mean", "dispersion", *labels]
    assert fit.boundary_terms == (("x2", "x3") if family == "inflated" else ())


def test_observed_and_sandwich_covariances_match_finite_differences(case):
    family, data, fit, theta = case

    def scores(at):
        return jacobian(lambda point: log_densities(family, point, data), at, 1e-4)

    bread = np.linalg.inv(-jacobian(lambda at: scores(at).sum(1), theta, 1e-4))
    assert_allclose(fit.cov_params("observed"), bread, rtol=1e-4, atol=1e-6)
    assert_allclose(fit.cov_params("sandwich"), bread @ scores(theta) @ scores(theta).T @ bread, atol=1e-5)
    totals = scores(theta).reshape(-1, 40, 3).sum(2)
    clustered = fit.cov_params("cluster", groups=np.arange(N) // 3)
    assert_allclose(clustered, bread @ totals @ totals.T @ bread * 40 / 39, atol=1e-5)


def test_the_ordered_models_expected_information_is_the_variance_of_its_score():
    data = datasets.with_ends("ordered", N)
    fit = jb.fit(FORMULAS["ordered"], data, boundary="ordered")
    theta, (nodes, widths) = fit.params.to_numpy(), np.polynomial.legendre.leggauss(200)
    zero, one, mu, phi = definition("ordered", theta, data)
    y = np.vstack([0 * mu, 1 + 0 * mu, stats.beta.ppf((nodes[:, None] + 1) / 2, mu * phi, (1 - mu) * phi)])
    mass = np.vstack([zero, one, widths[:, None] / 2 * (1 - zero - one)]).ravel()
    every = data.iloc[np.tile(np.arange(N), len(y))].assign(y=y.ravel())
    scores = jacobian(lambda at: log_densities("ordered", at, every), theta)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(scores * mass @ scores.T))), rtol=1e-3)


def test_predictions_follow_the_definition(case):
    family, data, fit, theta = case
    zero, one, mu, phi = definition(family, theta, data)
    inside, beta, mean = 1 - zero - one, stats.beta(mu * phi, (1 - mu) * phi), expected_y(family, theta, data)
    variance = one + inside * beta.moment(2) - mean**2
    truth = {"zero": zero, "one": one, "interior_mean": mu, "mean": mean, "variance": variance}
    for kind, values in truth.items():
        assert_allclose(fit.predict(data, kind), values, rtol=1e-9)
    for q in (0.1, 0.5, 0.9):
        middle = beta.ppf(np.clip((q - zero) / inside, 0, 1))
        assert_allclose(fit.predict(kind="quantile", q=q), middle, atol=1e-12)
    assert_allclose(fit.residuals("pearson"), (data["y"] - mean) / np.sqrt(variance))
    assert fit.predict(data.assign(x2=np.nan)).isna().all()
    slopes = jacobian(lambda at: np.log(1 / expected_y(family, at, data) - 1), theta)
    margin = stats.norm.ppf(0.975) * np.sqrt(np.einsum("in,ij,jn->n", slopes, fit.cov_params(), slopes))
    assert_allclose(
        fit.predict_interval(kind="mean")["upper"], expit(margin - np.log(1 / mean - 1)), rtol=1e-6
    )


def test_draws_and_quantile_residuals_follow_the_fitted_distribution(case):
    family, data, fit, theta = case
    (zero, one, mu, phi), y = definition(family, theta, data), data["y"].to_numpy()
    draws = fit.simulate(draws=500, seed=1).to_numpy()
    shares = [(draws == 0).mean(), (draws == 1).mean(), draws.mean()]
    assert_allclose(shares, [zero.mean(), one.mean(), fit.fittedvalues.mean()], atol=0.006)
    u = stats.norm.cdf([fit.residuals(seed=seed) for seed in range(30)])
    inside, exact = (y > 0) & (y < 1), zero + (1 - zero - one) * stats.beta.cdf(y, mu * phi, (1 - mu) * phi)
    assert_allclose(u[7, inside], exact[inside])
    for shares in ((u / zero)[:, y == 0], ((1 - u) / one)[:, y == 1]):
        assert stats.kstest(shares.ravel(), "uniform").pvalue > 0.001
    assert fit.residuals(seed=3).equals(fit.residuals(seed=3))


@pytest.mark.parametrize("quantity", ["mean", "zero", "interior_mean"])
def test_marginal_effects_match_finite_differences(case, quantity):
    family, data, fit, theta = case

    def level(at, rows):
        zero, _, mu, _ = definition(family, at, rows)
        return {"mean": expected_y(family, at, rows), "zero": zero, "interior_mean": mu}[quantity].mean()

    effects = fit.marginal_effects(submodel=quantity).droplevel("change")
    moving = {"mean": ["x1", "x2", "x3"], "zero": ["x2", "x3"]} if family == "inflated" else {}
    assert list(effects.index) == moving.get(quantity, ["x1", "x2"])
    for name, row in effects.iterrows():

        def slope(at, name=name):
            high, low = (level(at, data.assign(**{name: data[name] + step})) for step in (1e-4, -1e-4))
            return (high - low) / 2e-4

        gradient = jacobian(slope, theta, 1e-4)
        error = np.sqrt(gradient @ fit.cov_params().to_numpy() @ gradient)
        assert_allclose([row["effect"], row["std_err"]], [slope(theta), error], rtol=1e-5)


def test_loo_is_the_density_under_the_fit_without_the_row(case):
    family, data, fit, _ = case
    loo = fit.loo()
    for row in (data["y"].idxmin(), data["y"].idxmax(), data["y"].sub(0.5).abs().idxmin()):
        without = jb.fit(FORMULAS[family], data.drop(row), boundary=family).params.to_numpy()
        assert loo[row] == pytest.approx(log_densities(family, without, data)[row], abs=1e-6)
    left_out = fit._estimate.leave_one_out
    assert (np.abs(left_out.estimates(np.arange(0)) - loo) < 3 * left_out.doubt**2).all()
    assert not fit.fragile


def test_the_only_zero_is_ruled_out_without_itself(case):
    family, data, *_ = case
    first = data["y"].idxmin()
    fit = jb.fit("y ~ x1", data[(data["y"] > 0) | (data.index == first)], boundary=family)
    assert fit.loo()[first] == -np.inf and np.isfinite(fit.loo().drop(first)).all() and fit.fragile


@pytest.mark.thorough
def test_tests_of_restrictions(case):
    family, data, fit, _ = case
    small = jb.fit(
        {"inflated": "y ~ x1 + x2 | x1 | x2", "ordered": "y ~ x1 | x1"}[family], data, boundary=family
    )
    text, df = ("zero.x3 = 0, one.x3 = 0", 2) if family == "inflated" else ("x2 = 0", 1)
    assert (fit.lr_test(small).statistic, fit.lr_test(small).df) == (
        pytest.approx(2 * (fit.llf - small.llf)),
        df,
    )
    dropped = fit.params.index.difference(small.params.index)
    wald = fit.params[dropped] @ np.linalg.solve(fit.cov_params().loc[dropped, dropped], fit.params[dropped])
    assert_allclose([fit.wald_test(small).statistic, fit.wald_test(text).statistic], wald)
    squared = data.assign(square=fit.predict(kind="linear") ** 2)
    wider = jb.fit(FORMULAS[family].replace("~", "~ square +"), squared, boundary=family)
    assert fit.reset_test().statistic == pytest.approx(2 * (wider.llf - fit.llf), abs=1e-6)
    constant = jb.fit(FORMULAS[family].replace("| x1", "| 1"), data, boundary=family)
    assert fit.dispersion_test().statistic == pytest.approx(fit.lr_test(constant).statistic, rel=0.3)
    other = "ordered" if family == "inflated" else "inflated"
    with pytest.raises(jb.InputError, match="not nested: one is"):
        fit.lr_test(jb.fit("y ~ x1", data, boundary=other))


def test_an_inflated_models_beta_part_is_the_fit_of_the_interior_rows():
    data = datasets.with_ends("inflated", N)
    fit = jb.fit(FORMULAS["inflated"], data, boundary="inflated")
    inner = jb.fit("y ~ x1 + x2 | x1", data.query("0 < y < 1"))
    assert_allclose(fit.tidy().iloc[:5, 2:], inner.tidy().iloc[:, 2:], rtol=1e-6)
    assert fit.dispersion_test().statistic == pytest.approx(inner.dispersion_test().statistic)
    for name in ("leverage", "cooks_distance"):
        assert_allclose(getattr(fit, name), getattr(inner, name).reindex(data.index, fill_value=0), atol=1e-8)


def test_weights_count_rows_and_offsets_shift_coefficients(case):
    family, data, fit, _ = case
    weights = np.where(data.index % 17 == 0, 2, 1)
    weighted = jb.fit(FORMULAS[family], data, weights=weights, boundary=family)
    repeated = jb.fit(FORMULAS[family], data.loc[data.index.repeat(weights)], boundary=family)
    assert_allclose(weighted.tidy().iloc[:, 2:4], repeated.tidy().iloc[:, 2:4], rtol=1e-6)
    formula = FORMULAS[family].replace("x2", "x2 + offset(x2)")
    shifted = jb.fit(formula, data, boundary=family)
    assert_allclose(fit.params - shifted.params, fit.params.index.get_level_values(1) == "x2", atol=1e-6)
    assert_allclose(shifted.marginal_effects(), fit.marginal_effects(), rtol=1e-5)


def test_a_separated_fit_has_the_supremum_and_no_errors_for_the_boundary(separated):
    data, fit = separated
    counts = pd.crosstab(data["g"], data["y"].where(data["y"].isin([0, 1]), 0.5)).to_numpy()
    inner = jb.fit("y ~ x1 + x2 | x1", data.query("0 < y < 1"))
    supremum = -(counts.sum(1) @ stats.entropy(counts, axis=1))
    assert fit.llf == pytest.approx(inner.llf + supremum, abs=1e-7) and fit.separated
    assert_allclose(fit.bse, [*inner.bse, *[np.nan] * 4], rtol=1e-6)
    assert "supremum" in str(fit.summary()) and "separated" in jb.compare([fit]).to_markdown()
    assert np.isfinite(fit.loo()).all() and fit.predict_interval(kind="mean").isna().all(axis=None)
    with pytest.raises(jb.InputError, match=r"separated.*lr_test"):
        fit.wald_test("zero.g = 0")


def test_complete_separation_by_a_number_leaves_the_betas_likelihood(case):
    data = case[1].assign(x2=lambda rows: rows["y"] + rows["x3"] * 1e-4)
    with pytest.warns(jb.JaxbetaWarning, match="separated"):
        fit = jb.fit("y ~ x1 | x1 | x2", data, boundary="inflated")
    assert fit.llf == pytest.approx(jb.fit("y ~ x1 | x1", data.query("0 < y < 1")).llf, abs=1e-6)


def test_a_level_of_zeros_alone_separates_an_ordered_fit():
    data = datasets.with_ends("ordered", N)
    data["g"] = (data["y"] == 0) & (data.index < 60)
    with pytest.warns(jb.JaxbetaWarning, match="separated: through g"):
        fit = jb.fit("y ~ x1 + g | x1", data, boundary="ordered")
    rest = jb.fit("y ~ x1 | x1", data[~data["g"]], boundary="ordered")
    assert fit.llf == pytest.approx(rest.llf, abs=1e-7)
    assert_allclose(fit.bse, np.insert(rest.bse, 2, np.nan), rtol=1e-5)
    with pytest.raises(jb.InputError, match="mean submodel is rank-deficient on the rows between 0 and 1"):
        jb.fit("y ~ x1 + g", data, boundary="inflated")


def test_a_saved_fit_is_the_same_fit(case, tmp_path):
    _, data, fit, _ = case
    fit.save(tmp_path / "fit.npz")
    loaded = jb.load(tmp_path / "fit.npz")
    assert str(loaded.summary()) == str(fit.summary()) and loaded.predict(data).equals(fit.predict(data))
    assert loaded.marginal_effects().equals(fit.marginal_effects())


def test_the_plots_of_a_fit_show_its_predictions(case):
    _, data, fit, _ = case
    x, y = jb.plots.effects(fit, "x2", submodel="one", at={"x1": 0.5}).lines[0].get_data()
    rows = pd.DataFrame({"x1": 0.5, "x2": x, "x3": data["x3"].sort_values().iloc[N // 2 - 1]})
    assert_allclose(y, fit.predict(rows, "one"))
    assert_allclose(jb.plots.diagnostics(fit)[0, 0].collections[0].get_offsets()[:, 1], fit.residuals())
    assert "20 refitted draws" in "".join(
        text.get_text() for text in jb.plots.half_normal(fit, draws=20).texts
    )


def test_without_zeros_or_ones_either_model_is_the_plain_one(case):
    data = case[1].query("0 < y < 1")
    fit = jb.fit(FORMULAS[case[0]], data, boundary=case[0])
    assert fit.params.equals(jb.fit("y ~ x1 + x2 | x1", data).params) and "plain beta" in fit.notes[0]
    assert fit.family == "beta" and (fit.predict(kind="zero") == 0).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {}, r'boundary="inflated".*own, or boundary="ordered" if.*"squeeze"'),
        ("y ~ x1 | 1 | x2", {"boundary": "ordered"}, 'third part.*needs boundary="inflated"'),
        ("y ~ x1", {"boundary": "inflated", "bias": "reduce"}, "plain beta model only"),
        ("I(1.0 * (y > 0.5)) ~ x1", {"boundary": "ordered"}, "0 or 1 in every row.*logistic"),
        ("I(round(2 * y) / 2) ~ x1", {"boundary": "inflated"}, "has 1 value.*ordinal"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit(formula, datasets.with_ends("ordered", N), **options)


def test_residuals_that_need_the_link_of_y_are_refused(case):
    with pytest.raises(jb.InputError, match="deviance residual needs the link of y"):
        case[2].residuals("deviance")
