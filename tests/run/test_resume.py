import signal
import subprocess
import sys
import threading
import zipfile

import pytest

import jaxbeta as jb
from jaxbeta._engine.kernels import Abandoned
from jaxbeta._engine.validation import Folds
from jaxbeta._search import exhaustive
from tests import datasets

DATA = datasets.simulated(m=7)
STALLING = """
import sys, time, jaxbeta, tests.datasets
from jaxbeta._run.checkpoint import Checkpoint
save = Checkpoint.save
def save_and_stall(*arguments, **options):
    save(*arguments, **options)
    print("saved", flush=True)
    time.sleep(600)
Checkpoint.save = save_and_stall
jaxbeta.select("y ~ .", tests.datasets.simulated(m=7), "joint", search=sys.argv[1], checkpoint=sys.argv[2])
"""


def same(first, second):
    counts = [(each.n_fitted, each.n_failed, each.exact) for each in (first, second)]
    return first.table().equals(second.table()) and counts[0] == counts[1]


@pytest.mark.parametrize("search", ["exhaustive", "bound", "local"])
def test_a_search_killed_with_sigkill_resumes_to_the_unbroken_result(tmp_path, monkeypatch, search):
    path, unbroken = tmp_path / "state", jb.select("y ~ .", DATA, "joint", search=search)
    with subprocess.Popen([sys.executable, "-c", STALLING, search, path], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"saved\n"
        process.kill()
    assert process.returncode == -signal.SIGKILL
    # The opening of either search is in the checkpoint, and must not be done again.
    monkeypatch.delattr("jaxbeta._search.exhaustive._make_plan")
    monkeypatch.delattr("jaxbeta._search.local.LocalSearch.init")
    assert same(jb.select("y ~ .", DATA, "joint", search=search, checkpoint=path), unbroken)


@pytest.mark.parametrize(
    ("method", "search"), [("joint", "exhaustive"), ("joint", "bound"), ("two-step", "bound")]
)
def test_a_time_limit_gives_the_best_so_far_and_a_checkpoint_the_rest(tmp_path, method, search):
    arguments = {"method": method, "search": search, "checkpoint": tmp_path / "state"}
    with pytest.warns(jb.JaxbetaWarning, match="stopped early"):
        early = jb.select("y ~ .", DATA, **arguments, time_limit=0)
    assert (early.exact, early.best.converged, early.n_fitted < early.n_models) == (False, True, True)
    assert "stopped early" in " ".join(str(early.summary()).split())
    unbroken = jb.select("y ~ .", DATA, method, search=search)
    for _ in ("resumed", "already finished"):
        assert same(jb.select("y ~ .", DATA, **arguments), unbroken)


def test_a_bound_search_that_is_resumed_with_short_limits_comes_to_its_end(tmp_path):
    job = {"search": "bound", "top": 1, "checkpoint": tmp_path / "state", "time_limit": 1e-6}
    with pytest.warns(jb.JaxbetaWarning, match="stopped early"):
        assert any(jb.select("y ~ .", datasets.simulated(), "joint", **job).exact for _ in range(60))


@pytest.mark.parametrize(("search", "most"), [("exhaustive", 16), ("local", 4), ("auto", 4)])
def test_under_leave_one_out_a_time_limit_stops_the_refits(monkeypatch, search, most):
    validated = []

    def counted(_, __, fits):
        validated.append(len(fits))
        return fits.llf - fits.masks.sum(1)

    monkeypatch.setattr(Folds, "values", counted)
    options = {"criterion": "LOO", "search": search, "time_limit": 0}
    with pytest.warns(jb.JaxbetaWarning, match="stopped early"):
        assert not jb.select("y ~ .", datasets.simulated(2000, 7), "joint", **options).exact
    assert sum(validated) <= most


def test_a_chunk_under_way_is_abandoned_when_time_runs_out(monkeypatch):
    fit_tile, abandoned = exhaustive._fit_tile, threading.Event()

    def endless(shared, number):
        try:
            while number:
                shared[0].fit(shared[1].tile(0).masks()[:1])
        except Abandoned:
            abandoned.set()
            raise
        return fit_tile(shared, number)

    monkeypatch.setattr(exhaustive, "_fit_tile", endless)
    with pytest.warns(jb.JaxbetaWarning, match="stopped early"):
        early = jb.select("y ~ .", DATA, "joint", search="exhaustive", time_limit=1)
    assert early.n_fitted < early.n_models and abandoned.wait(60)


def test_ctrl_c_gives_the_best_so_far(stop_after):
    stop_after("reduction.Reduction.merged", 1)
    with pytest.warns(jb.JaxbetaWarning, match="stopped early"):
        early = jb.select("y ~ .", DATA, "joint", search="exhaustive")
    assert (early.exact, early.gap, early.n_fitted) == (False, None, early.n_models // 2)


def test_a_time_limit_that_is_not_reached_changes_nothing():
    assert same(jb.select("y ~ .", DATA, time_limit=3600), jb.select("y ~ .", DATA))


@pytest.fixture
def checkpoint(tmp_path):
    jb.select("y ~ .", datasets.simulated(), checkpoint=tmp_path / "state")
    return tmp_path / "state"


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b[:3000] + b"x" * 500 + b[3500:],
        lambda b: b"y,x\n",
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(checkpoint, damage):
    content = damage(checkpoint.read_bytes())
    checkpoint.write_bytes(content)
    with pytest.raises(jb.InputError, match="truncated or damaged"):
        jb.select("y ~ .", datasets.simulated(), checkpoint=checkpoint)
    assert checkpoint.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"data": datasets.simulated(seed=1)}, "data"),
        ({"criterion": "PS5"}, "criterion"),
        ({"link": "probit"}, "link"),
        ({"keep": "x1"}, "keep"),
        ({"top": 5}, "top"),
    ],
)
def test_a_checkpoint_of_another_job_is_refused_and_left_alone(checkpoint, change, name):
    content = checkpoint.read_bytes()
    with pytest.raises(jb.InputError, match=f"differs in {name}"):
        jb.select(**{"formula": "y ~ .", "data": datasets.simulated(), "checkpoint": checkpoint} | change)
    assert checkpoint.read_bytes() == content


def test_a_failed_write_leaves_the_old_file_whole(checkpoint, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    content = checkpoint.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(jb.InputError, match="No space left"):
        jb.select("y ~ .", datasets.simulated(), checkpoint=checkpoint)
    assert checkpoint.read_bytes() == content
    assert [path.name for path in checkpoint.parent.iterdir()] == ["state"]


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "state", "w") as archive:
        archive.writestr("meta.json", '{"format": "jaxbeta checkpoint", "version": 99}')
    with pytest.raises(jb.InputError, match="Upgrade jaxbeta"):
        jb.select("y ~ .", datasets.simulated(), checkpoint=tmp_path / "state")
