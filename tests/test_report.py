import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta._report import figures
from tests import datasets

DATA = datasets.simulated()
SCRIPT, IMAGE = "<script>alert(1)</script>", '"><img src=x onerror=alert(2)>'


class Page(HTMLParser):
    """A selection's report, as a browser would parse it."""

    def __init__(self, selection, folder):
        super().__init__()
        self.tags, self.text = [], ""
        selection.report(folder / "report.html")
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    @property
    def plots(self):
        sources = [attrs["src"].partition("base64,")[2] for tag, attrs in self.tags if tag == "img"]
        return [ElementTree.fromstring(base64.b64decode(source)) for source in sources]


@pytest.fixture(scope="module")
def selection():
    data = DATA.rename(columns={"x1": SCRIPT, "y": IMAGE})
    data.loc[len(data)] = np.nan
    return jb.select(f"`{IMAGE}` ~ .", data, search="exhaustive")


@pytest.fixture(scope="module")
def page(selection, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    selection.save(folder / "result")
    return Page(jb.load(folder / "result"), folder)


def test_the_report_has_the_choice_the_effects_and_the_tests(selection, page):
    fit = selection.best
    assert fit.formula in page.text
    assert f"{fit.params['mean', 'x2']:#.5g}" in page.text
    assert f"{fit.dispersion_test().statistic:.4f}" in page.text
    assert f"{fit.reset_test().statistic:.4f}" in page.text
    assert "What each criterion would choose" in page.text
    assert page.text.count("Dropped 1 of 101 rows") == 1
    assert f"{fit.marginal_effects()['effect'].iloc[0]:#.3g}" in page.text
    titles = [attrs["alt"] for tag, attrs in page.tags if tag == "img"]
    wanted = ("mean against x2", "dispersion against", "Observed against", "Half-normal", "Importance")
    assert [name for name in wanted if not any(name in title for title in titles)] == []


def test_the_report_opens_with_the_directions_that_were_simulated(page):
    assert page.text.index(f"The mean of {IMAGE} falls with {SCRIPT} and x2.") < page.text.index("Effects")


def test_markup_in_a_name_stays_text_in_the_page_and_its_plots(page):
    assert SCRIPT in page.text and f"Beta regression of {IMAGE}" in page.text
    assert not [tag for tag, attrs in page.tags if tag == "script" or "onerror" in attrs]
    assert any(SCRIPT in plot.itertext() for plot in page.plots)
    assert not any(plot.findall(".//{*}script") for plot in page.plots)


def test_the_page_refers_to_no_other_file(page):
    links = [attrs[name] for _, attrs in page.tags for name in ("src", "href") if name in attrs]
    assert links and all(link.startswith(("data:", "#")) for link in links)
    assert "url(" not in page.text and "@import" not in page.text


@pytest.fixture
def no_envelope(monkeypatch):
    """As for a huge table. It spares a test the kernel for the refits."""
    monkeypatch.setattr(figures, "_DRAWS_UP_TO_ROWS", ((19, 50),))


def test_a_winner_with_no_terms_gets_its_tests_explained(tmp_path, no_envelope):
    page = Page(jb.select("y ~ .", DATA, "joint", "SIC", "bound", max_terms=0), tmp_path)
    assert "The RESET test was not run" in page.text
    assert "half-normal plot is slow with 100 rows" in page.text


def test_failed_models_and_a_test_that_cannot_run_are_explained(tmp_path, no_envelope):
    data = DATA.assign(x1=DATA["x1"] > 0.5, x4=1.0)
    limits = {"keep": "x1", "keep_dispersion": "x1", "max_terms": (1, None)}
    failing = jb.select("y ~ .", data, "joint", "SIC", weights=np.full(100, 2), **limits)
    text = Page(failing, tmp_path).text
    assert "The RESET test was not run. RESET has nothing to test" in text
    assert "Left out as rank deficient: 4" in text


def test_a_search_that_stopped_early_says_so_first(tmp_path, no_envelope):
    limits = {"keep": ["x1", "x2"], "keep_dispersion": "x1", "max_terms": (3, 2)}
    with pytest.warns(jb.JaxbetaWarning, match="stopped early"):
        stopped = jb.select("y ~ .", DATA, "joint", "SIC", "bound", time_limit=0, **limits)
    text = Page(stopped, tmp_path).text
    assert text.index("stopped early") < text.index("The choice")


@pytest.mark.filterwarnings("error")
def test_the_report_says_that_its_importances_go_beyond_the_search(tmp_path, no_envelope):
    text = Page(jb.select("y ~ .", DATA, "joint", "AIC", "bound", top=2, max_terms=(2, 3)), tmp_path).text
    assert "the models that the search left out were fitted too" in text


def test_a_fit_with_no_maximum_has_a_report_that_says_so(tmp_path):
    with pytest.warns(jb.JaxbetaWarning):
        fit = jb.fit("y ~ x4 | x4", DATA.assign(x4=(DATA.index == 0) * 1))
    page = Page(fit, tmp_path)
    assert (page.text.count("The likelihood has no maximum"), page.plots) == (1, [])


@pytest.mark.parametrize("name", ["absent/report.html", "."])
def test_an_unwritable_path_is_an_input_error(selection, tmp_path, name):
    with pytest.raises(jb.InputError, match="Cannot write the report"):
        selection.report(tmp_path / name)
