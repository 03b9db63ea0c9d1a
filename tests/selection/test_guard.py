import warnings

import numpy as np
import pytest

import jaxbeta as jb
from tests import datasets, truth

quiet = pytest.mark.filterwarnings("ignore:This fit is fragile")


@quiet
@pytest.mark.seeds(3, 40)
def test_guarded_searches_agree_with_brute_force(seed, request):
    why = "The local search, which proves nothing, misses the third-best model."
    request.applymarker(pytest.mark.xfail(seed == 11, reason=why, strict=True))
    data, masks = datasets.skewed(seed), truth.all_masks(4)
    y, X = truth.arrays(data)
    batch = jb.fit_masks(y, X, X, masks)
    loo = [
        truth.one_step_loo(y, X[:, m[:5]], X[:, m[5:]], row[m])
        for m, row in zip(masks, batch.params, strict=True)
    ]
    credited = np.minimum(batch.llf, loo + masks.sum(1))
    best = np.argsort(2 * masks.sum(1) - 2 * credited)[:8]
    assert (credited < batch.llf - 1).any()
    for search in ("exhaustive", "bound", "local"):
        found = jb.select("y ~ .", data, "joint", "AIC", search, top=8, guard=True)
        assert truth.models(found) == list(map(truth.names, masks[best])), search
        expected = np.column_stack([batch.llf, credited])[best]
        np.testing.assert_allclose(found.table()[["llf", "credited_llf"]], expected, atol=1e-4)


@quiet
@pytest.mark.seeds(2, 40)
def test_the_fast_pass_and_the_bounds_agree_under_the_guard(seed):
    data = datasets.skewed(seed, m=7)
    everything, bounded = (
        jb.select("y ~ .", data, "joint", "HQ", way, top=5, guard=True) for way in ("exhaustive", "bound")
    )
    assert (truth.models(bounded), bounded.n_proved) == (truth.models(everything), 5)


def test_a_fragile_winner_gets_one_warning_with_the_guards_choice(reading_skills, tmp_path):
    with pytest.warns(jb.JaxbetaWarning) as said:
        plain = jb.select("y ~ .", reading_skills, criterion="PS5")
    with warnings.catch_warnings(action="ignore"):
        guarded = jb.select("y ~ .", reading_skills, criterion="PS5", guard=True)
    assert (len(said), plain.best.fragile, guarded.best.fragile) == (1, True, False)
    plain.save(tmp_path / "result")
    for text in (said[0].message, plain.summary(), jb.load(tmp_path / "result").summary()):
        words = " ".join(str(text).split())
        assert "fragile" in words and f"is {guarded.best.formula}. Select with guard=True" in words


def test_whole_weights_are_guarded_like_repeated_rows():
    data, weights = datasets.skewed(1)[:50], np.resize([1, 3], 50)
    weighted = jb.select("y ~ .", data, "joint", "AIC", weights=weights, guard=True, top=20)
    repeated = jb.select("y ~ .", data.loc[data.index.repeat(weights)], "joint", "AIC", guard=True, top=20)
    np.testing.assert_allclose(weighted.table()["credited_llf"], repeated.table()["credited_llf"], atol=1e-6)


def test_a_row_alone_at_its_level_does_not_bar_the_factor():
    data = datasets.simulated().assign(
        f=lambda d: np.where(d.index == 7, "c", np.where(d["x1"] > 0.5, "a", "b"))
    )
    table = jb.select("y ~ f + x2 | x3", data, "joint", guard=True).table()
    assert "f" in table["mean"][0]
    assert table["llf"][0] - table["credited_llf"][0] < 3


@quiet
@pytest.mark.thorough
def test_a_guarded_study_chooses_as_select_does():
    guarded, plain = (jb.simulate(model=2, replications=64, guard=each) for each in (True, False))
    choices = guarded.choices().query("approach == 'joint'")
    changed = choices["replication"][(choices != plain.choices().loc[choices.index]).any(axis=1)].unique()[:2]
    assert len(changed) == 2
    for number, rows in choices[choices["replication"].isin(changed)].groupby("replication"):
        chosen = (
            jb.select("y ~ .", guarded.data(number), "joint", guard=True, top=1)
            .choices()
            .loc[rows["criterion"]]
        )
        assert chosen[["mean", "dispersion"]].values.tolist() == rows[["mean", "dispersion"]].values.tolist()


@pytest.mark.parametrize(
    ("options", "message"), [({"criterion": "R2_D3"}, "does not use ℓ"), ({"guard": "yes"}, "True or False")]
)
def test_the_guard_is_refused_where_it_means_nothing(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.select("y ~ .", datasets.simulated(), "joint", **{"guard": True} | options)


@pytest.mark.filterwarnings("ignore:The values of x2 lie far outside")
def test_a_guarded_model_predicts_no_row_more_precisely_than_it_knows_the_mean(tmp_path):
    data = datasets.simulated()
    found = jb.select("y ~ x1 | x2", data, "joint", keep="x1", keep_dispersion="x2", guard=True)
    free, new = jb.fit(found.best.formula, data), data[:4].assign(x2=[-9, 0.5, 9, np.nan])
    mu, X = free.predict(new), np.column_stack([np.ones(4), new["x1"]])
    of_mean = (mu * (1 - mu)) ** 2 * np.diag(X @ free.cov_params().loc["mean", "mean"].to_numpy() @ X.T)
    expected = np.maximum(free.predict(new, "variance"), of_mean)
    assert (expected > free.predict(new, "variance")).sum() == 1
    found.best.save(tmp_path / "fit")
    for model in (found, jb.load(tmp_path / "fit")):
        with pytest.warns(jb.JaxbetaWarning, match="row [02] the model would predict more precisely"):
            np.testing.assert_allclose(model.predict(new, "variance"), expected, rtol=1e-5)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*more precisely")
            np.testing.assert_allclose(model.predict(new), mu, rtol=1e-5)
            np.testing.assert_array_equal(model.predict(data, "variance"), model.predict(kind="variance"))
