"""A checkpoint serves its own job, and no other."""

import inspect
import shutil
from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.job import Job
from tests import datasets

pytestmark = pytest.mark.filterwarnings("ignore::jaxbeta.JaxbetaWarning")
DATA, X = datasets.simulated(), np.column_stack([np.ones(100), datasets.simulated(seed=1)[["x1", "x2"]]])
WITH_ENDS = datasets.with_ends("inflated")
WEIGHTS = np.resize([1, 2, 3], 100)
# These say how much is done, and where. They change no replication and no fit.
RUNNING = {"replications", "time_limit", "checkpoint", "executor", "progress"}
OWN_DATA = {"formula": "y ~ x1 * x2 + x3", "data": DATA}
JOBS = {
    jb.select: OWN_DATA,
    jb.stability: OWN_DATA,
    jb.advise: OWN_DATA | {"truth": "y ~ x1 | x1"},
    jb.simulate: {"beta": [1, -1, 0], "gamma": [-1, -1, 0]},
}
# For each argument: its other value, and what both jobs need if that is to matter.
CHANGES = {
    "formula": ("y ~ x1 * x2 + x4", {}),
    "data": (DATA.assign(x3=1.7e9 + 10 * DATA["x4"]), {"data": DATA.assign(x3=1.7e9 + 10 * DATA["x3"])}),
    "method": ("joint", {}),
    "criterion": ("AIC", {}),
    "search": ("local", {}),
    "top": (5, {}),
    "keep": ("x1", {}),
    "keep_dispersion": ("x1", {}),
    "keep_boundary": ("x1", {"data": WITH_ENDS, "boundary": "inflated"}),
    "max_terms": (2, {}),
    "hierarchy": (False, {}),
    "guard": (True, {}),
    "exclude": ([("x1", "x3")], {}),
    "requires": ({"x3": "x1"}, {}),
    "max_correlation": (0.9, {}),
    "link": ("probit", {}),
    "dispersion_link": ("probit", {}),
    "weights": (WEIGHTS, {}),
    "weights_kind": ("relative", {"weights": np.ones(100)}),
    "boundary": ("inflated", {"data": WITH_ENDS, "boundary": "squeeze"}),
    "prior": (jb.Prior(1, 0.5), {"prior": jb.Prior()}),
    "seed": (1, {}),
    "groups": (DATA.index // 5, {"groups": DATA.index % 20}),
    "truth": ("y ~ x1", {}),
    "approaches": (["joint"], {}),
    "criteria": (["R2_HS(sqrt)"], {}),
    "schemes": (["AIC,HQ"], {}),
    "beta": ([1, -2, 0], {}),
    "gamma": ([-1, -2, 0], {}),
    "n": (96, {}),
    "X": (X, {}),
    "Z": (X, {}),
    "model": (2, {"model": 1, "beta": None, "gamma": None}),
    "rng": ("jax", {}),
    "true_link": ("probit", {}),
    "draw": ("outliers(0.2)", {"draw": "outliers(0.1)"}),
    "covariates": ("correlated(0.6)", {"covariates": "correlated(0.5)"}),
    "zero": (-1, {"boundary": "inflated", "zero": -2, "one": -2}),
    "one": (-1, {"boundary": "inflated", "zero": -2, "one": -2}),
}
# advise fits its truth before it opens the checkpoint, and for these that compiles a kernel.
SLOW_IN_ADVISE = {"link", "dispersion_link", "boundary", "keep_boundary"}


class Accepted(Exception):
    """The job got past its checkpoint."""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Run a job until it has opened its checkpoint."""

    def accept(*_, **__):
        raise Accepted

    monkeypatch.setattr(Job, "drive", accept)
    monkeypatch.setattr("jaxbeta._selection.request.Request.answer", accept)
    monkeypatch.setattr("jaxbeta._study.replicate.Replications.first_choice", lambda *_: (None, []))

    def run(function, **arguments):
        with pytest.raises(Accepted):
            function(**arguments, checkpoint=tmp_path / "state")

    return run


@pytest.mark.parametrize(
    ("function", "name"),
    [
        pytest.param(
            function, name, marks=[pytest.mark.thorough] * (function is jb.advise and name in SLOW_IN_ADVISE)
        )
        for function in JOBS
        for name in inspect.signature(function).parameters
        if name not in RUNNING
    ],
)
def test_a_change_of_any_argument_makes_another_job(start, function, name):
    other, needed = CHANGES[name]
    job = JOBS[function] | ({"draw": "outliers"} if (function, name) == (jb.simulate, "boundary") else needed)
    if name == "keep_boundary" and function is jb.advise:
        job["truth"] = "y ~ x1 | x1 | x1"
    start(function, **job)
    start(function, **job)
    with pytest.raises(jb.InputError, match="belongs to another job"):
        start(function, **job | {name: other})


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ 1 | x1", "y ~ x2 + offset(x1)"])
@pytest.mark.parametrize(("level", "first"), [(1.7e9, 1.7e9), (1.7e9, 0), (-1e14, -1e14)])
def test_columns_far_from_zero_are_told_apart(start, formula, level, first):
    one, other = (DATA.assign(x1=[first, *(level + 10 * DATA[name][1:])]) for name in ("x1", "x3"))
    start(jb.select, formula=formula, data=one)
    with pytest.raises(jb.InputError, match="another job"):
        start(jb.select, formula=formula, data=other)


def test_the_same_job_may_be_put_in_other_words(start, tmp_path):
    job = OWN_DATA | {"keep": "x1", "weights": WEIGHTS}
    start(jb.select, **job)
    identity = (tmp_path / "state").read_bytes()
    last_digits = DATA.assign(x1=np.nextafter(DATA["x1"], DATA["x2"]), w=WEIGHTS, unused="a")
    same = {
        "data": last_digits,
        "keep": ["x1"],
        "weights": "w",
        "weights_kind": "frequency",
        "criterion": "HQc,HQc",
    }
    start(jb.select, **job | same)
    assert (tmp_path / "state").read_bytes() == identity


def test_a_saved_selection_carries_on_the_bootstrap_of_its_formula(tmp_path):
    job, path = ("y ~ x1 + x2", DATA, "two-step", (jb.CV(4, 0, DATA.index // 5), "HQ")), tmp_path / "state"
    jb.stability(*job, replications=1, checkpoint=path)
    jb.select(*job).save(tmp_path / "result")
    resumed = jb.stability(jb.load(tmp_path / "result"), replications=2, checkpoint=path)
    pd.testing.assert_frame_equal(resumed.coefficients, jb.stability(*job, replications=2).coefficients)


def test_a_released_bootstrap_of_rows_is_not_carried_on_with_groups(tmp_path):
    folder = datasets.REFERENCE.parent / "formats"
    path, data = (
        shutil.copy(folder / "checkpoint-2-stability.zip", tmp_path),
        pd.read_csv(folder / "data.csv"),
    )
    with pytest.raises(jb.InputError, match="differs in groups"):
        jb.stability("y ~ x1 + x2", data, groups=data.index // 5, checkpoint=path)


def test_a_field_that_is_newer_than_the_file_must_have_its_default(tmp_path):
    old, new = make_dataclass("Old", ["top"]), make_dataclass("New", ["top", ("prior", float, None)])
    Checkpoint(tmp_path / "state", {"job": old(5)})
    Checkpoint(tmp_path / "state", {"job": new(5)})
    with pytest.raises(jb.InputError, match="differs in prior"):
        Checkpoint(tmp_path / "state", {"job": new(5, 1.0)})
