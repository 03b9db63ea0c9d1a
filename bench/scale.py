"""How time and memory grow with cores, rows and models."""

import tempfile
from functools import partial
from pathlib import Path

import jaxbeta as jb
from bench import cases
from bench.isolate import isolated, medians, runs, timed
from bench.page import table
from bench.released import search
from jaxbeta._run.runner import _Inline


def cores() -> str:
    timings = []
    for _ in runs():
        one, two = (isolated(search, 200, 10, {}, cores=count)["seconds"] for count in (1, 2))
        timings.append({"one": one, "two": two, "gain": one / two})
    words = (
        "The standard case takes {one:.1f} s on one core and {two:.1f} s on two: a gain of **{gain:.2f}×**."
    )
    return words.format(**medians(timings))


def _our_large_fit() -> dict:
    data = cases.load(1_000_000, 20)
    fit, seconds = timed(lambda: jb.fit("y ~ . | .", data, dispersion_link="log_precision"))
    return {"llf": fit.llf, "seconds": seconds}


def _peers_large_fit() -> dict:
    from bench import peer

    y, X = peer.arrays(cases.load(1_000_000, 20))
    llf, seconds = timed(lambda: peer.fit(y, X, X, ours=False).llf)
    return {"llf": llf, "seconds": seconds}


def million() -> str:
    timings = [(isolated(_our_large_fit), isolated(_peers_large_fit)) for _ in runs()]
    ours, peer = (medians(list(side)) for side in zip(*timings, strict=True))
    rows = [
        [name, f"{run['seconds']:.1f}", f"{run['gib']:.2f}", f"{run['llf']:.6f}"]
        for name, run in (("`jb.fit`, from a data frame", ours), ("the peer, from arrays", peer))
    ]
    ratio = f"\nThe ratio is **{peer['seconds'] / ours['seconds']:.1f}×**."
    return table(["", "seconds", "peak GiB", "ℓ"], rows) + ratio


def _with_checkpoint(m: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        select = partial(jb.select, "y ~ .", cases.load(200, m), "joint", search="exhaustive", progress=False)
        select(time_limit=0, executor=_Inline())  # it compiles
        selection, seconds = timed(partial(select, checkpoint=Path(folder) / "search.zip"))
    assert selection.exact
    return {"models": selection.n_fitted, "seconds": seconds}


def memory() -> str:
    found = {m: isolated(_with_checkpoint, m) for m in (10, 13)}
    rates = {m: run["models"] / run["seconds"] for m, run in found.items()}
    rows = [
        [
            m,
            f"{run['models']:,}",
            f"{run['seconds']:.0f}",
            f"{rates[m]:,.0f}",
            f"{rates[m] / rates[10]:.0%}",
            f"{run['gib']:.2f}",
        ]
        for m, run in found.items()
    ]
    return table(["m", "models", "seconds", "fits a second", "of the rate at m = 10", "peak GiB"], rows)
