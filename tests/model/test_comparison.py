import shutil
import subprocess
from xml.etree import ElementTree

import pytest

import jaxbeta as jb

NAME = "a_b & 100%"
TITLE = r"[1] <b>*μ*</b> | \input{x} $y^2$ ~#"


@pytest.fixture(scope="module")
def awkward(mixed):
    fit = jb.fit(f"y ~ `{NAME}` | z", mixed.rename(columns={"x": NAME}))
    return jb.compare({TITLE: jb.Fit(fit._estimate, selected=True), "two\nlines": fit})


def test_coefficients_line_up_by_submodel_and_name(full, reading_skills):
    small = jb.fit("y ~ x3 + x5 | x3", reading_skills)
    frame, row = jb.compare([small, full], cov="sandwich").frame, ("dispersion", "x3")
    assert frame.loc["mean"].index.tolist() == ["Intercept", "x3", "x5", "x2", "x4"]
    assert frame.loc[("mean", "x5"), "(2)"] == frame.loc[("dispersion", "x2"), "(1)"] == ""
    for name, fit in zip(frame, (small, full), strict=True):
        error = fit.cov_params("sandwich").loc[row, row] ** 0.5
        assert frame.loc[row, name] == f"{fit.params[row]:.3f} ({error:.3f})"
        assert frame.loc[("model", "AIC"), name] == f"{fit.aic:.2f}"


@pytest.mark.parametrize("scale", [1e4, 1e12])
def test_a_small_coefficient_keeps_its_digits(mixed, scale):
    fit = jb.fit("y ~ x", mixed.assign(x=scale * mixed["x"]))
    shown = jb.compare([fit]).frame.loc[("mean", "x"), "(1)"].strip(")").split(" (")
    assert [*map(float, shown)] == pytest.approx([fit.params["mean", "x"], fit.bse["mean", "x"]], 0.05, 0)


def test_what_cannot_be_compared_is_kept_apart_or_noted(mixed):
    fit = jb.fit("y ~ x | z", mixed)
    assert len(jb.compare([fit, jb.fit("y ~ 1", mixed[::-1])]).notes) == 1
    other = jb.compare([fit, jb.fit("y ~ x | z", mixed[1:], dispersion_link="log_precision")])
    assert "cannot be compared" in other.notes[1]
    assert other.frame.loc[("dispersion", "z"), "(2)"] == other.frame.loc[("log precision", "z"), "(1)"] == ""


def test_names_stay_text_in_html(awkward):
    page = ElementTree.fromstring(f"<div>{awkward.to_html()}</div>")
    assert {NAME, TITLE} <= {cell.text for cell in page.iter()} and page.find(".//b") is None
    assert awkward.to_html() in awkward._repr_html_()


def test_names_stay_text_in_markdown(awkward):
    header, _, _, row, *_ = awkward.to_markdown().splitlines()
    assert r"| \[1\] &lt;b&gt;\*μ\*&lt;/b&gt; \| \\input{x} \$y\^2\$ \~# | two\\nlines |" in header
    assert row.startswith(r"|  | a\_b &amp; 100% |")


def test_names_stay_text_in_latex(awkward):
    assert r" & a\_b \& 100\% & " in awkward.to_latex() and r"\input" not in awkward.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_without_a_package(awkward, tmp_path):
    (tmp_path / "table.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{awkward.to_latex()}\end{{document}}", "utf-8"
    )
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "table"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout


def test_only_converged_fits_are_compared(full, unbounded):
    with pytest.raises(jb.InputError, match=r"Model \(2\) has no estimates.*unbounded"):
        jb.compare([full, unbounded])
    for wrong in ([], [full, "y ~ x"], None):
        with pytest.raises(jb.InputError, match="a list or a dict"):
            jb.compare(wrong)
