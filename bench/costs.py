"""The cost of joint against two-step selection."""

import warnings
from functools import partial

from matplotlib.figure import Figure

import jaxbeta as jb
from bench import cases
from bench.isolate import timed
from bench.page import DOCS, table


def _by_size() -> str:
    """An exhaustive joint search stops at m = 10, since the next size would take sixteen times as long."""
    costs = jb.compare_costs(sizes=range(2, 11, 2), progress=False)
    figure = Figure((10, 4), layout="constrained")
    jb.plots.costs(costs, ax=figure.subplots(1, 2))
    figure.savefig(DOCS / "costs.png", dpi=90)
    rows = []
    for m, own in costs.groupby("m"):
        joint, _, steps = ways = [row for _, row in own.iterrows()]
        cells = (f"{way['n_fitted']:,} in {way['seconds']:.2f} s" for way in ways)
        factors = f"{steps['predicted_factor']:.0f}", f"{joint['time_factor']:.1f}"
        rows.append([m, *cells, *factors, f"{steps['behind']:.2f}"])
    header = ["m", "joint exhaustive", "joint bound", "two-step", "2^(m−1)", "time, exhaustive ÷ two-step"]
    picture = "![Fits and seconds against m for the three searches](costs.png)"
    return f"{table([*header, 'HQ given up'], rows)}\n{picture}\n"


def _defaults() -> str:
    data = {f"simulated, m = {m}": cases.load(200, m) for m in (12, 16, 20)}
    data |= {
        name: cases.real_table(name) for name in ("ais", "elem", "Boston", "College", "Hitters", "nbasal")
    }
    rows = []
    for name, own in data.items():
        select = partial(jb.select, "y ~ .", own, criterion="HQ", progress=False)
        select()  # it compiles for both
        (joint, slow), (steps, quick) = (timed(partial(select, method)) for method in ("joint", "two-step"))
        assert joint.exact and steps.exact
        behind = steps.best.criteria["HQ"] - joint.best.criteria["HQ"]
        cells = f"{joint.n_fitted:,} in {slow:.1f} s", f"{steps.n_fitted:,} in {quick:.1f} s"
        rows.append([name, len(own.columns) - 1, *cells, f"{slow / quick:.1f}", f"{abs(behind):.2f}"])
    return table(["data", "m", "joint", "two-step", "time, joint ÷ two-step", "HQ given up"], rows)


def section() -> str:
    warnings.simplefilter("ignore")
    return f"{_by_size()}\n{_defaults()}"
