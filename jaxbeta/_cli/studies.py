"""The commands that simulate and resample."""

from pathlib import Path
from typing import Any

import click

import jaxbeta as jb
from jaxbeta._cli import options
from jaxbeta._cli.output import show, show_and_write, to_json

_contest = options.group(
    click.option(
        "--approach",
        "approaches",
        multiple=True,
        help="Study only this: joint, two_step, dispersion_given_true_mean, mean_given_true_dispersion or "
        "mean_given_constant_dispersion. Repeatable.",
    ),
    click.option(
        "--criterion", "criteria", multiple=True, help="Add one, such as 'R2_HS(sqrt)'. Repeatable."
    ),
    click.option(
        "--scheme", "schemes", multiple=True, help="Add a two-step pair, such as AIC,HQ. Repeatable."
    ),
    click.option("--table", type=options.OUTPUT, help="Write the frequencies as CSV."),
    options.as_json,
)


def _run_study(function: Any, approaches: tuple, table: Path | None, as_json: bool, **arguments: Any) -> None:
    from jaxbeta._input.export import write_csv

    study = function(**arguments, **({"approaches": approaches} if approaches else {}))
    names = ("replications", "n_fitted", "n_failed", "n_clipped", "frequencies")
    show_and_write(
        lambda: to_json({name: getattr(study, name) for name in names}) if as_json else study.summary(),
        (table, lambda path: write_csv(study.frequencies, path)),
    )


@click.command()
@options.file(required=False)
@click.option("--model", type=int, help="One of the paper's models, 1 to 4.")
@click.option("--beta", type=options.NUMBERS, help="The mean's true coefficients, such as 1.5,-1,-1,0,0.")
@click.option("--gamma", type=options.NUMBERS, help="The dispersion's.")
@click.option("--n", type=int, help="The number of rows. The default is 100, or those of FILE.")
@options.replications(5000)
@options.links
@options.guard
@click.option("--rng", default="numpy", metavar="numpy|jax", help="With jax, the device draws the responses.")
@_contest
@options.long_running
def simulate(data: Any, **arguments: Any) -> None:
    """Count how often each criterion finds a known model.

    The covariates are drawn from U(0, 1), or are the columns of FILE. Both submodels have them all.
    """
    X = None if data is None else [[1, *row] for row in data.itertuples(index=False)]
    _run_study(jb.simulate, X=X, **arguments)


@click.command()
@options.file()
@click.argument("formula")
@click.option(
    "--truth", metavar="FORMULA", help="The model to simulate from. The default is select's choice."
)
@options.replications(500)
@options.candidates
@options.model
@_contest
@options.long_running
def advise(**arguments: Any) -> None:
    """Which criterion suits my data?"""
    _run_study(jb.advise, **arguments)


@click.command()
@options.file()
@click.argument("formula")
@options.method
@options.replications(200)
@click.option("--groups", metavar="COLUMN", help="Resample whole groups of rows, such as sites.")
@options.candidates
@options.model
@options.long_running
@options.as_json
def stability(as_json: bool, **arguments: Any) -> None:
    """How stable is my choice? Select again on bootstrap samples."""
    result = jb.stability(**arguments)
    names = ("replications", "n_no_choice", "terms", "models")
    document = {name: getattr(result, name) for name in names}
    document["intervals"] = result.conf_int().reset_index()
    show(to_json(document) if as_json else result.summary())


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@options.replications(5000)
@options.running
def paper(folder: Path, **arguments: Any) -> None:
    """Rerun the paper's Monte Carlo study, and write its tables and figures to FOLDER."""
    results = jb.reproduce_paper(folder, **arguments)
    cells = results.drop_duplicates(["model", "n"])
    distance = (results["percent_correct"] - results["published"]).abs()
    show(
        f"{cells['n_fitted'].sum():,} fits, of which {cells['n_failed'].sum():,} failed. The median distance "
        f"to the {len(results):,} published values is {distance.median():.1f} points. See {folder}."
    )


COMMANDS = [simulate, advise, stability, paper]
