import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

import jaxbeta as jb
from jaxbeta._cli import main
from jaxbeta._run.runner import Runner
from jaxbeta._search.reduction import Reduction
from tests import datasets

DATA = datasets.simulated(m=7)
ON_FOUR_DEVICES = """
import sys, jaxbeta, tests.datasets
from jaxbeta._engine import kernels
jaxbeta.select("y ~ .", tests.datasets.simulated(m=6), "joint").save(sys.argv[1])
print(sorted({key[-1].id for key in kernels._compiled if key[0].__name__ == "solve_queue"}))
"""


def search(way="exhaustive", **options):
    return jb.select("y ~ .", DATA, "joint", search=way, **options).table()


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("way", ["exhaustive", "bound", "local"])
def test_a_dask_cluster_gives_the_local_result(client, way):
    assert search(way).equals(search(way, executor=client.get_executor()))


def test_a_study_on_a_cluster_gives_the_local_result(client):
    local, remote = (jb.simulate(model=1, replications=130, executor=each) for each in (None, client))
    assert local.choices().equals(remote.choices())


def test_the_command_takes_a_schedulers_address(client, tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    command = ["select", str(tmp_path / "data.csv"), "y ~ .", "--json"]
    remote = CliRunner().invoke(main, [*command, "--scheduler", client.scheduler.address])
    assert (remote.exit_code, remote.stdout) == (0, CliRunner().invoke(main, command).stdout)


def test_a_worker_killed_midway_changes_nothing(client, monkeypatch):
    expected, victims, merge = search(), list(client.run(os.getpid).values())[:1], Reduction.merged
    monkeypatch.setattr("jaxbeta._run.runner._TASKS_PER_WORKER", 1)  # so that work is left when it dies

    def merge_and_kill(*arguments):
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return merge(*arguments)

    monkeypatch.setattr(Reduction, "merged", merge_and_kill)
    assert search(executor=client).equals(expected)
    assert not victims


@pytest.mark.thorough
def test_four_cpu_devices_all_work_and_give_the_local_result(tmp_path):
    command = [sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "result"]
    done = subprocess.run(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True
    )
    assert done.stdout == "[0, 1, 2, 3]\n", done.stderr
    assert (
        jb.load(tmp_path / "result")
        .table()
        .equals(jb.select("y ~ .", datasets.simulated(m=6), "joint").table())
    )


class Counted(int):
    """Counts how often it is sent to another process."""

    sent = 0

    def __reduce__(self):
        Counted.sent += 1
        return int, (int(self),)


def test_any_executor_gets_the_data_once_and_few_tasks_at_a_time():
    taken = []

    def tasks():
        for number in range(40):
            taken.append(number)
            yield number

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool, Runner(pool) as runner:
        for number, result in enumerate(runner.map(pow, Counted(2), tasks())):
            assert (result, len(taken) <= number + 3) == (2**number, True)
        assert (len(taken), Counted.sent) == (40, 1)
        assert search(executor=pool).equals(search())


def test_an_executor_that_forks_is_refused():
    with pytest.raises(jb.InputError, match="spawn"):
        search(executor=ProcessPoolExecutor(1, multiprocessing.get_context("fork")))
