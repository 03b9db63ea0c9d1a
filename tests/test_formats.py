"""Files that a release saved open, whole, in every later one."""

import io
import json
import shutil
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta._run.archive import VERSIONS, read_archive
from jaxbeta._search.bound import BoundSearch
from tests import datasets, truth

FOLDER = Path(__file__).parent / "formats"


def data():
    return pd.read_csv(FOLDER / "data.csv")


OWN_CRITERIA = (
    jb.Criterion("function", lambda m: 3 * m.k - 2 * m.llf),
    jb.Criterion("penalty", penalty=lambda r, s, n: 2 * r + 4 * s),
)
RESULTS = {
    "fit": lambda: jb.fit("y ~ bs(x1, df=3) + f + offset(x2) | log(x1)", data(), weights="w"),
    "selection": lambda: jb.select(
        "y ~ x1 * f + x2 + I(2 * x2)", data(), criterion=("AIC", "R2_HS(1)"), top=5
    ),
    "own": lambda: jb.select("y ~ x1 * f + x2 + I(2 * x2)", data(), criterion=OWN_CRITERIA, top=5),
}
PRIOR = jb.Prior(0.5, 0.25)
RESULTS_WITH_PRIOR = {
    "mode": lambda: jb.fit("y ~ x1 + x2 + I(2 * x2) | x1", data(), weights="w", prior=PRIOR),
    "evidence": lambda: jb.select("y ~ x1 + f + x2", data(), criterion="evidence", top=5, prior=PRIOR),
    "average": lambda: jb.average("y ~ x1 + f | x1", data()),
}
LARGE = "y ~ . - f - w"
JOBS = {
    "exhaustive": lambda **options: jb.select(
        LARGE, data(), "joint", search="exhaustive", top=3, **options
    ).table(),
    "bound": lambda **options: jb.select(LARGE, data(), "joint", search="bound", top=3, **options).table(),
    "local": lambda **options: jb.select(LARGE, data(), "joint", search="local", top=3, **options).table(),
    "simulate": lambda **options: (
        jb.simulate(model=1, replications=70, approaches="two_step", **options).frequencies
    ),
    "grid": lambda **options: jb.simulate_grid(
        {"draw": ["beta", "outliers"]}, 70, model=1, approaches="two_step", schemes=[OWN_CRITERIA], **options
    ),
    "stability": lambda **options: jb.stability("y ~ x1 + x2", data(), replications=3, **options).terms,
}
JOBS_WITH_PRIOR = {
    "evidence": lambda **options: jb.select(
        LARGE, data(), "joint", "evidence", "local", top=3, prior=PRIOR, **options
    ).table()
}
# The versions that are written. A result has the lowest that can hold it.
FIXTURES = {"result": {2: RESULTS, 3: RESULTS_WITH_PRIOR}, "checkpoint": {3: JOBS | JOBS_WITH_PRIOR}}


def test_each_version_that_is_written_has_its_fixtures():
    for kind, versions in FIXTURES.items():
        assert max(versions) == VERSIONS[kind]
        for version, names in versions.items():
            paths = (FOLDER / f"{kind}-{version}-{name}.zip" for name in names)
            assert {read_archive(path, kind)[0]["version"] for path in paths} == {version}


def test_only_a_result_with_a_prior_is_closed_to_earlier_releases(tmp_path):
    for prior, version in ((None, 2), (PRIOR, 3)):
        jb.fit("y ~ x1", data(), prior=prior).save(tmp_path / "result")
        assert read_archive(tmp_path / "result", "result")[0]["version"] == version


@pytest.mark.parametrize("path", sorted(FOLDER.glob("result-*.zip")), ids=lambda path: path.stem)
def test_a_stored_result_opens_whole(path):
    stored, fresh = jb.load(path), (RESULTS | RESULTS_WITH_PRIOR)[path.stem.split("-")[2]]()
    if isinstance(fresh, jb.BayesianAverage):
        pd.testing.assert_frame_equal(stored.importance(), fresh.importance(), atol=1e-6)
        pd.testing.assert_series_equal(stored.params, fresh.params, atol=1e-6)
        pd.testing.assert_frame_equal(
            *(each.predict_interval(data()[:5]) for each in (stored, fresh)), atol=0.005
        )
        return
    if isinstance(fresh, jb.Selection):
        for step in ("mean", "dispersion"):
            pd.testing.assert_frame_equal(stored.table(step=step), fresh.table(step=step), atol=1e-6)
        pd.testing.assert_frame_equal(stored.importance(), fresh.importance(), atol=1e-6)
        assert (stored.n_models, stored.criterion) == (fresh.n_models, fresh.criterion)
        assert stored.failures["models"].to_dict() == fresh.failures["models"].to_dict()
        assert stored.n_failed or stored.best.prior
        stored, fresh = stored.best, fresh.best
    assert (stored.formula, stored.prior) == (fresh.formula, fresh.prior)
    for read in (
        lambda fit: fit.bse,
        lambda fit: fit.criteria,
        lambda fit: fit.predict(data()[:5], "variance"),
    ):
        pd.testing.assert_series_equal(read(stored), read(fresh), rtol=1e-6)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("checkpoint-*.zip")), ids=lambda path: path.stem)
def test_a_stored_checkpoint_resumes(path, tmp_path):
    job = (JOBS | JOBS_WITH_PRIOR)[path.stem.split("-")[2]]
    resumed = job(checkpoint=shutil.copy(path, tmp_path))
    assert (tmp_path / path.name).read_bytes() != path.read_bytes()
    pd.testing.assert_frame_equal(resumed, job(), atol=1e-6)


def test_saving_and_loading_changes_nothing(tmp_path):
    with pytest.warns(jb.JaxbetaWarning):
        selection = jb.select("y ~ .", datasets.simulated(m=7), "joint", search="bound", time_limit=0)
    selection.save(tmp_path / "result")
    loaded = jb.load(tmp_path / "result")
    assert (str(loaded.summary()), str(loaded.best.summary())) == (
        str(selection.summary()),
        str(selection.best.summary()),
    )
    assert (loaded.exact, loaded.gap, truth.models(loaded)) == (False, selection.gap, truth.models(selection))


def rewritten(target, change):
    with zipfile.ZipFile(FOLDER / "result-1-fit.zip") as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


def test_a_formula_in_a_file_is_not_run_unasked(tmp_path):
    marker = tmp_path / "ran.npy"
    call = json.dumps(f"I(np.save({str(marker)!r}, 1) or x1)").encode()
    fit = jb.load(rewritten(tmp_path / "result", lambda _, content: content.replace(b'"log(x1)"', call)))
    assert fit.summary() and len(fit.predict()) == 100
    with pytest.raises(jb.InputError, match="trust_formula"):
        fit.predict(data())
    assert not marker.exists()


def test_a_pickle_in_a_file_is_refused(tmp_path):
    np.save(pickled := io.BytesIO(), np.array([{}]))
    path = rewritten(
        tmp_path / "result", lambda name, content: pickled.getvalue() if name.endswith("y.npy") else content
    )
    with pytest.raises(jb.InputError, match="damaged"):
        jb.load(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("data.csv", "not a jaxbeta result"),
        ("absent", "Cannot read"),
        ("checkpoint-1-bound.zip", "a result is needed"),
    ],
)
def test_another_kind_of_file_is_refused(name, message):
    with pytest.raises(jb.InputError, match=message):
        jb.load(FOLDER / name)


def write_missing_fixtures():
    def missing(kind):
        for version, makers in FIXTURES[kind].items():
            for name, make in makers.items():
                if not (path := FOLDER / f"{kind}-{version}-{name}.zip").exists():
                    yield name, make, path

    for _, make, path in missing("result"):
        make().save(path)
    first_round = BoundSearch._round

    def stop_after_one_round(*arguments):
        BoundSearch._round = mock.Mock(side_effect=KeyboardInterrupt)
        return first_round(*arguments)

    BoundSearch._round = stop_after_one_round
    for name, job, path in missing("checkpoint"):
        job(checkpoint=path, time_limit=None if name == "bound" else 0)


if __name__ == "__main__":
    write_missing_fixtures()
