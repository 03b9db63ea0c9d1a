"""How few fits a bound search needs to prove the best model."""

from functools import partial

import jaxbeta as jb
from bench import cases
from bench.isolate import FIRST_RUN, isolated, timed
from bench.page import table

_SEARCHES = [(20, "HQ"), (25, "SIC"), (30, "SIC")]
_SECONDS_EACH = 600


def _search(rows: int, m: int, criterion: str, search: str) -> dict:
    select = partial(jb.select, "y ~ .", cases.load(rows, m), "joint", criterion, top=1)
    if search == "bound":
        select("local")
    selection, seconds = timed(lambda: select(search, time_limit=_SECONDS_EACH))
    names = ("n_models", "n_fitted", "exact", "gap", "n_false_bounds")
    return {name: getattr(selection, name) for name in names} | {"seconds": seconds}


def section() -> str:
    lines = []
    for m, criterion in _SEARCHES:
        run = isolated(_search, 200, m, criterion, "bound")
        outcome = "proved" if run["exact"] else f"stopped, gap {run['gap']:.1f}"
        outcome += f"; {run['n_false_bounds']} false bounds" * bool(run["n_false_bounds"])
        lines.append(
            [criterion, m, f"{run['n_models']:.1e}", f"{run['n_fitted']:,}", f"{run['seconds']:.1f}", outcome]
        )
    cold, _, wide = (isolated(_search, 1000, 200, "HQ", "local", env=env) for env in (FIRST_RUN, {}, {}))
    return table(["criterion", "m", "models", "fits", "seconds", "outcome"], lines) + (
        f"\nA local search of 200 such candidates and 1,000 rows, by HQ, takes {wide['seconds']:.0f} s and "
        f"{wide['n_fitted']:,} fits, or {cold['seconds']:.0f} s with no kernel cached."
    )
