"""The standard case of the benchmarks, which is also the demo's data."""

import numpy as np
import pandas as pd

_BETA, _GAMMA = (1.5, -1, -1, 0.5), (-1, -1, -1)


def standard_case(n: int = 200, m: int = 10, seed: int = 0) -> pd.DataFrame:
    """y and m uniform covariates. The truth is x1 + x2 + x3 | x1 + x2, and a larger m only adds noise."""
    covariates, response = np.random.default_rng(seed).spawn(2)
    x = covariates.uniform(size=(max(m, 3), n)).T
    mu = 1 / (1 + np.exp(-_BETA[0] - x[:, :3] @ _BETA[1:]))
    phi = (1 + np.exp(-_GAMMA[0] - x[:, :2] @ _GAMMA[1:])) ** 2 - 1
    frame = pd.DataFrame(x[:, :m], columns=[f"x{j + 1}" for j in range(m)])
    frame.insert(0, "y", response.beta(mu * phi, (1 - mu) * phi).clip(max=1 - 2.0**-53))
    return frame
