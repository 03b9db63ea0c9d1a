"""A file that is too large is refused before it takes the memory."""

import bz2
import gzip
import io
import lzma
import sys
import tracemalloc

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxbeta import InputError, _limits
from jaxbeta._input.files import read_table
from jaxbeta._input.readers import file_limits
from tests.input.forms import read, workbook, zipped

ROWS = b"0.5,0.5\n" * 2**17  # 1 MiB


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(file_limits, "_BYTES_ALWAYS_UNPACKED", 2**21)


def parquet(column, **options):
    pq.write_table(pa.table({"x": column}), buffer := io.BytesIO(), store_schema=False, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(ROWS) * 64,
        lambda: bz2.compress(ROWS) * 64,
        lambda: lzma.compress(ROWS, preset=0) * 64,
        lambda: gzip.compress(gzip.compress(ROWS) * 64),
        lambda: zipped({"a.csv": ROWS * 32}),
        lambda: zipped({"xl/workbook.xml": ROWS * 32}),
        lambda: parquet(pa.DictionaryArray.from_arrays(np.zeros(10**5, "int8"), ["a" * 10**5])),
        lambda: parquet(np.zeros(2**22), use_dictionary=False, compression="zstd"),
    ],
    ids=["gzip", "bzip2", "xz", "gzip twice", "zip", "workbook", "parquet of one text", "parquet of zeros"],
)
def test_a_compressed_file_is_expanded_no_further_than_the_limit(small_limit, make):
    content = make()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="expands past the limit"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 2**24 + 2**23
    finally:
        tracemalloc.stop()


def test_a_file_that_shrank_as_real_ones_do_may_pass_the_first_limit(monkeypatch):
    monkeypatch.setattr(file_limits, "_BYTES_ALWAYS_UNPACKED", 100)
    numbers = np.random.default_rng(0).integers(1, 9, 1000)
    assert list(read(gzip.compress("\n".join(["x", *map(str, numbers)]).encode()))["x"]) == list(numbers)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "y\n" + "1\n" * (_limits.MAX_ROWS + 1000), "limit of 20,000,000 rows"),
        (lambda: ",".join(f"x{j}" for j in range(50_001)) + "\n" + "1," * 50_000 + "1\n", "50,000 columns"),
        (lambda: "y,x" + "," * 40_000 + "\n" + "1,2\n" * 20_000, "limit of 400,000,000 cells"),
        (lambda: "1," * 2**22, "line past the limit"),
        (lambda: "y,x\n1," + "a" * 200_000, "cell past the limit"),
        (lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"y\n1\n")))), "limit of 3 times"),
    ],
)
def test_a_table_past_a_limit_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        read(make())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit on memory")
@pytest.mark.parametrize("cell", ["XFD1048576", "XFD6000"])
def test_a_workbook_with_a_cell_far_from_its_table_is_refused(cell):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=[["y", "x"], [0.5, 1]])))
    book.active[cell] = "oops"
    book.save(buffer := io.BytesIO())
    with pytest.raises(InputError, match=r"limit of 2 GiB.*stray cell"):
        read(buffer.getvalue())


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such device")
def test_an_endless_device_is_refused():
    with pytest.raises(InputError, match="may never end"):
        read_table("/dev/zero")
