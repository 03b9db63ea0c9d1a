"""The commands that fit, select and average."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import click

import jaxbeta as jb
from jaxbeta._cli import options, output

_outputs = options.group(
    click.option("--effects", is_flag=True, help="Also print each variable's average effect."),
    click.option(
        "--save", type=options.OUTPUT, help="Store the result, for predict, effects, plot and report."
    ),
    click.option("--report", type=options.OUTPUT, help="Write an HTML page with effects, tests and plots."),
)


@click.command()
def demo() -> None:
    """Select a model for simulated data."""
    from jaxbeta._timing.standard import standard_case

    output.show("Simulated data: 200 rows and 6 candidates. The true model is x1 + x2 + x3 | x1 + x2.\n")
    selection = jb.select("y ~ .", standard_case(m=6), method="joint")
    output.show(output.without_repeats(selection.summary(), selection.best.summary()))


@click.command()
@options.file()
@click.argument("formula")
@options.model
@click.option("--bias", help="Adjust the estimates for their bias: correct, or reduce.")
@options.prior
@options.errors
@_outputs
@options.as_json
def fit(effects: bool, save: Path | None, report: Path | None, as_json: bool, **arguments: Any) -> None:
    """Fit one model, "y ~ mean terms | dispersion terms", and test it.

    The exit status is 1 if the fit does not converge.
    """
    from jaxbeta._model.inference.checks import run_checks
    from jaxbeta._summary import Summary

    def text() -> str:
        checks = run_checks(result)
        document = output.fit_document(result, errors) | {"tests": checks.results} if as_json else None
        tests = Summary("Tests", checks.blocks())
        return _printed(result, errors, effects, document, result.summary(**errors), tests)

    errors = _take_errors(arguments)
    result = jb.fit(**arguments)
    output.show_and_write(text, (save, result.save), (report, partial(result.report, **errors)))
    sys.exit(0 if result.converged else 1)


@click.command()
@options.file()
@click.argument("formula")
@options.method
@click.option("--top", default=100, help="How many of the best models to keep.")
@options.candidates
@options.model
@options.prior
@options.long_running
@options.errors
@_outputs
@click.option("--table", type=options.OUTPUT, help="Write the best models as CSV.")
@options.as_json
def select(
    effects: bool, save: Path | None, report: Path | None, table: Path | None, as_json: bool, **arguments: Any
) -> None:
    """Choose among the terms of "y ~ a + b", or of "y ~ mean terms | dispersion terms".

    FILE is CSV, TSV, Excel, Parquet, Stata, SPSS or R data. In a formula, "." is every other column.
    """
    from jaxbeta._input.export import write_csv

    def text() -> str:
        best, document = selection.best, output.selection_document(selection, errors) if as_json else None
        return _printed(best, errors, effects, document, selection.summary(), best.summary(**errors))

    def write_table(path: Path) -> None:
        best = selection.table()
        for side in selection._design.submodels:
            best[side] = best[side].map(lambda names: " + ".join(names) or "1")
        write_csv(best, path)

    errors = _take_errors(arguments)
    selection = jb.select(**arguments)
    write_report = partial(selection.report, **errors)
    output.show_and_write(text, (save, selection.save), (table, write_table), (report, write_report))


@click.command()
@options.file()
@click.argument("formula")
@options.restrictions
@options.model
@options.prior
@click.option("--seed", default=0)
@click.option("--effort", default=1.0, help="Multiplies the work. 4 halves the Monte Carlo error.")
@options.time_limit
@options.running
@_outputs
@options.as_json
def average(effects: bool, save: Path | None, report: Path | None, as_json: bool, **arguments: Any) -> None:
    """Average over all models of the candidates in FORMULA, to predict.

    Without --prior, it averages over the prior's scales too.
    """

    def text() -> str:
        return _printed(
            result, {}, effects, output.average_document(result) if as_json else None, result.summary()
        )

    result = jb.average(prior=arguments.pop("prior") or "auto", **arguments)
    output.show_and_write(text, (save, result.save), (report, result.report))


def _take_errors(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take out the arguments for standard errors, and check them before any work is done."""
    from jaxbeta._input.columns import get_column

    cov, groups, bread = (arguments.pop(name) for name in ("cov", "groups", "bread"))
    options.check_errors(cov, groups, bread)
    return {"cov": cov, "groups": groups and get_column(arguments["data"], groups), "bread": bread}


def _printed(
    model: "jb.Fit | jb.BayesianAverage",
    errors: dict[str, Any],
    effects: bool,
    document: dict[str, Any] | None,
    *summaries: Any,
) -> str:
    """The JSON `document` if there is one, and else the summaries. Either with the `effects` if wanted."""
    from jaxbeta._model.effects.in_words import terms_by_quantity

    usable = not isinstance(model, jb.Fit) or model.converged
    sides = [side for side, terms in terms_by_quantity(model._design).items() if terms and usable]
    tables = {side: model.marginal_effects(submodel=side, **errors) for side in sides if effects}
    if document is None:
        return output.without_repeats(
            *summaries, *([output.effects_summary(model, tables)] if tables else [])
        )
    flat = {side: table.reset_index() for side, table in tables.items()}
    return output.to_json(document | ({"effects": flat} if effects else {}))


COMMANDS = [demo, fit, select, average]
