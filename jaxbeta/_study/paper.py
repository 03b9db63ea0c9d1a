"""Bayer and Cribari-Neto's Monte Carlo study, run again.

paper_frequencies.csv holds the percentages of their five tables.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import whole_number
from jaxbeta._batch import fit_masks
from jaxbeta._errors import InputError
from jaxbeta._study.grid import Cell, cells_of, run_grid
from jaxbeta._study.process import generator
from jaxbeta._study.replicate import Replications
from jaxbeta._study.simulate import PAPER_MODELS
from jaxbeta._writing import check_writable, deliver, write_text

SIZES = (25, 50, 100, 200)
# The paper gives only the slope of its last figure's model. The rest is our choice.
_ROWS, _BETA, _GAMMA = 100, (-1.0, 1.5), (1.0, 4.0)
_FILES = ("frequencies.csv", "figure_joint.png", "figure_two_step_and_joint.png", "figure_slope_density.png")
_TABLE = "table_{}.md"


def reproduce_paper(
    folder: str | Path | None = None,
    *,
    replications: int = 5000,
    seed: int = 0,
    executor: Any = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Run the paper's 16 cells, and return their frequencies beside the `published` percentages.

    With a `folder`, also write the five tables and three figures there. A second run in that folder
    resumes from the first one's checkpoint. `seed` fixes the covariates too.
    """
    published = pd.read_csv(Path(__file__).with_name("paper_frequencies.csv"))
    saved = None if folder is None else _make_folder(Path(folder) / "checkpoints")
    if folder is not None:
        for name in (*_FILES, *map(_TABLE.format, published["approach"].unique())):
            check_writable(Path(folder) / name, "file")
    seed, cells = (
        whole_number("seed", seed, 0),
        cells_of({"model": [*PAPER_MODELS], "n": SIZES}, {"seed": seed}),
    )
    checkpoint = saved and saved / f"seed{seed}.zip"
    plan = Replications(replications, None, checkpoint, executor, progress)

    def of_an_earlier_release(cell: Cell) -> Path | None:
        path = saved and saved / "seed{seed}-model{model}-n{n}.zip".format(**cell.arguments)
        return path if path and path.exists() else None

    found = run_grid(cells, plan, own_checkpoint=of_an_earlier_release)
    if found.drop_duplicates(["model", "n"])["replications"].sum() < len(cells) * replications:
        raise KeyboardInterrupt
    results = published.rename(columns={"percent_correct": "published"}).merge(found)
    if folder is not None:
        _write(Path(folder), results, slope_estimates(replications, seed, executor))
    return results


def slope_estimates(replications: int, seed: int, executor: Any = None) -> pd.DataFrame:
    """β̂₂ with and without the dispersion submodel that the data have. A failed fit is NaN."""
    rng = generator(seed, 3)
    X = np.column_stack([np.ones(_ROWS), rng.uniform(size=_ROWS)])
    mu, phi = 1 / (1 + np.exp(-X @ _BETA)), np.exp(X @ _GAMMA)
    y = rng.beta(mu * phi, (1 - mu) * phi, size=(replications, _ROWS))
    slopes = {}
    for name, varying in (("varying dispersion", True), ("constant dispersion", False)):
        masks = np.tile([True, True, True, varying], (replications, 1))
        slopes[name] = fit_masks(y, X, X, masks, "logit", "log_precision", executor=executor).params[:, 1]
    return pd.DataFrame(slopes)


def _make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {str(folder)!r}: {error.strerror}. Name another."
        ) from error
    return folder


def _write(folder: Path, results: pd.DataFrame, slopes: pd.DataFrame) -> None:
    from jaxbeta._plots.study import BEST_JOINT, BEST_OF_BOTH, save_percent_correct, save_slope_densities

    frequencies, joint, both, density = (folder / name for name in _FILES)
    model = "logit μ = {:g} + {:g}x, log φ = {:g} + {:g}x, x ~ U(0, 1), n = {}".format(*_BETA, *_GAMMA, _ROWS)
    outputs = [partial(write_text, frequencies, "table", results.to_csv(index=False))]
    for approach, rows in results.groupby("approach", sort=False):
        path = folder / _TABLE.format(approach)
        outputs.append(partial(write_text, path, "table", _table(str(approach), rows)))
    outputs += [
        partial(save_percent_correct, results, BEST_JOINT, joint),
        partial(save_percent_correct, results, BEST_OF_BOTH, both),
        partial(save_slope_densities, slopes, _BETA[1], model, density),
    ]
    deliver(outputs)


def _table(approach: str, rows: pd.DataFrame) -> str:
    pairs = zip(rows["percent_correct"], rows["published"], strict=True)
    cells = rows.assign(cell=[f"{ours:.1f} ({theirs:.1f})" for ours, theirs in pairs])
    wide = cells.pivot(index="criterion", columns=["model", "n"], values="cell").sort_index(axis=1)
    header = ["", *(f"model {model}, n = {n}" for model, n in wide.columns)]
    rule = ["---"] + ["--:"] * wide.shape[1]
    lines = [header, rule, *([name, *wide.loc[name]] for name in rows["criterion"].unique())]
    heading = f"# {approach}\n\nPercent correct, with the published value in brackets.\n\n"
    return heading + "".join(f"| {' | '.join(line)} |\n" for line in lines)
