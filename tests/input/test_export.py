import csv
import io

import numpy as np
import pandas as pd
import pytest

from jaxbeta import InputError
from jaxbeta._input.export import write_csv
from jaxbeta._input.files import read_table


def written(frame):
    write_csv(frame, stream := io.StringIO(newline=""))
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("text", ["=cmd()", "+1+1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "  =1"])
def test_cells_and_headers_that_begin_like_formulas_stay_text(text, dtype):
    frame = pd.DataFrame({text: pd.Series([text, "a+b"], dtype=dtype)})
    assert written(frame) == [[f"'{text}"], [f"'{text}"], ["a+b"]]
    assert frame[text].tolist() == [text, "a+b"]


def test_a_line_break_in_a_cell_starts_no_new_cell():
    assert written(pd.DataFrame({"a": ["x\r=1", "y\n=2"]})) == [["a"], ["x\r=1"], ["y\n=2"]]


def test_numbers_stay_numbers_to_the_bit(tmp_path):
    numbers = [-0.1 - 0.2, -1e-300, np.nan]
    frame = pd.DataFrame({"x": numbers, "mixed": pd.Series(numbers, dtype=object), "n": [-1, 2, 3]})
    write_csv(frame.set_axis([5, 5, 1]), tmp_path / "out.csv")
    np.testing.assert_array_equal(read_table(tmp_path / "out.csv").to_numpy(), frame.to_numpy(float))


def test_a_path_that_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(pd.DataFrame({"x": [1]}), tmp_path / "absent" / "out.csv")
