import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta._selection.options import Options
from jaxbeta._study.process import generator
from jaxbeta._study.truth import candidates_around
from tests import datasets, truth

DATA = datasets.simulated()


def test_advice_is_a_study_of_the_fitted_model_on_its_own_covariates():
    fit = jb.select("y ~ .", DATA).best
    advice = jb.advise("y ~ .", DATA, replications=64)
    beta, gamma = (
        fit.params[side].reindex(["Intercept", *DATA.columns[1:]]).fillna(0)
        for side in ("mean", "dispersion")
    )
    study = jb.simulate(
        beta, gamma, replications=64, X=truth.arrays(DATA)[1], approaches=["joint", "two_step"]
    )
    pd.testing.assert_frame_equal(advice.frequencies, study.frequencies, rtol=1e-6, atol=0)
    assert "takes the fitted model for the truth" in str(advice.summary())


def test_the_truth_may_be_a_fit_or_a_formula():
    formula = "y ~ x1 | x1"
    first, second = (
        jb.advise("y ~ .", DATA, each, replications=8) for each in (formula, jb.fit(formula, DATA))
    )
    assert first.choices().equals(second.choices())
    assert "True mean               x1\n" in str(first.summary())


def test_advice_refuses_what_it_cannot_simulate():
    with pytest.raises(jb.InputError, match="breaks keep"):
        jb.advise("y ~ .", DATA, "y ~ x1", keep="x2")
    with pytest.raises(jb.InputError, match="whole numbers"):
        jb.advise("y ~ .", DATA, weights=np.full(100, 1.5), weights_kind="frequency")


@pytest.mark.parametrize("people", [10**6, 10**11, 1e30])
def test_advice_refuses_more_observations_than_it_can_draw(people):
    with pytest.raises(jb.InputError, match=r'the limit is .*weights_kind="relative"'):
        jb.advise("y ~ x1 + x2", DATA, "y ~ x1", weights=np.full(100, people), weights_kind="frequency")


def test_stability_counts_the_choices_of_select_on_resampled_rows():
    result = jb.stability("y ~ .", DATA, criterion="AIC", replications=8, seed=3)
    samples = (DATA.index.repeat(generator(3, 2, j).multinomial(100, np.full(100, 0.01))) for j in range(8))
    chosen = [truth.models(jb.select("y ~ .", DATA.loc[rows], criterion="AIC"))[0] for rows in samples]
    counted = {
        (row.mean, row.dispersion): row.percent * 8 / 100 for row in result.models.itertuples() if row.percent
    }
    assert counted == Counter(chosen)
    assert len(counted) > 1
    terms = result.terms.set_index(["submodel", "term"])["percent"]
    assert terms["dispersion", "x3"] == 100 * np.mean(["x3" in dispersion for _, dispersion in chosen])


def test_samples_that_give_no_choice_are_counted():
    # With one of x4's rows left, the mean can fit it exactly, and the dispersion shrink its variance.
    result = jb.stability(
        "y ~ .", DATA.assign(x4=(DATA.index < 3) * 1.0), keep="x4", keep_dispersion="x4", replications=8
    )
    assert 0 < result.n_no_choice < 8
    assert result.models["percent"].sum() == pytest.approx(100 - 100 * result.n_no_choice / 8)


def test_advice_keeps_the_links_of_the_true_fit():
    data, formula = datasets.betareg_data("FoodExpenditure"), "I(food/income) ~ income + persons"
    fit = jb.fit(f"{formula} | persons", data, dispersion_link="log_precision")
    links = candidates_around(fit, formula, data, Options(link="probit"))[0].links
    assert (links.mean.name, links.dispersion.name) == ("probit", "log_precision")


def test_advice_keeps_the_offset_of_the_true_fit():
    data = DATA.assign(shift=4 * DATA["x4"] - 2)
    fit = jb.fit("y ~ x1 + offset(shift) | x1", data)
    study = jb.advise("y ~ . - shift", data, fit, replications=1)
    mu, phi = fit.predict(), fit.predict(kind="precision")
    assert study.data(0)["y"].to_numpy() == pytest.approx(generator(0, 1, 0).beta(mu * phi, (1 - mu) * phi))
    with pytest.raises(jb.InputError, match="same offset"):
        jb.advise("y ~ x1 + offset(x2)", data, fit)


def test_advice_warns_if_the_truth_is_not_the_fit_that_was_given():
    fit = jb.fit("y ~ x1", DATA, weights=1 + DATA.index % 2)
    with pytest.warns(jb.JaxbetaWarning, match="fitted again"):
        jb.advise("y ~ .", DATA, fit, replications=1)


def test_advice_under_relative_weights_makes_the_choices_of_select():
    options = {"weights": 100 * DATA["x4"] + 20, "weights_kind": "relative"}
    study = jb.advise("y ~ .", DATA, replications=2, **options)
    row = study.choices().query("replication == 1 and criterion == 'AIC'").iloc[0]
    best = jb.select("y ~ .", study.data(1), "joint", "AIC", **options).best
    assert (row["mean"], row["dispersion"]) == (best.mean_terms, best.dispersion_terms)


def resampled(data, number):
    return data.loc[data.index.repeat(generator(0, 2, number).multinomial(100, np.full(100, 0.01)))]


@pytest.mark.parametrize("rare", ["a baseline", "other"])
def test_a_sample_that_lacks_a_level_chooses_as_select_does_on_it(rare):
    data = DATA.assign(f=np.where(DATA.index == 0, rare, np.where(DATA["x1"] > 0.5, "high", "low")))
    formula = "y ~ f + x2 + x3 | x1"
    result = jb.stability(formula, data, replications=6)
    lacking = [0 not in resampled(data, number).index for number in range(6)]
    assert any(lacking) and not all(lacking)
    assert result.terms["percent"][0] == 100
    for number, row in result.coefficients.iterrows():
        expected = jb.select(formula, resampled(data, number)).best.params.reindex(row.index).fillna(0)
        unknown = ["Intercept", "f[T.high]", "f[T.low]"] if rare == "a baseline" else ["f[T.other]"]
        expected.loc[[("mean", name) for name in unknown * lacking[number]]] = np.nan
        pd.testing.assert_series_equal(row, expected, check_names=False, atol=1e-4)


def test_two_factors_that_share_their_rare_rows_are_both_counted():
    f, g = (np.where(DATA[name] > 0.5, "high", "low") for name in ("x1", "x2"))
    data = DATA.assign(f=np.where(DATA.index < 8, "none", f), g=np.where(DATA.index < 9, "none", g))
    data["y"] = np.random.default_rng(0).beta(20 + 30 * (f == "high"), 20 + 30 * (g == "high"))
    assert any(8 not in resampled(data, number).index for number in range(6))
    assert list(jb.stability("y ~ f + g | 1", data, replications=6).terms["percent"]) == [100, 100]


def test_a_kept_column_that_a_sample_holds_constant_is_no_obstacle():
    result = jb.stability("y ~ .", DATA.assign(x4=(DATA.index == 0) * 1.0), keep="x4", replications=6)
    assert result.n_no_choice == 0
    assert list(result.coefficients["mean", "x4"].isna()) == [
        0 not in resampled(DATA, j).index for j in range(6)
    ]


def test_a_selection_is_repeated_with_its_own_options(tmp_path):
    options = {"criterion": ("AIC", "SIC"), "keep": "x4", "max_terms": (2, 1)}
    jb.select("y ~ .", DATA, **options).save(tmp_path / "result")
    repeated = jb.stability(jb.load(tmp_path / "result"), replications=5)
    direct = jb.stability("y ~ .", DATA, replications=5, **options)
    pd.testing.assert_frame_equal(repeated.models, direct.models)
    assert repeated.conf_int(0.2).to_numpy() == pytest.approx(
        np.percentile(direct.coefficients, [10, 90], 0).T
    )
    with pytest.raises(jb.InputError, match="its own keep"):
        jb.stability(jb.load(tmp_path / "result"), keep="x1")


def test_a_checkpoint_without_coefficients_gets_them(tmp_path):
    folder = datasets.REFERENCE.parent / "formats"
    path, data = (
        shutil.copy(folder / "checkpoint-1-stability.zip", tmp_path),
        pd.read_csv(folder / "data.csv"),
    )
    resumed, fresh = (jb.stability("y ~ x1 + x2", data, replications=3, checkpoint=at) for at in (path, None))
    pd.testing.assert_frame_equal(resumed.coefficients, fresh.coefficients, atol=1e-5)


@pytest.mark.parametrize("function", [jb.stability, pytest.param(jb.advise, marks=pytest.mark.thorough)])
def test_a_search_that_the_time_limit_cuts_short_is_not_counted(function):
    with pytest.warns(jb.JaxbetaWarning) as caught:
        result = function("y ~ . | 1", datasets.simulated(m=18), time_limit=0)
    assert result.replications == 0
    assert [str(each.message) in " ".join(str(result.summary()).split()) for each in caught] == [True, True]
