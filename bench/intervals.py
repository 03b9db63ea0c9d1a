"""How often 95% intervals after a selection cover the truth: the naive ones, and those of `stability`.

The default size is small. `python -m bench.intervals 50 200` takes 50 data sets a design and 200 samples
each.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxbeta as jb
from bench.page import table, write_section
from jaxbeta._study.simulate import PAPER_MODELS


def coverage(model: int, n: int, data_sets: int, samples: int) -> pd.DataFrame:
    """A row for each data set and slope. A term not chosen has the naive interval [0, 0]."""
    study = jb.simulate(model=model, n=n, replications=data_sets, approaches="two_step")
    frames = []
    for number in range(data_sets):
        selection = jb.select("y ~ .", study.data(number), top=1)
        searched = jb.stability(selection, replications=samples, seed=number).conf_int()
        naive = selection.best.conf_int().reindex(searched.index, fill_value=0.0)
        frame = pd.DataFrame({"truth": np.concatenate(PAPER_MODELS[model])}, searched.index)
        for name, ends in (("naive", naive), ("bootstrap", searched)):
            frame[name] = (ends["lower"] <= frame["truth"]) & (frame["truth"] <= ends["upper"])
            frame[f"{name} width"] = ends["upper"] - ends["lower"]
        frames.append(frame.drop(index="Intercept", level="column").assign(data_set=number))
    return pd.concat(frames)


def section(data_sets: int = 6, samples: int = 50, n: int = 100) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.JaxbetaWarning)  # a fragile winner counts like any other
        found = pd.concat(
            {model: coverage(model, n, data_sets, samples) for model in PAPER_MODELS}, names=["model"]
        )
    found["slope"] = np.where(found["truth"] == 0, "0", "not 0")
    lines = []
    for (submodel, slope), own in found.groupby(["submodel", "slope"], sort=False):
        # The slopes of one data set are not independent, so the error is from the spread between data sets.
        each = 100 * own.groupby(["model", "data_set"])[["naive", "bootstrap"]].mean()
        covered = [f"{each[name].mean():.0f} ± {each[name].sem():.0f}" for name in each]
        lines.append([submodel, slope, *covered, *(f"{own[f'{name} width'].mean():.2f}" for name in each)])
    header = ["submodel", "true slope", "naive, %", "bootstrap, %", "naive width", "bootstrap width"]
    return table(header, lines, 2) + (
        f"\nThe paper's four designs at n = {n}, with {data_sets} data sets of each, the default selection "
        f"and {samples} bootstrap samples. ± is the Monte Carlo error."
        + " So few samples make the bootstrap's intervals too short."
        * (samples < 100)
    )


if __name__ == "__main__":
    write_section("monte-carlo.md", "intervals", section(*map(int, sys.argv[1:])))
