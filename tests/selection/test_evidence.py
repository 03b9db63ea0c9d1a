"""Selection by the evidence, against every model fitted alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import comb, softmax

import jaxbeta as jb
from jaxbeta._engine.settings import SOLVER
from jaxbeta._search.settings import SEARCH
from tests import datasets, truth

PRIOR = jb.Prior(0.5, 0.25)


def every_model(data):
    """All masks, and their log evidence plus log prior."""
    (y, X), m = truth.arrays(data), data.shape[1] - 1
    masks = truth.all_masks(m)
    sizes = masks.reshape(-1, 2, m + 1).sum(2) - 1
    return masks, jb.fit_masks(y, X, X, masks, prior=PRIOR).log_evidence - np.log(
        (m + 1) * comb(m, sizes)
    ).sum(1)


@pytest.mark.parametrize("search", ["exhaustive", "local"])
def test_the_best_models_are_those_of_the_highest_posterior(search):
    data = datasets.skewed(2)
    masks, evidence = every_model(data)
    selection, best = (
        jb.select("y ~ .", data, "joint", "evidence", search, top=5, prior=PRIOR),
        np.argsort(-evidence)[:5],
    )
    assert truth.models(selection) == [truth.names(mask) for mask in masks[best]]
    np.testing.assert_allclose(selection.table()["evidence"], evidence[best], atol=1e-5)
    inclusion = (softmax(evidence) @ masks).reshape(2, 5)[:, 1:].T
    np.testing.assert_allclose(selection.importance(sample=True), inclusion, atol=1e-4)
    assert selection.model(2).log_evidence == pytest.approx(
        jb.fit(selection.model(2).formula, data, prior=PRIOR).log_evidence
    )


@pytest.mark.thorough
@pytest.mark.parametrize("on_device", [False, True])
def test_a_search_along_paths_ranks_and_weighs_as_exact_fits_do(on_device, monkeypatch):
    data = datasets.skewed(3, n=150, m=7)
    monkeypatch.setattr(SOLVER, "approximate_from", np.inf)
    masks, evidence = every_model(data)
    monkeypatch.undo()
    monkeypatch.setattr(SEARCH, "reduce_on_device_from", 1 if on_device else 2**30)
    selection = jb.select("y ~ .", data, "joint", "evidence", "exhaustive", top=20, prior=PRIOR)
    np.testing.assert_allclose(selection.table()["evidence"], np.sort(evidence)[:-21:-1], atol=1e-5)
    np.testing.assert_allclose(
        selection.importance(), (softmax(evidence) @ masks).reshape(2, 8)[:, 1:].T, atol=1e-3
    )


def test_two_steps_take_the_best_mean_under_constant_dispersion_and_then_the_best_dispersion():
    masks, evidence = every_model(data := datasets.simulated())
    first = masks[np.where(masks[:, 6:].any(1), -np.inf, evidence).argmax()]
    second = np.where((masks[:, :5] == first[:5]).all(1), evidence, -np.inf)
    selection = jb.select("y ~ .", data, criterion="evidence", prior=PRIOR)
    assert truth.models(selection)[0] == truth.names(masks[second.argmax()])
    assert selection.table()["evidence"][0] == pytest.approx(second.max())


def test_kept_terms_are_not_counted_in_the_prior_of_a_model():
    selection = jb.select("y ~ . | 1", datasets.simulated(), "joint", "evidence", keep="x3", prior=PRIOR)
    free = len(selection.best.mean_terms) - 1
    assert selection.table()["evidence"][0] == pytest.approx(
        selection.best.log_evidence - np.log(4 * comb(3, free))
    )


def test_a_saved_selection_keeps_its_prior_and_a_checkpoint_knows_it(tmp_path):
    data, path = datasets.simulated(), tmp_path / "checkpoint"
    selection = jb.select("y ~ .", data, "joint", "evidence", prior=PRIOR, checkpoint=path)
    selection.save(tmp_path / "result")
    loaded = jb.load(tmp_path / "result")
    pd.testing.assert_frame_equal(loaded.table(), selection.table())
    assert (loaded.best.prior, str(loaded.best.summary())) == (PRIOR, str(selection.best.summary()))
    with pytest.raises(jb.InputError, match="differs in prior"):
        jb.select("y ~ .", data, "joint", "evidence", prior=jb.Prior(), checkpoint=path)


def test_evidence_needs_a_prior_and_a_prior_has_no_bounds():
    with pytest.raises(jb.InputError, match="needs a prior"):
        jb.select("y ~ .", datasets.simulated(), "joint", "evidence")
    with pytest.raises(jb.InputError, match="search='bound' cannot"):
        jb.select("y ~ .", datasets.simulated(), "joint", "HQ", "bound", prior=PRIOR)


def test_a_study_chooses_by_the_evidence_as_select_does():
    options = {"criteria": "evidence", "schemes": "evidence", "prior": PRIOR}
    study = jb.simulate(model=1, n=100, replications=4, approaches=("joint", "two_step"), **options)
    for row in study.choices().query("criterion.str.startswith('evidence')").itertuples():
        best = jb.select(
            "y ~ .", study.data(row.replication), row.approach.replace("_", "-"), "evidence", prior=PRIOR
        ).best
        assert (row.mean, row.dispersion) == (best.mean_terms, best.dispersion_terms)
    assert study.frequencies["criterion"].str.startswith("evidence").sum() == 2
    with pytest.raises(jb.InputError, match="needs a prior"):
        jb.simulate(model=1, criteria="evidence")


def test_the_bootstrap_repeats_a_selection_under_its_prior():
    data = datasets.simulated(m=2).assign(x3=lambda each: each["x1"] + each["x2"])
    selection = jb.select("y ~ .", data, "joint", "evidence", keep=["x1", "x2", "x3"], prior=PRIOR)
    samples = jb.stability(selection, replications=3)
    assert samples.n_no_choice == 0 and samples.coefficients["mean"].ne(0).all(axis=None)
