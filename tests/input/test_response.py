import numpy as np
import pytest

from jaxbeta import InputError, JaxbetaWarning
from jaxbeta._input.build import build_design


def test_a_response_on_the_boundary_is_refused_with_the_count_and_the_cure(data):
    data.loc[[3, 9], "y"] = [0, 1]
    with pytest.raises(InputError, match=r'in 2 rows \(rows 3, 9\).*boundary="squeeze"'):
        build_design("y ~ x1", data)


@pytest.mark.filterwarnings("error")
def test_squeezing_moves_every_value_and_says_so(data):
    data.loc[[3, 9], "y"] = [0, 1]
    design = build_design("y ~ x1", data, boundary="squeeze")
    np.testing.assert_allclose(design.y, (data["y"] * 47 + 0.5) / 48, rtol=1e-15)
    assert design.squeezed
    assert "n = 48" in design.notes[0]


def test_squeezing_leaves_an_interior_response_alone(data):
    design = build_design("y ~ x1", data, boundary="squeeze")
    assert design.y.tolist() == data["y"].tolist()
    assert not design.squeezed


def test_squeezing_many_rows_warns_of_bias(data):
    data.loc[:11, "y"] = 0
    with pytest.warns(JaxbetaWarning, match="25% .* bias"):
        build_design("y ~ x1", data, boundary="squeeze")


@pytest.mark.parametrize("spell", [float, "{}%".format])
def test_percentages_are_refused_with_a_formula_that_works(data, spell):
    percent = np.linspace(12.5, 60, 48)
    data["y"] = [spell(value) for value in percent]
    with pytest.raises(InputError, match=r"from 12\.5 to 60.*I\(y/100\) ~"):
        build_design("y ~ x1", data)
    np.testing.assert_array_equal(build_design("I(y/100) ~ x1", data).y, percent / 100)


def test_percentages_below_one_are_not_taken_for_proportions(data):
    with pytest.raises(InputError, match="in percent"):
        build_design("y ~ x1", data.assign(y=["0.5%", "0.7%"] * 24))


def test_one_value_out_of_range_is_refused_with_its_row(data):
    data.loc[7, "y"] = 118
    with pytest.raises(InputError, match=r"to 118, with 1 value outside, in row 7.*I\(y/100\)"):
        build_design("y ~ x1", data)


@pytest.mark.parametrize("search", [False, True])
def test_a_constant_response_is_refused(data, search):
    with pytest.raises(InputError, match=r"constant at 0\.3"):
        build_design("y ~ x1", data.assign(y=0.3), search=search)


def test_a_response_of_words_is_refused(data):
    with pytest.raises(InputError, match="'f' must hold numbers"):
        build_design("f ~ x1", data)


@pytest.mark.parametrize(
    ("spoil", "cure"),
    [
        (lambda y: 3000 * y, "divide it by its total"),
        (lambda y: 0.7 + y, "divide it by its total"),
        (lambda y: y - 0.5, r"\(y - low\)/\(high - low\)"),
        (lambda y: y.mask(y.index == 2, 1.02), "Correct or remove those rows"),
        (lambda y: y.mask(y.index < 9, -999), "-999 marks a missing value"),
    ],
)
def test_the_advice_for_a_response_out_of_range_fits_it(data, spoil, cure):
    with pytest.raises(InputError, match=cure) as refusal:
        build_design("y ~ x1", data.assign(y=spoil(data["y"])))
    assert "/100" not in str(refusal.value)


@pytest.mark.parametrize("value", [np.nextafter(1, 2), 0.3 - 0.1 - 0.2, np.float32(1.0000001)])
def test_a_rounding_error_past_the_boundary_counts_as_on_it(data, value):
    y = data["y"].astype(np.asarray(value).dtype).mask(data.index == 5, value)
    with pytest.raises(InputError, match=r"row 5.*rounding error.*squeeze"):
        build_design("y ~ x1", data.assign(y=y))
    design = build_design("y ~ x1", data.assign(y=y), boundary="squeeze")
    assert design.y[5] == pytest.approx((round(value) * 47 + 0.5) / 48, rel=1e-15)
    assert "rounding error" in design.notes[0]


@pytest.mark.parametrize("mirror", [lambda y: y, lambda y: 1 - y])
def test_a_squeeze_that_flattens_the_response_says_by_how_much(data, mirror):
    small = np.geomspace(5e-4, 2e-3, 48)
    data["y"] = mirror(np.append(0, small[1:]))
    # The logit of y + c changes by y/(y + c) of what that of y does: 9%, for y = 0.001 and c = 0.5/47.
    with pytest.raises(InputError, match="shrink to about 9%"):
        build_design("y ~ x1", data)
    with pytest.warns(JaxbetaWarning, match="squeezed.*shrink to about 9%"):
        assert "9%" in build_design("y ~ x1", data, boundary="squeeze").notes[0]


def test_a_transformed_response_is_told_that_the_link_does_that(data):
    with pytest.raises(InputError, match="no transform"):
        build_design("qlogis(y) ~ x1", data)
