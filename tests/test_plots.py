import io
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxbeta as jb
from jaxbeta._plots import fit as fit_plots
from tests import datasets

DATA = datasets.simulated()


@pytest.fixture(scope="module")
def selection():
    return jb.select("y ~ .", DATA, "joint", "SIC", "exhaustive", top=256)


@pytest.fixture
def ax():
    return Figure().subplots()


def texts(ax):
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    return [node.text for node in ElementTree.fromstring(svg.getvalue()).findall(".//{*}text")]


def test_matplotlib_jinja_and_sklearn_load_only_when_used():
    code = (
        "import sys, jaxbeta as jb; jb.select; "
        "assert not {'matplotlib', 'jinja2', 'sklearn'} & set(sys.modules); jb.plots.importance"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_residual_plot_draws_each_row_on_the_given_axes(selection, ax):
    fit = selection.best
    assert jb.plots.residuals(fit, kind="pearson", ax=ax) is ax
    np.testing.assert_allclose(
        ax.collections[0].get_offsets().T, [fit.fittedvalues, fit.residuals("pearson")]
    )


def test_diagnostics_make_four_panels_and_name_the_most_influential_row(selection):
    pyplot.switch_backend("agg")
    grid = jb.plots.diagnostics(selection.best)
    pyplot.close(grid[0, 0].figure)
    assert grid.shape == (2, 2)
    assert str(selection.best.cooks_distance.idxmax()) in [text.get_text() for text in grid[1, 1].texts]


def test_weights_do_not_inflate_the_normal_plot(selection, ax):
    terms = {"keep": ["x1", "x2"], "keep_dispersion": ["x1"], "max_terms": (2, 1)}
    plain, weighted = (jb.select("y ~ .", DATA, weights=np.full(100, w), **terms).best for w in (1, 9))
    for fit in (plain, weighted):
        jb.plots.residuals(fit, against="normal", ax=ax)
    np.testing.assert_allclose(*(points.get_offsets() for points in ax.collections), atol=1e-5)


def test_a_sample_of_many_rows_keeps_the_outliers_and_is_announced(selection, ax, monkeypatch):
    monkeypatch.setattr(fit_plots, "_MOST_POINTS", 20)
    monkeypatch.setattr(fit_plots, "_EXTREMES", 2)
    drawn = jb.plots.residuals(selection.best, ax=ax).collections[0].get_offsets()[:, 1]
    residuals = selection.best.residuals()
    assert len(drawn) <= 20 and (drawn.min(), drawn.max()) == (residuals.min(), residuals.max())
    assert f"{len(drawn)} of 100 rows, with the extremes" in texts(ax)


def test_the_envelope_follows_its_seed_and_holds_most_of_a_true_model(selection):
    axes = [jb.plots.half_normal(selection.best, seed=seed, ax=Figure().subplots()) for seed in (1, 1, 2)]
    first, again, other = (ax.lines[0].get_ydata() for ax in axes)
    assert (first == again).all() and (first != other).any()
    inside, outside = (len(points.get_offsets()) for points in axes[0].collections[1:])
    assert inside + outside == 100 and inside > 2 * outside


def test_the_term_map_shows_the_models_of_the_table(selection, ax):
    jb.plots.term_map(selection, "AIC", models=6, ax=ax)
    best, terms = selection.table("AIC").head(6), [label.get_text() for label in ax.get_yticklabels()]
    for mesh, side in zip(ax.collections, ("mean", "dispersion"), strict=True):
        assert mesh.get_array().tolist() == [[term in model for model in best[side]] for term in terms]


@pytest.mark.parametrize(("criterion", "best"), [("SIC", "min"), ("R2_LR", "max")])
def test_the_best_of_each_size_is_found_though_few_models_are_kept(selection, ax, criterion, best):
    few = jb.select("y ~ .", DATA, "joint", "SIC", "exhaustive", top=1)
    expected = selection.table(criterion).groupby("k")[criterion].agg(best)
    line = jb.plots.criterion_by_size(few, criterion, ax=ax).lines[0]
    np.testing.assert_allclose(line.get_xydata().T, [expected.index, expected], atol=1e-5)


def test_the_sizes_of_a_bound_search_are_said_to_be_of_fitted_models_only(ax):
    bound = jb.select("y ~ .", DATA, "joint", "SIC", "bound", top=1)
    assert f"only among the {bound.n_fitted} models fitted" in texts(jb.plots.criterion_by_size(bound, ax=ax))


def test_importance_bars_belong_to_their_labels(selection, ax):
    jb.plots.importance(selection, ax=ax)
    table = selection.importance().loc[[label.get_text() for label in ax.get_yticklabels()]]
    np.testing.assert_allclose([bars.datavalues for bars in ax.containers], table.T)


@pytest.mark.parametrize("plot", ["term_map", "importance"])
def test_names_stay_literal_and_long_ones_keep_both_ends(plot, ax):
    names = {
        "x1": "<script>alert(1)</script>",
        "x2": r"$\nonsense_$",
        "x3": "_a_b",
        "x4": f"start{'-' * 80}end",
    }
    shown = texts(getattr(jb.plots, plot)(jb.select("y ~ .", DATA.rename(columns=names)), ax=ax))
    assert {names["x1"], names["x2"], names["x3"]} <= set(shown)
    assert any(text.startswith("start") and text.endswith("end") and len(text) < 40 for text in shown)


def test_the_wrong_thing_to_plot_or_to_draw_on_is_refused(selection, ax):
    with pytest.raises(jb.InputError, match=r"\.best"):
        jb.plots.half_normal(selection)
    with pytest.raises(jb.InputError, match=r"jaxbeta\.select"):
        jb.plots.term_map(selection.best)
    with pytest.raises(jb.InputError, match="4 panels"):
        jb.plots.diagnostics(selection.best, ax=ax)
    with pytest.raises(jb.InputError, match="one matplotlib Axes"):
        jb.plots.importance(selection, ax=ax.figure)
    with pytest.raises(jb.InputError, match="Did you mean 'leverage'"):
        jb.plots.residuals(selection.best, against="levrage", ax=ax)
