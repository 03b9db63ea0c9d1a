"""The data frame in a file of R's saveRDS or save."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._input.readers.file_limits import refuse_too_large
from jaxbeta._input.readers.labelled import with_labels
from jaxbeta._input.readers.layout import refuse_duplicate_names
from jaxbeta._input.readers.parts import named_part, only_part

Attributes = Mapping[str, Any]


class _Table(NamedTuple):
    names: list[str]
    columns: list[Any]
    rows: int


class _Labelled(NamedTuple):
    """A column that the R package haven took from Stata or SPSS."""

    values: np.ndarray
    attributes: Attributes


def read_r(content: bytes, sheet: str | int | None, encoding: str | None, missing: list[str]) -> pd.DataFrame:
    found = _parse(content, encoding)
    objects = found if isinstance(found, Mapping) else {"data": found}
    tables = {str(name): each for name, each in objects.items() if isinstance(each, _Table)}
    if not tables:
        raise InputError("This R file holds no data frame. Save one, with saveRDS(as.data.frame(x), path).")
    names = list(tables)
    table = tables[
        only_part(names, "data frame") if sheet is None else named_part(sheet, names, "data frame")
    ]
    refuse_too_large(table.rows, len(table.names))
    refuse_duplicate_names(table.names)
    columns = {
        name: _column(name, values, table.rows, missing)
        for name, values in zip(table.names, table.columns, strict=True)
    }
    return pd.DataFrame({name: column for name, column in columns.items() if column is not None})


def _parse(content: bytes, encoding: str | None) -> Any:
    import rdata

    def integer_range(state: Any) -> tuple[Any, np.ndarray]:
        """rdata's own drops the last two values of a falling range, such as 30:1."""
        info, values = rdata.parser.DEFAULT_ALTREP_MAP[b"compact_realseq"](state)
        return info, values.round().astype(np.int32)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes such as tbl_df, which add nothing to a data frame
        try:
            compact = {**rdata.parser.DEFAULT_ALTREP_MAP, b"compact_intseq": integer_range}
            parsed = rdata.parser.parse_data(content, altrep_constructor_dict=compact)
            encoding = encoding or parsed.extra.encoding or "utf-8"
            convert = partial(rdata.conversion.convert, constructor_dict=_CLASSES, default_encoding=encoding)
            if not content.startswith(b"RD"):
                return convert(parsed)
            # Only a workspace's lists can be data frames. Its functions would often fail to convert.
            objects, entry, kinds = {}, parsed.object, rdata.parser.RObjectType
            while entry.info.type is kinds.LIST and entry.tag is not None:
                name, (value, entry) = convert(entry.tag), entry.value
                if value.info.type is kinds.VEC:
                    objects[name] = convert(value)
            return objects
        except (InputError, MemoryError):
            raise
        except Exception as error:  # it has no error of its own
            raise InputError(
                f"This R file is damaged, or holds an object that cannot be read outside R ({error!r:.200}). "
                "Save the data frame alone, with saveRDS or write.csv."
            ) from error


def _column(name: str, values: Any, rows: int, missing: list[str]) -> pd.Series | None:
    if isinstance(values, _Labelled):
        return _from_haven(name, values, rows, missing)
    if isinstance(values, pd.Categorical | pd.Index):
        column = pd.Series(values, name=name)
    elif not isinstance(values, list | Mapping | _Table) and np.shape(values) in ((rows,), (rows, 1)):
        # scale() leaves a matrix of one column.
        column = pd.Series(np.asarray(values).ravel(), name=name).mask(np.ma.getmaskarray(values).ravel())
    else:
        message = f"Column {name!r} was left out, since it holds a list or a matrix. Split it in R to use it."
        warnings.warn(message, JaxbetaWarning, stacklevel=2)
        return None
    if column.dtype.kind == "O":
        _refuse_undecoded(column.dropna().unique())
    return column


def _refuse_undecoded(texts: Any) -> None:
    if undecoded := next((text for text in texts if isinstance(text, bytes)), None):
        raise InputError(f"Its text {undecoded[:30]!r} is not UTF-8. Give its --encoding, such as cp1252.")


def _from_haven(name: str, stored: _Labelled, rows: int, missing: list[str]) -> pd.Series | None:
    column, labels = _column(name, stored.values, rows, missing), stored.attributes.get("labels")
    if column is None or column.dtype.kind == "O":
        return column
    low, high = stored.attributes.get("na_range", (np.inf, -np.inf))
    column = column.mask(column.isin(stored.attributes.get("na_values", ())) | column.between(low, high))
    by_code = {} if labels is None else {code: label for label, code in labels.to_series().items()}
    return with_labels(column, by_code, missing)


def _table(columns: Any, attributes: Attributes) -> _Table:
    _refuse_undecoded(attributes.get("names", ()))
    names, row_names = [str(name) for name in attributes.get("names", ())], attributes["row.names"]
    # Row numbers are stored as NA and their count.
    rows = abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)
    return _Table(names, [columns[name] for name in attributes.get("names", ())], rows)


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    """R's baseline is the first level, whether or not the factor is ordered."""
    _refuse_undecoded(attributes["levels"])
    levels = ["<NA>" if level is None else str(level) for level in attributes["levels"]]  # as after addNA
    return pd.Categorical.from_codes(np.ma.filled(codes, 0).astype(int) - 1, levels)


def _times(unit: str) -> Any:
    return lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit)


def _clock_times(seconds: Any, attributes: Attributes) -> pd.DatetimeIndex:
    """As the clock showed them in their own time zone, if they have one."""
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return _times("s")(seconds, attributes).tz_localize("UTC").tz_convert(zone).tz_localize(None)


def _integer64(doubles: Any, _: Attributes) -> np.ma.MaskedArray:
    """The package bit64 keeps its integers in the bits of doubles."""
    return np.ma.masked_equal(np.asarray(doubles, np.float64).view(np.int64), np.iinfo(np.int64).min)


_CLASSES: dict[Any, Any] = {
    "data.frame": _table,
    "factor": _factor,
    "Date": _times("D"),
    "POSIXct": _clock_times,
    "integer64": _integer64,
    "haven_labelled": _Labelled,
}
