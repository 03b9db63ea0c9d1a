"""Where a fit's time goes, and how near each part comes to the machine's arithmetic."""

import gzip
import json
import re
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from bench import cases
from bench.isolate import ONE_THREAD, RUNS, isolated, medians, timed
from bench.page import table

_ROWS, _P, _K = 200, 11, 22


def _peak(dtype: str) -> float:
    """Operations a microsecond in a large matrix product."""
    square = np.ones((1024, 1024), dtype)
    return 2 * 1024**3 / min(timed(lambda: square @ square)[1] for _ in range(5)) / 1e6


def _operations_in_a_row(dtype: str) -> float:
    import jax

    from jaxbeta._engine import density, kernels, links

    with kernels.engine_settings():
        one = np.ones(1, dtype)
        terms = partial(density.quick_terms, links.find_links("logit", "logit"))
        # The rough evaluation needs no ℓ, and the certifying one no information.
        wanted = slice(1, 4) if dtype == "float32" else slice(0, 2)
        lowered = jax.jit(lambda *row: terms(*row)[wanted]).lower(one, one, density.Response(one, one, one))
        return lowered.cost_analysis()["flops"]


def _traced(run) -> Counter:
    """Microseconds in the walk's matrix products and in its other work over the rows, by XLA's profiler."""
    import jax

    from jaxbeta._engine import kernels

    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            run()
        trace = json.loads(gzip.decompress(next(Path(folder).rglob("perfetto_trace.json.gz")).read_bytes()))
    program = next(each for key, each in kernels._compiled.items() if key[0].__name__ == "walk").as_text()
    over_rows = set(re.findall(rf"%(\S+) = f\d\d\[{_ROWS},", program))
    spent: Counter = Counter()
    for event in trace["traceEvents"]:
        if "hlo_op" in event.get("args", {}):
            name = event["name"]
            spent["products" if name.startswith(("ynn", "dot")) else "rows" if name in over_rows else ""] += (
                event["dur"]
            )
    return spent


def _measure() -> dict:
    from unittest import mock

    from jaxbeta._search.tally import Judge

    import jaxbeta as jb
    from jaxbeta._engine import passes
    from jaxbeta._run.runner import _Inline

    seconds: Counter = Counter()
    calls = []

    def clocked(name, function):
        def run(*arguments):
            result, took = timed(lambda: function(*arguments))
            part = name or arguments[0].__name__
            seconds[part] += took
            calls.extend([arguments] * (part == "walk"))
            return result

        return run

    select = partial(jb.select, "y ~ .", cases.load(_ROWS), "joint", search="exhaustive", executor=_Inline())
    select(time_limit=0)
    with (
        mock.patch.object(passes, "run_kernel", clocked("", passes.run_kernel)),
        mock.patch.object(Judge, "_reduce", clocked("criteria", Judge._reduce)),
    ):
        selection, total = timed(select)
    some = calls[::8]
    spent = _traced(lambda: [passes.run_kernel(*arguments) for arguments in some])
    each = {part: 1e6 * took / selection.n_models for part, took in (seconds | Counter(total=total)).items()}
    traced = {
        part: spent[part] * len(calls) / len(some) / selection.n_models for part in ("rows", "products")
    }
    single, double = _peak("float32"), _peak("float64")
    return {
        **traced,
        "solves": each["walk"] - sum(traced.values()),
        "careful": each["climb"],
        "criteria": each["criteria"],
        "host": each["total"] - each["walk"] - each["climb"] - each["criteria"],
        "total": each["total"],
        "single": single,
        "double": double,
        "least rows": _ROWS
        * (_operations_in_a_row("float32") / single + _operations_in_a_row("float64") / double),
        "least products": 2 * _ROWS * ((_K * (_K + 1) / 2 + 2 * _K) / single + 3 * _K / double),
        "least solves": 2 * _K**2 * (_P + 5) / single,
    }


def section() -> str:
    run = medians([isolated(_measure, cores=1, env=ONE_THREAD) for _ in range(RUNS)])
    parts = {
        "rows": "rows: the density, its derivatives and the residuals",
        "products": "products: predictors, score and information",
        "solves": "solves, and XLA's overhead between operations",
        "careful": "the careful pass: probes, stragglers and leaders",
        "criteria": "criteria and top lists",
        "host": "other host work",
        "total": "**all**",
    }
    rows = [
        [name, f"{run[key]:.1f}", f"{run[f'least {key}']:.1f}" if f"least {key}" in run else ""]
        for key, name in parts.items()
    ]
    return table(["part", "µs a model", "µs at peak arithmetic"], rows) + (
        "\nPeak is a large matrix product on the same core: "
        f"{run['single'] / 1e3:.0f} GFLOP/s in float32 and "
        f"{run['double'] / 1e3:.0f} in float64. The last column counts a division or an exponential as one "
        "operation at most, so no program could reach it for the rows."
    )
