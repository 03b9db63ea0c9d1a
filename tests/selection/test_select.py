import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from tests import datasets, truth
from tests.search.test_bound import problem


@pytest.fixture(scope="module")
def joint(reading_skills):
    return jb.select("y ~ .", reading_skills, "joint", "AIC", top=1024)


def test_the_papers_schemes_choose_the_papers_models(reading_skills):
    first, fifth = (jb.select("y ~ .", reading_skills, criterion=name) for name in ("PS1", "PS5"))
    assert first.best.formula == "y ~ x3 | x3"
    assert fifth.best.formula == "y ~ x3 + x5 + x6 | x2 + x3 + x4 + x5"
    assert fifth.best.llf == pytest.approx(72.99158, abs=5e-6)
    assert (fifth.n_models, fifth.n_fitted, fifth.n_failed, fifth.exact) == (64, 64, 0, True)


def test_joint_aic_on_the_reading_skills(joint):
    assert joint.best.formula == "y ~ x2 + x3 + x4 | x2 + x3 + x5"
    assert joint.best.criteria["AIC"] == pytest.approx(-133.53166, abs=5e-6)


def test_a_joint_search_reaches_every_highest_known_maximum(joint):
    reference = pd.read_csv(datasets.REFERENCE / "reading_skills_models.csv")
    table = joint.table()
    table[["mean", "dispersion"]] = table[["mean", "dispersion"]].map(lambda terms: "+".join(terms) or "1")
    reference[["mean", "dispersion"]] = reference[["mean", "dispersion"]].map(
        lambda text: text.replace(" ", "")
    )
    both = table.merge(reference)
    assert len(both) == 1024
    assert (both["llf"] >= both["loglik"] - 1e-4).all()


def test_fit_of_each_winning_formula_gives_the_reported_likelihood(joint, reading_skills):
    for mean, dispersion, llf in joint.choices()[["mean", "dispersion", "llf"]].drop_duplicates().values:
        formula = f"y ~ {' + '.join(mean)} | {' + '.join(dispersion) or 1}"
        assert jb.fit(formula, reading_skills).llf == pytest.approx(llf, abs=1e-8)


@pytest.mark.parametrize("max_terms", [0, None])
@pytest.mark.parametrize("search", ["exhaustive", "bound"])
def test_the_chosen_model_has_the_estimates_of_fit(search, max_terms):
    data = datasets.simulated()
    best = jb.select("y ~ .", data, search=search, max_terms=max_terms).best
    refitted = jb.fit(best.formula, data)
    for name in ("params", "bse", "criteria"):
        pd.testing.assert_series_equal(getattr(best, name), getattr(refitted, name), rtol=1e-7, atol=1e-12)


def test_fit_finds_a_maximum_that_only_a_smaller_model_leads_to():
    data = problem(192)["data"]
    searched = jb.select("y ~ .", data, "joint", "AIC", "exhaustive").best
    assert jb.fit(searched.formula, data).llf == pytest.approx(searched.llf, abs=1e-7)


def test_chunks_keep_the_same_leaders_as_a_full_sort():
    data = datasets.simulated(m=7)
    few, every = (jb.select("y ~ .", data, "joint", search="exhaustive", top=top) for top in (30, 4**7))
    table = every.table()
    assert len(table) == 4**7
    for name in table.columns[4:]:
        expected = table[name].sort_values(ascending=not name.startswith("R2"))[:30]
        np.testing.assert_allclose(few.table(name)[name], expected, rtol=0, atol=1e-6)


def test_two_step_search_is_the_best_mean_and_then_its_best_dispersion(joint, reading_skills):
    table = joint.table()
    mean = table[table["dispersion"] == ()].sort_values("HQ")["mean"].iloc[0]
    dispersion = table[table["mean"] == mean].sort_values("R2_D3")["dispersion"].iloc[-1]
    best = jb.select("y ~ .", reading_skills, criterion=("HQ", jb.R2_D(0.6, "log", 1))).best
    assert (best.mean_terms, best.dispersion_terms) == (mean, dispersion)


def test_the_defaults_follow_the_papers_advice_and_say_so(reading_skills):
    for data, expected in ((reading_skills, ["PS1", "R2_LRw5"]), (datasets.simulated(), ["PS4", "HQ"])):
        selections = [jb.select("y ~ .", data, method) for method in ("two-step", "joint")]
        assert [selection.criterion for selection in selections] == expected
        assert all(s.criterion in str(s.summary()) and "advice" in str(s.summary()) for s in selections)


def test_keep_and_max_terms_restrict_every_model():
    options = {"keep": ["x4"], "keep_dispersion": "x3", "max_terms": (2, 3)}
    selection = jb.select("y ~ .", datasets.simulated(), "joint", **options)
    assert selection.n_models == len(selection.table()) == 4 * 7
    for mean, dispersion in truth.models(selection):
        assert ("x4" in mean, "x3" in dispersion, len(mean) <= 2, len(dispersion) <= 3) == (True,) * 4


def test_a_bar_of_one_searches_the_mean_only():
    selection = jb.select("y ~ . | 1", datasets.simulated())
    assert (selection.n_models, selection.best.formula) == (16, "y ~ x1 + x2 | 1")


def test_a_formula_with_no_candidates_has_one_model():
    for search in ("exhaustive", "bound"):
        selection = jb.select("y ~ .", datasets.simulated(), "joint", search=search, max_terms=0)
        assert (selection.n_models, selection.best.formula, selection.exact) == (1, "y ~ 1 | 1", True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "two_step"}, "Did you mean 'two-step'"),
        ({"search": "greedy"}, "Unknown search"),
        ({"top": 0}, "top must be a whole number"),
        ({"keep": ["x9"]}, "Unknown term 'x9'"),
        ({"keep": ["x1", "x2"], "max_terms": 1}, "kept terms count"),
        ({"max_terms": (1, 2, 3)}, "a pair"),
        ({"time_limit": "soon"}, "number of seconds"),
        ({"executor": 4}, "executor must be"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.select("y ~ .", datasets.simulated(), **options)


def test_a_search_too_large_to_finish_is_refused_at_once():
    with pytest.raises(jb.InputError, match=r"1,099,511,627,776 models would take about .*two-step.*bound"):
        jb.select("y ~ .", datasets.simulated(m=20), "joint", search="exhaustive")


@pytest.mark.filterwarnings("error::jaxbeta.JaxbetaWarning")
def test_a_long_search_says_so_before_it_starts():
    with pytest.raises(jb.JaxbetaWarning, match=r"68,719,476,736 models would take about .*two-step.*bound"):
        jb.select("y ~ .", datasets.simulated(m=18), "joint", "R2_D3", "exhaustive")


@pytest.mark.filterwarnings("error::jaxbeta.JaxbetaWarning")
def test_a_bound_search_with_too_few_rows_for_bounds_says_so_before_it_starts():
    with pytest.raises(jb.JaxbetaWarning, match="too few rows for the largest to give bounds"):
        jb.select("y ~ .", datasets.simulated(m=20), "joint", search="bound")


def test_progress_goes_to_standard_error_with_the_time_left(capsys):
    jb.select("y ~ .", datasets.simulated(), progress=True)
    shown = capsys.readouterr()
    assert (shown.out, "left" in shown.err, "of 16 models" in shown.err) == ("", True, True)
    jb.select("y ~ .", datasets.simulated())
    assert capsys.readouterr().err == ""
