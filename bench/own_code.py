"""What a user's criterion or process adds to the time of a study."""

import statistics
import time
from functools import partial

import jaxbeta as jb
from bench.isolate import runs
from bench.page import table

_REPLICATIONS, _FEWER = 512, 64
_CASES = {
    "nothing": {},
    "AIC as a function of `m`": {"criteria": jb.Criterion("own", lambda m: 2 * m.k - 2 * m.llf)},
    "AIC as a penalty": {"criteria": jb.Criterion("own", penalty=lambda r, s, n: 2 * (r + s))},
    "a function that reads `m.u_mean`": {"criteria": jb.Criterion("own", lambda m: m.u_mean + m.k / m.n)},
    "the beta as a `draw`": {"draw": lambda rng, mu, phi: rng.beta(mu * phi, (1 - mu) * phi)},
    "new `covariates` in each replication": {"covariates": jb.Correlated(0)},
}


def section() -> str:
    study, seconds = partial(jb.simulate, model=1, n=100, progress=False), {name: [] for name in _CASES}
    counts = {name: _FEWER if "u_mean" in name or "covariates" in name else _REPLICATIONS for name in _CASES}
    for compiling in (True, *(False for _ in runs())):
        for name, own in _CASES.items():
            began = time.process_time()
            found = study(replications=_FEWER if compiling else counts[name], **own)
            seconds[name] += [] if compiling else [1000 * (time.process_time() - began) / counts[name]]
            if name.startswith("AIC"):
                chosen = found.choices().query("approach != 'two_step'").set_index("criterion")
                assert (chosen.loc["own"].to_numpy() == chosen.loc["AIC"].to_numpy()).all()
    medians = {name: statistics.median(each) for name, each in seconds.items()}
    rows = [[name, f"{each:.2f}", f"{each / medians['nothing']:.2f}"] for name, each in medians.items()]
    return table(["of your own", "CPU ms a replication", "ratio"], rows) + (
        f"\nModel 1 at n = 100 under all five approaches, without compilation: medians over runs of "
        f"{_REPLICATIONS:,} replications, or {_FEWER} for `u_mean` and new covariates. Replications "
        "with covariates of their own, or with zeros and ones, cannot share a batch."
    )
