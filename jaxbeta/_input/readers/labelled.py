"""A Stata or SPSS file as a frame, with its dates, durations and value labels."""

import io
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._input.formulas.factors import level_name
from jaxbeta._input.labels import Codebook, as_factor
from jaxbeta._input.readers.cells import as_times, mask_missing
from jaxbeta._input.readers.file_limits import refuse_too_large
from jaxbeta._input.readers.own_weight import find_weight

# For each family of display formats, the seconds in a unit and the origin, which a duration lacks.
# pyreadstat's own conversion knows few formats, and drops the days of a duration.
_TIME_FORMATS = {
    r"[DM]?TIME": (1, None),
    r"[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR": (1, "1582-10-14"),
    r"%-?t[cC][Hh][HhMmSsAaPp:._]*$": (1e-3, None),
    r"%-?t[cC]": (1e-3, "1960-01-01"),
    r"%-?t?d": (86_400, "1960-01-01"),
}


def read_labelled(content: bytes, kind: str, encoding: str | None, missing: Sequence[str]) -> pd.DataFrame:
    """The file's own codes for missing values become NaN."""
    import pyreadstat

    read = {
        "Stata file": partial(pyreadstat.read_dta, encoding=encoding),
        "SPSS file": partial(pyreadstat.read_sav, encoding=encoding),
        "SPSS portable file": partial(pyreadstat.read_por),
    }[kind]
    try:
        _, meta = read(io.BytesIO(content), metadataonly=True)
        refuse_too_large(meta.number_rows or 0, meta.number_columns or 0)
        frame, meta = read(io.BytesIO(content), disable_datetime_conversion=True)
    except (pyreadstat.ReadstatError, UnicodeError) as error:
        if not any(word in str(error) for word in ("encoding", "character set", "codec")):
            raise
        raise InputError(
            f"Its text cannot be decoded ({error}). Give its --encoding, such as cp1252."
        ) from error
    assert isinstance(frame, pd.DataFrame)
    for name, column in frame.items():
        stored, shown = meta.readstat_variable_types[name], meta.original_variable_types[name] or ""
        if stored == "string":
            frame[name] = column.mask(column == "")
        elif family := next((each for each in _TIME_FORMATS if re.match(each, shown)), None):
            frame[name] = as_times(mask_missing(column.astype(float), missing), *_TIME_FORMATS[family])
        elif stored == "float":
            frame[name] = column.astype("float32")  # as a double, its 0.2 would be above 0.2
        else:
            frame[name] = pd.to_numeric(column, errors="coerce")
    frame.attrs["weight"] = find_weight(content, kind, meta.variable_storage_width)
    scales = [name for name, measure in meta.variable_measure.items() if measure == "scale"]
    return with_labels(frame, meta.variable_value_labels, missing, scales)


def with_labels(
    frame: pd.DataFrame, labelled: Mapping[str, Mapping], missing: Sequence[str], scales: Collection[str] = ()
) -> pd.DataFrame:
    """A column whose every value has a label becomes a factor, unless the file declares it a scale."""
    codebook = Codebook()
    for name, labels in labelled.items():
        column = mask_missing(frame[name], [*missing, *(str(c) for c in labels if labels[c] in missing)])
        if len(set(labels.values())) < len(labels) or not all(map(str.strip, labels.values())):
            labels = {code: f"{label} ({level_name(code)})".strip() for code, label in labels.items()}
        if name not in scales and column.dropna().isin(labels).all():
            frame[name] = as_factor(column, labels)
        else:
            frame[name] = column.replace(labels) if column.dtype.kind == "O" else column
        codebook[name] = dict(labels)
    frame.attrs["jaxbeta.codebook"] = codebook
    return frame
