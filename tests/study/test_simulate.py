from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbeta as jb
from jaxbeta._search.evaluator import Evaluator
from tests import datasets, truth

CANDIDATES = "x1 + x2 + x3 + x4"


@pytest.fixture(scope="module")
def study():
    return jb.simulate(model=1, replications=640, criteria=[jb.R2_HS(1)], schemes=["AIC,HQ"])


def choices_of_select(data, true_mean, true_dispersion):
    """The five approaches, each as a call of `select`."""
    searches = {
        "joint": {},
        "dispersion_given_true_mean": {"keep": true_mean, "max_terms": (len(true_mean), None)},
        "mean_given_true_dispersion": {
            "keep_dispersion": true_dispersion,
            "max_terms": (None, len(true_dispersion)),
        },
        "mean_given_constant_dispersion": {"max_terms": (None, 0)},
    }
    found = {}
    for approach, options in searches.items():
        winners = jb.select("y ~ .", data, "joint", search="exhaustive", top=1, **options).choices()
        found |= {(approach, name): (row["mean"], row["dispersion"]) for name, row in winners.iterrows()}
    for scheme in (f"PS{number}" for number in range(1, 8)):
        found["two_step", scheme] = truth.models(jb.select("y ~ .", data, criterion=scheme, top=1))[0]
    return found


@pytest.mark.parametrize(
    ("model", "n", "true_dispersion"), [(1, 100, ["x1", "x2"]), (2, 25, ["x1", "x2", "x3"])]
)
def test_the_studys_choices_are_those_of_select(model, n, true_dispersion):
    study = jb.simulate(model=model, n=n, replications=2)
    for number, rows in study.choices().groupby("replication"):
        chosen = {(row.approach, row.criterion): (row.mean, row.dispersion) for row in rows.itertuples()}
        assert chosen == choices_of_select(study.data(number), ["x1", "x2"], true_dispersion)


def test_large_studies_choose_as_small_ones_do(monkeypatch):
    batched = jb.simulate(model=3, replications=3, seed=5)
    for module in ("conduct", "choosing"):
        monkeypatch.setattr(f"jaxbeta._study.{module}.MOST_MODELS_IN_A_BATCH", 0)
    assert jb.simulate(model=3, replications=3, seed=5).choices().equals(batched.choices())


def test_a_model_whose_approximate_fit_proves_far_off_does_not_win(monkeypatch):
    refine = Evaluator.refine

    def spoiling(self, fits, index):
        refine(self, fits, index)
        fits.llf[index] -= 50 * (fits.masks[index].sum(1) == 6)

    def sizes():
        chosen = (
            jb.simulate(model=1, replications=64)
            .choices()
            .query("approach == 'joint' and criterion == 'SIC'")
        )
        return set(2 + chosen["mean"].map(len) + chosen["dispersion"].map(len))

    assert 6 in sizes()
    monkeypatch.setattr(Evaluator, "refine", spoiling)
    assert 6 not in sizes()


def test_frequencies_count_the_choices(study):
    frequencies = study.frequencies.set_index(["approach", "criterion"])
    assert len(frequencies) == 4 * 19 + 8
    assert (study.n_fitted, study.n_failed, study.n_clipped) == (640 * 256, 0, 0)
    np.testing.assert_allclose(frequencies.filter(like="percent").sum(axis=1), 100)
    chosen = study.choices().query("approach == 'two_step' and criterion == 'AIC,HQ'")
    sets = [(set(mean), set(dispersion)) for mean, dispersion in chosen[["mean", "dispersion"]].values]
    correct = np.mean([mean == dispersion == {"x1", "x2"} for mean, dispersion in sets])
    covering = np.mean([mean & dispersion >= {"x1", "x2"} for mean, dispersion in sets])
    row = frequencies.loc["two_step", "AIC,HQ"]
    assert row["percent_correct"] == pytest.approx(100 * correct)
    assert row["percent_too_many"] == pytest.approx(100 * (covering - correct))
    assert row["monte_carlo_error"] == pytest.approx(100 * np.sqrt(correct * (1 - correct) / 640))


def test_the_draws_have_the_models_mean_and_variance(study):
    draws, X = np.array([study.data(j)["y"] for j in range(640)]), truth.arrays(study.data(0))[1]
    mu, sigma = (1 / (1 + np.exp(-X[:, :3] @ each)) for each in ([1.5, -1, -1], [-1, -1, -1]))
    standardised = (draws - mu) / (sigma * np.sqrt(mu * (1 - mu)))
    assert (standardised.mean(), standardised.var()) == pytest.approx((0, 1), abs=0.02)


def test_the_device_draws_from_the_models_distribution_and_the_study_is_of_those_draws(tmp_path):
    arguments = {"model": 1, "replications": 70, "checkpoint": tmp_path / "state"}
    study = jb.simulate(**arguments, rng="jax")
    draws, X = study._experiment.process.sample(range(70)).y, truth.arrays(study.data(0))[1]
    mu, sigma = (1 / (1 + np.exp(-X[:, :3] @ each)) for each in ([1.5, -1, -1], [-1, -1, -1]))
    phi = 1 / sigma**2 - 1
    assert stats.kstest(stats.beta.cdf(draws, mu * phi, (1 - mu) * phi).ravel(), "uniform").pvalue > 0.01
    assert len(np.unique(draws)) == draws.size
    np.testing.assert_array_equal(study.data(69)["y"], draws[69])
    chosen = study.choices().query("replication == 69 and approach == 'joint' and criterion == 'AIC'")
    best = jb.select("y ~ .", study.data(69), "joint", "AIC", top=1)
    assert [*map(tuple, chosen[["mean", "dispersion"]].values)] == truth.models(best)
    with pytest.raises(jb.InputError, match=r"differs in .*rng"):
        jb.simulate(**arguments)


def test_a_seed_gives_the_same_study_whatever_the_chunks_and_threads(monkeypatch):
    usual = jb.simulate(model=1, replications=100, seed=7).choices()
    monkeypatch.setattr("jaxbeta._study.conduct._chunk_size", lambda *_: 37)
    with ThreadPoolExecutor(3) as pool:
        assert jb.simulate(model=1, replications=100, seed=7, executor=pool).choices().equals(usual)
    assert not jb.simulate(model=1, replications=100, seed=8).choices().equals(usual)


def test_a_study_resumes_from_a_checkpoint(tmp_path):
    arguments = {"model": 1, "replications": 150, "checkpoint": tmp_path / "state"}
    with pytest.warns(jb.JaxbetaWarning, match="64 of 150"):
        assert jb.simulate(**arguments, time_limit=0).replications == 64
    with pytest.warns(jb.JaxbetaWarning, match="128 of 150"):
        jb.simulate(**arguments, time_limit=0)
    assert jb.simulate(**arguments).choices().equals(jb.simulate(model=1, replications=150).choices())
    with pytest.raises(jb.InputError, match=r"differs in .*seed"):
        jb.simulate(**arguments, seed=1)


def test_draws_that_round_to_the_boundary_are_counted_and_kept():
    study = jb.simulate([2, 1, 0, 0, 0], [0.5, 0, 0, 0, 0], replications=8)
    ends = sum((study.data(j)["y"] == 1 - 2.0**-53).sum() for j in range(8))
    assert 0 < study.n_clipped <= ends
    assert (study.replications, study.frequencies["percent_no_choice"].max()) == (8, 0)


def test_covariates_may_differ_between_the_submodels():
    X, Z = (truth.arrays(datasets.simulated(seed=seed))[1] for seed in (0, 1))
    study = jb.simulate([0, 2, 0, 0, 0], [-1, 0, 0, 0, -3], replications=20, X=X, Z=Z, approaches="joint")
    commonest = study.choices().query("criterion == 'SIC'")[["mean", "dispersion"]].value_counts().index[0]
    assert commonest == (("x1",), ("z4",))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "both beta and gamma, or model"),
        ({"model": 1, "rng": "gpu"}, "numpy"),
        ({"model": 5}, "from 1 to 4"),
        ({"model": 1, "replications": 0}, "replications must be"),
        ({"model": 1, "X": np.ones((50, 4))}, "a column for each of the 5"),
        ({"model": 1, "X": np.full((50, 5), 2)}, "must be the intercept"),
        ({"model": 1, "X": np.ones((50, 5))}, "combination of others"),
        ({"model": 1, "approaches": "twostep"}, "Did you mean 'two_step'"),
        ({"beta": [0, 1], "gamma": [-900, 0]}, "rounds to 0 or 1"),
        ({"beta": np.ones(30) / 30, "gamma": -np.ones(30) / 30}, "the limit is"),
    ],
)
def test_a_bad_study_is_refused(arguments, message):
    with pytest.raises(jb.InputError, match=message):
        jb.simulate(**arguments)


@pytest.mark.thorough
def test_the_papers_study_writes_its_tables_and_figures_and_lands_near_the_paper(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxbeta._study.paper.SIZES", (100,))
    results = jb.reproduce_paper(tmp_path, replications=256)
    assert len(results) == 4 * 79
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "frequencies.csv"), results)
    assert (len(list(tmp_path.glob("table_*.md"))), len(list(tmp_path.glob("figure_*.png")))) == (5, 3)
    assert (results["percent_correct"] - results["published"]).abs().median() < 4
