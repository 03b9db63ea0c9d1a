"""What weights mean, and when that meaning is questioned."""

import warnings

import numpy as np
import pandas as pd
import pytest

from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._input.build import build_design
from jaxbeta._input.record import design_from_record, design_to_record

PLOTS = pd.DataFrame({"y": np.linspace(0.1, 0.8, 12), "x": np.arange(12.0) ** 2})
STEPS = np.arange(1, 13)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e307])
def test_relative_weights_have_mean_one_over_the_kept_rows(unit):
    data = PLOTS.assign(x=PLOTS["x"].mask(STEPS == 12))
    design = build_design("y ~ x", data, weights=unit * STEPS, weights_kind="relative")
    np.testing.assert_allclose(design.weights, STEPS[:11] / 6)
    assert design.nobs == 11
    assert "scaled to mean 1" in design.notes[-1]


@pytest.mark.parametrize("weights", [STEPS + 0.5, STEPS * 1000, STEPS / 20])
def test_weights_unlike_counts_are_questioned_until_their_kind_is_given(weights):
    with pytest.warns(JaxbetaWarning, match='12 rows into n = .*weights_kind="relative"'):
        assumed = build_design("y ~ x", PLOTS, weights=weights)
    with warnings.catch_warnings(action="error"):
        stated = build_design("y ~ x", PLOTS, weights=weights, weights_kind="frequency")
    assert assumed.nobs == stated.nobs == pytest.approx(weights.sum())
    assert assumed.weights_kind == "frequency"


@pytest.mark.parametrize("weights", [STEPS, STEPS / 6.5])
def test_small_counts_and_weights_of_mean_one_pass_in_silence(weights):
    with warnings.catch_warnings(action="error"):
        assert build_design("y ~ x", PLOTS, weights=weights).nobs == pytest.approx(weights.sum())


def test_the_kind_is_saved_and_older_records_hold_frequencies():
    meta, arrays = design_to_record(build_design("y ~ x", PLOTS, weights=STEPS, weights_kind="relative"))
    assert design_from_record(meta, arrays).weights_kind == "relative"
    del meta["weights_kind"]
    assert design_from_record(meta, arrays).weights_kind == "frequency"


def test_a_misspelt_kind_is_refused():
    with pytest.raises(InputError, match="Did you mean 'relative'"):
        build_design("y ~ x", PLOTS, weights=STEPS, weights_kind="relativ")
