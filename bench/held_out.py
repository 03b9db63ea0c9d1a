"""How well each way of using jaxbeta predicts rows that it has not seen, beside two of scikit-learn's."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxbeta as jb
from bench import cases
from bench.page import table

_FOLDS = 5
Scores = tuple[np.ndarray, np.ndarray]  # each new row's log density, and whether its 95% interval holds it


def _scores(model: jb.Fit | jb.BayesianAverage, new: pd.DataFrame) -> Scores:
    ends = model.predict_interval(new)
    return model.log_density(new).to_numpy(), new["y"].between(ends["lower"], ends["upper"]).to_numpy()


def _selected(formula: str, old: pd.DataFrame, new: pd.DataFrame, **options: object) -> Scores:
    return _scores(jb.select(formula, old, "joint", search="local", top=1, **options).best, new)


def _average(old: pd.DataFrame, new: pd.DataFrame) -> Scores:
    return _scores(jb.average("y ~ .", old, progress=False), new)


def _on_logits(predict: Callable[..., tuple], old: pd.DataFrame, new: pd.DataFrame) -> Scores:
    """A normal distribution for logit y, from standardised columns, with the Jacobian."""
    X = pd.get_dummies(pd.concat([old, new]).drop(columns="y"), drop_first=True).to_numpy(float)
    X, y = (X - X[: len(old)].mean(0)) / X[: len(old)].std(0).clip(1e-12), new["y"].to_numpy()
    normal = stats.norm(*predict(X[: len(old)], special.logit(old["y"].to_numpy()), X[len(old) :]))
    return normal.logpdf(special.logit(y)) - np.log(y * (1 - y)), np.abs(
        normal.cdf(special.logit(y)) - 0.5
    ) <= 0.475


def _ridge(X: np.ndarray, logits: np.ndarray, new: np.ndarray) -> tuple:
    from sklearn.linear_model import BayesianRidge

    return BayesianRidge().fit(X, logits).predict(new, return_std=True)


def _boosting(X: np.ndarray, logits: np.ndarray, new: np.ndarray) -> tuple:
    """It gives no distribution, so the spread is that of its own cross-validated errors."""
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.model_selection import KFold, cross_val_predict

    trees = GradientBoostingRegressor(random_state=0)
    errors = logits - cross_val_predict(trees, X, logits, cv=KFold(_FOLDS, shuffle=True, random_state=0))
    return trees.fit(X, logits).predict(new), np.sqrt(np.mean(errors**2))


WAYS = {
    "constant dispersion": partial(_selected, "y ~ . | 1", criterion="HQ"),
    "plain": partial(_selected, "y ~ .", criterion="HQ"),
    "guarded": partial(_selected, "y ~ .", criterion="HQ", guard=True),
    "CV": partial(_selected, "y ~ .", criterion=jb.CV(5)),
    "ridge": partial(_on_logits, _ridge),
    "boosting": partial(_on_logits, _boosting),
    "average": _average,
}


def fold_scores(name: str, way: str, fold: int) -> Scores:
    data = cases.real_table(name)
    held = np.random.default_rng(0).permutation(len(data)) % _FOLDS == fold
    with warnings.catch_warnings(action="ignore"):
        return WAYS[way](data[~held], data[held])


def cell(name: str, way: str) -> str:
    """The mean log density of the rows held out, and the share of them inside their intervals."""
    density, covered = np.hstack([fold_scores(name, way, fold) for fold in range(_FOLDS)]).mean(1)
    return f"{density:.{'2f' if density > -1000 else '1e'}} ({covered:.0%})".replace("-", "−")


def section(names: Sequence[str] = cases.TABLES, ways: Sequence[str] = tuple(WAYS)) -> str:
    return table(["table", *ways], [[name, *(cell(name, way) for way in ways)] for name in names])


def further() -> str:
    return section((*cases.EVERYDAY, *cases.FURTHER), ("ridge", "boosting", "average"))
