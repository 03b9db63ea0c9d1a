import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta._criteria import CRITERIA, Penalised
from jaxbeta._search.bound import BoundSearch
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.settings import SEARCH
from tests import datasets, truth

BOUNDED = [name for name, criterion in CRITERIA.items() if isinstance(criterion, Penalised)]


def problem(seed):
    """Correlated columns and a factor, with restrictions now and then."""
    rng = np.random.default_rng(seed)
    n = (25, 44, 100)[seed % 3]
    shared = rng.uniform(0, 0.9)
    x = np.sqrt(shared) * rng.normal(size=(n, 1)) + np.sqrt(1 - shared) * rng.normal(size=(n, 3))
    data = pd.DataFrame(x, columns=list("abc")).assign(f=rng.permutation(np.resize(list("uvw"), n)))
    columns = np.column_stack([x, data["f"] == "u"])
    beta, gamma = rng.normal(size=(2, 4)) * (rng.random((2, 4)) < 0.5) * [[0.5], [0.3]]
    mu, phi = 1 / (1 + np.exp(-columns @ beta)), (1 + np.exp(1.5 - columns @ gamma)) ** 2 - 1
    data["y"] = rng.beta(mu * phi, (1 - mu) * phi).clip(1e-9, 1 - 1e-9)
    formula = ("y ~ a + b + c + f", "y ~ a * b + f")[seed % 4 == 3]
    restrictions = ({}, {}, {"keep": "a"}, {"max_terms": (3, 2)}, {"hierarchy": False})[seed % 5]
    return {
        "formula": formula,
        "data": data,
        "method": "joint",
        "top": (1, 5, 10)[seed % 7 % 3],
    } | restrictions


MISSED = (60, 102, 177)
WHY_MISSED = "At n = 25, the bound search misses the higher maximum of a runner-up (docs/maxima.md)."


@pytest.mark.seeds(4, 200)
def test_bound_and_exhaustive_search_give_the_same_top_list(seed, request):
    request.applymarker(pytest.mark.xfail(seed in MISSED, reason=WHY_MISSED, strict=True))
    everything = jb.select(**problem(seed), search="exhaustive")
    for name in BOUNDED if request.config.getoption("thorough") else BOUNDED[seed % 4 :: 4]:
        bounded = jb.select(**problem(seed), criterion=name, search="bound")
        assert truth.models(bounded) == truth.models(everything, name), name
        np.testing.assert_allclose(bounded.table()["llf"], everything.table(name)["llf"], rtol=0, atol=1e-6)
        assert (bounded.exact, bounded.gap, bounded.n_models) == (True, 0, everything.n_models)


@pytest.mark.seeds(2, 200)
def test_on_skewed_columns_a_proof_never_names_the_wrong_winner(seed):
    """Seven candidates are enough for paths and for approximate bounds."""
    data, top = datasets.skewed(seed, m=7), (1, 10)[seed % 4 == 1]
    everything = jb.select("y ~ .", data, "joint", "HQ", "exhaustive", top=top)
    bounded = jb.select("y ~ .", data, "joint", "HQ", "bound", top=top)
    assert (bounded.exact, bounded.n_proved, bounded.gap) == (True, top, 0)
    # Either search may be alone in finding some model's higher maximum, but a proof must not be beaten.
    assert (bounded.table()["HQ"] <= everything.table()["HQ"] + 1e-5).all()
    assert bounded.n_fitted < everything.n_fitted == everything.n_models


def test_bounds_that_are_false_are_counted_and_do_not_hide_the_winner(monkeypatch):
    data, fit = datasets.simulated(m=7), Evaluator.fit
    right = jb.select("y ~ .", data, "joint", "AIC", "bound", top=10)

    def too_low_if_large(self, masks, *arguments):
        fits = fit(self, masks, *arguments)
        fits.llf[masks.sum(1) >= 14] -= 30
        fits.value[:] = fits.llf
        return fits

    monkeypatch.setattr(Evaluator, "fit", too_low_if_large)
    with pytest.warns(jb.JaxbetaWarning, match="bounds proved too low"):
        misled = jb.select("y ~ .", data, "joint", "AIC", "bound", top=10)
    assert (right.n_false_bounds, misled.n_false_bounds > 0) == (0, True)
    assert truth.models(misled) == truth.models(right)


def test_auto_gives_up_by_counts_and_says_so_once(monkeypatch):
    for name in ("quick", "budget", "proof_budget"):
        monkeypatch.setattr(SEARCH, name, 0.0)
    runs = []
    for _ in range(2):
        with pytest.warns(jb.JaxbetaWarning, match="predicted no end.*time_limit") as said:
            runs.append(jb.select("y ~ .", datasets.simulated(m=7), "joint"))
        assert len(said) == 1
    assert (runs[0].exact, runs[0].n_proved, runs[0].gap > 0) == (False, 0, True)
    assert (runs[0].n_fitted, runs[0].gap) == (runs[1].n_fitted, runs[1].gap)
    assert jb.select("y ~ .", datasets.simulated(m=7), "joint", time_limit=600).n_proved == 100


def test_auto_gives_up_a_hopeless_proof_before_its_budget_ends(monkeypatch):
    for name, value in {"quick": 0, "real_table_cost": np.inf, "budget": 0.05, "proof_budget": 1e3}.items():
        monkeypatch.setattr(SEARCH, name, value)
    arguments = ("y ~ .", datasets.simulated(m=7), "joint")
    assert jb.select(*arguments, top=1).exact
    monkeypatch.setattr(SEARCH, "hopeless", 0)
    with pytest.warns(jb.JaxbetaWarning, match="predicted no end"):
        assert not jb.select(*arguments, top=1).exact


def test_a_long_queue_makes_the_winner_go_first_and_changes_no_answer(monkeypatch):
    arguments, passes = ("y ~ .", datasets.simulated(m=7), "joint", "HQ", "bound"), []
    usual, next_pass = jb.select(*arguments), BoundSearch._next_pass
    monkeypatch.setattr(SEARCH, "most_nodes", 10)
    monkeypatch.setattr(
        BoundSearch, "_next_pass", lambda self, state: passes.append(state.ranks) or next_pass(self, state)
    )
    narrowed = jb.select(*arguments)
    assert passes == [1, 100]
    assert narrowed.exact and truth.models(narrowed) == truth.models(usual)


def test_a_small_group_that_the_mean_can_fit_exactly_does_not_stop_the_pruning():
    """With its dummy in the dispersion, any model with two mean terms is unbounded, and so gives no bound."""
    data = datasets.simulated(200, 7).assign(x7=lambda d: (d.index < 3) * 1.0)
    bounded, everything = (
        jb.select("y ~ .", data, "joint", "SIC", way, top=3) for way in ("bound", "exhaustive")
    )
    assert truth.models(bounded) == truth.models(everything)
    assert bounded.n_fitted < 0.04 * everything.n_fitted


def test_a_bound_search_fits_few_of_the_models():
    data = datasets.simulated(m=7)
    bounded, everything = (
        jb.select("y ~ .", data, "joint", "SIC", way, top=3) for way in ("bound", "exhaustive")
    )
    assert truth.models(bounded) == truth.models(everything)
    assert bounded.n_fitted < 0.03 * everything.n_fitted


def test_both_steps_of_a_two_step_search_can_be_bounded(reading_skills):
    bounded, everything = (
        jb.select("y ~ .", reading_skills, criterion="PS5", search=s, top=4) for s in ("bound", "auto")
    )
    assert (bounded.search, everything.search) == ("bound", "exhaustive")
    for step in ("mean", "dispersion"):
        assert truth.models(bounded, step=step) == truth.models(everything, step=step)


@pytest.mark.thorough
def test_rank_deficient_and_unbounded_models_prune_nothing():
    data = datasets.simulated(m=7).assign(x3=lambda d: d["x1"] + d["x2"], x7=lambda d: (d.index == 3) * 1.0)
    bounded, everything = (
        jb.select("y ~ .", data, "joint", "AIC", way, top=20) for way in ("bound", "exhaustive")
    )
    assert truth.models(bounded) == truth.models(everything)
    assert set(bounded.failures.index) == {"rank deficient", "unbounded"}


def test_a_bound_search_ranks_by_its_own_criterion_only():
    selection = jb.select("y ~ .", datasets.simulated(), "joint", "HQ", "bound")
    with pytest.raises(jb.InputError, match="own criterion only, HQ"):
        selection.table("AIC")
    with pytest.raises(jb.InputError, match=r"R2_D3 .* has no bound"):
        jb.select("y ~ .", datasets.simulated(), "joint", "R2_D3", "bound")


def test_the_gap_of_an_unfinished_search_covers_the_true_optimum(stop_after):
    arguments = ("y ~ .", datasets.simulated(m=7, seed=3), "joint", "AIC", "bound")
    optimum = jb.select(*arguments, top=1).best.aic
    stop_after("bound.BoundSearch._round", 2)
    with pytest.warns(jb.JaxbetaWarning, match="beats it by more than"):
        early = jb.select(*arguments, top=1)
    assert not early.exact
    assert 0 < early.gap < np.inf
    assert early.best.aic - early.gap <= optimum <= early.best.aic + 1e-9
