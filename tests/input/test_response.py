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
