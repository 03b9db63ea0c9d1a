import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxbeta as jb
from tests.model.shared import FULL, ROWS


@pytest.fixture(scope="session")
def full(reading_skills):
    return jb.fit(FULL, reading_skills)


@pytest.fixture(scope="session")
def mixed():
    """Two positive covariates and a factor of three levels, under an index of text."""
    rng = np.random.default_rng(1)
    x, z, group = rng.uniform(1, 5, ROWS), rng.uniform(1, 2, ROWS), np.resize(["a", "b", "c"], ROWS)
    mu = expit(np.log(x) - 1 + 0.5 * (group == "b"))
    columns = {"y": rng.beta(30 * z * mu, 30 * z * (1 - mu)), "x": x, "z": z, "group": group}
    return pd.DataFrame(columns, [f"row {number}" for number in range(ROWS)])


@pytest.fixture(scope="session")
def unbounded(mixed):
    """A level with one row, in both submodels."""
    data = mixed.assign(group=["rare", *np.resize(["a", "b"], ROWS - 1)])
    with pytest.warns(jb.JaxbetaWarning, match="unbounded"):
        return jb.fit("y ~ x + group | x + group", data)


@pytest.fixture(scope="session")
def repeated(reading_skills):
    """The same model fitted with whole weights, and to rows repeated that often."""
    data = reading_skills.assign(w=1)
    data.loc[[3, 20, 40], "w"] = [2, 3, 2]
    formula = "y ~ x2 + x3 + offset(x5 / 10) | x2 + x3 + x4"
    return jb.fit(formula, data, weights="w"), jb.fit(formula, data.loc[data.index.repeat(data["w"])])


@pytest.fixture(scope="session")
def spline(mixed):
    return jb.fit("y ~ bs(x, df=3) + offset(log(z)) | group + scale(z)", mixed)
