"""How few fits a bound search needs to prove the best model."""

from functools import partial

import jaxbeta as jb
from bench import cases, peer
from bench.isolate import ONE_THREAD, isolated, timed
from bench.page import table
from bench.throughput import peer_loop
from jaxbeta._engine.devices import cpu_cores

_SECONDS_EACH = 100
_SEARCHES = [
    *((200, m, ("SIC", "HQ", "AIC")) for m in (10, 15, 20)),
    *((200, m, ("SIC", "HQ")) for m in (25, 30)),
    ("college", 17, ("SIC", "HQ")),
]


def _search(rows: int | str, m: int, criterion: str) -> dict:
    select = partial(jb.select, "y ~ .", cases.load(rows, m), "joint", criterion, "bound", top=1)
    select(time_limit=0)
    selection, seconds = timed(lambda: select(time_limit=_SECONDS_EACH))
    counts = {name: getattr(selection, name) for name in ("n_models", "n_fitted", "exact", "gap")}
    return counts | {"seconds": seconds, "false": selection._rankings[0].n_false_bounds}


def section() -> str:
    lines = []
    for rows, m, criteria in _SEARCHES:
        rate = isolated(peer_loop, rows, m, peer.random_masks(m, 30), env=ONE_THREAD)["rate"] * cpu_cores()
        for criterion in criteria:
            run = isolated(_search, rows, m, criterion)
            outcome = "proved" if run["exact"] else f"stopped, gap {run['gap']:.1f}"
            lines.append(
                [
                    "College" if rows == "college" else "standard",
                    criterion,
                    m,
                    f"{run['n_models']:.1e}",
                    f"{run['n_fitted']:,}",
                    f"{100 * run['n_fitted'] / run['n_models']:.2g}%",
                    f"{run['seconds']:.1f}",
                    f"{run['n_models'] / rate / run['seconds']:.0e}×" if run["exact"] else "",
                    outcome + f"; {run['false']} false bounds" * bool(run["false"]),
                ]
            )
    header = ["data", "criterion", "m", "models", "fits", "share", "seconds", "ratio", "outcome"]
    return table(header, lines, 2) + f"\nEach search ran once, with a time limit of {_SECONDS_EACH} s."
