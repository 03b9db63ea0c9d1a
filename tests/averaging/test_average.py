"""The Bayesian average: its weights, its chains, and what it predicts."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special, stats

import jaxbeta as jb
from jaxbeta._cli import main
from jaxbeta._search.sampling import sample
from jaxbeta.sklearn import BetaAverager
from tests import datasets, truth

DATA, PRIOR = datasets.simulated(n=120, m=3), jb.Prior(0.5, 0.25)
SMALL = "y ~ x1 + x3 | x1"


@pytest.fixture(scope="module")
def small():
    return jb.average(SMALL, DATA, prior=PRIOR)


def sampled(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sample, "cost_of_enumeration", lambda _: np.inf)
        return jb.average(*arguments, **options)


def test_few_models_are_weighed_exactly_at_every_scale():
    (y, X), found = truth.arrays(DATA), jb.average("y ~ x3 | x2", DATA)
    scales = [found.scales[side].index for side in ("mean", "dispersion")]
    evidence, slopes = [], []
    for has_mean, has_dispersion, *own in itertools.product([0, 1], [0, 1], *scales):
        mode, _, value = truth.laplace(
            y, X[:, [0, 3][: 1 + has_mean]], X[:, [0, 2][: 1 + has_dispersion]], *own
        )
        evidence.append(value)
        slopes.append(mode[1] * has_mean)
    weights = special.softmax(evidence).reshape(2, 2, *map(len, scales))
    assert found.exact and found.monte_carlo_error == 0
    assert found.importance().loc["x3", "mean"] == pytest.approx(weights[1].sum(), abs=1e-6)
    assert found.importance().loc["x2", "dispersion"] == pytest.approx(weights[:, 1].sum(), abs=1e-6)
    np.testing.assert_allclose(found.scales["mean"], weights.sum((0, 1, 3)), atol=1e-6)
    assert found.params["mean", "x3"] == pytest.approx(weights.ravel() @ slopes, abs=1e-6)


def test_the_chains_honour_the_rules_and_agree_with_the_exact_average():
    data = datasets.skewed(4, m=3).assign(f=np.resize(list("abc"), 100), w=np.resize([1, 2], 100))
    formula = "y ~ x1 * x2 + x3 + f + offset(x3 / 9) | x1 + x3"
    options = {"exclude": [("x3", "f")], "keep_dispersion": "x1", "max_terms": (3, 2), "weights": "w"}
    exact, chains = jb.average(formula, data, **options), sampled(formula, data, effort=0.5, **options)
    assert exact.exact and chains.n_chains and 0 < chains.monte_carlo_error < 0.015
    np.testing.assert_allclose(chains.importance(), exact.importance(), atol=0.03)
    np.testing.assert_allclose(chains.scales, exact.scales, atol=0.04)
    visited, allowed = (
        {*zip(each["mean"], each["dispersion"], strict=True)} for each in (chains.weights(), exact.weights())
    )
    assert visited <= allowed


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(10))
def test_sampled_inclusion_probabilities_are_within_three_hundredths(seed):
    data = datasets.skewed(seed, n=150, m=7)
    data["x7"] = data["x2"] + 0.3 * data["x7"] / data["x7"].std()
    exact = jb.select("y ~ .", data, "joint", "evidence", "exhaustive", prior=PRIOR).importance()
    np.testing.assert_allclose(sampled("y ~ .", data, prior=PRIOR, seed=seed).importance(), exact, atol=0.03)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_the_seed_decides_the_chains_and_the_workers_do_not():
    def run(seed, threads):
        with ThreadPoolExecutor(threads) as pool:
            return sampled("y ~ .", DATA, effort=0.01, seed=seed, executor=pool).draws

    first = run(0, 1)
    assert first.equals(run(0, 3)) and not first.equals(run(1, 3))


def test_chains_that_disagree_or_stop_early_are_warned_of():
    with pytest.warns(jb.JaxbetaWarning, match="The chains disagree"):
        assert sampled("y ~ .", DATA, effort=0.002).monte_carlo_error > 0.02
    for run in (sampled, jb.average):
        with pytest.warns(jb.JaxbetaWarning, match="stopped early"):
            stopped = run("y ~ .", DATA, time_limit=0)
        assert not stopped.exact and stopped.predict(DATA[:2]).between(0, 1).all()


def exact_draws(chains=100, steps=1200):
    """Of `SMALL`'s standardised coefficients, by Metropolis steps and reversible jumps."""
    rng, y = np.random.default_rng(0), DATA["y"].to_numpy()
    x = ((DATA - DATA.mean()) / DATA.std(ddof=0))[["x1", "x3"]].to_numpy().T
    scales, slopes = np.array([np.inf, 0.5, 0.5, np.inf, 0.25]), [1, 2, 4]

    def log_posterior(theta, has):
        t = (theta * has).T[..., None]
        llf = truth.log_densities(y, t[0] + t[1] * x[0] + t[2] * x[1], t[3] + t[4] * x[0]).sum(1)
        return llf - np.log(special.comb(2, has[:, 1:3].sum(1))) - (has * (theta / scales) ** 2).sum(1) / 2

    theta, has, kept = np.tile([-0.3, -0.4, 0, -1.4, -0.3], (chains, 1)), np.ones((chains, 5), bool), []
    now = log_posterior(theta, has)
    for step in range(steps):
        new, switched = theta + rng.normal(size=theta.shape) * 0.04, has.copy()
        correction = 0
        if step % 2:  # a slope that enters is drawn from its prior, which then cancels
            j = slopes[step // 2 % 3]
            new, switched[:, j] = theta.copy(), ~has[:, j]
            new[:, j] = np.where(has[:, j], theta[:, j], rng.normal(size=chains) * scales[j])
            correction = np.where(has[:, j], -1, 1) * (new[:, j] / scales[j]) ** 2 / 2
        value = log_posterior(new, switched)
        taken = value - now + correction > np.log(rng.random(chains))
        theta[taken], has[taken], now[taken] = new[taken], switched[taken], value[taken]
        kept.append(theta * has)
    return np.concatenate(kept[steps // 6 :: 5])


def test_intervals_agree_with_a_long_run_of_an_exact_sampler(small):
    draws, spread = exact_draws(), DATA.std(ddof=0)
    slopes = draws[:, [1, 2, 4]] / spread[["x1", "x3", "x1"]].to_numpy()
    ours = small.tidy().query("term != 'Intercept'")
    np.testing.assert_allclose(ours["inclusion"], (slopes != 0).mean(0), atol=0.02)
    exact = np.quantile(slopes, [0.025, 0.975], 0).T
    assert (np.abs(ours[["low", "high"]] - exact) < 0.08 * np.diff(exact)).all(axis=None)
    new = ((DATA[:3] - DATA.mean()) / spread)[["x1", "x3"]].to_numpy().T
    mu = special.expit(draws[:, :1] + draws[:, 1:3] @ new)
    phi = special.expit(draws[:, 3:4] + draws[:, 4:] * new[0]) ** -2 - 1
    for end, level in zip(small.predict_interval(DATA[:3]).to_numpy().T, (0.025, 0.975), strict=True):
        np.testing.assert_allclose(stats.beta.cdf(end, mu * phi, (1 - mu) * phi).mean(0), level, atol=0.005)
    np.testing.assert_allclose(
        small.predict_interval(DATA[:3], kind="mean").T, np.quantile(mu, [0.025, 0.975], 0), atol=0.005
    )


def test_predictions_are_those_of_the_mixture_over_the_draws(small):
    new, draws = DATA[:4].assign(x1=[0.1, 0.9, 0.5, np.nan]), small.draws.to_numpy()
    X = np.column_stack([np.ones(4), new[["x1", "x3"]]])
    mu, phi = special.expit(draws[:, :3] @ X.T), special.expit(draws[:, 3:] @ X[:, :2].T) ** -2 - 1
    each = stats.beta(mu * phi, (1 - mu) * phi)
    np.testing.assert_allclose(small.predict(new), mu.mean(0))
    np.testing.assert_allclose(small.predict(new, "variance"), each.var().mean(0) + mu.var(0))
    np.testing.assert_allclose(small.log_density(new), np.log(each.pdf(new["y"]).mean(0)))
    for level, quantile in small.predict(new, "quantile", q=[1e-6, 0.3, 0.99]).items():
        np.testing.assert_allclose(each.cdf(quantile).mean(0), [level] * 3 + [np.nan], rtol=1e-5)
    below = small.simulate(new[:3], draws=4000).lt(small.predict(new[:3], "quantile", q=0.3), axis=0)
    np.testing.assert_allclose(below.mean(axis=1), 0.3, atol=0.025)
    assert small.predict_interval(new[:0]).shape == (0, 2)


def test_marginal_effects_are_those_under_each_draw(small):
    draws = small.draws.to_numpy()
    mu = special.expit(draws[:, :3] @ np.column_stack([np.ones(120), DATA[["x1", "x3"]]]).T)
    effects = (mu * (1 - mu)).mean(1)[:, None] * draws[:, 1:3]
    expected = [effects.mean(0), effects.std(0), *np.quantile(effects, [0.025, 0.975], 0)]
    np.testing.assert_allclose(small.marginal_effects().T, expected, atol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["inflated", "ordered"])
def test_at_the_boundary_quantiles_take_in_the_chances_of_the_ends(family):
    data = datasets.with_ends(family)
    found = jb.average("y ~ .", data, boundary=family, effort=0.3)
    assert found.importance().loc["x1", "mean"] > 0.95
    draws, ends = found.simulate(data[:20], draws=5000), data[:20].assign(y=0.0)
    np.testing.assert_allclose(np.exp(found.log_density(ends)), found.predict(ends, "zero"))
    for level, quantile in found.predict(ends, "quantile", q=[0.05, 0.4, 0.9]).items():
        assert (draws.lt(quantile, axis=0).mean(axis=1) < level + 0.025).all()
        assert (draws.le(quantile, axis=0).mean(axis=1) > level - 0.025).all()


def test_an_average_of_one_selected_model_has_that_models_intervals():
    selection = jb.select("y ~ .", DATA, "joint", "SIC")
    only, fit = selection.average(delta=0), selection.best
    assert (only.n_models, selection.average(delta=5).n_models) == (
        1,
        (selection.weights()["delta"] <= 5).sum(),
    )
    pd.testing.assert_series_equal(only.params, fit.params)
    np.testing.assert_allclose(
        only.marginal_effects(), fit.marginal_effects().drop(columns=["z", "pvalue"]), atol=0.008
    )
    np.testing.assert_allclose(
        *(each.predict_interval(DATA[:5], kind="mean") for each in (only, fit)), atol=0.004
    )
    np.testing.assert_allclose(only.log_density(DATA[:5]), fit.log_density(DATA[:5]), atol=0.1)
    assert "confidence band" in "".join(text.get_text() for text in jb.plots.effects(only, "x1").texts)


def test_the_command_averages_saves_predicts_and_reports(small, tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(main, [*map(str, arguments)])
        assert result.exit_code == 0, result.output
        return result.stdout

    DATA.rename(columns={"x3": "<b>"}).to_csv(file := tmp_path / "data.csv", index=False)
    saved, page = tmp_path / "average", tmp_path / "page.html"
    document = json.loads(
        run("average", file, "y ~ x1 + `<b>` | x1", "--prior", "0.5,0.25", "--save", saved, "--json")
    )
    np.testing.assert_allclose([row["params"] for row in document["coefficients"]], small.params)
    first = run("predict", saved, file, "--log-density").splitlines()[1].split(",")
    np.testing.assert_allclose([*map(float, first)], [small.predict()[0], small.log_density()[0]])
    assert "Average effects on the mean" in run("effects", saved)
    run("report", saved, page)
    html = page.read_text("utf-8")
    assert "falls with x1" in html and html.count("<img") == 5 and "<b>" not in html


def test_the_estimator_predicts_as_the_average_does(small):
    estimator = BetaAverager(SMALL, prior=PRIOR).fit(DATA.drop(columns="y"), DATA["y"])
    np.testing.assert_allclose(estimator.predict(DATA.drop(columns="y")[:5]), small.predict(DATA[:5]))
    np.testing.assert_allclose(estimator.coef_, [small.params["mean", "x1"], 0, small.params["mean", "x3"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"prior": None}, "prior must be"), ({"effort": 0}, "effort must"), ({"seed": -1}, "seed must")],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.average(SMALL, DATA, **options)
