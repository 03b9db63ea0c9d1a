import importlib
import inspect
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxbeta as jb
from jaxbeta.sklearn import BetaSelector
from tests import datasets

DATA = datasets.simulated()
X, Y = DATA.drop(columns="y"), DATA["y"]


def test_the_estimator_predicts_as_select_does_also_after_pickling():
    model = clone(BetaSelector(method="joint", criterion=jb.R2_LRw(0.4, 2), keep=["x4"])).fit(X, Y)
    best = jb.select("y ~ .", DATA, "joint", "R2_LRw5", keep="x4").best
    assert (model.mean_terms_, model.dispersion_terms_) == (best.mean_terms, best.dispersion_terms)
    np.testing.assert_allclose(model.predict(X), best.predict())
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), best.predict())


def test_its_options_are_those_of_select_with_the_same_defaults():
    theirs = {name: each.default for name, each in inspect.signature(jb.select).parameters.items()}
    ours = BetaSelector().get_params()
    assert set(theirs) - set(ours) == {"data", "weights", "checkpoint", "executor"}
    assert {name for name in ours if ours[name] != theirs.get(name)} == {"formula", "progress"}


def test_an_array_in_a_pipeline_gets_columns_named_from_x0():
    pipeline = make_pipeline(StandardScaler(), BetaSelector()).fit(X, Y)
    assert pipeline[-1].mean_terms_ == ("x0", "x1")
    np.testing.assert_allclose(pipeline.predict(X), BetaSelector().fit(X, Y).predict(X), atol=1e-6)


def test_a_frame_keeps_its_factors_and_a_column_named_y():
    frame = X.rename(columns={"x2": "y"}).assign(x1=np.where(X["x1"] > 0.5, "high", "low"))
    before = frame.copy()
    model = BetaSelector().fit(frame, Y)
    assert model.mean_terms_ == ("x1", "y")
    assert model.predict(frame.head(1)) == pytest.approx(model.predict(frame)[0])
    pd.testing.assert_frame_equal(frame, before)


def test_the_response_and_weights_are_matched_by_position():
    weights, backwards = np.resize([1, 2, 5], 100), X.index[::-1]
    model = BetaSelector().fit(X, Y.set_axis(backwards), pd.Series(weights, backwards))
    assert model.selection_.best.llf == pytest.approx(jb.select("y ~ .", DATA, weights=weights).best.llf)


def test_cross_validation_and_grid_search_repeat_the_selection_in_each_fold():
    data = datasets.simulated(n=200)  # so that each training half has the shape of the other tests
    features, y = data.drop(columns="y"), data["y"]
    grid = GridSearchCV(BetaSelector(), {"max_terms": [0, 2]}, cv=2, refit=False).fit(features, y)
    assert grid.best_params_ == {"max_terms": 2}
    scores = cross_val_score(BetaSelector(max_terms=2), features, y, cv=2)
    assert scores.mean() == pytest.approx(grid.best_score_) and scores.min() > 0.5


def test_misuse_is_refused_with_its_cause():
    with pytest.raises(NotFittedError):
        BetaSelector().predict(X)
    with pytest.raises(jb.InputError, match="100 rows and y has 99"):
        BetaSelector().fit(X, Y[1:])
    with pytest.raises(jb.InputError, match="plain name"):
        BetaSelector("I(y/100) ~ .").fit(X, Y)
    with pytest.raises(ValueError, match="3 features"):
        BetaSelector().fit(X.to_numpy(), Y).predict(X.to_numpy()[:, 1:])


class Squashed(BetaSelector):
    """Takes the y of scikit-learn's checks, which has any size, into (0, 1) and back."""

    def fit(self, X, y, sample_weight=None):
        if y is not None and np.asarray(y).dtype.kind != "c":
            y = 0.5 + np.asarray(y, float) / 2000
        return super().fit(X, y, sample_weight)

    def predict(self, X):
        return 2000 * (super().predict(X) - 0.5)


# Each has data of a shape of its own, for which kernels must be compiled.
SLOW_CHECKS = ("train", "equivalence", "positive_only", "dtype_object", "regressor_data")


@pytest.mark.filterwarnings("ignore::jaxbeta.JaxbetaWarning")
@parametrize_with_checks([Squashed(max_terms=1)])
def test_scikit_learns_own_checks_pass(estimator, check, request):
    if any(word in repr(check) for word in SLOW_CHECKS) and not request.config.getoption("--thorough"):
        pytest.skip("needs --thorough")
    check(estimator)


def test_without_scikit_learn_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "jaxbeta.sklearn")
    with pytest.raises(ImportError, match="sklearn extra"):
        importlib.import_module("jaxbeta.sklearn")


def test_coefficients_and_support_follow_the_columns_of_x():
    model = BetaSelector("y ~ x4 + x2 + x1 | x1 + x3", criterion="SIC", keep_dispersion="x3").fit(X, Y)
    np.testing.assert_allclose(expit(model.intercept_ + X @ model.coef_), model.predict(X))
    assert list(model.coef_ != 0) == [True, True, False, False]
    assert (list(model.get_support()), list(model.get_support(True))) == (
        [True, True, True, False],
        [0, 1, 2],
    )
