"""The data frame in a file of R's saveRDS or save."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, warn
from jaxbeta._input.readers.cells import as_times
from jaxbeta._input.readers.file_limits import refuse_too_large
from jaxbeta._input.readers.labelled import with_labels
from jaxbeta._input.readers.layout import refuse_duplicate_names
from jaxbeta._input.readers.parts import named_part, only_part

Attributes = Mapping[str, Any]


class _Table(NamedTuple):
    names: list[str]
    columns: list[Any]
    rows: int


class _Classed(NamedTuple):
    """A column of dates or times, or one that the R package haven took from Stata or SPSS."""

    values: np.ndarray
    attributes: Attributes


def read_r(content: bytes, sheet: str | int | None, encoding: str | None, missing: list[str]) -> pd.DataFrame:
    found = _parse(content, encoding)
    objects = found if isinstance(found, Mapping) else {"data": found}
    tables = {str(name): each for name, each in objects.items() if isinstance(each, _Table)}
    if not tables:
        raise InputError("This R file holds no data frame. Save one, with saveRDS(as.data.frame(x), path).")
    names, kind = list(tables), "data frame"
    table = tables[only_part(names, kind) if sheet is None else named_part(sheet, names, kind)]
    refuse_too_large(table.rows, len(table.names))
    refuse_duplicate_names(table.names)
    stored = dict(zip(table.names, table.columns, strict=True))
    columns = {name: _column(name, values, table.rows) for name, values in stored.items()}
    frame = pd.DataFrame({name: column for name, column in columns.items() if column is not None})
    labelled = {
        name: {code: label for label, code in each.attributes["labels"].to_series().items()}
        for name, each in stored.items()
        if isinstance(each, _Classed) and name in frame and "labels" in each.attributes
    }
    return with_labels(frame, labelled, missing)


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


def _column(name: str, values: Any, rows: int) -> pd.Series | None:
    if isinstance(values, _Classed):
        column = _column(name, values.values, rows)
        return None if column is None else _by_class(column, values.attributes)
    if isinstance(values, pd.Categorical):
        column = pd.Series(values, name=name)
    elif not isinstance(values, list | Mapping | _Table) and np.shape(values) in ((rows,), (rows, 1)):
        # scale() leaves a matrix of one column.
        column = pd.Series(np.asarray(values).ravel(), name=name).mask(np.ma.getmaskarray(values).ravel())
    else:
        message = f"Column {name!r} was left out, since it holds a list or a matrix. Split it in R to use it."
        warn(message)
        return None
    if column.dtype.kind == "O":
        _refuse_undecoded(column.dropna().unique())
    return column


def _refuse_undecoded(texts: Any) -> None:
    if undecoded := next((text for text in texts if isinstance(text, bytes)), None):
        raise InputError(f"Its text {undecoded[:30]!r} is not UTF-8. Give its --encoding, such as cp1252.")


def _by_class(column: pd.Series, attributes: Attributes) -> pd.Series:
    if "Date" in attributes["class"]:
        return as_times(column, 86_400, "1970-01-01")
    if "POSIXct" in attributes["class"]:  # as the clock showed them in their own time zone, if they have one
        zone = str(attributes.get("tzone", [""])[0]) or "UTC"
        times = as_times(column, 1, "1970-01-01").dt.tz_localize("UTC")
        return times.dt.tz_convert(zone).dt.tz_localize(None)
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    return column.mask(column.isin(attributes.get("na_values", ())))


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


def _integer64(doubles: Any, _: Attributes) -> np.ma.MaskedArray:
    """The package bit64 keeps its integers in the bits of doubles."""
    return np.ma.masked_equal(np.asarray(doubles, np.float64).view(np.int64), np.iinfo(np.int64).min)


_CLASSES: dict[Any, Any] = {
    "data.frame": _table,
    "factor": _factor,
    "integer64": _integer64,
    **dict.fromkeys(("Date", "POSIXct", "haven_labelled"), _Classed),
}
