from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxbeta as jb
from jaxbeta._engine.families.links import find_links
from tests.model.shared import FULL


def test_score_test_of_reading_skills_is_18_0808(full, reading_skills):
    for result in (jb.dispersion_test(FULL, reading_skills), full.dispersion_test()):
        assert (result.statistic, result.df) == (pytest.approx(18.0808, abs=5e-5), 3)
        assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 3))


def test_score_test_without_dispersion_terms_uses_those_of_the_mean(reading_skills):
    result = jb.dispersion_test("y ~ x2 + x3 + x4", reading_skills)
    assert (result.statistic, result.df) == (pytest.approx(18.0808, abs=5e-5), 3)


def test_score_test_counts_whole_weights_as_repeated_rows(reading_skills):
    weights = np.where(np.arange(44) % 11 == 0, 2, 1)
    weighted = jb.dispersion_test(FULL, reading_skills, weights=weights)
    long = jb.dispersion_test(FULL, reading_skills.loc[reading_skills.index.repeat(weights)])
    assert weighted.statistic == pytest.approx(long.statistic, rel=1e-7)


def test_score_test_needs_some_term(reading_skills):
    with pytest.raises(jb.InputError, match="no terms for the dispersion"):
        jb.dispersion_test("y ~ 1", reading_skills)


def test_lr_test_is_twice_the_gain_in_either_order(full, reading_skills):
    small = jb.fit("y ~ x3 + x2 | x3", reading_skills)
    assert full.lr_test(small) == small.lr_test(full)
    assert (full.lr_test(small).statistic, full.lr_test(small).df) == (2 * (full.llf - small.llf), 3)


@pytest.mark.parametrize("cov", ["expected", "observed", "sandwich"])
def test_wald_test_is_the_quadratic_form_of_the_dropped_coefficients(full, reading_skills, cov):
    dropped = [("mean", "x4"), ("dispersion", "x2"), ("dispersion", "x4")]
    values = full.params[dropped]
    expected = values @ np.linalg.solve(full.cov_params(cov).loc[dropped, dropped], values)
    result = jb.fit("y ~ x2 + x3 | x3", reading_skills).wald_test(full, cov=cov)
    assert (result.statistic, result.df) == (pytest.approx(expected, rel=1e-9), 3)


def test_an_offset_tests_a_coefficient_against_a_value(full, reading_skills):
    fixed = jb.fit("y ~ offset(0.5 * x2) + x3 + x4 | x2 + x3 + x4", reading_skills)
    z = (full.params["mean", "x2"] - 0.5) / full.bse["mean", "x2"]
    assert full.wald_test(fixed).statistic == pytest.approx(z**2, rel=1e-9)


def test_nesting_goes_by_what_the_columns_span(mixed):
    line, curve, raw = (jb.fit(f"y ~ {terms}", mixed) for terms in ("x", "poly(x, 2)", "x + I(x**2)"))
    assert line.wald_test(curve).statistic == pytest.approx(raw.tvalues.iloc[2] ** 2, rel=1e-7)
    with pytest.raises(jb.InputError, match="same model"):
        raw.lr_test(curve)


@pytest.mark.parametrize("test", [jb.Fit.lr_test, jb.Fit.wald_test])
@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("y ~ x5", slice(None), "not nested: the mean submodel 'x5'"),
        ("y ~ x2 | offset(x5)", slice(None), "not nested: the dispersion submodel"),
        ("y ~ x2", slice(1, None), "different rows: 43 and 44"),
        ("y ~ x2", slice(None, None, -1), "differ in their responses"),
    ],
)
def test_fits_that_are_not_nested_are_refused(full, reading_skills, test, formula, rows, message):
    with pytest.raises(jb.InputError, match=message):
        test(full, jb.fit(formula, reading_skills[rows]))


def test_fits_with_different_links_are_refused(full, reading_skills):
    small = jb.fit("y ~ x2", reading_skills)._estimate
    with pytest.raises(jb.InputError, match="same links"):
        full.lr_test(jb.Fit(replace(small, links=find_links("probit", "logit"))))


def test_a_larger_model_stuck_below_the_smaller_is_not_tested(full, reading_skills):
    small = jb.fit("y ~ x2", reading_skills)
    with pytest.raises(jb.InputError, match="local maximum"):
        small.lr_test(jb.Fit(replace(full._estimate, llf=small.llf - 1)))


@pytest.mark.parametrize(
    ("formula", "options", "wider"),
    [
        ("y ~ x | x + z + x:z", {"powers": (2, 3)}, "y ~ x + I(eta**2) + I(eta**3) | x + z + x:z"),
        ("y ~ x + z | x + z", {"submodel": "both"}, "y ~ x + z + I(eta**2) | x + z + I(eta**2)"),
        (
            "y ~ x + z + offset(log(z)) | group + z",
            {"powers": 3},
            "y ~ x + z + offset(log(z)) + I(eta**3) | group + z",
        ),
    ],
)
def test_reset_is_the_lr_test_of_the_added_powers(mixed, formula, options, wider):
    fit = jb.fit(formula, mixed)
    expected = fit.lr_test(jb.fit(wider, mixed.assign(eta=fit.predict(kind="linear"))))
    result = fit.reset_test(**options)
    assert (result.statistic, result.df) == (pytest.approx(expected.statistic, abs=1e-6), expected.df)


@pytest.mark.parametrize("terms", ["group", "1"])
def test_reset_is_refused_when_powers_add_nothing(mixed, terms):
    with pytest.raises(jb.InputError, match="nothing to test"):
        jb.fit(f"y ~ {terms}", mixed).reset_test()


def null_sample(rng):
    """200 rows whose mean follows x1 by the logit link, at a constant precision."""
    x1 = np.linspace(0, 1, 200)
    mu = expit(1.5 - 2 * x1)
    return pd.DataFrame({"y": rng.beta(20 * mu, 20 * (1 - mu)), "x1": x1, "x2": np.arange(200) % 2})


def null_pvalues(replications, seed):
    rng = np.random.default_rng(seed)
    results = [
        (
            jb.dispersion_test("y ~ x1 + x2 | x1", data),
            jb.fit("y ~ x1 | x1", data).reset_test(),
        )
        for data in (null_sample(rng) for _ in range(replications))
    ]
    return np.array([(score.pvalue, reset.pvalue) for score, reset in results]).T


@pytest.mark.thorough
def test_score_test_and_reset_hold_their_level_under_the_null():
    replications = 200
    for pvalues in null_pvalues(replications, seed=0):
        for level in (0.05, 0.1, 0.5):
            assert abs(np.mean(pvalues < level) - level) < 3 * np.sqrt(level * (1 - level) / replications)


@pytest.mark.parametrize(
    ("hypothesis", "restricted"),
    [
        ("x = 0", "group | x + z"),
        ("dispersion.x = 0", "x + group | z"),
        ("z = 0, mean.`x` == 0", "group | x"),
        ("group = 0", "x | x + z"),
        ("group[T.b] = group[T.c] = 0", "x | x + z"),
        ("group[T.b] - group[T.c] = 0", "x + I(group == 'a') | x + z"),
        ("2 * (x + 1) = 1e-1", "offset(-0.95 * x) + group | x + z"),
        ("dispersion.x / 2 = -z", "x + group | I(z - 2 * x)"),
    ],
)
def test_a_written_hypothesis_is_tested_as_the_model_that_obeys_it(mixed, hypothesis, restricted):
    fit = jb.fit("y ~ x + group | x + z", mixed)
    found, expected = (fit.wald_test(each) for each in (hypothesis, jb.fit(f"y ~ {restricted}", mixed)))
    assert (found.statistic, found.df) == (pytest.approx(expected.statistic), expected.df)


def test_any_name_can_stand_in_a_hypothesis(mixed):
    data = mixed.rename(columns={"x": "2019", "z": "a - b"})
    fit = jb.fit("y ~ `2019` + `a - b` + I(`2019` ** 2 - 1)", data)
    for name, z in fit.tvalues["mean"].items():
        written = f"`{name}`" if name in data else name
        assert fit.wald_test(f"{written} = 0").statistic == pytest.approx(z**2)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("xx = 0", "Did you mean 'x'"),
        ("mean.z = 0", "Unknown coefficient"),
        ("x", "Write equations"),
        ("", "Write equations"),
        ("x * z = 0", "linear"),
        ("x / 0 = 1", "linear"),
        ("x = 1e999", "linear"),
        ("group = x", "can only equal a number"),
        ("x = 0, x = 1", "contradicts"),
        ("1 = 1", "has no coefficient"),
    ],
)
def test_a_bad_hypothesis_is_refused(mixed, hypothesis, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit("y ~ x + group | x + z", mixed).wald_test(hypothesis)


def test_more_restrictions_than_the_clusters_can_bear_are_refused(full):
    with pytest.raises(jb.InputError, match="too few independent rows or clusters"):
        full.wald_test("x2 = x3 = x4 = 0", cov="cluster", groups=np.arange(44) % 3)
