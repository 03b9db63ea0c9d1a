from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import jaxbeta as jb
from tests.model.shared import ROWS

pytestmark = pytest.mark.filterwarnings("error::jaxbeta.JaxbetaWarning")


def assert_effect(fit, label, average_effect):
    """Compare with a closed form in the mean's coefficients, and with its numerical delta method."""
    beta, row = fit.params["mean"].to_numpy(), fit.marginal_effects().loc[label]
    gradient = [
        (average_effect(beta + h) - average_effect(beta - h)) / 2e-6 for h in 1e-6 * np.eye(len(beta))
    ]
    error = np.sqrt(gradient @ fit.cov_params().loc["mean", "mean"].to_numpy() @ gradient)
    assert_allclose(row[["effect", "std_err"]], [average_effect(beta), error], rtol=1e-6)


def test_a_slope_runs_through_transforms_interactions_and_offsets(mixed):
    fit = jb.fit("y ~ log(x) + z + x:z + offset(x / 10)", mixed)
    x, z = mixed["x"], mixed["z"]

    def slope(b):
        eta = b[0] + b[1] * np.log(x) + b[2] * z + b[3] * x * z + x / 10
        return np.mean(stats.logistic.pdf(eta) * (b[1] / x + b[3] * z + 0.1))

    assert_effect(fit, ("x", "slope"), slope)


def test_a_factor_has_a_difference_from_its_first_level(mixed):
    fit = jb.fit("y ~ x + group | z", mixed)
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
    as_text = jb.fit("y ~ x * group", mixed.assign(group=np.where(second, "b", "a")))
    recoded = jb.fit(f"y ~ x * {term}", mixed.assign(group=recode(second)))
    assert_allclose(recoded.marginal_effects(), as_text.marginal_effects(), rtol=1e-9)


def test_a_spline_has_the_slope_of_the_polynomial_that_it_equals(spline, mixed):
    cubic = jb.fit("y ~ x + I(x**2) + I(x**3) + offset(log(z)) | group + z", mixed)
    assert_allclose(spline.marginal_effects().iloc[0, :2], cubic.marginal_effects().iloc[0, :2], rtol=1e-6)


def test_marginal_effects_count_whole_weights_as_repeated_rows(repeated):
    assert_allclose(*(fit.marginal_effects()[["effect", "std_err"]] for fit in repeated), rtol=1e-6)


def test_a_saved_fit_has_the_same_effects(spline, tmp_path):
    spline.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jb.load(tmp_path / "fit").marginal_effects(), spline.marginal_effects())


def test_a_model_without_mean_terms_has_no_marginal_effects(mixed):
    assert jb.fit("y ~ 1 | z", mixed).marginal_effects().empty


def difference(fit, data, kind="mean", **pairs):
    """Each row's change in the prediction, between two values of a variable."""
    ((name, (start, end)),) = pairs.items()
    return fit.predict(data.assign(**{name: end}), kind) - fit.predict(data.assign(**{name: start}), kind)


def slope(fit, data, name, kind="mean"):
    return difference(fit, data, kind, **{name: (data[name] - 1e-6, data[name] + 1e-6)}) / 2e-6


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("I(x > 3)", lambda x: x > 3),
        ("I(x == 2)", lambda x: x == 2),
        ("I(abs(x - 3) > 1)", lambda x: abs(x - 3) <= 1),
        ("C(x // 2)", lambda x: x // 2),
        ("C(x % 1)", lambda x: x % 1),
        ("cut(x, c(0, 2, 4, 6))", lambda x: np.ceil(x / 2)),
        ("I(x >= 2) + I(x >= 4)", lambda x: x // 2),
        ("C(np.digitize(x, [2.2, 3.7]))", lambda x: np.digitize(x, [2.2, 3.7])),
    ],
)
def test_steps_and_bins_have_the_effects_of_the_factor_that_they_equal(mixed, term, levels):
    data = mixed.assign(x=(2 * mixed["x"]).round() / 2)
    found = jb.fit(f"y ~ z + {term}", data).marginal_effects()
    factor = jb.fit("y ~ z + C(x)", data.assign(x=levels(data["x"]))).marginal_effects()
    assert_allclose(found, factor, rtol=1e-6)


def test_a_bin_is_named_by_the_values_that_it_holds(mixed):
    fit = jb.fit("y ~ I(x > 3)", mixed.assign(x=mixed["x"].round()))
    assert fit.marginal_effects().index.tolist() == [("x", "4 to 5 vs 1 to 3")]


def test_a_threshold_on_a_float32_column_has_the_effect_that_was_fitted(mixed):
    data = mixed.assign(x=np.resize(np.float32([0.1, 0.2, 0.3]), ROWS))
    fit = jb.fit("y ~ I(x > 0.2)", data)
    effect = fit.marginal_effects()["effect"].item()
    assert effect == pytest.approx(fit.fittedvalues.iloc[2] - fit.fittedvalues.iloc[0])
    singled_out = jb.fit("y ~ x + I(x == 0.2)", data).marginal_effects().loc["x"]
    assert singled_out.index.tolist() == ["slope", "step to 0.2", "step from 0.2"]


@pytest.mark.parametrize(
    "formula", ["y ~ x * I(x > 3)", "y ~ x + I((x > 3) * z)", "y ~ x + offset(1.0 * (x > 3))"]
)
@pytest.mark.parametrize("digits", [0, 8], ids=["rows on the step", "rows beside it"])
def test_a_variable_with_a_slope_and_a_step_has_both(mixed, formula, digits):
    data = mixed.assign(x=mixed["x"].round(digits))
    fit = jb.fit(formula, data)
    effects = fit.marginal_effects().loc["x", "effect"]
    from_below = difference(fit, data, x=(data["x"] - 1e-7, data["x"])).mean() / 1e-7
    step = difference(fit, data, x=(3, 3 + 1e-12)).mean()
    assert effects.to_dict() == pytest.approx({"slope": from_below, "step at 3": step}, rel=1e-4)


def test_a_value_that_is_singled_out_has_a_step_on_either_side(mixed):
    data = mixed.assign(x=(mixed["x"] - 3).mask(mixed["group"] == "a", 0))
    fit = jb.fit("y ~ x + I(x == 0)", data)
    effects, up = fit.marginal_effects().loc["x", "effect"], difference(fit, data, x=(-1e-12, 0)).mean()
    assert effects[1:].to_dict() == pytest.approx({"step to 0": up, "step from 0": -up})


@pytest.mark.parametrize("shift", [1, 1e-3])
def test_a_log_has_a_slope_at_the_zeros_of_a_wide_column(mixed, shift):
    x = np.exp(3 * mixed["x"]).mask(mixed["group"] == "a", 0)
    fit = jb.fit(f"y ~ log(x + {shift})", mixed.assign(x=x))
    mu = fit.fittedvalues
    exact = (mu * (1 - mu) * fit.params.iloc[1] / (x + shift)).mean()
    assert fit.marginal_effects()["effect"].item() == pytest.approx(exact, rel=2e-5)


@pytest.mark.parametrize(
    "term", ["np.maximum(x - 3, 0)", "sin(40 * x)", "I(1 / (x - 3.05))", "log(abs(x - 3.05))", "exp(3 * x)"]
)
def test_kinks_waves_and_poles_are_no_steps(mixed, term):
    fit = jb.fit(f"y ~ {term}", mixed)
    effects = fit.marginal_effects()["effect"].to_dict()
    assert effects == {("x", "slope"): pytest.approx(slope(fit, mixed, "x").mean(), rel=1e-4)}


@pytest.mark.parametrize("term", ["sqrt(x)", "np.floor(10 * x)", "x + np.floor(10 * x)", "I(x > z)"])
def test_without_a_slope_or_a_few_steps_the_effect_is_that_between_the_quartiles(mixed, term):
    data = mixed.assign(x=mixed["x"] - mixed["x"].min())
    fit = jb.fit(f"y ~ {term}", data)
    with pytest.warns(jb.JaxbetaWarning, match="that of a move from"):
        effect = fit.marginal_effects().loc["x", "effect"].item()
    quartiles = np.quantile(data["x"], [0.25, 0.75], method="inverted_cdf")
    assert effect == pytest.approx(difference(fit, data, x=quartiles).mean())


@pytest.mark.parametrize("name", ["day", "`the day`"])
def test_each_part_of_a_date_has_the_effects_of_a_column_that_holds_it(mixed, name):
    day = pd.Series(pd.date_range("2001-01-01", periods=ROWS, freq="100D"), mixed.index)
    data = mixed.assign(**{name.strip("`"): day}, year=day.dt.year, quarter=day.dt.quarter)
    fit = jb.fit(f"y ~ I({name}.dt.year) + C({name}.dt.quarter)", data)
    by_hand = jb.fit("y ~ year + C(quarter)", data)
    assert fit.marginal_effects().index[0] == (f"{name.strip('`')}.dt.year", "slope")
    assert_allclose(fit.marginal_effects(), by_hand.marginal_effects(), rtol=1e-6)
    assert_allclose(
        fit.marginal_effects(at={name.strip("`"): "2005-05-01"}),
        by_hand.marginal_effects(at={"year": 2005, "quarter": 2}),
        rtol=1e-6,
    )


def test_a_whole_date_has_a_slope_per_day_and_its_steps(mixed):
    data = mixed.assign(day=pd.date_range("2001-01-01", periods=ROWS, freq="7D"), t=7 * np.arange(ROWS))
    days = "(day - np.datetime64('2001-01-01')) / np.timedelta64(1, 'D')"
    found = jb.fit(f"y ~ I({days}) + I(day > '2001-04-01')", data).marginal_effects()
    assert found.loc["day"].index.tolist() == ["slope per day", "step at 2001-04-01"]
    assert_allclose(found, jb.fit("y ~ t + I(t > 90)", data).marginal_effects(), rtol=1e-5)


@pytest.mark.parametrize(
    "link", ["logit", "log_precision", pytest.param("cloglog", marks=pytest.mark.thorough)]
)
def test_effects_on_the_dispersion_are_those_on_sigma(mixed, link):
    fit = jb.fit("y ~ x | log(z) + group", mixed, dispersion_link=link)

    def effects(gamma):
        moved = jb.Fit(replace(fit._estimate, coefficients=np.append(fit.params["mean"], gamma)))
        steps = [difference(moved, mixed, "dispersion", group=("a", level)).mean() for level in "bc"]
        return np.array([slope(moved, mixed, "z", "dispersion").mean(), *steps])

    gamma, found = fit.params["dispersion"].to_numpy(), fit.marginal_effects(submodel="dispersion")
    gradients = np.array([(effects(gamma + h) - effects(gamma - h)) / 2e-3 for h in 1e-3 * np.eye(4)])
    variances = gradients.T @ fit.cov_params().loc["dispersion", "dispersion"].to_numpy() @ gradients
    assert_allclose(found["effect"], effects(gamma), rtol=1e-6)
    assert_allclose(found["std_err"], np.sqrt(np.diag(variances)), rtol=1e-4)


def test_at_sets_every_row_and_by_averages_within_groups(mixed):
    data = mixed.assign(w=np.resize([1, 2, 3, 4], ROWS), site=np.resize(["u", "v"], ROWS))
    fit = jb.fit("y ~ log(x) * z | group", data, weights="w")
    found = fit.marginal_effects(at={"x": [2, 9], "z": 1.5}, by=["group", data["site"][::-1]])
    assert found.index.names == ["x", "z", "group", "site", "variable", "change"] and len(found) == 24
    for (x, z, group, site, name, _), effect in found["effect"].items():
        rows = data[(data["group"] == group) & (data["site"] == site)].assign(x=x, z=z)
        assert effect == pytest.approx(np.average(slope(fit, rows, name), weights=rows["w"]), rel=1e-5)


def test_groups_are_weighted_and_a_frame_gives_one_scenario_a_row(mixed):
    data = mixed.assign(w=np.resize([1, 2, 3, 4], ROWS))
    fit = jb.fit("y ~ x * z | group", data, weights="w")
    found = fit.marginal_effects(at=pd.DataFrame({"z": [1, 2], "group": ["a", "c"]}), by=data["x"] > 3)
    rows = data[data["x"] > 3].assign(z=2)
    assert len(found) == 8
    assert found.loc[(2, "c", True, "x", "slope"), "effect"] == pytest.approx(
        np.average(slope(fit, rows, "x"), weights=rows["w"]), rel=1e-6
    )


@pytest.mark.thorough
def test_standard_errors_are_the_spread_of_a_parametric_bootstrap():
    rng, n, draws = np.random.default_rng(0), 400, 1000
    x, one = rng.uniform(1, 5, n), np.ones(n)
    mu, phi = expit(np.log(x) - 1 + 0.5 * (x > 3)), 10 * x
    fit = jb.fit("y ~ log(x) + I(x > 3) | x", {"y": rng.beta(mu * phi, (1 - mu) * phi), "x": x})
    X, Z = np.column_stack([one, np.log(x), x > 3]), np.column_stack([one, x])
    refits = jb.fit_masks(fit.simulate(draws=draws).to_numpy().T, X, Z, np.ones((draws, 5), bool)).params
    beta, gamma = refits[:, :3], refits[:, 3:]
    effects = [
        (stats.logistic.pdf(beta @ X.T) * beta[:, [1]] / x).mean(1),
        expit(beta @ [1, np.log(3), 1]) - expit(beta @ [1, np.log(3), 0]),
        (stats.logistic.pdf(gamma @ Z.T) * gamma[:, [1]]).mean(1),
    ]
    found = pd.concat([fit.marginal_effects(submodel=side) for side in ("mean", "dispersion")])
    assert_allclose(found["std_err"], np.std(effects, axis=1), rtol=0.07)  # three Monte Carlo errors


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"xx": 1}}, "Did you mean 'x'"),
        ({"at": "mean"}, "must give values to variables"),
        ({"at": {"x": []}}, "needs a value"),
        ({"at": {"x": [1, None]}}, "none missing"),
        ({"at": {"x": "high"}}, "Give one like"),
        ({"at": {"group": "d"}}, "unknown level 'd'"),
        ({"at": {"x": range(40), "z": range(1, 40)}}, "more than 1,000"),
        ({"by": "site"}, "Unknown column 'site'"),
        ({"by": np.arange(5)}, "has 5 values"),
        ({"submodel": "precision"}, "'mean', 'dispersion'"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_cure(spline, options, message):
    with pytest.raises(jb.InputError, match=message):
        spline.marginal_effects(**options)
