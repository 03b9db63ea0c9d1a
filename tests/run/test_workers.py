"""Which device and how many threads work, and clusters that are empty or of another version."""

import builtins
import contextlib
import io
import itertools
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import pytest
from distributed import Client, LocalCluster

import jaxbeta as jb
from jaxbeta._engine import devices
from jaxbeta._run import runner, workers
from jaxbeta._run.runner import NoWorkers, Runner


class Gpu:
    platform = "gpu"

    def __init__(self, number):
        self.id = number


@pytest.fixture
def gpus(monkeypatch):
    """Two GPUs as the default backend. They can be chosen, but compute nothing."""
    found, real = [Gpu(0), Gpu(1)], jax.local_devices
    chosen = threading.local()

    class Default:
        value = property(lambda _: getattr(chosen, "device", None))

        @contextlib.contextmanager
        def __call__(self, device):
            before, chosen.device = self.value, device
            yield
            chosen.device = before

    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: real(backend="cpu") if backend == "cpu" else found
    )
    monkeypatch.setattr(jax, "default_device", Default())
    yield found
    devices.leave_accelerators(False)


@pytest.fixture
def good_gpus(gpus, monkeypatch):
    monkeypatch.setattr(devices, "_has_float64", lambda _: True)
    return gpus


def local_cluster(workers):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    here = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    return LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **here)


@pytest.fixture(scope="module")
def client():
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def device_of(*_):
    device = devices.current_device()
    return device.platform, device.id


def devices_used(executor):
    with Runner(executor) as running:
        return set(running.map(device_of, "data", range(6)))


def test_the_default_device_holds_with_and_without_an_executor(good_gpus):
    with ThreadPoolExecutor(3) as pool:
        for device in (*good_gpus, jax.local_devices(backend="cpu")[0]):
            with jax.default_device(device):
                assert devices_used(pool) == devices_used(None) == {(device.platform, device.id)}


def test_a_dask_client_leaves_the_gpus_to_its_workers_until_a_local_job(good_gpus, client):
    for executor in (client, client.get_executor()):
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            assert {platform for platform, _ in devices_used(executor)} == {"gpu"}
        assert device_of() == ("cpu", 0)
    assert {platform for platform, _ in devices_used(None)} == {"gpu"}
    assert device_of() == ("gpu", 0)


def test_a_device_without_float64_is_passed_over_for_the_cpu(gpus):
    with pytest.warns(jb.JaxbetaWarning, match="float64, so jaxbeta uses the CPU"):
        assert devices_used(None) == {("cpu", 0)}
    with jax.default_device(gpus[1]):
        assert device_of() == ("cpu", 0)


@pytest.mark.parametrize(("dtype", "usable"), [("float64", True), ("float32", False)])
@pytest.mark.filterwarnings("ignore")
def test_a_device_is_judged_by_what_it_computes(gpus, monkeypatch, dtype, usable):
    monkeypatch.setattr(jax, "device_put", lambda values, _: values.astype(dtype))
    assert (devices.usable_devices() == gpus) == usable


def test_one_small_fit_takes_memory_on_one_gpu(gpus, monkeypatch):
    touched = []
    monkeypatch.setattr(jax, "device_put", lambda values, device: touched.append(device) or values)
    assert devices.current_device() is gpus[0] and touched == gpus[:1]


def test_the_processes_of_a_pool_begin_at_different_gpus(good_gpus, monkeypatch):
    used = set()
    for number in (1, 2):
        monkeypatch.setattr(multiprocessing.current_process(), "_identity", (number,))
        monkeypatch.setattr(workers, "_turns", itertools.count())
        with ThreadPoolExecutor(1) as pool:
            used |= devices_used(pool)
    assert used == {("gpu", 0), ("gpu", 1)}


@pytest.mark.skipif(sys.platform != "linux", reason="quotas are Linux's")
def test_the_threads_respect_a_containers_quota(monkeypatch):
    quota, real_open, exists = "/sys/fs/cgroup/cpu.max", open, os.path.exists
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(os.path, "exists", lambda path: path == quota or exists(path))

    def opened(path, *rest, **options):
        return io.StringIO("250000 100000\n") if path == quota else real_open(path, *rest, **options)

    monkeypatch.setattr(builtins, "open", opened)
    with Runner() as running:
        assert running.workers == 3


def test_only_the_public_methods_of_a_dask_client_are_used(client):
    methods = [name for name, each in vars(Client).items() if callable(each) and not name.startswith("_")]
    public = SimpleNamespace(**{name: getattr(client, name) for name in methods})
    with Runner(public) as running:
        assert (running.workers, list(running.map(pow, 2, range(5)))) == (1, [1, 2, 4, 8, 16])


def test_a_worker_of_another_version_is_refused_also_if_it_joins_later(client, monkeypatch):
    ours = SimpleNamespace(__version__="99.0")
    with Runner(client) as running:
        monkeypatch.setattr(runner, "jaxbeta", ours)
        with pytest.raises(jb.InputError, match=f"has version {jb.__version__} .* has version 99.0"):
            Runner(client)
        chunk = runner.Chunk
        monkeypatch.setattr(runner, "Chunk", lambda *arguments: chunk(*arguments, version="99.0"))
        for each in (running, Runner(client.get_executor())):
            with pytest.raises(jb.InputError, match="same version"):
                next(each.map(pow, 2, [1]))


def slowly(_, task):
    time.sleep(0.2)
    return task


def test_the_deadline_ends_the_wait_for_a_worker_but_not_a_chunk(client, monkeypatch):
    monkeypatch.setattr(runner, "_SECONDS_BETWEEN_LOOKS", 0.01)
    with Runner(client, deadline=0) as running:
        assert list(running.map(slowly, "data", [7])) == [7]
    monkeypatch.setattr(runner, "_SECONDS_TO_ANSWER", 0)
    with local_cluster(0) as cluster, Client(cluster, set_as_default=False) as empty:
        for executor in (empty, empty.get_executor()):
            with Runner(executor, deadline=0) as running, pytest.raises(NoWorkers, match="had no worker"):
                next(running.map(pow, 2, [1]))
