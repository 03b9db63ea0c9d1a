"""What the command does with a result."""

import io
import os
import sys

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta._engine import kernels
from jaxbeta._report import figures
from jaxbeta._run.progress import compile_notices
from tests import datasets
from tests.cli.test_commands import document, run

DATA = datasets.simulated().assign(
    code=[f"{row:03}" for row in range(100)], tall=lambda data: data["x2"] > 0.5, site=np.arange(100) % 10
)
FORMULA = "y ~ x1 + tall | x1"


@pytest.fixture
def file(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


@pytest.fixture
def saved(file, tmp_path):
    run("fit", file, FORMULA, "--save", tmp_path / "model")
    return tmp_path / "model"


def table(result):
    return pd.read_csv(io.StringIO(result.stdout), dtype={"code": str})


def test_predictions_keep_an_id_and_give_either_interval(saved, file):
    for kind in ("response", "mean"):
        done = run("predict", saved, file, "--id", "code", "--interval", kind)
        assert (list(table(done)["code"]), done.stderr) == (list(DATA["code"]), "")
        expected = jb.fit(FORMULA, DATA).predict_interval(kind=kind)
        np.testing.assert_allclose(table(done)[["lower", "upper"]], expected, 1e-7)
    DATA.assign(site=DATA["site"].mask(DATA.index == 0).astype("Int64")).to_csv(file, index=False)
    assert run("predict", saved, file, "--id", "site").stdout.splitlines()[2].startswith("1,")
    assert "Did you mean 'code'" in run("predict", saved, file, "--id", "cod", status=2).stderr


def test_predictions_overwrite_no_column_and_warn_outside_the_training_range(saved, file):
    new = DATA.assign(mean=7, x1=DATA["x1"].mask(DATA.index == 4, 2.0), x3=9.0)
    new.to_csv(file, index=False)
    done = run("predict", saved, file, "--all-columns")
    assert list(table(done)) == [*new, "predicted_mean"]
    assert "'x1' is outside" in done.stderr and "row 5" in done.stderr and "x3" not in done.stderr


@pytest.mark.parametrize(("excess", "words"), [(0.01, "Some values lie outside"), (9, "lie far outside")])
def test_a_row_outside_the_training_range_gets_one_warning(saved, file, excess, words):
    DATA.assign(x1=DATA["x1"].mask(DATA.index == 4, DATA["x1"].max() + excess)).to_csv(file, index=False)
    (said,) = run("predict", saved, file, "--interval", "mean", "--quantiles", "0.5").stderr.splitlines()
    assert words in said and "'x1' is outside" in said and "row 5" in said


def test_effects_are_those_of_the_fit(saved):
    printed = document("effects", saved, "--at", "x1=0.2", "--at", "x1=0.8", "--at", "tall=False")["effects"]
    expected = jb.fit(FORMULA, DATA).marginal_effects(at={"x1": [0.2, 0.8], "tall": False})
    assert [row["effect"] for row in printed] == pytest.approx(list(expected["effect"]))
    assert "Average effects on the dispersion" in run("effects", saved, "--submodel", "dispersion").stdout
    assert "Did you mean 'x1'" in run("effects", saved, "--at", "x11=0", status=2).stderr


def test_plots_and_the_report_come_from_a_saved_result(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_DRAWS_UP_TO_ROWS", ())
    for name, arguments, words in [
        ("a.svg", ["plot"], "Observed against fitted"),
        ("b.svg", ["plot", "x1", "--by", "tall"], "The mean against x1"),
        ("c.html", ["report", "--cov", "sandwich"], "from the sandwich estimator"),
    ]:
        run(arguments[0], saved, tmp_path / name, *arguments[1:])
        assert words in (tmp_path / name).read_text("utf-8")
    clustered = ("--cov", "cluster", "--groups", "site")
    assert "fit or select" in run("report", saved, tmp_path / "d.html", *clustered, status=2).stderr
    assert "overwritten" in run("report", saved, saved, status=2).stderr


def test_bias_and_clustered_errors_reach_the_json(file):
    flags = ["--bias", "correct", "--cov", "cluster", "--groups", "site", "--bread", "expected", "--effects"]
    printed, fit = document("fit", file, FORMULA, *flags), jb.fit(FORMULA, DATA, bias="correct")
    errors = {"cov": "cluster", "groups": DATA["site"], "bread": "expected"}
    found = pd.DataFrame(printed["coefficients"])[["params", "bse"]]
    np.testing.assert_allclose(found, fit.tidy(**errors)[["estimate", "std_error"]], 1e-7)
    assert printed["effects"]["mean"][0]["std_err"] == pytest.approx(
        fit.marginal_effects(**errors)["std_err"].iloc[0]
    )
    assert "--groups school" in run("select", file, FORMULA, "--cov", "cluster", status=2).stderr


def test_a_fragile_winner_is_said_to_be_so_once_in_each_output(reading_skills, file, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_DRAWS_UP_TO_ROWS", ())
    reading_skills.to_csv(file, index=False)
    command, page = ("select", file, "y ~ .", "--criterion", "ps5"), tmp_path / "report.html"
    text, printed = run(*command, "--report", page).stdout, document(*command)
    outputs = (text, " ".join(printed["notes"]), page.read_text("utf-8"))
    assert [each.count("This fit is fragile") for each in outputs] == [1, 1, 1]
    assert (printed["fragile"], printed["claim"], printed["n_proved"]) == (
        True,
        "Every model was fitted.",
        32,
    )


@pytest.mark.parametrize(("terminal", "shown"), [(True, True), (True, False), (False, True)])
def test_compiling_says_so_on_a_terminal_only(monkeypatch, terminal, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("JAXBETA_CACHE", "")
    with compile_notices(shown):
        kernels.run_kernel(lambda x: 2 * x, (), np.ones(2))
    assert ("Compiling" in screen.getvalue()) == (terminal and shown)


@pytest.mark.parametrize(("seconds", "progress", "said"), [(0, "auto", 1), (0, False, 0), (600, "auto", 0)])
def test_a_slow_search_says_once_what_it_is_doing_off_a_terminal(
    monkeypatch, capsys, seconds, progress, said
):
    monkeypatch.setattr("jaxbeta._run.progress._SECONDS_OF_SILENCE", seconds)
    jb.select("y ~ .", datasets.simulated(), progress=progress)
    assert capsys.readouterr().err.count("search='local' or a time_limit") == said


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_that_reports_no_size(monkeypatch):
    reader, writer = os.openpty()
    with open(writer, "w", encoding="utf-8") as screen, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", screen)
        jb.select("y ~ .", datasets.simulated(), "joint", progress=True)
        print(flush=True, file=screen)
        shown = os.read(reader, 4096).decode(errors="replace")
    os.close(reader)
    assert "so far" in shown
