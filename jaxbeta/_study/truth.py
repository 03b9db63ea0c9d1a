"""The candidates for a study of the user's own true model, with all that this model brings along."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbeta._errors import InputError, warn
from jaxbeta._input.design import Design
from jaxbeta._model.fit import Fit
from jaxbeta._selection.options import Candidates, Options

_SAME_FIT = 1e-3  # in ℓ


def candidates_around(
    truth: Any, formula: str, data: Any, options: Options
) -> tuple[Candidates, np.ndarray, list[str]]:
    """The candidates, the mask of the true model among them, and notes on what was taken from it."""
    if not isinstance(truth, Fit | str):
        raise InputError(
            f"truth must be a formula or a fit, such as a selection's best, not a {type(truth).__name__}."
        )
    notes = []
    if isinstance(truth, Fit):
        for name in ("link", "dispersion_link", "prior"):
            if getattr(options, name) == getattr(Options, name) != getattr(truth, name):
                options = replace(options, **{name: getattr(truth, name)})
                notes.append(f"Every candidate has the true fit's {name}, {getattr(truth, name)}.")
    candidates = options.candidates(formula, data)
    options = replace(options, weights_kind=candidates.design.weights_kind)  # so as to warn only once
    true = truth._design if isinstance(truth, Fit) else options.design(truth, data, search=False)
    if true.family != candidates.design.family:
        raise InputError(
            f"The true model's family is {true.family}, and the candidates' is {candidates.design.family}. "
            "Give both the same boundary and the same rows."
        )
    if any(_lacks_offsets(candidates.design, true, side) for side in true.submodels):
        candidates = options.candidates(_with_offsets(candidates.design, true), data)
        notes.append("Every candidate has the true model's offset.")
    return candidates, _mask_of(true, candidates), notes


def doubts_of_refit(truth: Any, llf: float) -> list[str]:
    """Warn if the model that is simulated from is not the fit that the user gave."""
    if not isinstance(truth, Fit) or abs(truth._estimate.llf - llf) <= _SAME_FIT:
        return []
    doubt = (
        f"The true model was fitted again, and has ℓ = {llf:.3f} where the fit given has "
        f"{truth._estimate.llf:.3f}. So its rows, response, weights, link or offset differ here. To simulate "
        "from the fit as it is, pass the data and the arguments that it had."
    )
    warn(doubt, stacklevel=3)
    return [doubt]


def _lacks_offsets(design: Design, true: Design, side: str) -> bool:
    own, wanted = ({each.text for each in getattr(one, side).offset_expressions} for one in (design, true))
    if own and wanted - own:
        raise InputError(
            f"The true model's {side} has {' + '.join(sorted(wanted))}, but the candidates have "
            f"{' + '.join(sorted(own))}. Give both the same offset."
        )
    return bool(wanted - own)


def _with_offsets(design: Design, true: Design) -> str:
    parts = []
    for side, own in design.submodels.items():
        offsets = own.offset_expressions or getattr(true, side).offset_expressions
        written = [term for term in own.coded_terms if not term.implied]
        parts.append(" + ".join(each.text for each in (*written, *offsets)) or "1")
    return f"{design.response_expression.text} ~ {' | '.join(parts)}"


def _mask_of(true: Design, candidates: Candidates) -> np.ndarray:
    space = candidates.space
    terms = np.zeros(len(space.side), bool)
    for number, side in enumerate(true.submodels):
        own = [getattr(candidates.design, side).term_index(name) for name in getattr(true, side).terms]
        terms[np.flatnonzero(space.side == number)[own]] = True
    if (space.needs[terms | space.kept].any(0) != terms).any() or not space.contains(terms[None])[0]:
        raise InputError(
            "No search could choose the true model, which breaks keep, max_terms or hierarchy. Change one or "
            "the other."
        )
    return space.masks(terms)
