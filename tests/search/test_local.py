import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta._search.settings import SEARCH
from tests import datasets, truth

pytestmark = pytest.mark.filterwarnings("ignore:This fit is fragile")


def test_it_finds_the_exhaustive_winner_of_skewed_problems(request):
    """In 98 of 100 at least, under each criterion."""
    thorough, hits = request.config.getoption("thorough"), []
    for seed in range(100 if thorough else 2):
        data = datasets.skewed(seed, *(((60, 120, 250, 500)[seed % 4], 8) if thorough else (100, 7)))
        everything = jb.select("y ~ .", data, "joint", "HQ", "exhaustive", top=1)
        for name, sign in (("HQ", 1), ("R2_D3", -1)):
            local = jb.select("y ~ .", data, "joint", name, "local", top=1)
            hits.append(sign * (local.table()[name][0] - everything.table(name)[name][0]) < 1e-6)
            assert local.n_fitted < everything.n_fitted / 4
    assert np.reshape(hits, (-1, 2)).mean(0).min() >= 0.98


@pytest.mark.parametrize("criterion", ["AIC", "R2_FC", "R2_HS"])
def test_it_gives_a_top_list_and_claims_no_proof(criterion):
    data = datasets.simulated(m=7)
    local, everything = (
        jb.select("y ~ .", data, "joint", criterion, way, top=20) for way in ("local", "exhaustive")
    )
    assert truth.models(local) == truth.models(everything)
    assert (local.exact, local.n_proved, local.gap, local.search) == (False, 0, None, "local")
    assert "not proved" in local.claim


def test_auto_ends_a_local_search_when_its_budget_does(monkeypatch):
    arguments = ("y ~ .", datasets.simulated(m=7), "joint", "R2_FC")
    for name, value in {"quick": 0, "budget": 1e-3, "proof_budget": 1e-3}.items():
        monkeypatch.setattr(SEARCH, name, value)
    with pytest.warns(jb.JaxbetaWarning, match="time_limit"):
        cut = jb.select(*arguments)
    assert (cut.search, cut.exact) == ("local", False)
    assert cut.n_fitted < jb.select(*arguments, "local").n_fitted / 10


def test_it_spends_few_fits_on_moves_that_have_no_maximum():
    data = datasets.simulated(m=7).assign(
        x6=lambda d: (d.index == 5) * 1.0, x7=lambda d: (d.index == 3) * 1.0
    )
    local, everything = (
        jb.select("y ~ .", data, "joint", "AIC", way, top=1) for way in ("local", "exhaustive")
    )
    assert truth.models(local) == truth.models(everything)
    assert local.n_failed / local.n_fitted < 0.25 < 0.7 < everything.n_failed / everything.n_fitted


def test_it_honours_keep_max_terms_and_hierarchy():
    arguments = ("y ~ x1 * x2 + x3 * x4 + x5", datasets.simulated(m=7), "joint", "AIC")
    options = {"keep": "x5", "max_terms": (4, 2), "top": 10}
    local, everything = (jb.select(*arguments, way, **options) for way in ("local", "exhaustive"))
    assert truth.models(local) == truth.models(everything)


@pytest.mark.thorough
def test_it_serves_more_columns_than_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 70))).add_prefix("x")
    mu = 1 / (1 + np.exp(data["x3"] - data["x50"]))
    data["y"] = rng.beta(200 * mu, 200 * (1 - mu))
    found = jb.select("y ~ . | 1", data, "joint", "SIC", "local", max_terms=4, top=5)
    assert {"x3", "x50"} <= set(found.best.mean_terms)
    assert found.n_models == 1 + 70 + 2415 + 54740 + 916895


def test_it_serves_rules_under_which_the_models_cannot_be_counted(monkeypatch):
    monkeypatch.setattr("jaxbeta._search.subsets._MOST_STATES", 3)
    arguments, rules = ("y ~ .", datasets.simulated(m=6), "joint"), [("x1", "x2"), ("x2", "x5"), ("x5", "x6")]
    found = jb.select(*arguments, exclude=rules, search="local")
    assert found.n_models == 4**6 and "at most" in str(found.summary())
    assert not any({"x1", "x2"} <= set(mean) for mean in found.table()["mean"])
    with pytest.raises(jb.InputError, match="search='local'"):
        jb.select(*arguments, exclude=rules, search="exhaustive")
