import io
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxbeta as jb
from jaxbeta._plots import fit as fit_plots
from jaxbeta._plots.canvas import distinct_literals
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


def test_every_panel_shows_the_residual_of_one_observation_whatever_its_weight(selection):
    weights = np.resize([1, 9], 100)
    fit = jb.fit(selection.best.formula, DATA, weights=weights)
    expected = np.sort(fit.residuals() / np.sqrt(weights))
    for panel in jb.plots.diagnostics(fit, ax=Figure().subplots(2, 2)).flat:
        np.testing.assert_allclose(np.sort(panel.collections[0].get_offsets()[:, 1]), expected)
    points = jb.plots.half_normal(fit, ax=Figure().subplots()).collections[1:]
    drawn = np.concatenate([each.get_offsets()[:, 1] for each in points])
    np.testing.assert_allclose(np.sort(drawn), np.sort(abs(expected)))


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


def test_the_half_normal_plot_counts_the_rows_outside_its_envelope(selection, ax):
    jb.plots.half_normal(selection.best, ax=ax)
    outside = len(ax.collections[2].get_offsets())
    assert f"{outside} outside" in texts(ax)
    assert ax.texts[0].get_text().startswith(f"{outside} of 100 rows lie outside the envelope")


def test_observed_responses_are_marked_outside_their_interval(selection, ax):
    fit = selection.best
    outside = ~DATA["y"].between(*fit.predict_interval(alpha=0.2).to_numpy().T)
    jb.plots.observed(fit, alpha=0.2, ax=ax)
    for points, rows in zip(ax.collections, (~outside, outside), strict=True):
        np.testing.assert_allclose(points.get_offsets().T, [fit.fittedvalues[rows], DATA["y"][rows]])
    assert f"{outside.sum()} outside their 80% interval" in texts(ax)


@pytest.fixture(scope="module")
def grouped():
    data = DATA.assign(g=np.resize([r"$\a_$", "_b", "_b"], 100), day=pd.date_range("2020-01-01", periods=100))
    return jb.fit("y ~ x1 * g + x2 + C(day.dt.month) | x1 + g", data), data


@pytest.mark.parametrize("submodel", ["mean", "dispersion"])
def test_an_effect_plot_draws_each_groups_prediction_over_its_rows(grouped, ax, submodel):
    fit, data = grouped
    jb.plots.effects(fit, "x1", by="g", at={"day": "2020-02-02"}, submodel=submodel, ax=ax)
    mu, median = fit.fittedvalues, np.sort(data["x2"])[49]
    heights = data["y"] if submodel == "mean" else abs(data["y"] - mu) / np.sqrt(mu * (1 - mu))
    for line, points, (level, rows) in zip(ax.lines, ax.collections[1::2], data.groupby("g"), strict=True):
        new = pd.DataFrame(
            {"x1": line.get_xdata(), "g": level, "x2": median, "day": pd.Timestamp("2020-02-02")}
        )
        np.testing.assert_allclose(line.get_ydata(), fit.predict(new, submodel))
        np.testing.assert_allclose(points.get_offsets().T, [rows["x1"], heights[rows.index]])
        assert level in texts(ax)


def test_the_bars_of_a_factor_are_the_intervals_of_the_mean(grouped, ax):
    held = {"x1": 0.5, "x2": 0.1, "day": pd.Timestamp("2020-02-02")}
    jb.plots.effects(grouped[0], "g", at=held, alpha=0.2, cov="sandwich", ax=ax)
    new = pd.DataFrame(
        {"g": [label.get_text().replace(r"\$", "$") for label in ax.get_xticklabels()], **held}
    )
    expected = grouped[0].predict_interval(new, kind="mean", alpha=0.2, cov="sandwich")
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], expected)


def test_a_date_is_drawn_along_its_range_for_three_values_of_a_number(grouped, ax):
    jb.plots.effects(grouped[0], "day", by="x2", ax=ax)
    assert [len(set(line.get_ydata().round(12))) for line in ax.lines] == [4, 4, 4]  # January to April


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "x11"}, "Did you mean 'x1'"),
        ({"variable": "x1", "by": "x1"}, "different variables"),
        ({"variable": "x1", "at": {"x2": [0, 1]}}, "one value for each"),
    ],
)
def test_a_bad_effect_plot_is_refused(grouped, ax, options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.plots.effects(grouped[0], ax=ax, **options)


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


def test_shortened_labels_stay_distinct():
    names = [
        f"{'a' * 30}{middle}{'z' * 30}"
        for middle in ("north", "south", f"south{'m' * 30}1", f"south{'m' * 30}2")
    ]
    labels = distinct_literals(names)
    assert len(set(labels)) == 4 and max(map(len, labels)) <= 40
    assert "north" in labels[0] and "south" in labels[1]
