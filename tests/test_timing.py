import pytest

import jaxbeta as jb
from jaxbeta._timing import check
from tests import datasets


def test_costs_count_the_fits_of_each_way_beside_the_prediction():
    costs = jb.compare_costs("y ~ .", datasets.simulated(), sizes=[4]).set_index("way")
    assert costs["n_models"].to_dict() == {"joint exhaustive": 256, "joint bound": 256, "two-step": 32}
    assert costs.loc["joint exhaustive", "fits_factor"] == costs.loc["two-step", "predicted_factor"] == 8
    assert costs.loc["joint bound", "n_fitted"] < 256
    assert costs["agrees"].all()
    assert [axes.get_yscale() for axes in jb.plots.costs(costs.reset_index())] == ["log", "log"]


@pytest.mark.thorough
def test_costs_say_when_the_methods_disagree(reading_skills):
    costs = jb.compare_costs("y ~ .", reading_skills, "AIC", sizes=[5])
    assert costs.set_index("way")["agrees"].to_dict() == {
        "joint exhaustive": True,
        "joint bound": True,
        "two-step": False,
    }
    joint, steps = (jb.select("y ~ .", reading_skills, way, "AIC").best.aic for way in ("joint", "two-step"))
    assert costs["behind"].tolist() == pytest.approx([0, 0, steps - joint], abs=1e-6)


@pytest.mark.thorough
def test_the_machine_check_passes_here_and_fails_on_wrong_fits(monkeypatch):
    findings, accurate = check.check_machine(4)
    assert accurate
    assert "float64" in str(findings)

    def slightly_off(*arguments):
        batch = jb.fit_masks(*arguments)
        return jb.Batch(batch.params * 1.001, batch.llf, batch.status)

    monkeypatch.setattr(check, "fit_masks", slightly_off)
    assert not check.check_machine(4)[1]


def test_costs_need_both_a_formula_and_data():
    with pytest.raises(jb.InputError, match="both a formula and data"):
        jb.compare_costs("y ~ .")
