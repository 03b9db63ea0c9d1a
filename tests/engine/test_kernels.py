import re
from unittest import mock

import jax
import numpy as np
import pytest

import jaxbeta as jb
from bench.device import calls_of, lowered_for_cuda
from jaxbeta._engine import devices, kernels
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.distribution import draw_on_device
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.optimize.dispatch import by_lbfgs
from jaxbeta._engine.optimize.launch import Kernel
from jaxbeta._engine.problem import Problem
from jaxbeta._search.settings import SEARCH
from tests import datasets, truth


def test_every_kernel_lowers_for_cuda_with_no_host_callback(monkeypatch):
    monkeypatch.setattr(SEARCH, "reduce_on_device_from", 0)
    y, X = truth.arrays(datasets.simulated())
    masks, problem = truth.all_masks(4)[:1], Problem(Beta(find_links("logit", "logit")), y, (X, X))
    with calls_of() as calls:
        jb.select("y ~ .", datasets.simulated(m=7), "joint", search="exhaustive", time_limit=60)
        draw_on_device(0, [0], np.ones((2, 100)), 64)
        by_lbfgs(problem, masks, np.zeros(1, int), 0.0 * masks)
    distinct = {
        (function, arguments[-1] is None): (function, *rest, arguments)
        for function, *rest, arguments in calls
    }
    assert len(distinct) == 6
    for call in distinct.values():
        # A host callback, like a call of LAPACK, would be a custom call.
        assert set(re.findall(r"custom_call @([\w.]+)", lowered_for_cuda(*call))) <= {"AllocateBuffer"}


def kernels_of(call):
    """Those that a new process would build."""
    used, run = set(), kernels._Kernel.__call__
    with mock.patch.object(
        kernels._Kernel, "__call__", lambda self, *rest: used.add(self) or run(self, *rest)
    ):
        call()
    return used


@pytest.mark.parametrize(
    ("method", "first", "others"),
    [
        ("two-step", (200, 4), [(201, 4), (35, 2), (3000, 7)]),
        ("joint", (200, 7), [(201, 7), (150, 7), (2020, 6)]),
    ],
)
@pytest.mark.filterwarnings("ignore:This fit is fragile")
def test_a_default_call_builds_three_kernels_at_most_and_a_table_of_like_size_none(method, first, others):
    def select(n, m):
        return lambda: jb.select("y ~ .", datasets.skewed(n, n, m), method).best.summary()

    built = kernels_of(select(*first))
    assert len(built) <= 3
    assert all(kernels_of(select(*size)) <= built for size in others)


def test_nothing_is_compiled_outside_the_kernels():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jb.select("y ~ .", datasets.simulated(m=7), "joint", search="bound").best.summary()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jb.select("y ~ .", datasets.simulated(131, 7, seed=1), "joint", search="bound", top=7).best.summary()
        assert not events
        jax.jit(lambda x: x + 1)(1.0)
        assert any("compile" in event for event in events)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Gpu:
    platform = "gpu"

    def __init__(self, gibibytes):
        self.memory_stats = lambda: {"bytes_limit": gibibytes * 2**30}


def test_batches_grow_with_a_devices_memory_and_shrink_with_the_models():
    cpu = devices.largest_batch(jax.devices("cpu")[0], 22)
    assert cpu < devices.largest_batch(Gpu(4), 22) < devices.largest_batch(Gpu(40), 22)
    assert devices.largest_batch(Gpu(4), 200) < devices.largest_batch(Gpu(4), 22)


def test_a_few_responses_are_not_sent_to_a_gpu_once_for_each_element_of_its_batch(monkeypatch):
    monkeypatch.setattr("jaxbeta._engine.problem.largest_batch", lambda *_: 8192)
    y, X = truth.arrays(datasets.simulated(2000))
    problem = Problem(Beta(find_links("logit", "logit")), np.stack([y, 1 - y]), (X, X))
    sent = Kernel.exact(problem, 2, problem.bucket).data("float64")
    assert max(leaf.size for leaf in jax.tree.leaves(sent)) < 20 * problem.y.size


@pytest.mark.thorough
def test_a_search_begun_with_a_gpus_batch_resumes_on_a_cpu_to_the_cpus_result(monkeypatch, tmp_path):
    data = datasets.simulated(200, 9).assign(y=datasets.simulated(200, seed=1)["y"])
    arguments, path = ("y ~ .", data, "joint", "HQ", "exhaustive"), tmp_path / "state"
    with monkeypatch.context() as patch, pytest.warns(jb.JaxbetaWarning, match="stopped early"):
        patch.setattr("jaxbeta._engine.problem.largest_batch", lambda *_: 512)
        assert jb.select(*arguments, time_limit=0, checkpoint=path).n_fitted == 2**16
    resumed, usual = jb.select(*arguments, checkpoint=path), jb.select(*arguments)
    assert resumed.exact and truth.models(resumed) == truth.models(usual)
    np.testing.assert_allclose(resumed.importance(), usual.importance(), atol=1e-6)
