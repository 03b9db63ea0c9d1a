"""Fits a second in an exhaustive search, beside the peer on a sample of the same models."""

from functools import partial
from unittest import mock

import numpy as np
from jaxbeta._search.tally import Judge

import jaxbeta as jb
from bench import cases
from bench.isolate import FIRST_RUN, ONE_THREAD, RUNS, isolated, medians, timed
from bench.page import table
from jaxbeta._engine.devices import cpu_cores
from jaxbeta._run.runner import _Inline

_PART = {"keep": ["x1", "x2"], "keep_dispersion": ["x1", "x2"]}
CASES = {
    "**standard**": (200, {}),
    "probit link": (200, {"link": "probit"}),
    "n = 50": (50, {}),
    "n = 2,000": (2000, {}),
    "n = 2,000, x1 and x2 kept": (2000, _PART),
    "n = 20,000, x1 and x2 kept": (20_000, _PART),
    "College, 10 candidates": ("college", {}),
}


def search(rows: int | str, m: int, options: dict, warm: bool = True) -> dict:
    """Time a search, and note ℓ of some models of each chunk as the search itself found it."""
    select = partial(jb.select, "y ~ .", cases.load(rows, m), "joint", search="exhaustive", **options)
    if warm:
        # On this thread, so that no chunk of the warm-up is still running when the clock starts.
        select(time_limit=0, executor=_Inline())
    sample, tally = [], Judge.tally

    def spy(judge, fits):
        sample.append(fits[np.random.default_rng(len(sample)).integers(len(fits), size=4)])
        return tally(judge, fits)

    with mock.patch.object(Judge, "tally", spy):
        selection, seconds = timed(select)
    sampled = {name: np.concatenate([getattr(fits, name) for fits in sample]) for name in ("masks", "llf")}
    return sampled | {"seconds": seconds, "models": selection.n_models, "failed": selection.n_failed}


def peer_loop(rows: int | str, m: int, masks: np.ndarray, link: str = "logit") -> dict:
    from bench import peer

    return peer.loop(cases.load(rows, m), masks, link)


def _run(rows: int | str, options: dict) -> dict:
    ours = isolated(search, rows, 10, options)
    some = np.random.default_rng(0).permutation(len(ours["llf"]))[: 24 if rows == 20_000 else 200]
    peer = isolated(peer_loop, rows, 10, ours["masks"][some], options.get("link", "logit"), env=ONE_THREAD)
    rate, excess = (ours["models"] - ours["failed"]) / ours["seconds"], ours["llf"][some] - peer["llf"]
    # Where we are far higher, the peer has stopped at a saddle or a lesser maximum.
    higher, both = excess > 1e-3, np.isfinite(excess)
    return {key: ours[key] for key in ("models", "failed", "seconds", "gib")} | {
        "rate": rate,
        "peer": peer["rate"],
        "ratio": rate / (peer["rate"] * cpu_cores()),
        "strict": rate / (peer["best_rate"] * cpu_cores()),
        "error": np.abs(excess[both & ~higher]).max(),
        "peer short": np.mean(higher | ~both),
    }


def section() -> str:
    results = {}
    for name, case in CASES.items():
        runs = [_run(*case) for _ in range(RUNS)]
        results[name] = medians(runs) | {"error": max(run["error"] for run in runs)}
    cold = medians(
        [{"seconds": isolated(search, 200, 10, {}, False, env=FIRST_RUN)["seconds"]} for _ in range(RUNS)]
    )
    formats = {
        "models": ("models", "{:,}"),
        "failed": ("failed", "{:,}"),
        "seconds": ("seconds", "{:.1f}"),
        "rate": ("fits/s", "{:,.0f}"),
        "peer": ("peer's fits/s, one core", "{:.0f}"),
        "ratio": ("ratio", "**{:.0f}×**"),
        "strict": ("strict ratio", "{:.0f}×"),
        "error": ("largest difference in ℓ", "{:.0e}"),
        "peer short": ("peer fails or ends lower", "{:.0%}"),
        "gib": ("GiB", "{:.2f}"),
    }
    rows = [
        [name, *(form.format(row[key]) for key, (_, form) in formats.items())]
        for name, row in results.items()
    ]
    standard, _, _, thousands, part, most, _ = (row["seconds"] for row in results.values())
    return table(["case", *(heading for heading, _ in formats.values())], rows) + (
        "\nWith nothing cached, the standard case takes "
        f"{cold['seconds']:.1f} s from the call to the answer, so "
        f"compilation and imports add {cold['seconds'] - standard:.1f} s. Ten times the rows takes "
        f"{thousands / standard:.1f} times as long from 200 to 2,000, and "
        f"{most / part:.1f} times from 2,000 to 20,000."
    )


def _cell(n: int) -> dict:
    jb.simulate(model=1, n=n, replications=64)
    result, seconds = timed(lambda: jb.simulate(model=1, n=n))
    return {"seconds": seconds, "rate": (result.n_fitted - result.n_failed) / seconds, "data": result.data(0)}


def _peer_on_cell(data) -> dict:
    from bench import peer

    every = np.insert((np.arange(256)[:, None] >> np.arange(8) & 1).astype(bool), [0, 4], True, axis=1)
    return peer.loop(data, every)


def study() -> str:
    runs = []
    for _ in range(RUNS):
        ours = isolated(_cell, 100)
        peer = isolated(_peer_on_cell, ours.pop("data"), env=ONE_THREAD)["rate"]
        runs.append(ours | {"peer": peer, "ratio": ours["rate"] / (peer * cpu_cores())})
    return (
        "Model 1 at n = 100, with 5,000 replications of 256 models, takes "
        "{seconds:.1f} s: {rate:,.0f} fits a second. "
        "The peer's loop over one replication makes {peer:.0f} a second on "
        "one core. The ratio is **{ratio:.0f}×**."
    ).format(**medians(runs))
