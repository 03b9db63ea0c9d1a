import re
from unittest import mock

import jax
import numpy as np
import pytest

import jaxbeta as jb
from bench.device import lowered_for_cuda
from bench.peer import walks
from jaxbeta._engine import climb, devices, disk_cache, fast_pass, kernels, passes
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.family import Beta
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models
from jaxbeta._engine.walk import unpack
from tests import datasets, truth


def test_every_kernel_lowers_for_cuda_with_no_host_callback(monkeypatch):
    calls, run = {}, kernels._run

    def note(kernel, result, static, arguments):
        calls[kernel, isinstance(arguments[-1], climb.Folding)] = static, arguments
        return run(kernel, result, static, arguments)

    monkeypatch.setattr(kernels, "_run", note)
    data = datasets.simulated(m=7)
    for options in ({"search": "exhaustive", "guard": True}, {"search": "local"}):
        jb.select("y ~ .", data, "joint", **options)
    jb.select("y ~ .", datasets.simulated(), criterion="CV")
    jb.simulate(model=1, replications=64, rng="jax")
    y, X = truth.arrays(datasets.simulated())
    problem = Problem(y, X, X, find_links("logit", "logit"))
    fits = fit_models(problem, truth.all_masks(4)[:1])
    passes.lbfgs_pass(problem, fits, fits.params)
    assert {kernel.__name__ for kernel, _ in calls} == set(
        "climb walk expand one_step lbfgs _rowwise _lay_out _reduce _page _draw _shortlist _whole".split()  # noqa: SIM905
    )
    other_links = Beta(find_links("probit", "cloglog"))
    for (kernel, _), (static, arguments) in calls.items():
        static = (other_links, *static[1:]) if kernel is climb.climb else static
        # A host callback, like a call of LAPACK, would be a custom call. The partial sort is XLA's own.
        assert set(re.findall(r"custom_call @([\w.]+)", lowered_for_cuda(kernel, static, arguments))) <= {
            "mhlo.topk"
        }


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


@pytest.mark.thorough
def test_the_lanes_of_a_gpu_give_the_cpus_result(monkeypatch):
    data = datasets.simulated(m=7)
    usual = jb.select("y ~ .", data, "joint", search="exhaustive")
    monkeypatch.setattr("jaxbeta._engine.problem.lanes_for", lambda *_: 8192)
    wide = jb.select("y ~ .", data, "joint", search="exhaustive")
    assert max(key[1][1].lanes for key in kernels._compiled if key[0].__name__ == "walk") > 64
    assert truth.models(wide) == truth.models(usual)
    np.testing.assert_allclose(wide.importance(), usual.importance(), atol=1e-6)


@pytest.mark.thorough
def test_a_wide_walk_finishes_its_stragglers_on_the_device(monkeypatch):
    y, X = truth.arrays(datasets.simulated(m=7))
    problem, masks = Problem(y, X, X, find_links("logit", "logit")), walks(7, 1, 4**7)
    monkeypatch.setattr("jaxbeta._engine.problem.lanes_for", lambda *_: 8192)
    with mock.patch.object(fast_pass, "run_kernel", wraps=kernels.run_kernel) as run:
        fits = fast_pass.fast_pass(problem, masks, np.zeros(len(masks), int))
    left = np.flatnonzero(np.isnan(unpack(np.asarray(run.call_args.args[-1].results))[1][: len(masks)]))
    assert len(left) > 0 and fits.converged.all()
    np.testing.assert_allclose(fits.llf[left], fit_models(problem, masks[left]).llf, rtol=0, atol=1e-6)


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
