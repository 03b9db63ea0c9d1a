import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from jaxbeta._engine.settings import SOLVER
from jaxbeta.sklearn import BetaSelector
from tests import datasets, truth

DATA = datasets.simulated()
AS_FUNCTION = jb.Criterion("mine", lambda m: -2 * m.llf + 2 * m.k)
AS_PENALTY = jb.Criterion("mine", penalty=lambda r, s, n: 2 * (r + s))
STRICT = jb.Criterion("strict/../$x_{$", penalty=lambda r, s, n: 2 * r + 4 * s)


COST = 2


def with_a_global(m):
    return COST * m.k - 2 * m.llf


def every_model(data=DATA, **options):
    return jb.select("y ~ .", data, "joint", "AIC", "exhaustive", top=4096, **options).table()


def sizes(table):
    r = table["mean"].map(len) + 1
    return r, table["k"] - r


@pytest.mark.parametrize("method", ["joint", "two-step"])
@pytest.mark.parametrize("search", ["auto", "exhaustive", "local", "bound"])
def test_aic_written_by_a_user_ranks_as_the_built_in_one(method, search):
    expected = jb.select("y ~ .", DATA, method, "AIC", search, top=5)
    for own in [AS_PENALTY] if search == "bound" else [AS_PENALTY, AS_FUNCTION]:
        selection = jb.select("y ~ .", DATA, method, own, search, top=5)
        assert truth.models(selection) == truth.models(expected)
        assert_allclose(selection.table()["mine"], expected.table()["AIC"])


@pytest.mark.parametrize(
    "function",
    [
        lambda m: 1e4 * (m.k - m.llf),
        lambda m: np.exp(m.k - m.llf),
        lambda m: m.u_mean + m.u_dispersion / 10 + m.k / m.n / 5,
        lambda m: np.where(m.s > 2, np.inf, m.llnull - m.llf + m.r),
    ],
)
def test_approximate_fits_do_not_change_the_ranking_on_any_scale(function, monkeypatch):
    data, own = datasets.simulated(m=5), jb.Criterion("own", function)
    monkeypatch.setattr(SOLVER, "approximate_from", np.inf)
    exact = jb.select("y ~ .", data, "joint", own, "exhaustive", top=1024).table()
    monkeypatch.setattr(SOLVER, "approximate_from", 0)
    table = jb.select("y ~ .", data, "joint", own, "exhaustive", top=30).table()
    assert_allclose(table["own"], np.sort(exact["own"])[:30], rtol=1e-5)


def test_the_statistics_are_those_of_the_built_in_criteria():
    own = jb.Criterion("own", lambda m: m.u_link * (m.n - 1) / (m.n - m.r - m.s))
    table = jb.select("y ~ .", DATA, "joint", own).table()
    assert_allclose(table["own"], 1 - table["R2_FC"])


@pytest.mark.parametrize("family", ["error", pytest.param("inflated", marks=pytest.mark.thorough)])
def test_a_penalty_gets_bounds_weights_and_importance(family):
    data = DATA if family == "error" else datasets.with_ends(family)
    table = every_model(data, boundary=family)
    r, s = sizes(table)
    for own, penalty in ((STRICT, 2 * r + 4 * s), (jb.GAIC(3), 3 * (r + s))):
        loss = penalty - 2 * table["llf"]
        weight = np.exp((loss.min() - loss) / 2) / np.exp((loss.min() - loss) / 2).sum()
        bound = jb.select("y ~ .", data, "joint", own, "bound", top=5, boundary=family)
        assert bound.exact
        assert_allclose(bound.table()[own.name], np.sort(loss)[:5])
        importance = jb.select("y ~ .", data, "joint", own, "exhaustive", top=5, boundary=family).importance()
        for (term, side), share in importance.stack().items():
            assert share == pytest.approx(weight[[term in each for each in table[side]]].sum(), abs=1e-5)


def test_gaic_and_ebic_follow_their_formulas(tmp_path):
    jb.select("y ~ .", DATA, "two-step", "gaic(3), EBIC(0.5)").save(tmp_path / "a.zip")
    table = jb.load(tmp_path / "a.zip").table("EBIC(0.5)")
    assert_allclose(table["GAIC(3)"], 3 * table["k"] - 2 * table["llf"])
    assert_allclose(table["EBIC(0.5)"], table["SIC"] + table["k"] * np.log(8))


def test_a_saved_result_holds_the_values_and_needs_no_code(tmp_path):
    selection = jb.select("y ~ .", DATA, "two-step", (AS_FUNCTION, STRICT))
    selection.save(tmp_path / "a.zip")
    loaded = jb.load(tmp_path / "a.zip")
    pd.testing.assert_frame_equal(
        loaded.table("mine", step="mean"), selection.table(AS_FUNCTION, step="mean")
    )
    pd.testing.assert_frame_equal(loaded.importance(STRICT.name), selection.importance(STRICT))
    assert str(loaded.summary()) == str(selection.summary())
    with pytest.raises(jb.InputError, match="not its function"):
        jb.stability(loaded)
    with pytest.raises(jb.InputError, match="gives no model weights"):
        loaded.weights("mine")


@pytest.mark.parametrize("kind", ["function", "penalty"])
def test_a_changed_closure_changes_no_result_and_is_noticed(kind, tmp_path):
    cost = 2.0
    forms = {"function": lambda m: cost * m.k - 2 * m.llf, "penalty": lambda r, s, n: cost * (r + s)}
    own = jb.Criterion("own", **{kind: forms[kind]})
    selection = jb.select("y ~ .", DATA, "joint", own, checkpoint=tmp_path / "c.zip")
    assert jb.select("y ~ .", DATA, "joint", own, checkpoint=tmp_path / "c.zip").exact
    cost = 2.001
    assert_allclose(selection.table()["own"], selection.table()["AIC"])
    with pytest.raises(jb.InputError, match="another job: it differs in criteria"):
        jb.select("y ~ .", DATA, "joint", own, checkpoint=tmp_path / "c.zip")
    with pytest.raises(jb.InputError, match="other values"):
        jb.stability(selection)


def test_the_bootstrap_and_the_estimator_take_one():
    own, expected = (jb.select("y ~ .", DATA, criterion=each) for each in (AS_FUNCTION, "AIC"))
    assert jb.stability(own, replications=3).terms.equals(jb.stability(expected, replications=3).terms)
    estimator = BetaSelector(criterion=AS_FUNCTION).fit(DATA.drop(columns="y"), DATA["y"])
    assert truth.models(pickle.loads(pickle.dumps(estimator)).selection_) == truth.models(expected)
    lock = threading.Lock()
    with pytest.raises(jb.InputError, match="cannot be sent to another process"):
        pickle.dumps(jb.Criterion("own", lambda m: m.k + lock.locked()))


@pytest.mark.thorough
def test_another_process_runs_a_lambda_and_notices_a_global_that_differs_there(monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = jb.select("y ~ .", DATA, "joint", AS_FUNCTION, executor=pool)
        assert truth.models(remote) == truth.models(remote, "AIC")
        monkeypatch.setitem(globals(), "COST", 3)
        with pytest.raises(jb.InputError, match="other values in another process"):
            jb.select("y ~ .", DATA, "joint", jb.Criterion("own", with_a_global), executor=pool)


def test_a_name_stays_text_in_the_report(tmp_path):
    jb.select("y ~ .", DATA, "joint", jb.Criterion("<b>$x_{$", penalty=lambda r, s, n: 2 * r + s)).report(
        tmp_path / "a.html"
    )
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "&lt;b&gt;$x_{$" in page and "<b>$" not in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"function": lambda m: m.aic}, "failed with AttributeError: m has no 'aic'. It must take m, with"),
        ({"function": lambda m: m.llf.sum()}, r"returned shape \(\)"),
        ({"function": lambda m: None}, "not an array of real numbers"),
        ({"function": lambda m: m.llf.max() - m.llf}, "depends on the other models"),
        ({"function": lambda m: np.log(m.r - 1)}, "−inf"),
        ({"function": lambda m: m.k * np.nan}, "gave NaN or inf for every one"),
        ({"function": "AIC"}, "not a function"),
        ({"penalty": lambda r, s: r}, "failed with TypeError"),
        ({"penalty": lambda r, s, n: 2 * r - s}, "falls from 1 at r = 1, s = 1 to 0 at r = 1, s = 2"),
        ({"penalty": lambda r, s, n: np.where(r == 2, np.inf, r)}, "must grow"),
        ({}, "either a function"),
    ],
)
def test_a_faulty_function_gets_a_clear_error(arguments, message):
    with pytest.raises(jb.InputError, match=message):
        jb.select("y ~ .", DATA, "joint", jb.Criterion("own", **arguments))


@pytest.mark.parametrize("name", ["aic", "BIC", "PS1", "GAIC(3)", "LOO", "llf", "weight", "a,b", "", None])
def test_a_name_that_would_be_mistaken_is_refused(name):
    with pytest.raises(jb.InputError, match="name"):
        jb.Criterion(name, lambda m: m.k)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": AS_FUNCTION, "search": "bound"}, "has no bound"),
        ({"criterion": ("AIC", AS_FUNCTION), "guard": True}, "Give it as a penalty"),
        ({"criterion": (AS_FUNCTION, AS_PENALTY)}, "Two different criteria are named 'mine'"),
        ({"criterion": lambda m: m.k}, "needs a name"),
        ({"criterion": jb.Criterion("own", lambda m: m.u_mean), "boundary": "ordered"}, "it reads u_mean"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.select("y ~ .", datasets.with_ends("ordered") if "boundary" in options else DATA, **options)
