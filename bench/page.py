"""Measured sections of the docs."""

import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

from bench.isolate import runs
from jaxbeta._engine.devices import cpu_cores

DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    rule = ["---"] * labels + ["--:"] * (len(header) - labels)
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, rule, *rows))


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    processor = (name[1] if name else platform.processor()) + (
        " with AVX-512" if "avx512f" in info else " with AVX2" * ("avx2" in info)
    )
    # Virtual machines give one name to generations whose speeds differ threefold.
    family = re.search(r"cpu family\s*: (.*)", info)
    processor += f" (family {family[1]})" if family else ""
    cores = f"{cpu_cores()} core{'s' * (cpu_cores() > 1)}"
    packages = ", ".join(f"{each} {version(each)}" for each in ("jax", "numpy", "statsmodels"))
    return f"{processor}, {cores}; Python {platform.python_version()}, {packages}"


def write_section(page: str, name: str, text: str) -> None:
    begin, end = f"<!-- bench {name} -->\n", "<!-- end -->"
    before, rest = (DOCS / page).read_text("utf-8").split(begin)
    option = f" --runs {len(runs())}" * (len(runs()) != 3)
    body = f"{text.strip()}\n\n*From `python -m bench {name}{option}` on {machine()}.*\n"
    (DOCS / page).write_text(before + begin + body + rest[rest.index(end) :], "utf-8")
