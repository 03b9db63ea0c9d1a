"""How time and memory grow with cores, rows and models."""

import jaxbeta as jb
from bench import cases
from bench.isolate import FIRST_RUN, isolated, medians, runs, timed
from bench.page import table
from bench.released import search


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


def _compile(m: int) -> dict:
    jb.select("y ~ .", cases.load(200, m), "joint", search="exhaustive", time_limit=0)
    return {}


def memory() -> str:
    rows, peaks = [], []
    for m in (9, 11):
        isolated(_compile, m)
        compiling, run = isolated(_compile, m, env=FIRST_RUN), isolated(search, 200, m, {})
        rows.append([m, f"{run['models']:,}", f"{run['gib']:.3f}", f"{compiling['gib']:.3f}"])
        peaks.append(run["gib"])
    return table(["m", "models", "peak GiB", "peak GiB of a process that compiles"], rows) + (
        f"\nSixteen times the models changes the peak by {peaks[1] / peaks[0] - 1:+.0%}, in one run each."
    )
