"""How time and memory grow with cores, rows and models."""

import jaxbeta as jb
from bench import cases
from bench.isolate import RUNS, isolated, medians, timed
from bench.page import table
from bench.throughput import search


def cores() -> str:
    runs = []
    for _ in range(RUNS):
        one, two = (isolated(search, 200, 10, {}, cores=count)["seconds"] for count in (1, 2))
        runs.append({"one": one, "two": two, "gain": one / two})
    words = (
        "The standard case takes {one:.1f} s on one core and {two:.1f} s on two: a gain of **{gain:.2f}×**."
    )
    return words.format(**medians(runs))


def _our_large_fit() -> dict:
    data = cases.load(1_000_000, 20)
    fit, seconds = timed(lambda: jb.fit("y ~ . | .", data, dispersion_link="log_precision"))
    return {"llf": fit.llf, "seconds": seconds}


def _peers_large_fit() -> dict:
    from bench import peer

    y, X = peer.arrays(cases.load(1_000_000, 20))
    llf, seconds = timed(lambda: peer.fit(y, X, X, ours=False))
    return {"llf": llf, "seconds": seconds}


def million() -> str:
    runs = [(isolated(_our_large_fit), isolated(_peers_large_fit)) for _ in range(RUNS)]
    ours, peer = (medians(list(side)) for side in zip(*runs, strict=True))
    rows = [
        [name, f"{run['seconds']:.1f}", f"{run['gib']:.2f}", f"{run['llf']:.6f}"]
        for name, run in (("`jb.fit`, from a data frame", ours), ("the peer, from arrays", peer))
    ]
    ratio = f"\nThe ratio is **{peer['seconds'] / ours['seconds']:.1f}×**."
    return table(["", "seconds", "peak GiB", "ℓ"], rows) + ratio


def memory() -> str:
    small, large = (isolated(search, 200, m, {}) for m in (10, 12))
    rows = [
        [m, f"{run['models']:,}", f"{run['seconds']:.0f}", f"{run['gib']:.3f}"]
        for m, run in ((10, small), (12, large))
    ]
    growth = f"\nSixteen times the models changes the peak by {large['gib'] / small['gib'] - 1:+.0%}, in one run each."
    return table(["m", "models", "seconds", "peak GiB"], rows) + growth
