from collections import Counter

import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta._study.experiment import generator
from tests import datasets, truth

DATA = datasets.simulated()


def test_advice_is_a_study_of_the_fitted_model_on_its_own_covariates():
    fit = jb.select("y ~ .", DATA).best
    advice = jb.advise("y ~ .", DATA, replications=64)
    beta, gamma = (
        fit.params[side].reindex(["Intercept", *DATA.columns[1:]]).fillna(0)
        for side in ("mean", "dispersion")
    )
    study = jb.simulate(
        beta, gamma, replications=64, X=truth.arrays(DATA)[1], approaches=["joint", "two_step"]
    )
    assert advice.frequencies.equals(study.frequencies)
    assert "takes the fitted model for the truth" in str(advice.summary())


def test_the_truth_may_be_a_fit_or_a_formula():
    formula = "y ~ x1 | x1"
    first, second = (
        jb.advise("y ~ .", DATA, each, replications=8) for each in (formula, jb.fit(formula, DATA))
    )
    assert first.choices().equals(second.choices())
    assert "True mean               x1\n" in str(first.summary())


def test_advice_refuses_what_it_cannot_simulate():
    with pytest.raises(jb.InputError, match="breaks keep"):
        jb.advise("y ~ .", DATA, "y ~ x1", keep="x2")
    with pytest.raises(jb.InputError, match="whole numbers"):
        jb.advise("y ~ .", DATA, weights=np.full(100, 1.5))


def test_stability_counts_the_choices_of_select_on_resampled_rows():
    result = jb.stability("y ~ .", DATA, criterion="AIC", replications=8, seed=3)
    samples = (DATA.index.repeat(generator(3, 2, j).multinomial(100, np.full(100, 0.01))) for j in range(8))
    chosen = [truth.models(jb.select("y ~ .", DATA.loc[rows], criterion="AIC"))[0] for rows in samples]
    counted = {
        (row.mean, row.dispersion): row.percent * 8 / 100 for row in result.models.itertuples() if row.percent
    }
    assert counted == Counter(chosen)
    assert len(counted) > 1
    terms = result.terms.set_index(["submodel", "term"])["percent"]
    assert terms["dispersion", "x3"] == 100 * np.mean(["x3" in dispersion for _, dispersion in chosen])


def test_samples_that_give_no_choice_are_counted():
    result = jb.stability("y ~ .", DATA.assign(x4=(DATA.index == 0) * 1.0), keep="x4", replications=8)
    assert 0 < result.n_no_choice < 8
    assert result.models["percent"].sum() == pytest.approx(100 - 100 * result.n_no_choice / 8)
