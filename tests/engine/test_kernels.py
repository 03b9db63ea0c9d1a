import importlib
import pkgutil
from functools import partial

import jax
import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta import _engine
from jaxbeta._engine import devices, disk_cache, kernels, passes, rowwise
from jaxbeta._engine.links import find_links
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models
from tests import datasets, truth


@pytest.mark.parametrize("links", [("logit", "logit"), ("probit", "cloglog"), ("cauchit", "log_precision")])
def test_every_kernel_lowers_for_cuda_with_no_host_callback(monkeypatch, links):
    lowered = {}

    def lower(kernel, result, static, *arguments):
        with kernels.engine_settings():
            function = partial(kernel, *static)
            flat = jax.jit(lambda *leaves: tuple(function(*jax.tree.unflatten(tree, leaves))))
            leaves, tree = jax.tree.flatten(arguments)
            lowered[kernel] = jax.export.export(flat, platforms=["cuda"])(*leaves)
        raise StopIteration

    modules = [
        importlib.import_module(f"{_engine.__name__}.{m.name}")
        for m in pkgutil.iter_modules(_engine.__path__)
    ]
    assert {module for module in modules if hasattr(module, "run_kernel")} == {kernels, passes, rowwise}
    monkeypatch.setattr(passes, "run_kernel", lower)
    monkeypatch.setattr(rowwise, "run_kernel", lower)
    y, X = truth.arrays(datasets.simulated(n=600))
    problem, masks = Problem(y, X, X, find_links(*links)), truth.all_masks(4)
    fits = passes.Fits.pending(masks, np.zeros(len(masks), int))
    for run in (
        lambda: fit_models(problem, masks),
        lambda: fit_models(problem, masks, walk=True),
        lambda: passes.lbfgs_pass(problem, fits, fits.params),
        lambda: rowwise.rowwise(problem.links, y, y),
    ):
        with pytest.raises(StopIteration):
            run()
    assert len(lowered) == 4
    for exported in lowered.values():
        assert exported.platforms == ("cuda",)
        # A host callback, like a call of LAPACK, would be a custom call.
        assert "custom_call" not in exported.mlir_module()


@pytest.mark.parametrize(("m", "search"), [(4, "exhaustive"), (7, "exhaustive"), (7, "bound")])
def test_a_second_search_on_data_of_the_same_shape_compiles_nothing(monkeypatch, m, search):
    jb.select("y ~ .", datasets.simulated(m=m, seed=0), "joint", search=search).best.summary()
    events = []

    def listen(event, *_, **__):
        events.append(event)

    monkeypatch.setattr(kernels, "_build", lambda *_: pytest.fail("a kernel was compiled or loaded"))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jb.select("y ~ .", datasets.simulated(m=m, seed=1), "joint", search=search).best.summary()
        assert not events
        jax.jit(lambda x: x + m)(1.0)
        assert any("compile" in event for event in events)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Gpu:
    platform = "gpu"

    def __init__(self, gibibytes):
        self.memory_stats = lambda: {"bytes_limit": gibibytes * 2**30}


def test_batches_grow_with_a_devices_memory_and_shrink_with_the_models():
    cpu = devices.lanes_for(jax.devices("cpu")[0], 22)
    assert cpu < devices.lanes_for(Gpu(4), 22) < devices.lanes_for(Gpu(40), 22)
    assert devices.lanes_for(Gpu(4), 200) < devices.lanes_for(Gpu(4), 22)


def test_the_disk_cache_ignores_damaged_entries_and_shared_folders(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXBETA_CACHE", str(tmp_path))
    disk_cache.write("key", b"code")
    assert disk_cache.read("key") == b"code"
    (tmp_path / "kernels").chmod(0o777)
    assert disk_cache.read("key") is None
    (tmp_path / "kernels").chmod(0o700)
    (entry,) = (tmp_path / "kernels").iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert disk_cache.read("key") is None
