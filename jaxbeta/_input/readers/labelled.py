"""A Stata or SPSS file as a frame, in which a variable with value labels is a factor."""

import io
import warnings
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._input.readers.cells import mask_numbers
from jaxbeta._input.readers.file_limits import refuse_too_large
from jaxbeta._input.table import listed


def read_labelled(content: bytes, kind: str, encoding: str | None, missing: Sequence[str]) -> pd.DataFrame:
    """The file's own codes for missing values become NaN."""
    import pyreadstat

    read = pyreadstat.read_dta if kind == "Stata file" else pyreadstat.read_sav
    try:
        _, meta = read(io.BytesIO(content), metadataonly=True, encoding=encoding)
        refuse_too_large(meta.number_rows or 0, meta.number_columns or 0)
        frame, meta = read(io.BytesIO(content), dates_as_pandas_datetime=True, encoding=encoding)
    except (pyreadstat.ReadstatError, UnicodeError) as error:
        if not any(word in str(error) for word in ("encoding", "character set", "codec")):
            raise
        raise InputError(
            f"Its text cannot be decoded ({error}). Give its --encoding, such as cp1252."
        ) from error
    assert isinstance(frame, pd.DataFrame)
    for name, column in frame.items():
        stored = meta.readstat_variable_types[name]
        if stored == "string" or column.dtype.kind == "M":
            continue
        if "int" in stored:
            column = pd.to_numeric(column, errors="coerce")
        elif stored == "float" and column.dtype.kind == "f":
            column = column.astype("float32")  # as a double, its 0.2 would be above 0.2
        frame[name] = with_labels(column, meta.variable_value_labels.get(name, {}), missing)
    return frame


def with_labels(column: pd.Series, labels: Mapping, missing: Sequence[str]) -> pd.Series:
    """A factor, in the order of its codes, if every value has a label. Otherwise the numbers."""
    if not labels:
        return column
    column = mask_numbers(column, missing)
    column = column.mask(column.isin([code for code, label in labels.items() if label in missing]))
    codes = sorted(column.dropna().unique())
    labelled = {code: labels[code] for code in codes if code in labels}
    if labelled and len(labelled) == len(codes):
        distinct = len(set(labelled.values())) == len(codes) and all(map(str.strip, labelled.values()))
        levels = [label if distinct else f"{label} ({code:.15g})".strip() for code, label in labelled.items()]
        return column.astype(pd.CategoricalDtype(codes)).cat.rename_categories(levels)
    if labelled:
        examples = listed(f"{code:.15g} = {label!r}" for code, label in labelled.items())
        warnings.warn(
            f"Column {column.name!r} was read as numbers, since only some of its values have labels "
            f"({examples}). If a code means missing, give it to --na.",
            JaxbetaWarning,
            stacklevel=2,
        )
    return column
