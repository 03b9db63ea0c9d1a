"""The options that several commands share. Each reaches the command as the Python argument of its name."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click

import jaxbeta
from jaxbeta._errors import InputError, warn
from jaxbeta._limits import MAX_ROWS
from jaxbeta._writing import check_writable

Command = Callable[..., Any]


class _Output(click.ParamType):
    """A file to write. It is checked now, so that a slip in its name costs no work."""

    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        check_writable(value, "file")
        return Path(value)


class _Figure(_Output):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        if Path(value).suffix not in (".png", ".svg", ".pdf"):
            raise InputError(f"A plot's file must end in .png, .svg or .pdf, which {str(value)!r} does not.")
        return super().convert(value, param, ctx)


class _Numbers(click.ParamType):
    def __init__(self, kind: type, name: str) -> None:
        self._kind, self.name = kind, name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple:
        try:
            return tuple(map(self._kind, value.split(",")))
        except ValueError:
            self.fail(f"{value!r} must be {self.name} separated by commas.", param, ctx)


OUTPUT, FIGURE = _Output(), _Figure()
NUMBERS, INTEGERS = _Numbers(float, "numbers"), _Numbers(int, "integers")
_ROWS = click.IntRange(0, MAX_ROWS)


def group(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


def refuse_overwriting(*values: Any) -> None:
    named = [Path(os.path.realpath(value)) for value in values if isinstance(value, Path)]
    for path in named:
        if named.count(path) > 1:
            raise InputError(
                f"{path.name!r} is named twice, and would be overwritten. Give each file its own name."
            )


def check_errors(cov: str, groups: str | None, bread: str) -> None:
    from jaxbeta._arguments import one_of

    one_of("--cov", cov, ("expected", "observed", "sandwich", "cluster"))
    one_of("--bread", bread, ("expected", "observed"))
    if (groups is None) == (cov == "cluster"):
        raise InputError("Clustered errors need both --cov cluster and a column, as in --groups school.")


def _reading_file(command: Command) -> Command:
    @functools.wraps(command)
    def with_data(**options: Any) -> Any:
        from jaxbeta._input.files import Flags, read_table

        refuse_overwriting(*options.values())
        file, flags = options.pop("file"), {name: options.pop(name) for name in (*Flags._fields, "na_values")}
        if file is None:
            return command(data=None, **options)
        data = read_table(file, **flags)
        if (weight := data.attrs.get("weight")) and "weights" in options and options["weights"] is None:
            warn(
                f"The file declares {weight!r} as its weight, which was not applied. To apply it, give "
                f"--weights {weight}, with --weights-kind relative if it is a survey weight."
            )
        return command(data=data, **options)

    return with_data


@contextlib.contextmanager
def _executor(threads: int | None, scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        with ThreadPoolExecutor(threads) if threads else contextlib.nullcontext() as pool:
            yield pool
        return
    if threads:
        raise InputError(
            "--threads is for this machine, and --scheduler for a cluster. Give only one of them."
        )
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install jaxbeta with its dask extra.") from error
    try:
        client = Client(scheduler)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Check the address."
        ) from error
    with client:
        yield client


def _running_on_executor(command: Command) -> Command:
    @functools.wraps(command)
    def with_executor(
        threads: int | None, scheduler: str | None, progress: bool | None, **options: Any
    ) -> Any:
        with _executor(threads, scheduler) as executor:
            return command(executor=executor, progress="auto" if progress is None else progress, **options)

    return with_executor


def _prior(_: click.Context, __: click.Parameter, scales: tuple | None) -> Any:
    if scales is None:
        return None
    if len(scales) not in (2, 3):
        raise click.BadParameter("give the scales of the mean and of the dispersion, as in 1,0.25.")
    return jaxbeta.Prior(*scales)


def _one_or_pair(_: click.Context, __: click.Parameter, value: tuple | None) -> Any:
    return value[0] if value and len(value) == 1 else value


def split_list(text: str) -> list[str]:
    """Split at the commas that are outside brackets and backticks."""
    terms, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == "`"
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == "," and not depth and not quoted:
            terms.append("")
        else:
            terms[-1] += character
    return [term.strip() for term in terms]


def _requirements(_: click.Context, __: click.Parameter, values: tuple) -> dict[str, list[str]] | None:
    requires: dict[str, list[str]] = {}
    for term, *needed in map(split_list, values):
        if not needed:
            raise click.BadParameter(f"give {term} and then what it needs, with commas between them.")
        requires.setdefault(term, []).extend(needed)
    return requires or None


def file(required: bool = True) -> Callable[[Command], Command]:
    """The FILE argument and its flags, which reach the command as `data`."""
    return group(
        click.argument("file", type=click.Path(path_type=Path), required=required),
        click.option(
            "--delimiter", help="The file's delimiter. This and the next four are guessed if left out."
        ),
        click.option("--decimal", help="Its decimal mark: '.' or ','."),
        click.option("--encoding", help="Its text encoding, such as cp1252."),
        click.option("--header-row", type=int, help="The row that holds the column names, from 1."),
        click.option("--sheet", help="The name or number of a sheet, a file in a zip, or an R data frame."),
        click.option("--skip-under-header", type=_ROWS, help="Rows to skip under the header, such as units."),
        click.option("--skip-footer", type=_ROWS, help="Rows to skip at the foot, such as totals or notes."),
        click.option(
            "--na", "na_values", multiple=True, help="A further spelling of a missing value. Repeatable."
        ),
        _reading_file,
    )


links = group(
    click.option("--link", default="logit", help="For the mean: logit, probit, loglog, cloglog or cauchit."),
    click.option("--dispersion-link", default="logit", help="For the dispersion: those, or log_precision."),
)
prior = click.option(
    "--prior",
    type=NUMBERS,
    callback=_prior,
    metavar="SCALES",
    help="Standard deviations of a normal prior on the standardised slopes of the mean, the dispersion and, "
    "if wanted, the boundary: 1,0.25.",
)
model = group(
    links,
    click.option("--weights", metavar="COLUMN", help="How many observations each row stands for."),
    click.option(
        "--weights-kind",
        help="frequency (the default), or relative: scaled to mean 1, as for areas or survey weights.",
    ),
    click.option("--boundary", default="error", help="For y of 0 or 1: error, inflated, ordered or squeeze."),
)
errors = group(
    click.option(
        "--cov", default="expected", help="For standard errors: expected, observed, sandwich or cluster."
    ),
    click.option("--groups", metavar="COLUMN", help="Each row's cluster, for --cov cluster."),
    click.option(
        "--bread", default="observed", help="For sandwich and cluster: observed, or expected as in R."
    ),
)
method = group(
    click.option("--method", default="two-step", help="two-step, or joint."),
    click.option(
        "--criterion",
        help="AIC, SIC, HQ, R2_LRw5, 'R2_LRw(0.4, 2)' and so on; for two-step also PS1 to PS7, or a pair "
        "such as AIC,HQ. CV, LOO and 'CV(folds, seed, groups column)' cross-validate. "
        "evidence needs --prior. The default is the paper's advice for the sample size.",
    ),
    click.option("--search", default="auto", help="exhaustive, bound (branch and bound), local, or auto."),
)
guard = click.option(
    "--guard", is_flag=True, help="Credit no model with more ℓ than it earns on rows left out."
)
restrictions = group(
    click.option(
        "--keep", multiple=True, metavar="TERM", help="A term that the mean always has. Repeatable."
    ),
    click.option("--keep-dispersion", multiple=True, metavar="TERM", help="Likewise for the dispersion."),
    click.option(
        "--keep-boundary", multiple=True, metavar="TERM", help="Likewise for an inflated model's boundary."
    ),
    click.option(
        "--max-terms",
        type=INTEGERS,
        callback=_one_or_pair,
        help="The most terms in a submodel: 3, or one for each, as in 5,2.",
    ),
    click.option(
        "--hierarchy/--no-hierarchy", default=True, help="Whether an interaction needs its main effects."
    ),
    click.option(
        "--exclude",
        multiple=True,
        metavar="TERMS",
        callback=lambda *given: [split_list(each) for each in given[2]] or None,
        help="Terms of which a submodel has at most one, such as a,b. Repeatable.",
    ),
    click.option(
        "--requires",
        multiple=True,
        metavar="TERMS",
        callback=_requirements,
        help="A term and then those that it needs, such as 'I(a^2),a'. Repeatable.",
    ),
    click.option(
        "--max-correlation", type=float, help="Keep apart terms that are more correlated than this."
    ),
)
candidates = group(restrictions, guard)
running = group(
    click.option(
        "--threads", type=click.IntRange(1), help="How many threads to use. The default is every core."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
    click.option("--progress/--no-progress", default=None, help="The default is a bar on a terminal only."),
    _running_on_executor,
)
time_limit = click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Stop then, with the result so far."
)
long_running = group(
    time_limit,
    click.option(
        "--checkpoint", type=OUTPUT, help="Save progress in this file, and resume from it if it exists."
    ),
    running,
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def replications(default: int) -> Callable[[Command], Command]:
    return group(click.option("--replications", default=default), click.option("--seed", default=0))
