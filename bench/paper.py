"""The paper's study over five covariate draws, beside its published tables."""

import shutil

import numpy as np
import pandas as pd

import jaxbeta as jb
from bench.isolate import timed
from bench.page import DOCS, table

# Delete this folder to measure afresh: a run resumes from the checkpoints in it.
_WORK = DOCS.parent / "build" / "paper"
_REPLICATIONS = (5000, 2000, 2000, 2000, 2000)
_KEY = ["approach", "criterion", "model", "n"]
_SYSTEMATIC = 3.0


def _draws() -> tuple[pd.DataFrame, float]:
    frames = []
    for seed, replications in enumerate(_REPLICATIONS):
        folder = _WORK / f"seed{seed}"
        results, seconds = timed(lambda: jb.reproduce_paper(folder, replications=replications, seed=seed))  # noqa: B023
        if not (folder / "seconds").exists():
            (folder / "seconds").write_text(str(seconds))
        frames.append(results.assign(seed=seed))
    return pd.concat(frames), float((_WORK / "seed0" / "seconds").read_text())


def _agreement(draws: pd.DataFrame, cells: pd.DataFrame, seconds: float) -> str:
    first = draws.query("seed == 0").drop_duplicates(["model", "n"])
    rest = cells.query("criterion != 'R2_HS'")
    distance = rest["difference"].abs()
    return (
        f"The whole study, {first['n_fitted'].sum():,} fits, took "
        f"**{seconds / 60:.1f} minutes** in one run, with "
        f"compilation, tables and figures. {first['n_failed'].sum():,} fits failed, and "
        f"{first['n_clipped'].sum():,} drawn values had to be moved off 0 or 1.\n\n"
        f"Draw 0 has {_REPLICATIONS[0]:,} replications a cell, and draws 1 "
        f"to 4 have {_REPLICATIONS[1]:,}. Leaving "
        f"out `R2_HS`, the median distance from the {len(rest):,} "
        "published cells to our mean over the five draws "
        f"is **{distance.median():.2f} points**, and "
        f"{(distance <= 10).mean():.0%} are within 10. With it, the median "
        f"over all {len(cells):,} is "
        f"{cells['difference'].abs().median():.2f}. Within a cell, our own draws have a "
        f"median standard deviation of {rest['spread'].median():.2f} points."
    )


def _differences(cells: pd.DataFrame) -> str:
    rows = []
    for name, column in (("criterion", "criterion"), ("cell", "cell")):
        among = cells if name == "criterion" else cells.query("criterion != 'R2_HS'")
        for (approach, value), group in among.groupby(["approach", column], sort=False):
            if abs(median := group["difference"].median()) > _SYSTEMATIC:
                outside = ((group["published"] < group["least"]) | (group["published"] > group["most"])).sum()
                rows.append([approach, value, f"{median:+.1f}", f"{outside} of {len(group)}"])
    return (
        "Every row or column of a published table whose median "
        f"difference is over {_SYSTEMATIC:g} points:\n\n"
        + table(["table", "row or column", "ours less published", "cells outside our five draws"], rows, 2)
    )


def _claim(cells: pd.DataFrame) -> str:
    rows = []
    for cell, group in cells.groupby("cell", sort=False):
        row = [cell]
        for column in ("ours", "published"):
            joint, steps = (
                group[group["approach"] == way].nlargest(1, column).iloc[0] for way in ("joint", "two_step")
            )
            row += [f"{best[column]:.1f} {best['criterion']}" for best in (joint, steps)]
            row.append(f"{steps[column] - joint[column]:+.1f}")
        rows.append(row)
    header = ["cell", "best joint", "best two-step", "gain", "published: joint", "two-step", "gain"]
    like = cells.set_index(_KEY).sort_index()["ours"]
    pairs = (("PS3", "SICc"), ("PS4", "HQc"), ("PS7", "R2_LRw5"))
    gains = {pair: like["two_step", pair[0]] - like["joint", pair[1]] for pair in pairs}
    return (
        table(header, rows)
        + "\nWith one criterion on both sides, over the 16 cells:\n\n"
        + table(
            ["two-step", "joint", "median gain", "least", "most", "cells won"],
            [
                [*pair, *(f"{v:+.1f}" for v in np.percentile(gain, [50, 0, 100])), (gain > 0).sum()]
                for pair, gain in gains.items()
            ],
            2,
        )
    )


def _tables(cells: pd.DataFrame) -> str:
    parts = []
    for approach, group in cells.groupby("approach", sort=False):
        text = group.assign(text=[f"{a:.1f} ({b:.1f})" for a, b in group[["ours", "published"]].values])
        rows = [[name, *row["text"]] for name, row in text.groupby("criterion", sort=False)]
        parts.append(f"### {approach}\n\n" + table(["", *group["cell"].unique()], rows))
    return "\n".join(parts)


def section() -> str:
    draws, seconds = _draws()
    columns = {"ours": "mean", "spread": "std", "least": "min", "most": "max"}
    cells = draws.groupby([*_KEY, "published"], sort=False)["percent_correct"].agg(**columns).reset_index()
    cells["difference"] = cells["ours"] - cells["published"]
    cells["cell"] = [f"model {model}, n = {n}" for model, n in cells[["model", "n"]].values]
    shutil.copy(_WORK / "seed0" / "figure_two_step_and_joint.png", DOCS / "paper.png")
    return "\n".join(
        [
            f"## Agreement\n\n{_agreement(draws, cells, seconds)}\n",
            "![Percent correct against n in draw 0, with the published values dotted](paper.png)\n",
            _differences(cells),
            f"## Two-step against joint selection, in figures\n\n{_claim(cells)}",
            "## Every cell\n\nOur mean percent correct over the five draws, "
            "with the published value in brackets.\n",
            _tables(cells),
        ]
    )
