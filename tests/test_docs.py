"""The examples in the README, the docs and the notebooks run as they stand."""

import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

from jaxbeta._cli import main
from tests import datasets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("boundaries.md", "averaging-and-reports.md", "monte-carlo.md")
# A block after a line "<!-- not run: why -->" needs hardware or time that the tests lack.
BLOCK = re.compile(r"^(<!-- not run: .* -->\n)?```(python|sh)\n((?s:.*?))^```", re.MULTILINE)


def commands(script):
    return [shlex.split(line)[1:] for line in script.splitlines() if line.startswith("jaxbeta ")]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.thorough] * (page.name in SLOW))
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if '"LossAversion.csv"' in page.read_text("utf-8"):
        datasets.betareg_data("LossAversion").to_csv("LossAversion.csv", index=False)
    namespace = {}
    for skipped, language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            program = compile(code, page.name, "exec")
            if not skipped:
                exec(program, namespace)
            continue
        for name, *arguments in commands(code):
            if skipped:
                main.commands[name].make_context(name, arguments)
            else:
                result = CliRunner().invoke(main, [name, *arguments], catch_exceptions=False)
                assert result.exit_code == 0, result.output
    pyplot.close("all")
    printed = capsys.readouterr().out
    for shown in re.findall(r"^```text\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL):
        assert shown in printed


def test_every_link_between_pages_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.thorough
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_plots_and_runs_at_a_small_size(path, tmp_path, monkeypatch):
    def plots():
        return sum(
            "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, 4)
    stored = plots()
    monkeypatch.setenv("SMALL", "1")
    nbclient.execute(notebook, cwd=tmp_path)
    assert plots() == stored > 0
