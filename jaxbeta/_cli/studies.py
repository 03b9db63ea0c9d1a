"""The commands that simulate and resample."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import jaxbeta as jb
from jaxbeta._cli import options
from jaxbeta._cli.output import show, show_and_write, to_json
from jaxbeta._writing import write_text

# The flags of `simulate` that a grid can vary.
_FACTORS = (
    *("model", "beta", "gamma", "n", "seed", "link", "dispersion_link", "true_link", "draw", "covariates"),
    *("boundary", "zero", "one", "guard"),
)
_BEST_SHOWN = 5  # unless --show names the criteria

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
    click.option("--draw", help="The responses: beta, 'outliers(share, shift)' or 'heavy_tails(df)'."),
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


_simulation = options.group(
    options.file(required=False),
    click.option("--model", type=int, help="One of the paper's models, 1 to 4."),
    click.option("--beta", type=options.NUMBERS, help="The mean's true coefficients, such as 1.5,-1,-1,0,0."),
    click.option("--gamma", type=options.NUMBERS, help="The dispersion's."),
    click.option("--n", type=int, help="The number of rows. The default is 100, or those of FILE."),
    options.replications(5000),
    options.links,
    click.option(
        "--true-link", help="The mean's link in the true model, if it is not the one that is fitted."
    ),
    click.option("--covariates", help="fixed, or 'correlated(rho)' for new ones in each replication."),
    click.option("--boundary", default="error", help="The model for --zero and --one: inflated or ordered."),
    click.option(
        "--zero", type=options.NUMBERS, help="The true log odds of 0, their coefficients, or its cutpoint."
    ),
    click.option("--one", type=options.NUMBERS, help="The same for 1."),
    options.guard,
    options.prior,
    click.option(
        "--rng", default="numpy", metavar="numpy|jax", help="With jax, the device draws the responses."
    ),
    _contest,
    options.long_running,
)


def _with_intercept(data: Any) -> Any:
    return None if data is None else [[1, *row] for row in data.itertuples(index=False)]


@click.command()
@_simulation
def simulate(data: Any, **arguments: Any) -> None:
    """Count how often each criterion finds a known model.

    The covariates are drawn from U(0, 1), or are the columns of FILE. Both submodels have them all.
    """
    _run_study(jb.simulate, X=_with_intercept(data), **arguments)


def _factors(context: click.Context, _: click.Parameter, given: tuple[str, ...]) -> dict[str, list[Any]]:
    """Each NAME=VALUES, with the values read as the flag of that name reads one."""
    flags, factors = {each.name: each for each in context.command.params}, dict[str, list[Any]]()
    for name, _equals, values in (each.partition("=") for each in given):
        if (name := name.strip().replace("-", "_")) not in _FACTORS or name in factors or not values:
            raise click.BadParameter(
                f"give each name once, as in n=50,100. The names are {', '.join(_FACTORS)}."
            )
        texts = (each[1:-1] if each[:1] + each[-1:] == "[]" else each for each in options.split_list(values))
        factors[name] = [flags[name].type.convert(each, flags[name], context) for each in texts]
    return factors


@click.command()
@click.option(
    "--vary",
    "factors",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    callback=_factors,
    help="A flag and its values, such as n=50,100 or 'beta=[1,1,0],[1,0.5,0]'. Repeatable.",
)
@click.option("--against", help="Add each criterion's paired difference from this one.")
@click.option(
    "--show", "shown", multiple=True, help="A criterion or scheme for the table and plot. Repeatable."
)
@click.option(
    "--value", default="percent_correct", help="What they show, such as risk, mean_k or difference."
)
@click.option("--plot", type=options.FIGURE, help="Draw that in this file.")
@click.option("--latex", type=options.OUTPUT, help="Write that table as LaTeX.")
@_simulation
def grid(
    factors: dict[str, list[Any]],
    shown: tuple[str, ...],
    value: str,
    plot: Path | None,
    latex: Path | None,
    table: Path | None,
    as_json: bool,
    data: Any,
    **arguments: Any,
) -> None:
    """Run simulate for every combination of some flags."""
    from jaxbeta._arguments import one_of
    from jaxbeta._criteria import SCHEMES, find_scheme
    from jaxbeta._grid_frames import SHOWN
    from jaxbeta._input.export import write_csv
    from jaxbeta._plots.study import save_grid

    one_of("--value", value, [name for name in SHOWN if name != "difference" or arguments["against"]])
    source = click.get_current_context().get_parameter_source
    given = {name: each for name, each in arguments.items() if source(name) != ParameterSource.DEFAULT}
    given |= {name: arguments[name] for name in ("executor", "progress")}
    # A slip in a name is to cost no work, and one that is not the paper's has to be studied.
    names = [find_scheme(each).name for each in shown]
    for name in names:
        kind = "schemes" if name in SCHEMES or len(options.split_list(name)) > 1 else "criteria"
        given[kind] = (*given.get(kind, ()), name)
    results = jb.simulate_grid(factors, **given, **({} if data is None else {"X": _with_intercept(data)}))
    whole = results[results["approach"].isin(["joint", "two_step"])]
    rows = whole if len(whole) else results[results["approach"] == results["approach"].iloc[0]]
    names = list(names or rows.groupby("criterion")["percent_correct"].mean().nlargest(_BEST_SHOWN).index)
    show_and_write(
        lambda: to_json({"frequencies": results}) if as_json else jb.grid_table(rows, names, value),
        (table, lambda path: write_csv(results, path)),
        (latex, lambda path: write_text(path, "table", jb.grid_table(rows, names, value).to_latex())),
        (plot, lambda path: save_grid(rows, names, value, path)),
    )


@click.command()
@options.file()
@click.argument("formula")
@click.option(
    "--truth", metavar="FORMULA", help="The model to simulate from. The default is select's choice."
)
@options.replications(500)
@options.candidates
@options.model
@options.prior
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
@options.prior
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


COMMANDS = [simulate, grid, advise, stability, paper]
