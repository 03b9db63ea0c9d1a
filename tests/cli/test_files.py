"""The command's flags and warnings for files, and output where the encoding is not UTF-8."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxbeta as jb
from jaxbeta._cli import main
from tests.datasets import simulated
from tests.input.forms import weighted_by
from tests.input.test_other_formats import spss

DATA = simulated()


def run(*arguments, charset="utf-8"):
    result = CliRunner(charset).invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def fit():
    return jb.fit("y ~ x1", DATA)


def test_rows_are_skipped_by_flags(tmp_path, fit):
    header, body = DATA[["y", "x1"]].to_csv(index=False).split("\n", 1)
    (tmp_path / "data.csv").write_text(f"{header}\nshare,kg\n{body}Source: our own\n")
    result = run("fit", tmp_path / "data.csv", "y ~ x1", "--skip-under-header", 1, "--skip-footer", 1)
    assert str(fit.summary()) in result.stdout


def test_a_files_own_weight_is_named_unless_weights_are_given(tmp_path):
    (path := tmp_path / "data.sav").write_bytes(weighted_by(1, spss(DATA.assign(w=1.0)[["w", "y", "x1"]])))
    assert "not applied. To apply it, give --weights w" in run("fit", path, "y ~ x1").stderr
    assert run("fit", path, "y ~ x1", "--weights", "w").stderr == ""


def test_predictions_are_utf8_and_take_labelled_numbers_as_the_model_did(tmp_path, fit):
    new = pd.DataFrame({"town": ["Łódź", "Zürich"], "x1": [0.0, 1.0]})
    (tmp_path / "new.sav").write_bytes(spss(new, variable_value_labels={"x1": {0: "none", 1: "all"}}))
    fit.save(tmp_path / "fit.zip")
    result = run("predict", tmp_path / "fit.zip", tmp_path / "new.sav", "--id", "town", charset="cp1252")
    table = pd.read_csv(io.BytesIO(result.stdout_bytes))
    assert list(table["town"]) == list(new["town"])
    np.testing.assert_allclose(table["mean"], fit.predict(new))


@pytest.mark.parametrize(
    ("codes", "labels", "as_first_read"),
    [
        ([1.0, 2.0], {1: "no", 2: "yes"}, ["no", "yes"]),
        ([1.0, 2.0], {1: "no", 2: "yes", 8: "unknown", 9: "unknown"}, ["no", "yes"]),
        (["m", "f"], {"m": "Male", "f": "Female"}, ["m", "f"]),
        (["m", "f"], {"m": "Male"}, ["m", "f"]),
    ],
)
def test_a_model_of_the_first_release_predicts_from_its_labelled_file(tmp_path, codes, labels, as_first_read):
    fit = jb.fit("y ~ x1 + g", DATA.assign(g=np.resize(as_first_read, len(DATA))))
    fit.save(tmp_path / "fit.zip")
    stored = DATA.assign(g=np.resize(codes, len(DATA)))
    content = spss(stored, variable_value_labels={"g": labels}, variable_measure={"g": "scale"})
    (tmp_path / "data.sav").write_bytes(content)
    printed = run("predict", tmp_path / "fit.zip", tmp_path / "data.sav").stdout_bytes
    np.testing.assert_allclose(pd.read_csv(io.BytesIO(printed))["mean"], fit.predict())


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_summaries_spell_out_the_symbols_that_the_output_lacks(fit, encoding):
    with contextlib.redirect_stdout(io.TextIOWrapper(printed := io.BytesIO(), encoding)):
        print(fit.summary(), jb.compare([fit, fit]), flush=True)
        text = printed.getvalue().decode(encoding)
    assert "Beta regression" in text and "\\" not in text
    assert not str(fit.summary()).isascii()
