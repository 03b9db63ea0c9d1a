"""Programs written against a release keep working. public_surface.txt lists what has been promised.

Lines may be added to it, and never removed or changed. `python -m tests.test_public_surface` adds new ones.
"""

import dataclasses
import inspect
from pathlib import Path

import click

import jaxbeta as jb
import jaxbeta.sklearn
from jaxbeta._cli import main
from jaxbeta._criteria import CRITERIA, SCHEMES
from jaxbeta._engine.families.links import DISPERSION_LINKS
from jaxbeta._model.averaged import Averaged
from jaxbeta._model.inference.chi_squared import ChiSquaredTest
from jaxbeta._selection.selection import Average
from jaxbeta._study.study import PairedDifference

PROMISED = Path(__file__).with_name("public_surface.txt")
BUILT_BY_USERS = (
    jb.Correlated,
    jb.HeavyTails,
    jb.Outliers,
    jb.Criterion,
    jb.GAIC,
    jb.R2_D,
    jb.R2_HS,
    jb.R2_LRw,
    jb.Prior,
    jaxbeta.sklearn.BetaSelector,
    jaxbeta.sklearn.BetaAverager,
)
SHARED_BASES = (Averaged, jaxbeta.sklearn._Regressor)  # whose methods are public too


def arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        default = "" if each.default is each.empty else f"={each.default!r}"
        if each.name != "self":
            yield f"{name}({each.name}{default})" + f" at {place}" * (each.kind != each.KEYWORD_ONLY)


def members(name, thing):
    yield name
    if inspect.isfunction(thing) or thing in BUILT_BY_USERS:
        yield from arguments(name, thing)
    if inspect.isclass(thing):
        shared = (vars(each) for each in SHARED_BASES if issubclass(thing, each))
        own = {**next(shared, {}), **vars(thing)}
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in {*own, *fields}:
            if not member.startswith(("_", "set_")):
                yield from members(f"{name}.{member}", own.get(member))


def surface():
    things = {name: getattr(jb, name) for name in jb.__all__}
    things |= {f"plots.{name}": getattr(jb.plots, name) for name in jb.plots.__all__}
    things |= {
        "sklearn.BetaSelector": jaxbeta.sklearn.BetaSelector,
        "sklearn.BetaAverager": jaxbeta.sklearn.BetaAverager,
        "<test>": ChiSquaredTest,
        "<difference>": PairedDifference,
        "<average>": Average,
    }
    for name, thing in things.items():
        yield from members(name, thing)
    yield from (f"Status.{status.name} = {status.value}" for status in jb.Status)
    yield from (f"criterion {name}" for name in (*CRITERIA, *SCHEMES))
    yield from (f"link {name}" for name in DISPERSION_LINKS)
    for name, command in main.commands.items():
        positional = [each.name.upper() for each in command.params if isinstance(each, click.Argument)]
        yield " ".join(["jaxbeta", name, *positional])
        for option in command.params:
            yield from (
                f"jaxbeta {name} {flag}" for flag in option.opts + option.secondary_opts if flag[0] == "-"
            )


def test_nothing_promised_has_gone():
    # An argument that was required may gain a default.
    offered = {form for line in surface() for form in (line, line.replace("=None)", ")"))}
    assert set(PROMISED.read_text("utf-8").splitlines()) - offered == set()


def test_nothing_becomes_public_unnoticed():
    assert set(surface()) - set(PROMISED.read_text("utf-8").splitlines()) == set()


def test_the_api_page_names_everything_public():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    names = [*jb.__all__, *jb.plots.__all__, *(f"jaxbeta {name}" for name in main.commands)]
    assert [name for name in names if f"`{name}" not in page] == []


if __name__ == "__main__":
    lines = {*PROMISED.read_text("utf-8").splitlines(), *surface()}
    PROMISED.write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")
