"""What the guard does to the choice of the true model, and to the time."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxbeta as jb
from bench import cases
from bench.isolate import isolated, timed
from bench.page import table

_REPLICATIONS, _CHECKED = 256, 40


def designs() -> str:
    entries = {
        "joint, HQ": ("joint", "HQ"),
        "joint, R2_LRw5": ("joint", "R2_LRw5"),
        "PS1": ("two_step", "PS1"),
        "PS4": ("two_step", "PS4"),
    }
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for n in (25, 50, 100, 200):
            study = partial(jb.simulate, n=n, replications=_REPLICATIONS, approaches=("joint", "two_step"))
            plain, guarded = (
                [study(model=model, guard=guard) for model in range(1, 5)] for guard in (False, True)
            )
            correct = [
                pd.concat([each.frequencies for each in studies])
                .groupby(["approach", "criterion"])["percent_correct"]
                .mean()
                for studies in (plain, guarded)
            ]
            flagged = np.mean([_fragile(each) for each in plain])
            rows.append(
                [
                    n,
                    *(f"{correct[0][key]:.1f} → {correct[1][key]:.1f}" for key in entries.values()),
                    f"{flagged:.1%}",
                ]
            )
    return table(["n", *entries, "plain joint HQ winners flagged"], rows) + (
        f"\nEach figure is over {4 * _REPLICATIONS:,} data sets, the same with and without the guard, "
        f"and the last column over {4 * _CHECKED}."
    )


def _fragile(study: jb.Study) -> list[bool]:
    winners = study.choices().query("approach == 'joint' and criterion == 'HQ'")[:_CHECKED]
    return [
        jb.fit(
            "y ~ " + " | ".join(" + ".join(terms) or "1" for terms in (row.mean, row.dispersion)),
            study.data(row.replication),
        ).fragile
        for row in winners.itertuples()
    ]


def _costs(name: str) -> dict:
    from unittest import mock

    from jaxbeta._model import estimate
    from jaxbeta._selection import select as module

    data, search = (
        (cases.load(200), "exhaustive") if name == "standard" else (cases.real_table(name), "local")
    )
    select, checking = partial(jb.select, "y ~ .", data, "joint", "HQ", search), []

    def clocked(function):
        def run(*arguments):
            began, result = time.perf_counter(), function(*arguments)
            checking.append(time.perf_counter() - began)
            return result

        return run

    select(guard=True, time_limit=0 if name == "standard" else None)
    guarded = timed(lambda: select(guard=True))[1]
    with (
        mock.patch.object(estimate, "check_fragility", clocked(estimate.check_fragility)),
        mock.patch.object(module, "guarded_alternative", clocked(module.guarded_alternative)),
    ):
        select(time_limit=0 if name == "standard" else None)
        checking.clear()
        selection, plain = timed(select)
    return {
        "search": plain - sum(checking),
        "check": sum(checking),
        "guarded": guarded,
        "fragile": selection.best.fragile,
    }


def costs() -> str:
    rows = []
    for name in ("standard", "Boston", "Hitters", "star98", "Crime"):
        run = isolated(_costs, name)
        check = f"{run['check']:.2f} ({run['check'] / run['search']:.0%})"
        rows.append(
            [
                name,
                "yes" if run["fragile"] else "no",
                f"{run['search']:.2f}",
                check,
                f"{run['guarded']:.2f} ({run['guarded'] / run['search']:.2f}×)",
            ]
        )
    return table(["data", "fragile", "search, s", "the check, s", "with the guard, s"], rows, 2)
