from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from jaxbeta._model.diagnostics import fragility, leave_one_out
from tests import datasets, truth
from tests.model.shared import ROWS

PS1, PS5 = "y ~ x3 | x3", "y ~ x3 + x5 + x6 | x2 + x3 + x4 + x5"


def log_density(fit, row):
    return truth.log_densities(
        row["y"], *(fit.predict(row, kind) for kind in ("linear", "dispersion_linear"))
    ).item()


@pytest.mark.parametrize("kind", ["frequency", "relative"])
def test_each_density_is_that_under_a_fit_without_one_observation(mixed, kind):
    weights = np.resize([1, 3, 0.5, 1.5], ROWS)
    formula = "y ~ x + group + offset(z / 5) | z + offset(x / 10)"
    densities = jb.fit(formula, mixed, weights=weights, weights_kind=kind).loo()
    assert densities.index.equals(mixed.index)
    for row in range(8):
        left = (weights - (np.arange(ROWS) == row) * (1 if kind == "frequency" else weights)).clip(0)
        without = jb.fit(formula, mixed, weights=left, weights_kind=kind)
        assert densities.iloc[row] == pytest.approx(log_density(without, mixed.iloc[[row]]), abs=1e-7)


def test_whole_weights_equal_repeated_rows(repeated):
    weighted, copies = repeated
    assert_allclose(weighted.loo()[copies.loo().index], copies.loo(), atol=1e-6)
    assert weighted._estimate.fragility.optimism == pytest.approx(copies.llf - copies.loo().sum(), rel=0.01)


def test_on_a_large_table_only_doubtful_rows_are_refitted(monkeypatch):
    data = datasets.simulated(500)
    data.loc[7, "x1"] = 6
    exact = jb.fit("y ~ x1 + x2 | x1", data)
    quick, expected = jb.Fit(replace(exact._estimate)), exact.loo()
    monkeypatch.setattr(leave_one_out, "_ALL_EXACT_UP_TO", 100)
    assert_allclose(quick.loo(), expected, atol=2e-4)
    refitted = quick._estimate.leave_one_out.refits
    assert 7 in refitted and len(refitted) < 100


def test_the_papers_ps5_model_is_fragile_and_its_ps1_model_is_not(reading_skills):
    sound, fragile = jb.fit(PS1, reading_skills), jb.fit(PS5, reading_skills)
    assert (sound.fragile, sound.notes, fragile.fragile) == (False, (), True)
    found = fragile._estimate.fragility
    assert found.rows == (31,) and "x4" in found.terms
    assert "row 31. Through x3, x4, x2, the dispersion" in " ".join(str(fragile.summary()).split())
    refit = jb.fit(PS5, reading_skills.drop(31))
    assert fragile.loo()[31] == pytest.approx(log_density(refit, reading_skills.loc[[31]]), rel=1e-6)
    assert found.optimism == pytest.approx(fragile.llf - fragile.loo().sum(), rel=1e-3)


def test_the_check_agrees_with_refitting_every_row(request, monkeypatch):
    monkeypatch.setattr(fragility, "_FEW_ROWS", 0)
    verdicts = []
    for seed in range(200 if request.config.getoption("--thorough") else 20):
        data = datasets.simulated(ROWS, seed=seed).eval("x3 = exp(6 * x3 ** 4)")
        fit = jb.fit("y ~ x1 + x2 + x3 | x1 + x3 + x4", data)
        if not fit.converged:
            continue
        verdicts.append(fit.fragile)
        exact = fit._estimate.leave_one_out.log_densities()
        assert verdicts[-1] == (not fit.llf - exact.sum() <= 3 * 8 + 10), seed
    assert 0 < sum(verdicts) < len(verdicts)


def test_the_term_that_is_extrapolated_is_the_one_blamed():
    data = datasets.simulated(ROWS).assign(far=lambda frame: frame["x1"].mask(frame.index == 5, 4))
    found = jb.fit("y ~ x1 + x2 | x3 + far", data)._estimate.fragility
    assert (found.fragile, found.rows, found.terms) == (True, (5,), ("far",))


def test_an_outlier_in_the_mean_is_not_blamed_on_the_dispersion(mixed):
    fit = jb.fit("y ~ x | z", mixed.assign(x=mixed["x"].mask(mixed.index == "row 5", 40)))
    assert fit.fragile and "row 5" in fit.notes[0] and "dispersion" not in fit.notes[0]


def test_a_row_alone_at_a_level_cannot_be_left_out(mixed):
    fit = jb.fit("y ~ x + group | z", mixed.assign(group=["a", *np.resize(["b", "c"], ROWS - 1)]))
    (note,) = fit.notes
    assert not fit.fragile and "row 0 cannot be left out: it is alone at a level of group," in note
    assert "dispersion" not in note
    with pytest.warns(jb.JaxbetaWarning, match="alone at a level"):
        assert fit.loo().isna().tolist() == [True] + [False] * (ROWS - 1)


def test_a_far_outlier_is_not_taken_for_a_level(mixed):
    fit = jb.fit("y ~ x | z", mixed.assign(x=mixed["x"].mask(mixed.index == "row 5", 9_999_999)))
    assert fit.fragile and fit._estimate.fragility.rows == ("row 5",) and "alone" not in " ".join(fit.notes)


def test_the_check_is_the_same_after_all_rows_have_been_refitted():
    before, after = (jb.fit("y ~ x1 + x2 | x1", datasets.simulated()) for _ in range(2))
    after.loo()
    assert after._estimate.fragility.optimism == pytest.approx(before._estimate.fragility.optimism, abs=1e-9)


def test_a_level_of_two_rows_in_both_submodels_is_fragile(mixed):
    fit = jb.fit("y ~ pair | z + pair", mixed.assign(pair=np.arange(ROWS) < 2))
    found = fit._estimate.fragility
    assert (found.optimism, set(found.rows), found.terms) == (np.inf, {"row 0", "row 1"}, ("pair",))
    with pytest.warns(jb.JaxbetaWarning, match="no maximum without rows row 0, row 1"):
        assert fit.loo().isna().sum() == 2


def test_a_fit_without_a_maximum_is_not_checked(unbounded):
    assert not unbounded.fragile
    with pytest.raises(jb.InputError, match="unbounded"):
        unbounded.loo()
