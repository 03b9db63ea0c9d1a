"""The wait from a new process: for a small job, and for a working day on many tables."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from bench import cases
from bench.isolate import FIRST_RUN, isolated, medians, runs, timed
from bench.page import table
from bench.paired import BASELINE
from tests.datasets import reading_skills

_OURS = """
import sys, pandas, jaxbeta
print(jaxbeta.select("y ~ .", pandas.read_csv(sys.argv[1]), criterion="PS5").best.llf)
"""
_PEERS = """
import itertools, sys, pandas
from statsmodels.othermod.betareg import BetaModel
data = pandas.read_csv(sys.argv[1])
y, X = data["y"].to_numpy(), data.assign(y=1.0).to_numpy()
subsets = [[0, *chosen] for size in range(6) for chosen in itertools.combinations(range(1, 6), size)]
for mean, dispersion in [(each, [0]) for each in subsets] + [([0, 2, 4, 5], each) for each in subsets]:
    try:
        model = BetaModel(y, X[:, mean], X[:, dispersion])
        model.fit(method="newton", skip_hessian=True, disp=False, maxiter=35)
    except Exception:
        pass
"""


def _small_job() -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "skills.csv"
        reading_skills().to_csv(path, index=False)

        def seconds(script: str, env: dict) -> float:
            command = [sys.executable, "-c", script, str(path)]
            return timed(
                lambda: subprocess.run(command, env=os.environ | env, check=True, capture_output=True)
            )[1]

        scripts = {"peer": (_PEERS, {}), "later": (_OURS, {}), "first": (_OURS, FIRST_RUN)}
        _, *timings = [{name: seconds(*script) for name, script in scripts.items()} for _ in (0, *runs())]
    took = medians(timings)
    names = {
        "peer": "the peer's script",
        "later": "jaxbeta, later runs",
        "first": "jaxbeta, first run on a machine",
    }
    rows = [[name, f"{took[key]:.2f}", f"{took[key] / took['peer']:.2f}"] for key, name in names.items()]
    return table(["", "seconds", "times the peer's"], rows)


def _working_day() -> dict:
    """Default calls on all the real tables in turn. A kernel's time includes its tracing."""
    import jax

    import jaxbeta as jb

    spans, compile = [], jax.stages.Lowered.compile
    tables = [cases.real_table(name) for name in (*cases.EVERYDAY, *cases.TABLES)]
    jax.monitoring.register_event_time_span_listener(
        lambda _, began, ended, **__: spans.append((began, ended))
    )
    with mock.patch.object(jax.stages.Lowered, "compile", autospec=True, side_effect=compile) as compiled:
        seconds = timed(lambda: [jb.select("y ~ .", data, progress=False) for data in tables])[1]
    # Kernels that compile side by side are waited for once.
    began, ended = np.array(sorted(spans)).T
    waited = np.maximum(ended - np.maximum(began, np.maximum.accumulate([0, *ended[:-1]])), 0).sum()
    return {"kernels": compiled.call_count, "compiling": waited, "all": seconds}


def _many_tables() -> dict:
    """The memory in use after the 30th and after the 300th of tables that all differ in size."""
    import jaxbeta as jb

    resident = {}
    for number, rows in enumerate(np.random.default_rng(0).permutation(np.arange(100, 3100, 10)), 1):
        jb.select("y ~ .", cases.load(int(rows), 2 + number % 4))
        if number in (30, 300):
            resident[number] = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf(
                "SC_PAGE_SIZE"
            )
    return {number: size / 2**30 for number, size in resident.items()}


def section() -> str:
    old, new = (isolated(_working_day, env=FIRST_RUN, commit=commit) for commit in (BASELINE, None))
    labels = {"kernels": "kernels built", "compiling": "seconds waited for them", "all": "seconds in all"}
    rows = [
        [label, f"{old[key]:.0f}", f"{new[key]:.0f}", f"{new[key] / old[key]:.2f}"]
        for key, label in labels.items()
    ]
    memory = isolated(_many_tables)
    return (
        f"{_small_job()}\n{table(['a working day', BASELINE, 'now', 'share'], rows)}\n"
        f"Over 300 tables of 100 to 3,090 rows, the process holds {memory[30]:.2f} GiB after the 30th and "
        f"{memory[300]:.2f} GiB after the last."
    )
