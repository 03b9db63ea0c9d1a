"""Results as text or JSON, and messages in the command's own terms."""

import contextlib
import errno
import io
import json
import math
import os
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import click

from jaxbeta._errors import InputError
from jaxbeta._writing import deliver

if TYPE_CHECKING:
    from jaxbeta import BayesianAverage, Fit, Selection
    from jaxbeta._summary import Summary

_ARGUMENT = re.compile(
    r"""\b(boundary|method|search|time_limit|top|hierarchy|trust_formula|effort)=(["']?)([\w-]*)\2"""
)


def in_flags(message: object) -> str:
    """The message, and the flags for the Python arguments that it names."""
    flags = []
    for name, _, value in _ARGUMENT.findall(str(message)):
        flag = name.replace("_", "-")
        flags.append({"True": f"--{flag}", "False": f"--no-{flag}"}.get(value, f"--{flag} {value}".strip()))
    return f"{message} (As flags: {', '.join(dict.fromkeys(flags))}.)" if flags else str(message)


def show(text: object, *, newline: bool = True) -> None:
    """Print a result. A reader that has left, as `head` does, is no error."""
    try:
        click.echo(text, nl=newline)
    except OSError as error:
        _discard(sys.stdout)
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the latter is Windows's word for it
            raise InputError(f"Cannot write to standard output: {error.strerror}. Redirect it.") from error


def show_warning(said: set[str], message: object, *_: object) -> None:
    """Each warning once, though several steps of a command may give it."""
    if str(message) not in said:
        said.add(str(message))
        print(f"Warning: {in_flags(message)}", file=sys.stderr, flush=True)


class Expendable:
    """Standard error, for warnings and progress. That nobody reads them is no reason to end a search."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            _discard(self._stream)
        return len(text)


def _discard(stream: TextIO) -> None:
    """Python would otherwise try again as it exits, and fail the command."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def show_and_write(text: Callable[[], object], *files: tuple[Path | None, Callable[[Path], object]]) -> None:
    """Print the text, and write each file that was asked for. None of them depends on another's success."""
    deliver([lambda: show(text()), *(partial(write, path) for path, write in files if path)])


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if hasattr(value, "columns"):
        return _plain(value.to_dict("records"))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(document: dict[str, Any]) -> str:
    """Data frames become lists of records, and NaN becomes null."""
    return json.dumps(_plain(document), indent=2, allow_nan=False, default=str)


def without_repeats(*summaries: "Summary") -> str:
    """The summaries as one text, in which a note stands only where it first appears."""
    said: list[object] = []
    texts = []
    for summary in summaries:
        texts.append(str(replace(summary, blocks=[block for block in summary.blocks if block not in said])))
        said += summary.blocks
    return "\n\n".join(texts)


def effects_summary(fit: "Fit | BayesianAverage", effects: Mapping[str, Any]) -> "Summary":
    from jaxbeta._model.describe import SELECTED
    from jaxbeta._model.effects.in_words import effects_table
    from jaxbeta._model.fit import Fit
    from jaxbeta._summary import Note, Summary

    tables = [effects_table(table, side) for side, table in effects.items()]
    if isinstance(fit, Fit):
        notes = [
            fit._estimate.maximum.separation.note,
            fit._estimate.fragility.note,
            SELECTED * fit._selected,
        ]
    else:
        notes = fit.importance().attrs["doubts"]
    return Summary("Marginal effects", [*tables, *map(Note, filter(None, notes))])


def fit_document(fit: "Fit", errors: Mapping[str, Any]) -> dict[str, Any]:
    names = ("formula", "mean_terms", "dispersion_terms", "link", "dispersion_link", "llf", "nobs")
    of_ends = ("family", "boundary_terms", "separated")
    columns = {"term": "column", "estimate": "params", "std_error": "bse", "p_value": "pvalues"}
    return {name: getattr(fit, name) for name in (*names, "converged", "fragile", "bias", *of_ends)} | {
        "status": fit.status.label,
        "cov": errors["cov"],
        "coefficients": fit.tidy(**errors)[["submodel", *columns]].rename(columns=columns),
        "criteria": fit.criteria.to_dict(),
        "pseudo_r2": fit.pseudo_r2.to_dict(),
        "notes": fit.notes,
        **({"prior": asdict(fit.prior), "log_evidence": fit.log_evidence} if fit.prior else {}),
    }


def average_document(average: "BayesianAverage") -> dict[str, Any]:
    names = ("formula", "nobs", "n_models", "n_fitted", "n_failed", "n_chains", "exact", "monte_carlo_error")
    return {name: getattr(average, name) for name in (*names, "notes")} | {
        "prior": average.prior if isinstance(average.prior, str) else asdict(average.prior),
        "scales": average.scales.reset_index(),
        "importance": average.importance().reset_index(),
        "coefficients": average.tidy().rename(
            columns={"term": "column", "estimate": "params", "std_error": "bse"}
        ),
    }


def selection_document(selection: "Selection", errors: Mapping[str, Any]) -> dict[str, Any]:
    names = ("method", "criterion", "search", "n_models", "n_fitted", "n_failed", "exact", "gap")
    own = {name: getattr(selection, name) for name in (*names, "claim", "n_proved", "n_false_bounds")}
    own |= {"failures": selection.failures["models"].to_dict()} | fit_document(selection.best, errors)
    return own | {"notes": list(dict.fromkeys([*selection._cautions, *selection.best.notes]))}
