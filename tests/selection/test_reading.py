"""What a user reads off a selection: its summary, and its runners-up as fits."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from tests import datasets

DATA = datasets.simulated()


@pytest.fixture(scope="module")
def joint():
    return jb.select("y ~ .", DATA, "joint", "AIC", "exhaustive", top=20)


@pytest.mark.parametrize(("rank", "criterion"), [(1, None), (2, None), (20, "sic"), (3, "R2_D3")])
def test_a_row_of_the_table_is_the_fit_of_its_terms(joint, rank, criterion, tmp_path):
    joint.save(tmp_path / "result")
    model, row = jb.load(tmp_path / "result").model(rank, criterion), joint.table(criterion).iloc[rank - 1]
    assert (model.mean_terms, model.dispersion_terms) == (row["mean"], row["dispersion"])
    fit = jb.fit(model.formula, DATA)
    for name in ("params", "bse", "criteria", "fittedvalues"):
        pd.testing.assert_series_equal(getattr(model, name), getattr(fit, name), atol=1e-5)


@pytest.mark.parametrize(("rank", "message"), [(0, "at least 1"), (21, "the table has 20")])
def test_a_rank_outside_the_table_is_refused(joint, rank, message):
    with pytest.raises(jb.InputError, match=message):
        joint.model(rank)


def test_runners_up_are_shown_as_changes_from_the_best(joint):
    lines, models = str(joint.summary()).splitlines(), joint.weights()
    best = models.iloc[0]
    for rank, row in models[1:5].iterrows():
        expected = [f"{row['delta']:.2f}", f"{row['weight']:.3f}", f"{row['llf']:.4f}", str(row["k"])]
        for side in ("mean", "dispersion"):
            added, dropped = sorted({*row[side]} - {*best[side]}), sorted({*best[side]} - {*row[side]})
            expected.append(", ".join([*map("+".__add__, added), *map("−".__add__, dropped)]) or "same")
        line = next(line for line in lines if line.startswith(f"{rank + 1}  "))
        assert re.split(r"\s{2,}", line)[2:] == expected


def test_long_names_are_wrapped_and_none_is_lost():
    data = DATA.rename(columns=lambda name: name if name == "y" else f"{name}_{'of_a_long_name_' * 3}")
    selection = jb.select("y ~ .", data, "joint", keep=data.columns[1:4])
    for text in map(str, (selection.summary(), selection.best.summary())):
        assert max(map(len, text.splitlines())) <= 120
        assert all(name in text for name in data.columns[1:4])


@pytest.mark.parametrize(
    ("column", "cause"),
    [(1.0, "x4 is constant"), (DATA["x1"] - DATA["x3"], "x1, x3, x4 are linearly dependent")],
)
def test_the_summary_names_the_terms_behind_rank_deficient_models(column, cause):
    assert cause in " ".join(str(jb.select("y ~ .", DATA.assign(x4=column)).summary()).split())


def test_a_selection_predicts_as_its_best_and_shows_in_a_notebook(joint):
    np.testing.assert_array_equal(
        joint.predict(DATA[:3], "variance"), joint.best.predict(DATA[:3], "variance")
    )
    assert "<table>" in joint._repr_html_()
