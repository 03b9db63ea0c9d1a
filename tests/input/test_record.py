import io
import json

import numpy as np
import pandas as pd
import pytest

from jaxbeta import InputError
from jaxbeta._input.build import build_design
from jaxbeta._input.record import design_from_record, design_to_record


def stored(design):
    """The record as it comes back from JSON and from arrays that may hold no pickle."""
    meta, arrays = design_to_record(design)
    np.savez(buffer := io.BytesIO(), **arrays)
    return json.loads(json.dumps(meta)), dict(np.load(io.BytesIO(buffer.getvalue()), allow_pickle=False))


@pytest.mark.parametrize(
    "index", [range(48), [f"p{i}" for i in range(48)], pd.MultiIndex.from_product([range(24), ["l", "r"]])]
)
def test_a_stored_design_has_the_same_arrays_names_and_encoding(data, index):
    data = data.assign(
        g=pd.Categorical(data["g"], ["v", "u"]), band=pd.cut(data["x2"], 2), even=data["w"] > 2
    )
    data.loc[0, "x1"] = np.nan
    data = data.set_axis(index)
    design = build_design("y ~ bs(x1, df=4) + f*g + band | even + offset(log(x2))", data, weights="w")
    loaded = design_from_record(*stored(design))
    for name in ("formula", "notes", "dropped", "nobs"):
        assert getattr(loaded, name) == getattr(design, name)
    assert loaded.index.tolist() == design.index.tolist()
    assert (loaded.mean.columns, loaded.mean.parents) == (design.mean.columns, design.mean.parents)
    np.testing.assert_array_equal(loaded.y, design.y)
    np.testing.assert_array_equal(loaded.dispersion.matrix, design.dispersion.matrix)
    np.testing.assert_equal(loaded.encode(data[5:9])[:4], design.encode(data[5:9])[:4])


def test_code_in_a_record_runs_only_when_it_is_trusted_and_new_rows_are_encoded(data, tmp_path):
    meta, arrays = stored(build_design("y ~ log(x1)", data))
    meta["mean"]["terms"][0]["factors"][0]["text"] = f"I(np.save({str(tmp_path / 'ran')!r}, 1) or log(x1))"
    trusted = design_from_record(meta, arrays, trust_formula=True)
    with pytest.raises(InputError, match="trust_formula=True"):
        design_from_record(meta, arrays).subset([0], []).encode(data)
    assert not list(tmp_path.iterdir())
    trusted.encode(data)
    assert (tmp_path / "ran.npy").exists()


@pytest.mark.parametrize(
    "text",
    ["x1.to_numpy()", "I(x1.__class__)", "len(x1)", "I([v for v in x1])", "I((lambda: x1)())", "I(f'{x1}')"],
)
def test_an_untrusted_offset_may_hold_only_arithmetic_and_standard_transforms(data, text):
    meta, arrays = stored(build_design("y ~ 1 | offset(x1)", data))
    meta["dispersion"]["offsets"][0]["text"] = text
    with pytest.raises(InputError, match="could run any code"):
        design_from_record(meta, arrays).encode(data)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda meta, arrays: meta.update(version=99), "later release"),
        (lambda meta, arrays: meta.pop("mean"), "damaged"),
        (lambda meta, arrays: arrays.pop("X"), "damaged"),
        (lambda meta, arrays: arrays.update(y=arrays["y"][1:]), "damaged"),
    ],
)
def test_a_damaged_record_is_refused(data, damage, message):
    meta, arrays = stored(build_design("y ~ x1", data))
    damage(meta, arrays)
    with pytest.raises(InputError, match=message):
        design_from_record(meta, arrays)


@pytest.mark.parametrize("kind", ["terms", "offsets"])
def test_a_saved_term_whose_meaning_has_changed_does_not_predict(data, kind):
    """Sums of conditions were once taken as a logical or."""
    either = "(x1 > 0.5) | (x2 > 0.5)"
    term = f"I({either})" if kind == "terms" else f"offset(1 * ({either}))"
    meta, arrays = stored(build_design(f"y ~ {term}", data))
    loaded = design_from_record(json.loads(json.dumps(meta).replace(" | ", " + ")), arrays)
    with pytest.raises(InputError, match="no longer give the columns"):
        loaded.encode(data)
