"""The cost of joint against two-step selection."""

import pandas as pd
from matplotlib.figure import Figure

import jaxbeta as jb
from bench.isolate import runs
from bench.page import DOCS, table


def section() -> str:
    timings = pd.concat([jb.compare_costs(progress=False) for _ in runs()])
    columns = ["n_fitted", "seconds", "predicted_factor", "agrees"]
    costs = timings.groupby(["m", "way"], sort=False)[columns].agg(
        lambda values: values.astype(float).median()
    )
    figure = Figure((10, 4), layout="constrained")
    jb.plots.costs(costs.reset_index(), ax=figure.subplots(1, 2))
    figure.savefig(DOCS / "costs.png", dpi=90)
    rows = []
    for m in costs.index.unique("m"):
        joint, bound, steps = (row for _, row in costs.loc[m].iterrows())
        rows.append(
            [
                m,
                *(f"{way['n_fitted']:,.0f} in {way['seconds']:.2f} s" for way in (joint, bound, steps)),
                f"{steps['predicted_factor']:.0f}",
                f"{joint['seconds'] / steps['seconds']:.1f}",
                f"{bound['seconds'] / steps['seconds']:.1f}",
                "yes" if steps["agrees"] and bound["agrees"] else "no",
            ]
        )
    header = ["m", "joint exhaustive", "joint bound", "two-step", "2^(m−1)", "time, exhaustive ÷ two-step"]
    header += ["time, bound ÷ two-step", "same choice"]
    return table(header, rows) + "\n![Fits and seconds against m for the three searches](costs.png)"
