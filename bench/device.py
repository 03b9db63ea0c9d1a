"""The shape of the program with a GPU's lanes, by counts that a CPU can give. None of it is a GPU's speed."""

import json
import re
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax

import jaxbeta as jb
from bench import cases
from bench.isolate import ONE_THREAD, isolated
from bench.page import table
from jaxbeta._engine import kernels
from jaxbeta._run.runner import _Inline

LANES = 8192


def lowered_for_cuda(kernel: Callable, static: tuple, arguments: tuple) -> str:
    with kernels.engine_settings():
        leaves, tree = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *leaves: tuple(kernel(*static, *jax.tree.unflatten(tree, leaves))))
        return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


def host_loops(program: str) -> int:
    """The conditions that the host must read: of branches, and of loops that do not count to a constant."""
    loops = re.findall(r"stablehlo\.while.*?cond \{(.*?)\} do \{", program, re.S)
    counted = r"\s*(.*stablehlo.constant .*\n)?.*compare\s+LT, %iterArg\w*, %c.*\n.*stablehlo.return .*\s*"
    return sum(not re.fullmatch(counted, loop) for loop in loops) + len(
        re.findall(r"stablehlo\.(case|if)\b", program)
    )


def _observe(job: Callable[..., Any]) -> tuple[Counter, dict]:
    """Run `job` on this thread, with each kernel waited for, so that the rest of its time is the host's."""
    seen: Counter = Counter()
    calls, run, tree_map = {}, kernels._run, jax.tree.map

    def watched(kernel: Callable, result: type, static: tuple, arguments: tuple) -> Any:
        began = time.perf_counter()
        answer = jax.block_until_ready(run(kernel, result, static, arguments))
        if kernel.__name__ == "walk":
            seen.update(useful=int(answer.evaluations), lanes=int(answer.turns) * static[1].lanes)
        elif kernel.__name__ == "climb":
            own = jax.device_get(answer.iterations)[: arguments[4]]
            seen.update(useful=int(own.sum()), lanes=int(answer.turns) * static[2])
        calls[kernel.__name__] = kernel, static, arguments
        seen["kernels"] += time.perf_counter() - began
        return answer

    def counting(function: Callable, *trees: Any, **options: Any) -> Any:
        if function is kernels.np.asarray:
            seen["bytes"] += sum(leaf.nbytes for leaf in jax.tree.leaves(trees))
        return tree_map(function, *trees, **options)

    with mock.patch.object(kernels, "_run", watched), mock.patch.object(jax.tree, "map", counting):
        began = time.perf_counter()
        job(executor=_Inline())
        seen["host"] = time.perf_counter() - began - seen["kernels"]
    return seen, calls


def measure() -> dict:
    jobs = {
        "exhaustive": partial(jb.select, "y ~ .", cases.load(200), "joint", search="exhaustive"),
        "bound": partial(jb.select, "y ~ .", cases.load(200, 20), "joint", search="bound", top=1),
        "study": partial(jb.simulate, model=1, n=100, replications=2048),
    }
    with mock.patch("jaxbeta._engine.problem.lanes_for", return_value=LANES):
        _observe(jobs["exhaustive"])  # so that no import is counted
        runs = {name: _observe(job) for name, job in jobs.items()}
    seen, calls = runs["exhaustive"]
    return {
        "lanes": LANES,
        "host_us_per_model": 1e6 * seen["host"] / 4**10,
        "bytes_per_model": seen["bytes"] / 4**10,
        "host_loops_per_step": host_loops(lowered_for_cuda(*calls["walk"])),
        "useful_lanes": {name: own["useful"] / own["lanes"] for name, (own, _) in runs.items()},
    }


def section(as_json: bool = False) -> str:
    found = isolated(measure, env=ONE_THREAD)
    if as_json:
        return json.dumps(found)
    rows = [
        ["host time, µs a model", f"{found['host_us_per_model']:.2f}"],
        ["sent back to the host, bytes a model", f"{found['bytes_per_model']:.1f}"],
        ["conditions that the host reads in a step of the walk", found["host_loops_per_step"]],
        *([f"lanes at work, {name}", f"{share:.0%}"] for name, share in found["useful_lanes"].items()),
    ]
    return table([f"with up to {LANES:,} lanes", ""], rows)
