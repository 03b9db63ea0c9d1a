"""The user's data as a pandas frame, and its rows in messages."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxbeta._errors import InputError

_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype(), pa.bool_(): pd.BooleanDtype()}


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame with text labels, which shares the memory of `data` where it can."""
    if _is_polars(data) and hasattr(data, "lazy"):
        data = data.lazy().collect().to_dict()
    elif isinstance(data, pa.Table | pa.RecordBatch):
        data = pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)
    if isinstance(data, Mapping):
        columns = {name: _from_series(values) for name, values in data.items()}
        try:
            data = pd.DataFrame(columns, index=[0] if all(map(np.isscalar, columns.values())) else None)
        except (TypeError, ValueError) as error:
            raise InputError(f"The data must be columns of equal length: {error}.") from error
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The data must be a pandas, polars or Arrow table, or a dict, not {type(data).__name__}."
        )
    if data.columns.nlevels > 1:
        raise InputError(
            f"The columns have {data.columns.nlevels} levels of names (a MultiIndex), such as "
            f"{next(iter(data.columns), ())!r}. Flatten them: "
            "data.columns = ['_'.join(map(str, name)).strip('_') for name in data.columns]."
        )
    if all(isinstance(name, str) for name in data.columns):
        return data
    return data.set_axis([str(name) for name in data.columns.get_level_values(0)], axis=1)


def names_in_index(frame: pd.DataFrame) -> list[str]:
    """The levels of the index that a formula can name."""
    return [name for name in frame.index.names if isinstance(name, str) and name not in frame.columns]


def from_arrow(array: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Unlike Arrow's own conversion, this does not turn integers with gaps into floats."""
    if pa.types.is_dictionary(array.type):
        whole = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        levels = pd.Index(from_arrow(whole.dictionary))
        column = pd.Series(levels).reindex(whole.indices.cast(pa.int64()).fill_null(-1).to_numpy())
        # Unless they are marked as ordered, the order of the levels is an accident.
        order = levels.dropna().unique().tolist() if array.type.ordered else sort_levels(column)
        return pd.Series(pd.Categorical(column.array, order, array.type.ordered))
    if pa.types.is_string_view(array.type):
        array = array.cast(pa.large_string())
    return array.to_pandas(types_mapper=_NULLABLE.get if array.null_count else None, date_as_object=False)


def sort_levels(values: pd.Series) -> list[Any]:
    """The different values, sorted as R does, "a" before "B"."""
    distinct = values.dropna().drop_duplicates().tolist()
    if values.dtype.kind != "O":
        return sorted(distinct)
    return sorted(distinct, key=lambda level: (str(level).casefold(), str(level).swapcase()))


def take_rows(columns: Mapping[str, pd.Series], index: pd.Index, kept: np.ndarray) -> pd.DataFrame:
    """A frame of the kept rows, which have no gaps. It copies nothing when all are kept."""
    taken = {}
    for name, column in columns.items():
        values = column.array if kept.all() else column.array[kept]
        is_nullable = isinstance(values, pd.arrays.BooleanArray | pd.arrays.IntegerArray)
        taken[name] = values.to_numpy(values.dtype.numpy_dtype) if is_nullable else values
    return pd.DataFrame(taken, index if kept.all() else index[kept], copy=False)


def name_rows(index: pd.Index, chosen: np.ndarray) -> str:
    """The rows by the labels of the user's index, as in 'rows 3, 8, 9'."""
    labels = index[chosen]
    return f"{'row' if len(labels) == 1 else 'rows'} {listed(map(str, labels[:5]), len(labels))}"


def listed(items: Iterable[str], total: int | None = None) -> str:
    """The first five items, and how many more there are."""
    texts = list(items)
    rest = (len(texts) if total is None else total) - 5
    return ", ".join(texts[:5]) + (f" and {rest:,} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars")


def _from_series(values: Any) -> Any:
    """A polars or Arrow column as one that pandas can hold. Its type matters only if a formula uses it."""
    if _is_polars(values) and hasattr(values, "to_arrow"):
        if any(name in str(values.dtype) for name in ("Int128", "Object")):  # which Arrow lacks
            return pd.Series(values.to_list(), dtype=object).to_numpy()
        is_enum = str(values.dtype).startswith("Enum")
        values = values.to_arrow()
        if is_enum:  # which older polars does not mark as ordered
            values = pa.DictionaryArray.from_arrays(values.indices, values.dictionary, ordered=True)
    return pd.arrays.ArrowExtensionArray(values) if isinstance(values, pa.Array | pa.ChunkedArray) else values
