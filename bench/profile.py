"""Where a fit's time goes, and what the hand-batched sweep saves over a plain `vmap`."""

import gzip
import json
import re
import statistics
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import jax

import jaxbeta as jb
from bench import cases
from bench.isolate import ONE_THREAD, isolated, medians, runs, timed
from bench.page import table
from jaxbeta._engine import kernels
from jaxbeta._run.runner import _Inline

_ROWS = 200


def _traced(run) -> Counter:
    """The shares of the walk's time in matrix products and in other work over the rows, by XLA's profiler."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            seconds = timed(run)[1]
        trace = json.loads(gzip.decompress(next(Path(folder).rglob("perfetto_trace.json.gz")).read_bytes()))
    program = next(each for key, each in kernels._compiled.items() if key[0].__name__ == "walk").as_text()
    over_rows = set(re.findall(rf"%(\S+) = f\d\d\[\d+,{_ROWS}\]", program))
    spent: Counter = Counter()
    for event in trace["traceEvents"]:
        if "hlo_op" in event.get("args", {}):
            name = event["name"]
            spent["products" if name.startswith(("ynn", "dot")) else "rows" if name in over_rows else ""] += (
                event["dur"] / 1e6 / seconds
            )
    return spent


def _measure() -> dict:
    seconds: Counter = Counter()
    walks, run = [], kernels._run

    def clocked(kernel, *arguments):
        result, took = timed(lambda: jax.block_until_ready(run(kernel, *arguments)))
        seconds[kernel.__name__ if kernel.__name__ in ("walk", "climb") else "reductions"] += took
        walks.extend([(kernel, *arguments)] * (kernel.__name__ == "walk"))
        return result

    select = partial(jb.select, "y ~ .", cases.load(_ROWS), "joint", search="exhaustive", executor=_Inline())
    select(time_limit=0)
    with mock.patch.object(kernels, "_run", clocked):
        selection, total = timed(select)
    some = walks[1::8]
    spent = _traced(lambda: jax.block_until_ready([run(*arguments) for arguments in some]))
    each = {part: 1e6 * took / selection.n_models for part, took in (seconds | Counter(total=total)).items()}
    traced = {part: spent[part] * each["walk"] for part in ("rows", "products")}
    host = each["total"] - each["walk"] - each["climb"] - each["reductions"]
    return each | traced | {"solves": each["walk"] - sum(traced.values()), "host": host}


def _cost_of_plain_vmap() -> dict:
    """One walk at n = 50, compiled both ways and timed in turns."""
    with mock.patch.object(kernels, "_run", wraps=kernels._run) as run:
        jb.select("y ~ .", cases.load(50, 8), "joint", search="exhaustive", time_limit=0, executor=_Inline())
    call = [each.args for each in run.call_args_list if each.args[0].__name__ == "walk"][-1]

    def seconds(compiled: dict) -> float:
        with mock.patch.object(kernels, "_compiled", compiled):
            return timed(lambda: jax.block_until_ready(kernels._run(*call)))[1]

    plain: dict = {}
    with (
        mock.patch("jaxbeta._engine.sweep.SHORT_AXIS", 0),
        mock.patch("jaxbeta._engine.walk.SHORT_AXIS", 0),
        mock.patch("jaxbeta._engine.disk_cache._entry", return_value=None),
    ):
        jax.clear_caches()
        seconds(plain)
    return {"ratio": statistics.median(seconds(plain) / seconds(kernels._compiled) for _ in range(25))}


def section() -> str:
    run = medians([isolated(_measure, cores=1, env=ONE_THREAD) for _ in runs()])
    plain = isolated(_cost_of_plain_vmap, cores=1, env=ONE_THREAD)["ratio"]
    parts = {
        "rows": "rows: the density, its derivatives and the residuals",
        "products": "products: predictors, score and information",
        "solves": "solves, and XLA's overhead between operations",
        "climb": "climbs: probes, stragglers and leaders",
        "reductions": "masks, criteria, top lists and sums, on the device",
        "host": "the host",
        "total": "**all**",
    }
    return table(["part", "µs a model"], [[name, f"{run[key]:.1f}"] for key, name in parts.items()]) + (
        "\nThe sweep is the one piece that is batched by hand, with the lanes on the last axis. Left to "
        f"`vmap`, a walk of eight candidates at n = 50 takes {plain:.2f} times as long."
    )
