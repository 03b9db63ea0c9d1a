import numpy as np
import pytest

import jaxbeta as jb
from tests import datasets, truth

DATA = datasets.skewed(2)
pytestmark = pytest.mark.filterwarnings("ignore:This fit is fragile")


@pytest.mark.parametrize(
    ("name", "formula", "criterion", "link", "value"),
    [
        ("GasolineYield", "yield ~ temp10 + temp | temp", jb.CV(5, None), "logit", 65.665264841),
        ("ReadingSkills", "accuracy ~ dyslexia + iq | dyslexia", "LOO", "logit", 56.743708021),
        (
            "FoodExpenditure",
            "I(food/income) ~ income + persons | persons",
            "loo",
            "log_precision",
            43.83884355,
        ),
    ],
)
def test_the_values_are_those_of_refits_by_betareg(name, formula, criterion, link, value):
    table = jb.select(formula, datasets.betareg_data(name), "joint", criterion, dispersion_link=link).table()
    assert table.loc[table["k"].idxmax()].iloc[-1] == pytest.approx(value, abs=1e-5)


def test_the_searches_agree_with_refits_without_each_group():
    (y, X), masks, groups = truth.arrays(DATA), truth.all_masks(4), np.arange(100) // 25
    held_out = np.zeros(len(masks))
    for group in range(4):
        beta, gamma = np.split(jb.fit_masks(y, X, X, masks, weights=groups != group).params, 2, axis=1)
        held_out += truth.log_densities(y, beta @ X.T, gamma @ X.T)[:, groups == group].sum(1)
    best = np.argsort(-held_out)[:5]
    for search, given in (("exhaustive", groups), ("local", "school")):
        data = DATA.assign(school=groups.astype(str))
        found = jb.select("y ~ . - school", data, "joint", jb.CV(groups=given), search, top=5)
        assert truth.models(found) == list(map(truth.names, masks[best]))
        np.testing.assert_allclose(found.table()["CV"], held_out[best], atol=1e-5)


def test_either_step_can_cross_validate_and_the_result_keeps_its_folds(tmp_path):
    first = jb.select("y ~ .", DATA, criterion=(jb.CV(5, 3), "HQ"))
    assert first.best.mean_terms == jb.select("y ~ . | 1", DATA, "joint", "CV(5, 3)").best.mean_terms
    second = jb.select("y ~ .", DATA, criterion=("HQ", jb.CV(5, 3)), guard=True)
    second.save(tmp_path / "result")
    loaded = jb.load(tmp_path / "result")
    assert loaded.table().equals(second.table()) and loaded.table()["CV"].is_monotonic_decreasing
    assert str(loaded.summary()) == str(second.summary())
    assert jb.stability(loaded, replications=2).n_no_choice == 0
    assert (
        not jb.select("y ~ .", DATA, criterion=(jb.CV(5, 4), "HQ"))
        .table(step="mean")
        .equals(first.table(step="mean"))
    )


@pytest.mark.parametrize(("criterion", "rare"), [("LOO", [3]), (jb.CV(5, None), [3, 8, 13])])
def test_a_model_that_loses_rank_without_a_fold_is_inadmissible(criterion, rare):
    data = DATA.assign(f=np.where(DATA.index.isin(rare), "a", np.resize(["b", "c"], 100)))
    with pytest.warns(jb.JaxbetaWarning, match="cannot score f in the mean"):
        selection = jb.select("y ~ f | x1", data, "joint", criterion)
    assert [mean for mean, _ in truth.models(selection)] == [(), ()]
    with pytest.raises(jb.InputError, match="one fold only"):
        jb.select("y ~ f | x1", data, "joint", criterion, keep="f")


def test_what_cannot_be_cross_validated_is_refused():
    for call, message in (
        (lambda: jb.CV(1), "folds"),
        (lambda: jb.select("y ~ .", DATA, "joint", "CV", "bound"), "no bound"),
        (lambda: jb.select("y ~ .", DATA, criterion=jb.CV(groups="shcool")), "shcool"),
        (lambda: jb.select("y ~ .", DATA, criterion=jb.CV(groups=[1] * 100)), "two groups"),
        (lambda: jb.simulate(model=1, criteria="CV"), "cannot compare CV"),
    ):
        with pytest.raises(jb.InputError, match=message):
            call()
