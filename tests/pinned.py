"""Varied searches whose answers are stored, so that a change to the engine cannot move one unnoticed.

`python -m tests.pinned` stores today's answers. Run it only for a change that is meant to move them.
"""

import json
import warnings

import numpy as np

import jaxbeta as jb
from bench.cases import real_table
from tests.datasets import REFERENCE, reading_skills, simulated, skewed, with_ends

ANSWERS = REFERENCE / "pinned_searches.json"
JOINT = {"method": "joint"}
ALL, BOUND, LOCAL = (JOINT | {"search": search} for search in ("exhaustive", "bound", "local"))


def with_factor():
    data = simulated(150, 4, seed=5)
    return data.assign(group=np.resize(list("abcd"), len(data)))


# Each is the data, and the arguments of `select`.
QUICK = {
    "default": (simulated, {}),
    "reading skills, default": (reading_skills, {}),
    "reading skills, all models": (reading_skills, ALL | {"criterion": "AIC"}),
    "exhaustive": (lambda: simulated(200, 7), ALL),
    "exhaustive, few rows": (lambda: simulated(30, 5, seed=1), ALL),
    "exhaustive, skewed": (lambda: skewed(3, 100, 6), ALL),
    "exhaustive, R2_D3": (lambda: simulated(120, 6, seed=2), ALL | {"criterion": "R2_D3"}),
    "exhaustive, 1,500 rows": (lambda: simulated(1500, 6, seed=3), ALL),
    "bound": (lambda: simulated(200, 7, seed=4), BOUND),
    "bound, skewed": (lambda: skewed(7, 150, 7), BOUND | {"criterion": "SIC"}),
    "bound, limited terms": (lambda: skewed(8, 120, 7), BOUND | {"max_terms": 2}),
    "local": (lambda: simulated(200, 7, seed=6), LOCAL),
    "local, R2_HS": (lambda: skewed(9, 100, 6), LOCAL | {"criterion": "R2_HS"}),
    "two-step, PS2": (lambda: skewed(10, 80, 7), {"criterion": "PS2"}),
    "a factor": (with_factor, JOINT),
    "interactions": (simulated, JOINT | {"formula": "y ~ (x1 + x2 + x3)^2"}),
    "rules": (lambda: skewed(11, 100, 6), JOINT | {"keep": ["x2"], "exclude": [("x1", "x3")]}),
    "weights": (simulated, JOINT | {"weights": 1 + np.arange(100) % 3}),
    "an offset": (simulated, JOINT | {"formula": "y ~ x1 + x3 + offset(x2) | x1 + x4"}),
    "log precision": (lambda: skewed(12), JOINT | {"dispersion_link": "log_precision"}),
    "guard": (lambda: skewed(13, 60, 5), JOINT | {"guard": True}),
    "cross-validation": (lambda: skewed(14), JOINT | {"criterion": "CV"}),
    "leave-one-out": (lambda: simulated(50, 3, seed=7), {"criterion": "LOO"}),
    "inflated": (lambda: with_ends("inflated"), JOINT | {"boundary": "inflated"}),
    "ordered": (lambda: with_ends("ordered"), JOINT | {"boundary": "ordered"}),
}
SLOW = {
    "ten candidates": (lambda: simulated(200, 10), ALL),
    "fifteen candidates": (lambda: simulated(300, 15), JOINT),
    **{
        f"{name}, default": (lambda name=name: real_table(name), {})
        for name in ("Boston", "Hitters", "College", "star98", "ais", "elem", "nbasal", "turnout")
    },
    **{
        f"{name}, joint": (lambda name=name: real_table(name), JOINT)
        for name in ("Boston", "Hitters", "College", "elem")
    },
}


def answer(name):
    data, options = (QUICK | SLOW)[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.JaxbetaWarning)
        selection = jb.select(**{"formula": "y ~ .", "data": data(), "top": 10} | options)
    table = selection.table()
    sides = [side for side in ("mean", "dispersion", "boundary") if side in table]
    return {
        "exact": selection.exact,
        "n_proved": selection.n_proved,
        "fragile": selection.best.fragile,
        "models": [" | ".join(map(str, row)) for row in table[sides].to_numpy()],
        "llf": table["llf"].round(7).tolist(),
    }


if __name__ == "__main__":
    ANSWERS.write_text(json.dumps({name: answer(name) for name in QUICK | SLOW}, indent=1) + "\n")
