import numpy as np
import pytest

import jaxbeta as jb
from tests import datasets, truth

DATA = datasets.simulated()


def failures(selection):
    return selection.failures["models"].to_dict()


def test_only_the_rank_deficient_models_are_left_out():
    selection = jb.select("y ~ .", DATA.assign(x3=DATA["x1"] + DATA["x2"], x4=7.0), "joint", top=256)
    assert failures(selection) == {"rank deficient": 256 - 7 * 7}
    assert len(selection.table()) == 7 * 7
    assert "Left out as rank deficient: 207" in str(selection.summary())


def test_of_two_equal_columns_the_first_wins():
    best = jb.select("y ~ .", DATA.assign(x4=DATA["x1"]), "joint").best
    assert best.formula == jb.select("y ~ x1 + x2 + x3", DATA, "joint").best.formula
    assert "x1" in best.mean_terms


def test_only_the_models_that_are_too_large_are_left_out():
    selection = jb.select("y ~ .", DATA[:9], "joint", "SICc")
    assert failures(selection)["too large"] == 9
    assert selection.best.converged


def test_a_level_with_one_row_makes_dispersion_models_unbounded():
    data = DATA.assign(f=["rare"] + ["a", "b", "b"] * 33)
    selection = jb.select("y ~ x1 + x2 + f", data, "joint", "AIC")
    assert failures(selection) == {"unbounded": 7 * 4 + 4}
    assert all("f" not in dispersion for _, dispersion in truth.models(selection))
    assert "Merge rare factor levels" in str(selection.summary())


def test_tied_responses_that_a_submodel_fits_exactly_cannot_win():
    data = DATA.assign(x4=(DATA.index < 6) * 1.0, y=DATA["y"].mask(DATA.index < 6, 0.4))
    selection = jb.select("y ~ .", data, "joint", "AIC", top=256)
    assert set(failures(selection)) == {"unbounded"}
    assert all("x4" not in dispersion for _, dispersion in truth.models(selection))


def test_no_model_at_all_is_an_error_that_says_why():
    with pytest.raises(jb.InputError, match=r"No model could be fitted .*rank deficient"):
        jb.select("y ~ .", DATA.assign(x4=1.0), keep="x4")


def test_a_factor_enters_whole_and_k_counts_its_columns():
    data = DATA.assign(f=np.resize(list("abcd"), 100), g=np.resize(list("uuuvv"), 100))
    table = jb.select("y ~ f + g", data, "joint").table()
    assert len(table) == 16
    widths = [sum({"f": 3, "g": 1}[term] for term in terms) for terms in table["mean"] + table["dispersion"]]
    assert list(table["k"] - 2) == widths


def test_an_interaction_needs_its_main_effects_unless_hierarchy_is_off():
    data = DATA.assign(f=np.resize(list("ab"), 100))
    noise = np.random.default_rng(0).normal(size=50).repeat(2) / 10
    data["x1"] = data["x1"][::2].to_numpy().repeat(2)
    data["y"] = 1 / (1 + np.exp(noise - 2 * (data["f"] == "b") * data["x1"]))
    strict, free = (
        jb.select("y ~ x1 * f + x4 | .  - f", data, criterion="SIC", hierarchy=h) for h in (True, False)
    )
    assert strict.best.mean_terms == ("x1", "f", "x1:f")
    assert free.best.mean_terms == ("x1:f",)
    assert list(free.best.params["mean"].index) == ["Intercept", "x1:f[T.b]"]
    assert free.best.llf == free.table()["llf"][0]


def test_offsets_and_weights_reach_the_search():
    formula = "y ~ . + offset(x1 / 2) | . + offset(x2 / 4)"
    weights = np.resize([1, 2, 0, 1], 100)
    weighted = jb.select(formula, DATA, "joint", weights=weights)
    repeated = jb.select(formula, DATA.loc[DATA.index.repeat(weights)], "joint")
    assert truth.models(weighted) == truth.models(repeated)
    np.testing.assert_allclose(weighted.table().iloc[:, 2:], repeated.table().iloc[:, 2:], atol=1e-7)
    refitted = jb.fit(weighted.best.formula, DATA, weights=weights)
    np.testing.assert_allclose(refitted.criteria, weighted.best.criteria, atol=1e-7)


def test_every_candidate_sees_the_same_rows():
    data = DATA.assign(x3=DATA["x3"].mask(DATA.index == 1), x4=DATA["x4"].mask(DATA.index == 2))
    selection = jb.select("y ~ .", data)
    assert selection.best.nobs == 98
    assert selection.table().equals(jb.select("y ~ .", data.dropna()).table())
    assert "Dropped 2 of 100 rows" in str(selection.summary())
