import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import jaxbeta as jb
from jaxbeta._cli import main

NAME = "<b>_$x^{$&"
GRID = {"model": [1, 2], "draw": [None, jb.Outliers()]}
COMMON = {
    "replications": 70,
    "seed": 3,
    "criteria": [jb.Criterion(NAME, penalty=lambda r, s, n: 2 * r + 4 * s)],
}


@pytest.fixture(scope="module")
def results():
    return jb.simulate_grid(GRID, against="SIC", **COMMON)


def test_each_cell_is_the_study_that_simulate_gives(results):
    study = jb.simulate(model=2, draw=jb.Outliers(), **COMMON)
    cell = results.query("model == 2 and draw == 'outliers(0.05, 3)'").reset_index(drop=True)
    assert len(results) == 4 * len(cell) and list(results)[:4] == ["model", "draw", "approach", "criterion"]
    pd.testing.assert_frame_equal(cell[list(study.frequencies)], study.frequencies)
    differences = cell.set_index(["approach", "criterion"])[["difference", "difference_error"]]
    for approach, name in (("joint", NAME), ("two_step", "PS1")):
        paired = study.compare(name, "SIC", (approach, "joint"))
        assert list(differences.loc[approach, name]) == pytest.approx([paired.difference, paired.error])


def test_one_checkpoint_carries_every_cell_on(results, tmp_path):
    arguments = COMMON | {"against": "SIC", "checkpoint": tmp_path / "state"}
    for done in (64, 70, 134):
        with pytest.warns(jb.JaxbetaWarning, match=f"after {done} of the grid's 280"):
            partial = jb.simulate_grid(GRID, time_limit=0, **arguments)
    assert list(partial.drop_duplicates(list(GRID))["replications"]) == [70, 64]
    pd.testing.assert_frame_equal(jb.simulate_grid(GRID, **arguments), results)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    with pytest.raises(jb.InputError, match="another job"):
        jb.simulate_grid(GRID, **arguments | {"seed": 4})


def test_arguments_may_vary_together_under_a_label(results):
    design = {"second": {"beta": [-1.5, 1, 1, 0, 0], "gamma": [-1, -1.25, -0.5, -0.25, 0]}}
    frame = jb.simulate_grid({"design": design}, **COMMON)
    assert set(frame["design"]) == {"second"}
    assert list(frame["risk"]) == list(results.query("model == 2 and draw == 'beta'")["risk"])


def test_the_table_and_the_plot_show_the_frames_figures_and_keep_names_as_text(results):
    rows = results[(results["approach"] == "joint") & (results["criterion"] == NAME)]
    table = jb.grid_table(results, [NAME, "sic", "PS4"])
    pairs = zip(rows["percent_correct"], rows["monte_carlo_error"], strict=True)
    assert list(table.frame[NAME]) == [f"{percent:.1f} ({error:.1f})" for percent, error in pairs]
    assert table.frame.index[1] == ("model = 1", "draw = outliers(0.05, 3)")
    assert r"\textless{}b\textgreater{}\_\$x\textasciicircum{}\{\$\&" in table.to_latex()
    assert "<b>" not in table.to_html() + table.to_markdown()
    axes = jb.plots.grid(results, [NAME, "SIC"], "risk")
    axes.flat[0].figure.canvas.draw()
    np.testing.assert_allclose(axes.flat[1].lines[0].get_ydata().astype(float), rows["risk"][2:])
    assert len(axes.flat[0].get_legend().get_texts()) == 2
    pyplot.close("all")


def test_the_command_runs_a_grid(results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "grid --vary model=1,2 --vary draw=beta,outliers(0.05,3) --replications 70 --seed 3 --show HQ"
    outcome = CliRunner().invoke(main, f"{command} --table a.csv --latex a.tex --plot a.png")
    assert outcome.exit_code == 0, outcome.output
    np.testing.assert_allclose(pd.read_csv("a.csv")["risk"], results[results["criterion"] != NAME]["risk"])
    assert jb.grid_table(results, "HQ").frame.iloc[3, 0] in (tmp_path / "a.tex").read_text()
    assert (tmp_path / "a.png").exists()
    refused = CliRunner().invoke(main, command.replace("HQ", "HQQ"))
    assert refused.exit_code == 2 and "Did you mean" in refused.output


@pytest.mark.thorough
def test_the_papers_grid_goes_on_from_the_checkpoints_of_single_cells(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxbeta._study.paper.SIZES", (100,))
    (tmp_path / "checkpoints").mkdir()
    jb.simulate(model=2, replications=64, checkpoint=tmp_path / "cell")
    saved = shutil.copy(tmp_path / "cell", tmp_path / "checkpoints" / "seed0-model2-n100.zip")
    pd.testing.assert_frame_equal(
        jb.reproduce_paper(tmp_path, replications=70), jb.reproduce_paper(replications=70)
    )
    assert saved.stat().st_size > (tmp_path / "cell").stat().st_size


@pytest.mark.parametrize(
    ("grid", "common", "message"),
    [
        ({}, {}, "dict of lists"),
        ({"n": 50}, {}, "a list of values for n"),
        ({"modle": [1]}, {}, "Did you mean 'model'"),
        ({"model": [1]}, {"model": 2}, "given twice"),
        ({"model": [1, 1]}, {}, "different labels"),
        ({"model": [1, 5]}, {}, "In the cell model = 5: model must be"),
        ({"model": [1]}, {"against": "SICC2"}, "Did you mean 'SICc'"),
        ({"X": [np.ones((9, 5))]}, {}, "need labels"),
        ({"replications": [10, 20]}, {}, "cannot vary"),
    ],
)
def test_a_bad_grid_is_refused(grid, common, message):
    with pytest.raises(jb.InputError, match=message):
        jb.simulate_grid(grid, **common)
