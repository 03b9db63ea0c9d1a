"""The results of a grid as a table for a paper."""

from dataclasses import replace
from typing import Any

import pandas as pd

from jaxbeta._grid_frames import Figure, extract
from jaxbeta._model.comparison import Comparison
from jaxbeta._summary import Summary, one_line


class _GridTable(Comparison):
    def _summary(self) -> Summary:
        return replace(super()._summary(), title="Monte Carlo study of selection criteria")


def grid_table(
    results: pd.DataFrame, criteria: Any, value: str = "percent_correct", *, approach: str | None = None
) -> Comparison:
    """A row for each cell of `simulate_grid` and a column for each criterion, for LaTeX, Markdown or HTML.

    criteria: criteria of joint selection and two-step schemes, unless `approach` names another.
    value: the column of `results` to show, such as "risk" or "difference", with its Monte Carlo error.
    """
    rows, factors, figure = extract(results, criteria, value, approach)
    cells = pd.MultiIndex.from_frame(results[factors].drop_duplicates())
    columns = {
        name: pd.Series(_texts(own, value, figure), pd.MultiIndex.from_frame(own[factors])).reindex(
            cells, fill_value=""
        )
        for name, own in rows.items()
    }
    labels = [
        [f"{name} = {one_line(each)}" for name, each in zip(factors, cell, strict=True)] for cell in cells
    ]
    index = pd.MultiIndex.from_tuples([(", ".join(each[:-1]), each[-1]) for each in labels])
    approaches = " and ".join(dict.fromkeys(own["approach"].iloc[0] for own in rows.values()))
    errors = ", with its Monte Carlo error in brackets" * (figure.error in results)
    notes = [f"Each entry is the {figure.words}{errors}.", f"Approach: {approaches.replace('_', ' ')}."]
    if "replications" in results:
        counts = dict.fromkeys(f"{each:,}" for each in results["replications"].agg(["min", "max"]))
        notes.append(f"Each row rests on {' to '.join(counts)} replications.")
    return _GridTable(pd.DataFrame(columns).set_axis(index), tuple(notes))


def _texts(rows: pd.DataFrame, value: str, figure: Figure) -> list[str]:
    texts = [one_line(each, figure.format) for each in rows[value]]
    if figure.error not in rows:
        return texts
    return [
        f"{text} ({one_line(each, figure.format)})"
        for text, each in zip(texts, rows[figure.error], strict=True)
    ]
