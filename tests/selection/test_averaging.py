import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from scipy.stats import norm

import jaxbeta as jb
from tests import datasets

DATA = datasets.simulated()
TERMS = ["x1", "x2", "x3", "x4"]
X = np.column_stack([np.ones(len(DATA)), DATA[TERMS]])
MASKS = np.array([[1, *bits[:4], 1, *bits[4:]] for bits in itertools.product([0, 1], repeat=8)], bool)
COST = {"AIC": 2, "SIC": np.log(100), "HQ": 2 * np.log(np.log(100))}


@pytest.fixture(scope="module")
def every_fit():
    return jb.fit_masks(DATA["y"], X, X, MASKS)


@pytest.fixture(scope="module")
def joint():
    return jb.select("y ~ .", DATA, "joint", "SIC", "exhaustive", top=5)


def brute_weights(fits, criterion, among=True, top=None):
    score = np.where(among, fits.llf - COST[criterion] * MASKS.sum(1) / 2, -np.inf)
    if top:
        score[np.argsort(-score)[top:]] = -np.inf
    return softmax(score)


def by_term(weights):
    return (weights @ MASKS).reshape(2, 5)[:, 1:].T


@pytest.mark.parametrize("criterion", COST)
def test_weights_are_those_of_the_best_models_fitted_one_by_one(joint, every_fit, criterion):
    table = joint.weights(criterion)
    np.testing.assert_allclose(
        table["weight"], np.sort(brute_weights(every_fit, criterion, top=5))[:-6:-1], 1e-5
    )
    assert table.attrs["share"] == pytest.approx(
        np.sort(brute_weights(every_fit, criterion))[-5:].sum(), 1e-4
    )
    assert table["mean"].tolist() == joint.table(criterion)["mean"].tolist()


@pytest.mark.parametrize("criterion", COST)
def test_exhaustive_importance_covers_the_models_that_were_not_kept(joint, every_fit, criterion):
    table = joint.importance(criterion)
    np.testing.assert_allclose(table.loc[TERMS], by_term(brute_weights(every_fit, criterion)), atol=1e-4)
    assert f"{criterion} weights, all 256 models" in str(table)
    assert table.attrs["over"] == {"mean": "all", "dispersion": "all"}


def test_bound_importance_is_over_the_kept_models_and_says_so(every_fit):
    selection = jb.select("y ~ .", DATA, "joint", "HQ", "bound", top=7)
    with pytest.warns(jb.JaxbetaWarning, match="7 kept models, and about"):
        table = selection.importance()
    np.testing.assert_allclose(table, by_term(brute_weights(every_fit, "HQ", top=7)), atol=1e-5)
    assert "HQ weights, 7 kept models" in str(table)
    with pytest.warns(jb.JaxbetaWarning, match="average rests"):
        assert selection.average().share is None
    with pytest.raises(jb.InputError, match="own criterion only, HQ"):
        selection.weights("AIC")


@pytest.mark.filterwarnings("ignore:The importances rest")
@pytest.mark.parametrize("search", ["bound", "local"])
@pytest.mark.parametrize(("formula", "limits"), [("y ~ .", {}), ("y ~ x1 * x3 + x2", {"max_terms": (3, 2)})])
def test_the_estimated_share_of_the_kept_models_is_near_the_true_one(search, formula, limits):
    for top in (2, 5):
        select = partial(jb.select, formula, DATA, "joint", "AIC", top=top, **limits)
        found, everything = select(search=search), select(search="exhaustive")
        estimate = found.importance().attrs["share"]["mean"]
        assert estimate == pytest.approx(everything.weights().attrs["share"], abs=0.02)
        np.testing.assert_allclose(found.importance(sample=True), everything.importance(), atol=0.02)


@pytest.mark.filterwarnings("error")
def test_only_weights_that_miss_much_are_warned_of(joint, every_fit):
    missed = 1 - np.sort(brute_weights(every_fit, "AIC"))[-5:].sum()
    with pytest.warns(jb.JaxbetaWarning, match=f"5 kept models, and {missed:.1%}"):
        joint.average("AIC")
    covered = jb.select("y ~ .", DATA, "joint", "SIC", "bound").importance()
    np.testing.assert_allclose(covered, joint.importance(), atol=0.01)


def test_a_result_of_version_1_is_warned_of_without_a_figure():
    selection = jb.select("y ~ .", DATA, "joint", "HQ", "bound", top=7)
    selection._rankings = (replace(selection._rankings[0], space=None),)
    with pytest.warns(jb.JaxbetaWarning, match="an unknown share"):
        selection.importance()


def test_two_step_importance_takes_each_submodel_from_its_own_step(every_fit):
    selection = jb.select("y ~ .", DATA, criterion=("SIC", "R2_LRw4"), search="exhaustive")
    chosen = [term in selection.best.mean_terms for term in TERMS]
    first = brute_weights(every_fit, "SIC", ~MASKS[:, 6:].any(1))
    second = brute_weights(every_fit, "AIC", (MASKS[:, 1:5] == chosen).all(1))
    table = selection.importance()
    np.testing.assert_allclose(table["mean"], by_term(first)[:, 0], atol=1e-5)
    np.testing.assert_allclose(table["dispersion"], by_term(second)[:, 1], atol=1e-5)
    assert table.attrs["criterion"] == {"mean": "SIC", "dispersion": "AIC"}
    assert "R2_LRw4 chose" in str(selection.average().summary())
    assert set(selection.weights(step="mean")["dispersion"]) == {()}


def test_a_bound_search_by_an_r2_says_that_its_weights_are_not_akaikes():
    table = jb.select("y ~ .", DATA, "joint", "R2_LRw5", "bound", top=4).weights()
    relative = (1 - table["R2_LRw5"]) ** (-len(DATA) / 2)
    np.testing.assert_allclose(table["weight"], relative / relative.sum())
    assert "not Akaike or Schwarz weights" in table.attrs["notes"][0]


def test_an_r2_is_refused_as_a_weight_where_there_is_a_choice(joint):
    with pytest.raises(jb.InputError, match=r"R2_D3 is an R².*AIC, AICc"):
        joint.importance("R2_D3")


def test_a_factor_is_one_term_and_a_non_candidate_has_no_importance():
    data = DATA.assign(group=np.resize(list("abc"), len(DATA)))
    selection = jb.select("y ~ group + x1 + x2 | x1 + x2 + x3 + x4", data, "joint", "AIC", top=128, keep="x2")
    table, models = selection.importance(), selection.weights()
    has_group = ["group" in terms for terms in models["mean"]]
    assert table.loc["group", "mean"] == pytest.approx(models["weight"][has_group].sum())
    assert table.loc["x2", "mean"] == pytest.approx(1)
    assert np.isnan(table.loc["group", "dispersion"]) and np.isnan(table.loc["x3", "mean"])


def test_averaged_coefficients_and_predictions_match_brute_force(every_fit):
    average = jb.select("y ~ .", DATA, "joint", "AIC", "exhaustive", top=256).average()
    weights = brute_weights(every_fit, "AIC")
    full = weights @ every_fit.params
    np.testing.assert_allclose(average.params, full, atol=1e-5)
    np.testing.assert_allclose(average.conditional_params, full / (weights @ MASKS), atol=1e-5)
    means, sigmas = (weights @ expit(side @ X.T) for side in np.split(every_fit.params, 2, axis=1))
    np.testing.assert_allclose(average.predict(), means, atol=1e-6)
    np.testing.assert_allclose(average.predict(DATA[TERMS][::-1], "dispersion"), sigmas[::-1], atol=1e-6)
    assert average.share == pytest.approx(1)


def test_unconditional_errors_add_the_spread_between_models():
    kept = {"keep": ["x1", "x2", "x3"], "keep_dispersion": TERMS}
    selection = jb.select("y ~ .", DATA, "joint", "AIC", **kept)
    # Each model alone, through a search that keeps all its terms, which compiles nothing new.
    small = jb.select("y ~ .", DATA, "joint", max_terms=(3, None), **kept).best
    large = jb.select("y ~ .", DATA, "joint", keep=TERMS, keep_dispersion=TERMS).best
    weights = softmax([-small.aic / 2, -large.aic / 2])
    params, errors = (
        np.array([getattr(fit, name).reindex(large.params.index, fill_value=0) for fit in (small, large)])
        for name in ("params", "bse")
    )
    expected = np.sqrt(weights @ (errors**2 + (params - weights @ params) ** 2))
    average = selection.average()
    np.testing.assert_allclose(average.bse, expected, 1e-5)
    assert average.conditional_bse["mean", "x4"] == pytest.approx(large.bse["mean", "x4"], 1e-5)
    np.testing.assert_allclose(average.conf_int(0.1).T, norm.interval(0.9, weights @ params, expected), 1e-4)
    np.testing.assert_allclose(average.pvalues, 2 * norm.sf(np.abs(weights @ params) / expected), atol=1e-5)
    ends = (each.loc["mean", "x4"] for each in (average.conf_int(conditional=True), large.conf_int()))
    np.testing.assert_allclose(*ends, 1e-4)


@pytest.mark.filterwarnings("ignore:The average rests")
def test_prediction_needs_only_the_columns_of_the_kept_models():
    selection = jb.select("y ~ .", DATA, "joint", "SIC", top=1)
    new = DATA[["x1", "x2"]].head(3)
    pd.testing.assert_series_equal(selection.average().predict(new), selection.best.predict(new))


@pytest.mark.filterwarnings("ignore:The average rests")
def test_a_loaded_selection_averages_as_the_original_does(joint, tmp_path):
    joint.save(tmp_path / "result")
    loaded = jb.load(tmp_path / "result")
    pd.testing.assert_frame_equal(loaded.importance("HQc"), joint.importance("HQc"))
    pd.testing.assert_series_equal(loaded.average().predict(DATA), joint.average().predict(DATA))
    assert str(loaded.average().summary()) == str(joint.average().summary())


@pytest.mark.filterwarnings("error")
def test_a_proved_list_that_must_hold_the_weight_needs_no_estimate(joint):
    selection = jb.select("y ~ .", DATA, "joint", "SIC", "bound")
    selection._rankings = (replace(selection._rankings[0], space=None),)
    np.testing.assert_allclose(selection.importance(), joint.importance(), atol=0.01)
