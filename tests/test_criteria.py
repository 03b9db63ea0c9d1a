import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta._criteria import CRITERIA, find_criterion, find_scheme
from tests import datasets, truth


@pytest.mark.parametrize("weighted", [False, True])
def test_all_18_criteria_follow_the_papers_formulas_for_every_model(weighted):
    data = datasets.simulated()
    weights = np.random.default_rng(0).integers(1, 4, len(data)) if weighted else np.ones(len(data), int)
    selection = jb.select("y ~ .", data, "joint", top=256, weights=weights)
    y, X = truth.arrays(data.loc[data.index.repeat(weights)])
    table, llnull = selection.table(), selection.best.llnull
    masks = np.array(
        [
            [name == "y" or name in terms for terms in model for name in data]
            for model in truth.models(selection)
        ]
    )
    batch = jb.fit_masks(*truth.arrays(data), truth.arrays(data)[1], masks, weights=weights)
    assert len(table) == 256
    for mask, params, (_, row) in zip(masks, batch.params, table.iterrows(), strict=True):
        expected = truth.criteria(y, X[:, mask[:5]], X[:, mask[5:]], params[mask], llnull)
        assert len(expected) == 18
        assert row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-7)


def test_a_penalty_with_no_denominator_left_makes_a_model_inadmissible():
    selection = jb.select("y ~ .", datasets.simulated(n=25), "joint", "R2_HS", top=256)
    everything = selection.table("AIC")
    assert (everything["R2_HS"].isna() == (everything["k"] >= 8)).all()
    assert selection.table()["k"].max() == 7


@pytest.mark.parametrize(
    ("own", "preset"),
    [
        (jb.R2_LRw(0.4, 2), "R2_LRw5"),
        ("R2_D(0.6, log n, 1)", "R2_D3"),
        (jb.R2_HS("log"), "R2_HS"),
        ("BIC", "SIC"),
    ],
)
def test_a_family_with_a_presets_arguments_ranks_as_the_preset(own, preset):
    selection = jb.select("y ~ .", datasets.simulated(), "joint", own)
    assert truth.models(selection) == truth.models(selection, preset)
    np.testing.assert_allclose(selection.table()[selection.criterion], selection.table(preset)[preset])


def test_free_arguments_change_the_value():
    table = jb.select("y ~ .", datasets.simulated(), "joint", jb.R2_HS("sqrt")).table()
    unexplained = (1 - table["R2_HS"]) * (100 - np.log(100) * table["k"])
    np.testing.assert_allclose(table["R2_HS(sqrt)"], 1 - unexplained / (100 - 10 * table["k"]))


@pytest.mark.parametrize(
    ("method", "criterion", "message"),
    [
        ("joint", "AICcc", "Did you mean 'AICc'"),
        ("joint", "PS1", "for the two-step method"),
        ("joint", "R2_LRw(2, 1)", "alpha must be a number from 0 to 1"),
        ("joint", "R2_LRw(0.5)", "wrong number of arguments"),
        ("two-step", ("AIC", "HQ", "SIC"), "one criterion or a pair"),
    ],
)
def test_a_bad_criterion_is_refused(method, criterion, message):
    with pytest.raises(jb.InputError, match=message):
        jb.select("y ~ .", datasets.simulated(), method, criterion)


def test_names_may_be_in_any_case():
    assert all(find_criterion(name.swapcase()) is each for name, each in CRITERIA.items())
    assert find_criterion("bicc").name == "SICc"
    assert find_criterion("r2_hs(SQRT)") == find_criterion("R2_HS(sqrt)")
    assert (find_scheme("ps1"), find_scheme("aic, hq")) == (find_scheme("PS1"), find_scheme(("AIC", "HQ")))
