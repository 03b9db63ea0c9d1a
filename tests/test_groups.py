"""Groups of rows reach everything that uses them, from every kind of table."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.model_selection import GroupKFold, cross_validate

import jaxbeta as jb
from jaxbeta._study.process import generator
from jaxbeta.sklearn import BetaSelector
from tests.cli.test_commands import document


def sites(count=20, size=5):
    """Rows of one site are alike. `a` varies between sites only, and has no effect."""
    rng = np.random.default_rng(0)
    site = np.repeat(range(count), size)
    data = pd.DataFrame({"site": site, "a": rng.normal(size=count)[site], "x": rng.normal(size=len(site))})
    mu = expit(0.5 * data["x"] + rng.normal(0, 0.6, count)[site])
    return data.assign(y=rng.beta(60 * mu, 60 * (1 - mu)))


DATA = sites()
WITH_GAP = DATA.assign(x=DATA["x"].mask(DATA.index == 3))
CLUSTERED = {"cov": "cluster", "groups": "site"}
BY_SITE = jb.CV(4, 0, "site")
TABLES = {
    "pandas": lambda data: data,
    "repeated labels": lambda data: data.set_axis(np.arange(len(data)) % 50),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "arrays": lambda data: {name: data[name].to_numpy() for name in data},
}


def width(intervals):
    return np.ptp(intervals.loc["mean", "Intercept"].to_numpy())


@pytest.mark.parametrize("kind", TABLES)
def test_a_column_gives_the_groups_after_a_row_was_dropped(kind, tmp_path):
    table, complete = TABLES[kind](WITH_GAP), WITH_GAP.dropna()
    errors = jb.fit("y ~ x", complete).cov_params("cluster", groups=complete["site"].tolist())
    scores = jb.select("y ~ x | 1", complete, "joint", BY_SITE).table()["CV"]
    fit = jb.fit("y ~ x", table)
    for groups in ("site", table["site"], DATA["site"].tolist()):
        assert_allclose(fit.cov_params("cluster", groups=groups), errors)
        assert_allclose(jb.select("y ~ x | 1", table, "joint", jb.CV(4, 0, groups)).table()["CV"], scores)
    fit.save(tmp_path / "fit")
    assert_allclose(jb.load(tmp_path / "fit").cov_params("cluster", groups=table["site"]), errors)


def test_a_series_goes_by_position_if_the_table_has_no_labels():
    data = DATA.assign(w=1 + DATA.index % 3).sort_values("x")
    found = jb.fit("y ~ x", pl.from_pandas(data), weights=data["w"]).cov_params(
        "cluster", groups=data["site"]
    )
    assert_allclose(found, jb.fit("y ~ x", data, weights="w").cov_params(**CLUSTERED))


def test_a_name_means_the_column_as_it_was_fitted():
    data = DATA.copy()
    fit = jb.fit("y ~ x", data)
    data["site"] = data.index % 7
    assert_allclose(fit.cov_params(**CLUSTERED), fit.cov_params("cluster", groups=DATA["site"]))


def test_unused_columns_are_neither_saved_nor_pickled(tmp_path):
    fit = jb.fit("y ~ x", DATA.assign(patient="confidential"))
    fit.save(tmp_path / "fit")
    assert b"confidential" not in (tmp_path / "fit").read_bytes() + pickle.dumps(fit)
    with pytest.raises(jb.InputError, match=r"groups=data\['site'\]"):
        jb.load(tmp_path / "fit").tidy(**CLUSTERED)


def nested(groups, X):
    model = BetaSelector("y ~ x0 | 1", method="joint", criterion=jb.CV(4, 0, groups))
    options = {"return_estimator": True, "return_indices": True, "error_score": "raise"}
    return cross_validate(model, X, DATA["y"], groups=DATA["site"], cv=GroupKFold(2), **options)


@pytest.mark.parametrize("groups", ["site", DATA["site"]], ids=["name", "series"])
def test_nested_folds_get_the_groups_of_their_own_rows(groups):
    outer = nested(groups, DATA[["x", "site"]].rename(columns={"x": "x0"}))
    for fitted, rows in zip(outer["estimator"], outer["indices"]["train"], strict=True):
        expected = jb.select("y ~ x | 1", DATA.iloc[rows], "joint", BY_SITE)
        assert_allclose(fitted.selection_.table()["CV"], expected.table()["CV"])


@pytest.mark.parametrize("X", [DATA[["x"]].to_numpy(), pl.DataFrame({"x0": DATA["x"].to_numpy()})])
def test_nested_folds_without_labels_refuse_the_groups_of_all_rows(X):
    with pytest.raises(jb.InputError, match="groups has 100 values, but the data have 50 rows"):
        nested(DATA["site"], X)


@pytest.mark.parametrize(
    ("formula", "method", "search", "role"),
    [
        ("y ~ x + soil | 1", "joint", "exhaustive", "mean"),
        ("y ~ x + soil | 1", "joint", "local", "mean"),
        ("y ~ x | soil", "two-step", "auto", "dispersion"),
    ],
)
def test_a_term_that_cross_validation_cannot_score_is_named(formula, method, search, role):
    data = DATA.assign(soil=np.select([DATA["site"] == 0, DATA["site"] < 10], ["peat", "clay"], "sand"))
    with pytest.warns(jb.JaxbetaWarning, match=f"cannot score soil in the {role}:"):
        selection = jb.select(formula, data, method, BY_SITE, search)
    assert "cannot score soil" in str(selection.summary())
    with pytest.warns(jb.JaxbetaWarning, match="cannot score soil"):
        jb.stability(formula, data, method, BY_SITE, search, replications=1)


@pytest.mark.filterwarnings("error")
def test_a_term_that_merely_scores_badly_is_not_named():
    assert jb.select("y ~ x + a", DATA, "joint", BY_SITE, "local", top=1).best.notes == ()


@pytest.mark.parametrize(
    ("formula", "errors", "message"),
    [
        (
            "y ~ x + C(block)",
            {"cov": "cluster", "groups": "block"},
            r"of C\(block\) rest on a single cluster",
        ),
        ("y ~ x + I(site == 0)", CLUSTERED, r"of I\(site == 0\) rest on a single cluster"),
        ("y ~ x | I(site > 0)", CLUSTERED, r"of I\(site > 0\) rest on a single cluster"),
        ("y ~ x + first", {"cov": "sandwich"}, "of first rest on a single row"),
    ],
)
def test_a_coefficient_of_one_cluster_gets_no_false_certainty(formula, errors, message):
    fit = jb.fit(formula, DATA.assign(block=DATA["site"] // 4, first=DATA.index == 0))
    for call in (fit.tidy, fit.marginal_effects, fit.summary):
        with pytest.warns(jb.JaxbetaWarning, match=message):
            result = call(**errors)
    assert "far too small" in " ".join(str(result).split())


@pytest.mark.filterwarnings("error")
def test_averaged_intervals_take_clusters():
    selection = jb.select("y ~ a + x | 1", DATA, "joint", "AIC")
    clustered = selection.average(**CLUSTERED)
    assert width(clustered.conf_int()) > 1.5 * width(selection.average().conf_int())
    assert "20 clusters" in str(clustered.summary())
    only = jb.select("y ~ x | 1", DATA, "joint", "AIC", keep="x")
    assert_allclose(only.average(**CLUSTERED).conf_int(), only.best.conf_int(**CLUSTERED))


def test_stability_can_resample_whole_groups():
    selection = jb.select("y ~ a + x | 1", DATA)
    result = jb.stability(selection, replications=40, groups="site")
    assert width(result.conf_int()) > 0.6 * width(selection.best.conf_int(**CLUSTERED))
    assert "20 whole groups" in str(result.summary())


@pytest.mark.parametrize("kind", ["frequency", "relative"])
def test_a_sample_of_groups_is_fitted_as_their_rows_would_be(kind):
    data, options = DATA.assign(w=1 + DATA.index % 3), {"weights": "w", "weights_kind": kind}
    result = jb.stability("y ~ x | 1", data, keep="x", groups="site", replications=1, **options)
    copies = generator(0, 2, 0).multinomial(20, np.full(20, 0.05))[data["site"]]
    expected = jb.fit("y ~ x", data.loc[data.index.repeat(copies)], **options).params
    assert_allclose(result.coefficients.iloc[0], expected, atol=1e-5)


def test_stability_heeds_the_groups_of_its_criterion(tmp_path):
    job = ("y ~ x | 1", DATA, "joint", BY_SITE)
    expected = jb.stability(*job, groups="site", replications=3).coefficients
    jb.select(*job).save(tmp_path / "result")
    for given in (job, [jb.select(*job)], [jb.load(tmp_path / "result")]):
        assert_allclose(jb.stability(*given, replications=3).coefficients, expected)


def test_the_command_resamples_groups(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    printed = document(
        "stability", tmp_path / "data.csv", "y ~ x | 1", "--groups", "site", "--replications", "3"
    )
    expected = jb.stability("y ~ x | 1", DATA, groups="site", replications=3).conf_int()
    assert_allclose([row["lower"] for row in printed["intervals"]], expected["lower"], atol=1e-6)


def test_a_comparison_names_its_errors_once():
    fits = [jb.fit("y ~ x", DATA), jb.fit("y ~ x + a", DATA[DATA["site"] >= 2])]
    notes = " ".join(jb.compare(fits, **CLUSTERED).notes)
    assert notes.count("as bread") == 1 and "over 20 or 18 clusters" in notes
