import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from jaxbeta._engine.families.links import MEAN_LINKS
from tests import datasets, truth

BETA, GAMMA = np.array([1.5, -1, -1, 0, 0]), np.array([-1, -1, -1, 0, 0])
MASKS = truth.all_masks(4)
MINE = jb.Criterion("mine", lambda m: -2 * m.llf + 2 * m.k)


def logit_t(rng, mu, phi):
    return special.expit(special.logit(mu) + 2 * rng.standard_t(5, len(mu)) / np.sqrt(phi))


def normal_columns(rng, n):
    return np.column_stack([np.ones(n), rng.normal(size=(n, 4)) / 3])


def censored(rng, mu, phi):
    y = rng.beta(mu * phi, (1 - mu) * phi)
    return np.where(y > 0.9, 1.0, y)


def chosen(study, criterion, approach="joint"):
    rows = study.choices().query("approach == @approach and criterion == @criterion")
    return list(zip(rows["mean"], rows["dispersion"], strict=True))


def row(study, criterion, approach="joint"):
    return study.frequencies.set_index(["approach", "criterion"]).loc[approach, criterion]


@pytest.fixture(scope="module")
def study():
    return jb.simulate(model=1, replications=128, criteria=[MINE], schemes=[MINE, "AIC"])


def test_aic_written_by_a_user_chooses_as_the_built_in_one_in_every_replication(study):
    for approach in study.frequencies["approach"].unique():
        assert chosen(study, "mine", approach) == chosen(study, "AIC", approach) != []


def test_criteria_on_any_scale_and_of_any_statistic_choose_as_select_does():
    functions = {
        "large": lambda m: 1e5 * (m.k - m.llf),
        "small": lambda m: 1e-9 * np.exp((m.llnull - m.llf + m.k) / m.n),
        "shares": lambda m: m.u_mean + m.u_dispersion + m.k / m.n,
    }
    own = [jb.Criterion(*each) for each in functions.items()]
    study = jb.simulate(model=1, replications=64, criteria=own, approaches="joint")
    assert chosen(study, "large") == chosen(study, "small") == chosen(study, "AIC")
    expected = [truth.models(jb.select("y ~ .", study.data(i), "joint", own[2], top=1))[0] for i in range(4)]
    assert chosen(study, "shares")[:4] == expected


@pytest.mark.parametrize("process", [{"draw": logit_t}, {"draw": logit_t, "covariates": normal_columns}])
def test_a_users_process_agrees_with_brute_force(process):
    study = jb.simulate(BETA, GAMMA, 100, 6, **process)
    winners, risks = [], []
    for number in range(6):
        y, X = truth.arrays(study.data(number))
        fits = jb.fit_masks(y, X, X, MASKS)
        winners.append(best := np.nanargmin(np.log(100) * MASKS.sum(1) - 2 * fits.llf))
        risks.append(np.mean((special.expit(X @ fits.params[best, :5]) - special.expit(X @ BETA)) ** 2))
    assert chosen(study, "SIC") == [truth.names(mask) for mask in MASKS[winners]]
    k, found = MASKS[winners].sum(1), row(study, "SIC")
    assert_allclose(found[["risk", "risk_error"]], [np.mean(risks), stats.sem(risks)], rtol=1e-5)
    assert_allclose(found[["mean_k", "mean_k_error"]], [k.mean(), stats.sem(k)])
    rates = study.inclusion.query("approach == 'joint' and criterion == 'SIC'")
    assert_allclose(rates["percent"], 100 * np.delete(MASKS[winners], [0, 5], 1).mean(0))
    assert list(rates["true"]) == [True, True, False, False] * 2
    assert study.data(0)["x1"].equals(study.data(1)["x1"]) == ("covariates" not in process)


def test_draw_is_given_the_true_mean_and_precision_on_the_replications_own_stream(study):
    own = jb.simulate(model=1, replications=3, draw=lambda rng, mu, phi: rng.beta(mu * phi, (1 - mu) * phi))
    assert_allclose(own.data(2), study.data(2))


@pytest.mark.parametrize("pool", ["threads", pytest.param("processes", marks=pytest.mark.thorough)])
def test_a_seed_gives_the_same_study_with_any_workers_and_after_a_resume(pool, tmp_path):
    arguments = {"model": 1, "replications": 5, "criteria": MINE, "covariates": normal_columns}
    arguments["draw"] = lambda rng, mu, phi: logit_t(rng, mu, phi)
    usual, spawn = jb.simulate(**arguments), multiprocessing.get_context("spawn")
    with pytest.warns(jb.JaxbetaWarning, match="1 of 5"):
        jb.simulate(**arguments, checkpoint=tmp_path / "state", time_limit=0)
    with ThreadPoolExecutor(3) if pool == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        resumed = jb.simulate(**arguments, checkpoint=tmp_path / "state", executor=executor)
    assert resumed.choices().equals(usual.choices()) and resumed.frequencies.equals(usual.frequencies)


def test_a_change_that_only_a_few_replications_show_is_noticed(tmp_path):
    chance = 0.0

    def draw(rng, mu, phi):
        y = logit_t(rng, mu, phi)
        return 1 - y if rng.random() < chance else y

    study = jb.simulate(model=1, replications=64, draw=draw, checkpoint=tmp_path / "state")
    chance = 0.1
    study.data(0)
    with pytest.raises(jb.InputError, match="has other data than it had before"):
        jb.simulate(model=1, replications=128, draw=draw, checkpoint=tmp_path / "state")
    with pytest.raises(jb.InputError, match="has other data than it had before"):
        [study.data(number) for number in range(64)]


def test_a_paired_comparison_is_of_the_same_replications(study):
    true = (("x1", "x2"), ("x1", "x2"))
    sic, hq, scheme = (
        100.0 * np.array([model == true for model in chosen(study, *entry)])
        for entry in (["SIC"], ["HQ"], ["PS4", "two_step"])
    )
    found = study.compare("bic", "HQ")
    assert (found.difference, found.error) == pytest.approx((np.mean(sic - hq), stats.sem(sic - hq)))
    assert found.risk_difference == pytest.approx(row(study, "SIC")["risk"] - row(study, "HQ")["risk"])
    assert study.compare("PS4", "HQ", ("two_step", "joint")).error == pytest.approx(stats.sem(scheme - hq))
    assert (study.compare(MINE, "AIC").difference, study.compare(MINE, "AIC").error) == (0, 0)
    with pytest.raises(jb.InputError, match="PS4 was not studied under joint"):
        study.compare("PS4", "HQ")


def test_the_ready_made_departures_have_the_properties_that_they_state():
    rng, mu, phi = np.random.default_rng(0), np.full(200_000, 0.3), np.full(200_000, 400.0)
    a, b = 120, 280
    centre, variance = special.digamma(a) - special.digamma(b), special.polygamma(1, [a, b]).sum()
    tails = (special.logit(jb.HeavyTails(5)(rng, mu, phi)) - centre) / np.sqrt(variance * 3 / 5)
    assert stats.kstest(tails, "t", (5,)).pvalue > 0.01
    moves = np.round(special.logit(jb.Outliers(0.1, 2)(rng, mu, phi)) / 2 - centre / 2)
    assert_allclose([np.mean(moves == step) for step in (-1, 0, 1)], [0.05, 0.9, 0.05], atol=0.002)
    X = jb.Correlated(0.6, 3)(rng, 200_000)
    assert_allclose(np.corrcoef(X[:, 1:].T), 0.6 + 0.4 * np.eye(3), atol=0.005)
    assert stats.kstest(X[:, 1], "uniform").pvalue > 0.01


def test_each_link_is_inverted_on_the_host():
    p = np.array([1e-9, 0.2, 0.5, 0.999])
    for link in MEAN_LINKS.values():
        assert_allclose(link.invert(link.apply(p)), p, rtol=1e-6)


def test_a_wrong_link_draws_from_one_and_fits_the_other():
    seen = []

    def draw(rng, mu, phi):
        seen.append(mu)
        return rng.beta(mu * phi, (1 - mu) * phi)

    study = jb.simulate(BETA, GAMMA, replications=1, true_link="probit", draw=draw)
    assert_allclose(seen[0], stats.norm.cdf(truth.arrays(study.data(0))[1] @ BETA))
    best = jb.select("y ~ .", study.data(0), "joint", "AIC", top=1).best
    assert row(study, "AIC")["risk"] == pytest.approx(np.mean((best.predict() - seen[0]) ** 2), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "candidates"),
    [
        ({"boundary": "squeeze", "draw": censored}, ""),
        pytest.param({"boundary": "inflated", "draw": censored}, "| . | 1", marks=pytest.mark.thorough),
        pytest.param({"boundary": "ordered", "draw": censored}, "", marks=pytest.mark.thorough),
        pytest.param({"boundary": "ordered", "zero": -2, "one": 3}, "", marks=pytest.mark.thorough),
        pytest.param(
            {"boundary": "inflated", "zero": [-3, 3, 0, 0, 0], "one": -2}, "", marks=pytest.mark.thorough
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxbeta.JaxbetaWarning")
def test_a_study_with_zeros_and_ones_chooses_as_select_does(arguments, candidates):
    study = jb.simulate(BETA, GAMMA, 100, 6, **arguments)
    reached = [study.data(number)["y"].isin([0, 1]).sum() for number in range(6)]
    assert max(reached) > 0 and study.n_clipped == sum(reached) * (arguments["boundary"] == "squeeze")
    choices, k = study.choices().query("approach == 'joint' and criterion == 'AICc'"), []
    for number, own in choices.set_index("replication").iterrows():
        data, options = study.data(number), {"boundary": arguments["boundary"], "top": 1}
        best = jb.select(f"y ~ . {candidates}", data, "joint", "AICc", **options).best
        assert (best.mean_terms, best.dispersion_terms) == (own["mean"], own["dispersion"])
        assert best.boundary_terms == own.get("boundary", ())
        k.append(len(best.params))
    assert row(study, "AICc")["mean_k"] == pytest.approx(np.mean(k))


def test_advise_takes_a_users_draw_and_criterion():
    arguments = {"replications": 2, "draw": logit_t, "criteria": MINE}
    study = jb.advise("y ~ .", datasets.simulated(), "y ~ x1 + x2 | x1", **arguments)
    assert chosen(study, "mine")[1] == truth.models(jb.select("y ~ .", study.data(1), "joint", "AIC"))[0]
    assert "logit_t" in str(study.summary())


def test_a_study_with_no_replication_has_no_figures(monkeypatch):
    monkeypatch.setattr("jaxbeta._study.choosing._choose", lambda *_: None)  # as when the time runs out
    with pytest.warns(jb.JaxbetaWarning, match="not one replication"):
        study = jb.simulate(model=1, replications=2)
    assert pd.isna(study.frequencies["risk"]).all() and np.isnan(study.compare("AIC", "SIC").error)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draw": lambda rng, mu, phi: mu + 0.5}, "replication 0, draw gave 1.*between 0 and 1"),
        ({"draw": lambda rng, mu, phi: mu * np.nan}, "draw gave nan"),
        ({"draw": lambda rng, mu, phi: mu.round()}, 'exactly [01].*boundary="inflated"'),
        ({"draw": lambda rng, mu, phi: 0 * mu + 0.5}, "no two different values"),
        ({"draw": lambda rng, mu, phi: mu[1:]}, r"shape \(99,\), where \(100,\)"),
        ({"draw": lambda mu, phi: mu}, "draw failed with TypeError"),
        ({"draw": lambda rng, mu, phi: np.random.default_rng().beta(mu, phi)}, "elsewhere than its rng"),
        ({"draw": "outlier"}, "Did you mean 'outliers'"),
        ({"draw": "heavy_tails(2)"}, "above 2"),
        ({"draw": logit_t, "rng": "jax"}, "does not go with"),
        ({"covariates": lambda rng, n: rng.random((n, 5))}, "must be the intercept"),
        ({"covariates": lambda rng, n: np.ones((n, 4))}, "X from covariates has shape"),
        ({"covariates": lambda rng, n: np.full((n, 5), np.inf)}, "missing or infinite"),
        ({"covariates": normal_columns, "X": np.ones((100, 5))}, "either X and Z"),
        ({"boundary": "inflated"}, "this process has none"),
        ({"zero": -2}, "need a model for them"),
        ({"boundary": "ordered", "zero": 1, "one": 0}, "must lie below"),
        ({"boundary": "inflated", "zero": [1, 2]}, "one for each of the 5"),
        ({"criteria": [MINE, jb.Criterion("mine", lambda m: m.k)]}, "Two different criteria"),
        ({"criteria": MINE, "guard": True}, "Give it as a penalty"),
    ],
)
def test_a_bad_process_is_refused(arguments, message):
    with pytest.raises(jb.InputError, match=message):
        jb.simulate(model=1, replications=1, **arguments)
