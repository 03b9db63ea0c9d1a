from dataclasses import replace

import pandas as pd

import jaxbeta as jb
from jaxbeta._summary import Facts, Note, Summary, Table

SCRIPT = "<script>alert(1)</script>"


def words(summary):
    return " ".join(str(summary).split())


def test_every_part_of_a_summary_is_diverged_above_in_html():
    frame = pd.DataFrame({SCRIPT: [SCRIPT, (SCRIPT, "x")]}, pd.Index([SCRIPT, "b"], name=SCRIPT))
    page = Summary(
        SCRIPT, [Facts({SCRIPT: SCRIPT}, SCRIPT), Table(frame, SCRIPT), Note(SCRIPT)]
    )._repr_html_()
    assert "<script" not in page
    assert page.count("&lt;script&gt;alert(1)&lt;/script&gt;") == 15


def test_a_column_named_like_a_script_stays_text(mixed):
    summary = jb.fit(f"y ~ `{SCRIPT}`", mixed.rename(columns={"x": SCRIPT})).summary()
    assert SCRIPT in str(summary)
    assert "<script" not in summary._repr_html_() and "&lt;script&gt;" in summary._repr_html_()


def test_a_fit_shows_as_its_summary_in_a_notebook(full):
    assert f">{full.params.iloc[0]:#.5g}</td>" in full._repr_html_()


def test_control_codes_do_not_reach_the_terminal():
    assert str(Summary("a", [Facts({"b\n": "\x1b[2J"})])).splitlines()[-1] == r"b\n  \x1b[2J"


def test_a_table_aligns_text_left_and_numbers_right():
    frame = pd.DataFrame({"mean": [("a", "b"), ()], "k": [3, 1200], "AIC": [-1.234, float("nan")]})
    assert Table(frame, "Best", {"AIC": ".1f"}, index=False).text().splitlines() == [
        "Best",
        "mean       k   AIC",
        "a + b      3  -1.2",
        "1      1,200   NaN",
    ]


def test_a_summary_shows_the_chosen_kind_of_standard_error(full):
    text, row = words(full.summary(cov="observed", alpha=0.1)), ("mean", "x2")
    assert f"x2 {full.params[row]:.5f} {full.cov_params('observed').loc[row, row] ** 0.5:.5f}" in text
    assert "observed information" in text and "[0.05 0.95]" in text and f"{full.llf:.4f}" in text


def test_only_a_selected_model_warns_that_its_pvalues_are_optimistic(full):
    assert "optimistic" in words(jb.Fit(full._estimate, selected=True).summary())
    assert "optimistic" not in words(full.summary())


def test_a_summary_reports_dropped_rows_and_squeezing(mixed):
    data = mixed.assign(y=[None, 1.0, *mixed["y"][2:]])
    text = words(jb.fit("y ~ x", data, boundary="squeeze").summary())
    assert "Dropped 1 of 48 rows" in text and "squeezed" in text


def test_a_summary_says_when_the_maximum_is_known_to_be_local(full):
    assert "this one is local" in words(jb.Fit(replace(full._estimate, diverged_above=True)).summary())


def test_the_summary_of_a_failed_fit_gives_the_cause_and_no_inference(unbounded):
    text = words(unbounded.summary())
    assert "has no maximum" in text and "not an estimate" in text and "std err" not in text
