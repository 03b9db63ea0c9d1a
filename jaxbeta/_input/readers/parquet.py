"""A Parquet file as a frame."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxbeta._errors import InputError
from jaxbeta._input.readers.file_limits import damaged, refuse_expansion, refuse_too_large
from jaxbeta._input.readers.layout import refuse_duplicate_names


def read_parquet(content: bytes, file_size: int) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        refuse_duplicate_names(file.schema_arrow.names)
        _refuse_oversized(content, file.metadata, file_size)
        table = file.read()
        table.validate(full=True)
        frame = table.to_pandas()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pandas trips over damaged metadata in many ways
        raise damaged("Parquet file", error) from error
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
            # Writers list these levels as they met them, which would give another baseline than a CSV's.
            levels = column.cat.categories
            if levels.inferred_type == "string":
                frame[name] = column.astype(levels.dtype)
            else:
                frame[name] = column.cat.set_categories(levels.sort_values())
    return frame


def _refuse_oversized(content: bytes, metadata: pq.FileMetaData, file_size: int) -> None:
    refuse_too_large(metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    size = 0
    for position in range(metadata.num_columns):
        chunks = [group.column(position) for group in groups]
        refuse_too_large(sum(chunk.num_values for chunk in chunks), 1)  # a cell may be a list
        size += sum(chunk.total_uncompressed_size for chunk in chunks)
        refuse_expansion(size, file_size)
        if chunks and all(each.physical_type == "BYTE_ARRAY" and each.has_dictionary_page for each in chunks):
            size += _text_size(content, chunks[0].path_in_schema)
    refuse_expansion(size, file_size)


def _text_size(content: bytes, name: str) -> int:
    """The bytes of a column whose texts are stored once, however often they occur."""
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=[name]).read([name])
    return sum(
        pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices), min_count=0).as_py()
        for column in table.columns
        if pa.types.is_dictionary(column.type)
        for chunk in column.chunks
    )
