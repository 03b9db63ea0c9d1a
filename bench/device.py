"""The shape of the program with a GPU's batch, by counts that a CPU can give. None of it is a GPU's speed."""

import json
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import jax

import jaxbeta as jb
from bench import cases
from bench.isolate import ONE_THREAD, isolated, timed
from bench.page import table
from jaxbeta._engine import kernels
from jaxbeta._run.runner import _Inline

BATCH = 8192


@contextmanager
def calls_of(watch: Callable = lambda *_: None) -> Iterator[list[tuple]]:
    """Meanwhile, the function, static arguments and arrays of each call of a kernel, which is waited for."""
    calls, run = [], kernels._Kernel.__call__

    def watched(kernel: Any, arguments: tuple) -> Any:
        answer, seconds = timed(lambda: jax.block_until_ready(run(kernel, arguments)))
        calls.append((kernel.function, kernel.static, arguments))
        watch(kernel, arguments, answer, seconds)
        return answer

    with mock.patch.object(kernels._Kernel, "__call__", watched):
        yield calls


def lowered_for_cuda(kernel: Callable, static: tuple, arguments: tuple) -> str:
    with kernels.engine_settings():
        leaves, tree = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *leaves: jax.tree.leaves(kernel(*static, *jax.tree.unflatten(tree, leaves))))
        return flat.trace(*leaves).lower(lowering_platforms=("cuda",)).as_text()


def host_loops(program: str) -> int:
    """The conditions that the host must read: of branches, and of loops that do not count to a constant."""
    loops = re.findall(r"stablehlo\.while.*?cond \{(.*?)\} do \{", program, re.S)
    counted = r"\s*(.*stablehlo.constant .*\n)?.*compare\s+LT, %iterArg\w*, %c.*\n.*stablehlo.return .*\s*"
    return sum(not re.fullmatch(counted, loop) for loop in loops) + len(
        re.findall(r"stablehlo\.(case|if)\b", program)
    )


def _observe(job: Callable[..., Any]) -> tuple[Counter, list]:
    """Run `job` on this thread, with each kernel waited for, so that the rest of its time is the host's."""
    seen: Counter = Counter()
    tree_map = jax.tree.map

    def watch(kernel: Any, arguments: tuple, answer: Any, seconds: float) -> None:
        began = time.perf_counter()
        if kernel.function.__name__ == "solve_queue":
            own = jax.device_get(answer.solved.iterations)[: arguments[1].count]
            seen.update(useful=int(own.sum()), elements=int(answer.turns) * kernel.static[1])
        seen["kernels"] += seconds + time.perf_counter() - began

    def counting(function: Callable, *trees: Any, **options: Any) -> Any:
        if function is kernels.np.asarray:
            seen["bytes"] += sum(leaf.nbytes for leaf in jax.tree.leaves(trees))
        return tree_map(function, *trees, **options)

    with calls_of(watch) as calls, mock.patch.object(jax.tree, "map", counting):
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
    with mock.patch("jaxbeta._engine.problem.largest_batch", return_value=BATCH):
        _observe(jobs["exhaustive"])  # so that no import is counted
        runs = {name: _observe(job) for name, job in jobs.items()}
    seen, calls = runs["exhaustive"]
    return {
        "batch": BATCH,
        "host_us_per_model": 1e6 * seen["host"] / 4**10,
        "bytes_per_model": seen["bytes"] / 4**10,
        "host_loops": host_loops(
            lowered_for_cuda(
                *next(each for each in calls if each[0].__name__ == "solve_queue" and each[2][-1])
            )
        ),
        "useful": {name: own["useful"] / own["elements"] for name, (own, _) in runs.items()},
    }


def section(as_json: bool = False) -> str:
    found = isolated(measure, env=ONE_THREAD)
    if as_json:
        return json.dumps(found)
    rows = [
        ["host time, µs a model", f"{found['host_us_per_model']:.2f}"],
        ["sent back to the host, bytes a model", f"{found['bytes_per_model']:.1f}"],
        ["conditions that the host reads in the kernel of paths", found["host_loops"]],
        *([f"share of the batch at work, {name}", f"{share:.0%}"] for name, share in found["useful"].items()),
    ]
    return table([f"with batches of up to {BATCH:,}", ""], rows)
