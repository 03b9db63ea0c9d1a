"""Open a saved result."""

from dataclasses import replace
from pathlib import Path

from jaxbeta._averaging.result import BayesianAverage, read_average
from jaxbeta._engine.prior import Prior
from jaxbeta._errors import InputError
from jaxbeta._input.record import design_from_record
from jaxbeta._model.fit import Fit
from jaxbeta._model.record import read_estimate
from jaxbeta._run.archive import damaged, read_archive, within
from jaxbeta._selection.record import read_selection
from jaxbeta._selection.selection import Selection


def load(path: str | Path, *, trust_formula: bool = False) -> Fit | Selection | BayesianAverage:
    """Open what the `save` of a fit, a selection or an average wrote. No code in the file is run.

    Predicting for new rows has to evaluate the formula's terms. Arithmetic and the standard transforms are
    always allowed; anything else needs `trust_formula=True`.
    """
    meta, arrays = read_archive(Path(path), "result")
    try:
        design = design_from_record(meta["design"], within("design", arrays), trust_formula=trust_formula)
        design = replace(design, prior=Prior(**meta["prior"]) if meta.get("prior") else None)
        if meta["content"] == "average":
            return read_average(meta, arrays, design)
        if meta["content"] == "selection":
            return Selection(*read_selection(meta, arrays, design), meta.get("alternative", ""))
        return Fit(read_estimate(meta, arrays, design), selected=meta["selected"])
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(Path(path), "result", error) from error
