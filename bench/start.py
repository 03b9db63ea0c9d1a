"""The wait for a small job, from a new process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.isolate import FIRST_RUN, medians, runs, timed
from bench.page import table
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


def section() -> str:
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
