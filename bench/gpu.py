"""Every kernel, compiled by XLA's GPU compiler on a machine without a GPU. Nothing is run or autotuned.

It needs `pip install --no-deps jax-cuda13-plugin jax-cuda13-pjrt` at the version of JAX, and CUDA_HOME set to
a CUDA toolkit's folder, with bin/ptxas and nvvm/libdevice.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxbeta as jb
from bench import cases
from bench.device import BATCH
from bench.hlo import Program
from bench.isolate import isolated
from bench.page import table
from jaxbeta._engine import kernels
from jaxbeta._engine.families.distribution import draw_on_device
from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._engine.optimize import dispatch
from jaxbeta._engine.optimize.launch import Kernel
from jaxbeta._search.device_tile import DeviceTile, Ranks
from jaxbeta._search.exhaustive import Grid
from jaxbeta._selection.options import Options


class Card(NamedTuple):
    name: str
    capability: str
    multiprocessors: int
    float_units: int  # of each
    gigahertz: float
    bytes_a_second: float
    cache_mib: int
    shared_kib: int


CARDS = {
    "A100": Card("NVIDIA A100-SXM4-80GB", "major: 8", 108, 64, 1.41, 2.039e12, 40, 164),
    "H100": Card(
        "NVIDIA H100 80GB HBM3",
        "major: 9 feature_extension: ACCELERATED_FEATURES",
        132,
        128,
        1.98,
        3.352e12,
        50,
        228,
    ),
}
_PATHS, _REUSED = "fits along paths, new curvature", "the same, curvature reused"


def _absent(card: Card) -> Any:
    target = f"""gpu_device_info {{
        threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
        shared_memory_per_block: 49152 shared_memory_per_core: {card.shared_kib * 1024}
        shared_memory_per_block_optin: {(card.shared_kib - 1) * 1024}
        core_count: {card.multiprocessors} fpus_per_core: {card.float_units} clock_rate_ghz: {card.gigahertz}
        block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
        memory_bandwidth: {card.bytes_a_second:.0f} l2_cache_size: {card.cache_mib * 2**20}
        device_memory_size: {80 * 2**30} cuda_compute_capability {{ {card.capability} }}
        registers_per_core_limit: 65536 registers_per_block_limit: 65536 }}
        platform_name: "CUDA" device_description_str: "{card.name}"
        dnn_version_info {{ major: 9 minor: 12 }} runtime_version {{ major: 13 }}"""
    return topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices[0]


def _call_of(job: Callable[[], Any], number: int = 0) -> tuple[Callable, tuple]:
    """One of the kernels that `job` calls, and its arguments. The calls before it return zeros."""
    calls = []

    def record(kernel: Any, arguments: tuple) -> Any:
        calls.append((partial(kernel.function, *kernel.static), arguments))
        if len(calls) > number:
            raise kernels.Abandoned
        return jax.tree.map(
            lambda each: np.zeros(each.shape, each.dtype), jax.eval_shape(*calls[-1][:1], *arguments)
        )

    with mock.patch.object(kernels._Kernel, "__call__", record), suppress(kernels.Abandoned):
        job()
    return calls[number]


def _calls() -> dict[str, tuple[tuple[Callable, tuple], int]]:
    """Each kernel's call, and for how many models or rows it works at a time."""
    standard = Options().candidates("y ~ .", cases.load(200))
    problem, space = standard.problem, standard.space
    tile = Grid(space, 0.0 * space.side, space.kept, 2**18).tile(0)
    masks, first = tile.masks(), np.zeros(len(tile), int)
    tall = Options().candidates("y ~ .", cases.load(100_000)).problem
    with_prior = problem.with_prior(jb.Prior())

    def paths(problem: Any) -> tuple:
        return _call_of(
            lambda: dispatch.run_paths(Kernel.approximate(problem, len(tile)), masks, first, np.inf)
        )

    def exact(problem: Any, count: int) -> tuple:
        return _call_of(lambda: dispatch.newton(problem, masks[:count], first[:count], 0.0 * masks[:count]))

    def reduce() -> None:
        by_size = np.zeros(problem.n_sizes)
        ranks = Ranks(
            100, np.tile(by_size, (12, 1)), np.tile(by_size, (6, 1)), by_size, np.zeros(6, bool), None
        )
        others = (jb.R2_HS(), jb.R2_D(0.4))
        DeviceTile(Kernel.approximate(problem, len(tile)), tile, by_size).reduce(ranks, others)

    return {
        _PATHS: (paths(problem), BATCH),
        "the same under a prior": (paths(with_prior), BATCH),
        "exact fits": (exact(problem, 4096), 512),
        "one fit of 100,000 rows": (exact(tall, 1), 1),
        "L-BFGS": (_call_of(lambda: dispatch.by_lbfgs(problem, masks[:1], first[:1], 0.0 * masks[:1])), 1),
        "the reducer": (_call_of(reduce, 1), len(tile)),
        "row densities": (_call_of(lambda: rowwise(problem.family, problem.initial[0])), 2048),
        "draws of a study": (
            _call_of(lambda: draw_on_device(0, [0], np.ones((2, 200)), BATCH)),
            2**21 // 400,
        ),
    }


def _compile(device: Any, kernel: Callable, arguments: tuple) -> Any:
    there = jax.sharding.SingleDeviceSharding(device)
    with kernels.engine_settings():
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments)
        return jax.jit(kernel).lower(*shapes).compile()


def _measure(card: str) -> dict:
    device, found = _absent(CARDS[card]), {}
    with mock.patch("jaxbeta._engine.problem.largest_batch", return_value=BATCH):
        calls = _calls()
    for name, (call, models) in calls.items():
        compiled = _compile(device, *call)
        program, memory = Program(compiled.as_text()), compiled.memory_analysis()
        size = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        ) / 2**20
        solves = call[0].func.__name__ == "solve_queue"
        counts = {name: program.iteration(True) if solves else program.whole()}
        counts |= {_REUSED: program.iteration(False)} if name == _PATHS else {}
        for label, own in counts.items():
            found[label] = (own["launches"], own["bytes"] / models / 1e3, own["waits"], size)
    return {"kernels": found}


def section() -> str:
    flags = f"--xla_gpu_cuda_data_dir={os.environ['CUDA_HOME']}"
    env = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags}  # the plug-in then looks for no driver
    found = {card: isolated(_measure, card, env=env)["kernels"] for card in CARDS}
    rows = []
    for name in found["A100"]:
        by_count = zip(*(own[name] for own in found.values()), strict=True)
        cells = (
            [f"{each:,{kind}}" for each in pair]
            for pair, kind in zip(by_count, ("d", ".1f", "d", ".0f"), strict=True)
        )
        rows.append([name, *(" / ".join(dict.fromkeys(pair)) for pair in cells)])
    rooflines = [
        " to ".join(f"{CARDS[card].bytes_a_second / own[name][1] / 1e9:.0f}" for name in (_PATHS, _REUSED))
        + f" million on an {card}"
        for card, own in found.items()
    ]
    return (
        f"{table(['kernel', 'launches', 'kB a model', 'waits for the host', 'MiB'], rows)}\n"
        f"The roofline that those bytes set, in iterations a second, is {' and '.join(rooflines)}."
    )
