"""What could mislead is said, and ordinary use passes in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxbeta as jb
from jaxbeta._report import figures
from tests import datasets

pytestmark = pytest.mark.filterwarnings("error::jaxbeta.JaxbetaWarning")
DATA = datasets.simulated().assign(g=np.resize(["north", "south", "west"], 100))


@pytest.mark.parametrize(("term", "value"), [("x1", 6.0), ("x1", -1.0), ("log(x1)", 1e-9), ("x1:g", 6.0)])
def test_every_prediction_warns_far_outside_the_training_range(term, value):
    selection = jb.select(f"y ~ {term} + x2 | 1", DATA, "joint", "AIC", keep=term)
    fit, new = selection.best, DATA[:3].assign(x1=[0.5, value, np.nan])
    for call in (fit.predict, fit.predict_interval, fit.simulate, selection.average().predict):
        with pytest.warns(
            jb.JaxbetaWarning, match="far outside the range of the training data in row 1\\."
        ) as said:
            call(new)
        assert len(said) == 1 and f"of {term} lie" in str(said[0].message)


def test_fresh_rows_like_the_fitted_ones_are_predicted_in_silence():
    assert jb.fit("y ~ x1 * x2 | x1", DATA).predict(datasets.simulated(1000, seed=1)).notna().all()


def test_the_guards_warning_has_no_doubled_word():
    fit = jb.select("y ~ x1", DATA, keep="x1", keep_dispersion="x1", guard=True).best
    with pytest.warns(jb.JaxbetaWarning) as caught:
        fit.predict_interval({"x1": np.linspace(8, 12, 10)})
    said = " ".join(str(each.message) for each in caught)
    assert "more precisely" in said and "more more" not in said


def test_the_report_opens_with_the_tests_that_reject_its_model(tmp_path, monkeypatch):
    def opening(formula, data):
        jb.fit(formula, data).report(tmp_path / "report.html")
        return (tmp_path / "report.html").read_text("utf-8").split("<h2")[0]

    monkeypatch.setattr(figures, "diagnostics", lambda fit: [])  # the slowest part of a report
    mu = expit(-2 + 4 * DATA["x1"] ** 3)
    assert "RESET test rejects" in opening(
        "y ~ x1", DATA.assign(y=np.random.default_rng(0).beta(40 * mu, 40 * (1 - mu)))
    )
    assert "Score test rejects" in opening("y ~ x1 + x2", DATA)
    assert "rejects" not in opening("y ~ x1 + x2 | x1", DATA)


@pytest.mark.parametrize("most", [9, 500])
def test_the_warning_on_weights_tells_trials_from_repeated_rows(most):
    trials = np.random.default_rng(0).integers(3, most, 100)
    data = DATA.assign(trials=trials, hits=(DATA["y"] * trials).round().clip(1, trials - 1))
    with pytest.warns(jb.JaxbetaWarning, match="denominators of the response.*trials in the dispersion"):
        jb.fit("I(hits/trials) ~ x1", data, weights="trials")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 + scale(y)",
        "y ~ x1 | x2:I(y > 0.5)",
        "y ~ x1 + offset(log(y))",
        "I(y/2) ~ x1 + y",
        "I(y/(1+x1)) ~ log(y / (1 + x1))",
    ],
)
def test_the_response_inside_a_term_is_refused(formula):
    with pytest.raises(jb.InputError, match=r"response .* is also a term"):
        jb.select(formula, DATA)


def test_a_part_of_a_computed_response_may_be_a_term():
    assert jb.fit("I(x1/(x1 + x2)) ~ x3 | log(x1 + x2)", DATA).converged


@pytest.mark.parametrize("formula", ["y ~ x1 + g", "y ~ x1 | C(g)", "y ~ x1 * g"])
def test_a_comparison_says_that_baselines_differ(formula):
    recoded = DATA.assign(g=pd.Categorical(DATA["g"], ["south", "north", "west"]))
    notes = jb.compare([jb.fit(formula, DATA), jb.fit(formula, recoded)]).notes
    assert "is north in (1), south in (2)" in notes[1]


def test_a_comparison_is_silent_on_a_baseline_that_both_formulas_name():
    recoded = DATA.assign(g=pd.Categorical(DATA["g"], ["south", "north", "west"]))
    assert (
        len(jb.compare([jb.fit("y ~ C(g, Treatment('west'))", each) for each in (DATA, recoded)]).notes) == 1
    )


@pytest.mark.parametrize(("other", "rows"), [("x2", 1), ("g", 2)])
def test_an_interaction_has_one_row_in_either_order(other, rows):
    frame = jb.compare([jb.fit(f"y ~ x1 * {other}", DATA), jb.fit(f"y ~ {other} * x1", DATA)]).frame
    assert sum(":" in term for _, term in frame.index) == rows
    assert frame["(1)"].equals(frame["(2)"])


def test_rows_dropped_for_candidates_that_lost_are_counted(tmp_path):
    data = DATA.copy()
    data.loc[:5, "x4"], data.loc[0, "x1"], data.loc[1, "y"] = np.nan, np.nan, np.nan
    job = {"formula": "y ~ x1 + x2 + x4 | 1", "data": data, "weights": 1 * (data.index != 2)}
    jb.select(**job).save(tmp_path / "result")
    for selection in (jb.select(**job), jb.load(tmp_path / "result")):
        assert "in x4, which this model does not use, cost it 3 rows" in selection.best.notes[-1]
        assert selection.best.notes[-1] in " ".join(str(selection.summary()).split())
    assert len(jb.select(**job, keep="x4").best.notes) == 1
