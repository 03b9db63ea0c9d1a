"""Fits a second in an exhaustive search, beside an earlier commit and the peer."""

import numpy as np

import jaxbeta as jb
from bench import cases, released
from bench.isolate import BASELINE, FIRST_RUN, ONE_THREAD, isolated, medians, runs, timed
from bench.page import table
from jaxbeta._engine.devices import cpu_cores

CASES = {"**standard**": 200, "n = 50": 50, "College, 10 candidates": "college"}
_REPLICATIONS = 1024


def peer_loop(rows: int | str, m: int) -> dict:
    from bench import peer

    return peer.loop(cases.load(rows, m), peer.paths(m, 8, 25))


def _exact(rows: int | str) -> dict:
    """`fit_masks`, which refines every ℓ, on a sixteenth of the models; and ℓ of the peer's models."""
    from bench import peer

    y, X = peer.arrays(cases.load(rows))
    masks = peer.paths(10, 16, 4096)
    jb.fit_masks(y, X, X, masks[: 4 * 4096])
    batch, seconds = timed(lambda: jb.fit_masks(y, X, X, masks))
    return {"rate": batch.converged.sum() / seconds, "llf": jb.fit_masks(y, X, X, peer.paths(10, 8, 25)).llf}


def _run(rows: int | str) -> dict:
    ours, old = (isolated(released.search, rows, 10, {}, commit=commit) for commit in (None, BASELINE))
    peer, exact = isolated(peer_loop, rows, 10, env=ONE_THREAD), isolated(_exact, rows)
    rate, excess = (
        (ours["models"] - ours["failed"]) / ours["seconds"] / cpu_cores(),
        exact["llf"] - peer["llf"],
    )
    # Where we are far higher, the peer has stopped at a saddle or a lesser maximum.
    comparable = np.isfinite(excess) & (excess < 1e-3)
    return {key: ours[key] for key in ("failed", "seconds", "gib")} | {
        "old": old["seconds"],
        "gain": old["seconds"] / ours["seconds"],
        "same": sum(abs(llf - old["top"].get(model, np.inf)) < 1e-6 for model, llf in ours["top"].items()),
        "importance": np.abs(ours["importance"] - old["importance"]).max(),
        "peer": peer["rate"],
        "ratio": rate / peer["rate"],
        "strict": rate / peer["best_rate"],
        "cold": rate / peer["cold_rate"],
        "exact": exact["rate"] / cpu_cores() / peer["rate"],
        "error": np.abs(excess[comparable]).max(),
        "peer short": 1 - comparable.mean(),
    }


def section() -> str:
    results = [medians([_run(rows) for _ in runs()]) for rows in CASES.values()]
    cold = isolated(released.search, 200, 10, {}, False, env=FIRST_RUN)["seconds"]
    formats = {
        "seconds": ("seconds", "{:.1f}"),
        "failed": ("models that failed", "{:,.0f}"),
        "gib": ("peak GiB", "{:.2f}"),
        "old": (f"{BASELINE}, seconds", "{:.1f}"),
        "gain": (f"gain over {BASELINE}", "**{:.2f}×**"),
        "same": ("of the top 100, with the same ℓ in both", "{:.0f}"),
        "importance": ("largest difference in an importance", "{:.0e}"),
        "peer": ("peer's fits/s, one core", "{:.0f}"),
        "ratio": ("ratio to the peer", "**{:.0f}×**"),
        "strict": ("strict ratio", "{:.0f}×"),
        "exact": ("ratio of `fit_masks`, every ℓ to 1e-6", "{:.0f}×"),
        "error": ("largest difference from the peer's ℓ", "{:.0e}"),
        "peer short": ("peer fails or ends lower", "{:.0%}"),
    }
    rows = [[name, *(form.format(each[key]) for each in results)] for key, (name, form) in formats.items()]
    return table(["", *CASES], rows) + (
        f"\nAgainst a peer that starts every fit cold, the standard case's ratio is "
        f"{results[0]['cold']:.0f}×. With nothing cached, it takes {cold:.1f} s from the call to the answer."
    )


def _peer_on_cell(data) -> dict:
    from bench import peer

    return peer.loop(data, peer.paths(4, 1, 256))


def study() -> str:
    rows, totals = [], np.zeros(2)
    for n in (25, 50, 100, 200):
        found = []
        for _ in runs():
            ours, old = (isolated(released.cells, n, _REPLICATIONS, commit=each) for each in (None, BASELINE))
            peer = isolated(_peer_on_cell, ours.pop("data"), env=ONE_THREAD)["rate"] * cpu_cores()
            same = (ours.pop("choices") == old["choices"]).all(1).mean()
            found.append(ours | {"old": old["seconds"], "ratio": ours["rate"] / peer, "same": same})
        run = medians(found)
        totals += run["old"], run["seconds"]
        gain = f"{run['old'] / run['seconds']:.2f}×"
        rows.append(
            [
                n,
                f"{run['seconds']:.1f}",
                f"{run['rate']:,.0f}",
                f"{run['ratio']:.0f}×",
                gain,
                f"{run['same']:.3%}",
            ]
        )
    return table(
        ["n", "seconds", "fits/s", "ratio to the peer", f"gain over {BASELINE}", "same choices"], rows
    ) + (
        f"\nEach row is the paper's four models, with {_REPLICATIONS:,} replications of 256 candidates each. "
        f"Together they take **{totals[1] / totals[0]:.2f}** times as long as at {BASELINE}."
    )
