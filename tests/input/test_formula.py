import formulaic
import numpy as np
import pytest

from jaxbeta import InputError
from jaxbeta._input.build import build_design
from jaxbeta._input.formulas.expressions import quote


@pytest.mark.parametrize(
    ("formula", "search", "dispersion"),
    [
        ("y ~ x1 + f", False, ()),
        ("y ~ x1 + f", True, ("x1", "f")),
        ("y ~ x1 + f | x2", False, ("x2",)),
        ("y ~ x1 + f | x2", True, ("x2",)),
        ("y ~ x1 + f | 1", True, ()),
    ],
)
def test_the_bar_gives_the_dispersion_its_terms(data, formula, search, dispersion):
    design = build_design(formula, data, search=search)
    assert (design.mean.terms, design.dispersion.terms) == (("x1", "f"), dispersion)


@pytest.mark.parametrize(
    "terms",
    [
        "f*g",
        "f:g",
        "x1:f",
        "f/x1",
        "(x1 + f + g)**2",
        "x1*f*g - f:g",
        "np.log(x1) + C(w)",
        "C(f, contr.sum) + poly(x1, 3)",
        "bs(x1, df=4):g",
    ],
)
def test_the_columns_span_what_formulaic_builds(data, terms):
    ours = build_design(f"y ~ {terms}", data).mean.matrix
    theirs = formulaic.model_matrix(terms, data).to_numpy(float)
    assert ours.shape == theirs.shape
    assert np.linalg.matrix_rank(np.hstack([ours, theirs])) == ours.shape[1]


@pytest.mark.parametrize("spline", ["bs", "cr", "cc"])
def test_a_spline_is_one_term_of_df_columns_beside_the_intercept(data, spline):
    assert build_design(f"y ~ {spline}(x1, df=4) + f", data).mean.term_columns == ((1, 2, 3, 4), (5, 6))


def test_an_interaction_has_its_margins_as_parents(data):
    mean = build_design("y ~ x1*f*g", data, search=True).mean
    parents = {term: {mean.terms[j] for j in own} for term, own in zip(mean.terms, mean.parents, strict=True)}
    assert parents["f"] == set()
    assert parents["x1:g"] == {"x1", "g"}
    assert parents["x1:f:g"] == set(mean.terms) - {"x1:f:g"}


def test_a_term_without_its_margins_keeps_the_columns_of_the_full_formula(data):
    full = build_design("y ~ x1*f", data, search=True)
    alone = full.subset([full.mean.term_index("f : x1")], [])
    assert alone.mean.columns == ("Intercept", "x1:f[T.b]", "x1:f[T.c]")
    np.testing.assert_array_equal(alone.mean.matrix[:, 2], data["x1"] * (data["f"] == "c"))
    np.testing.assert_array_equal(alone.encode(data).X, alone.mean.matrix)


def test_offsets_add_up_in_their_own_submodel_and_are_not_terms(data):
    design = build_design("y ~ f + offset(x1) + offset (2*x2) | offset(log(w))", data, search=True)
    np.testing.assert_array_equal(design.mean.offset, data["x1"] + 2 * data["x2"])
    np.testing.assert_array_equal(design.dispersion.offset, np.log(data["w"]))
    assert design.subset([], []).formula == "y ~ offset(x1) + offset(2 * x2) | offset(log(w))"


def test_a_search_copies_the_terms_but_not_the_offset_to_the_dispersion(data):
    dispersion = build_design("y ~ f + offset(x1)", data, search=True).dispersion
    assert dispersion.terms == ("f",)
    assert not dispersion.offset.any()


def test_the_dot_leaves_out_the_response_the_offsets_and_the_weights(data):
    assert build_design("I(y/2) ~ . + offset(x2)", data, weights="w").mean.terms == ("x1", "f", "g")


@pytest.mark.parametrize(
    "name",
    [
        *("free lunch", "Grad.Rate", "größe", "yield", "2019", "C", "Intercept", "x1:x2", "log(x1)", "."),
        *("<script>alert(1)</script>", "=cmd()", "x1+x2", "a|b~c", "a`b\\", "it's", "two\nlines"),
    ],
)
def test_any_column_name_is_text_in_the_formulas_we_write(data, name):
    data = data[["y", "x1", "x2"]].assign(**{name: data["w"]})
    design = build_design(f"y ~ . + x1:x2 | log({quote(name)})", data)
    np.testing.assert_array_equal(design.mean.matrix[:, 3], data[name])
    np.testing.assert_array_equal(design.dispersion.matrix[:, 1], np.log(data[name]))
    assert len(set(design.mean.columns)) == 5
    again = build_design(design.formula, data)
    assert again.formula == design.formula
    np.testing.assert_array_equal(again.mean.matrix, design.mean.matrix)


@pytest.mark.parametrize("template", ["{}", "I({})", "a`+{}+`b"])
def test_a_column_name_is_never_evaluated(data, tmp_path, template):
    name = template.format(f"np.save({str(tmp_path / 'ran')!r}, 1)")
    data = data.rename(columns={"x1": name})
    design = build_design(build_design("y ~ .^2 - f:g", data, search=True).formula, data, search=True)
    np.testing.assert_array_equal(design.encode(data).X[:, 1], data[name])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ X1", "Unknown column 'X1'. Did you mean 'x1'"),
        ("y ~ 1 | log(x22)", "Did you mean 'x2'"),
        ("y ~ . - x22", "Did you mean 'x2'"),
        ("y ~ sqr(x1)", "Unknown function 'sqr'. Did you mean 'sqrt'"),
        ("y ~ free lunch", "`free lunch`"),
        ("y ~ x1 + x1^2", r"write I\(x1\^2\)"),
        ("y/100 ~ x1", r"write I\(y/100\)"),
        ("y ~ x1 - 1", "always have an intercept"),
        ("y ~ x1 + y", "also a term"),
        ("y ~ x1:offset(x2)", "offset cannot be part"),
        ("y ~ offset(f)", "one column of numbers"),
        ("y ~ log(x1", "never closes"),
        ("y ~ C(f, Treatment('z'))", "Cannot apply the contrasts"),
        *((formula, "Cannot read the formula") for formula in ("y", "~ x1", "y ~ x1 +", "y ~ f | g | w | f")),
        (None, "must be text"),
    ],
)
def test_a_faulty_formula_is_refused_with_the_cure(data, formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, data.assign(**{"free lunch": 1}))
