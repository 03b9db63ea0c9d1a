"""The commands that fit, select and predict."""

import io
import sys
from pathlib import Path
from typing import Any

import click

import jaxbeta as jb
from jaxbeta._cli import options
from jaxbeta._cli.output import fit_document, selection_document, show, show_and_write, to_json

_save = click.option("--save", type=options.OUTPUT, help="Store the result, for `jaxbeta predict`.")


@click.command()
def demo() -> None:
    """Select a model for simulated data."""
    from jaxbeta._timing.standard import standard_case

    show("Simulated data: 200 rows and 6 candidates. The true model is x1 + x2 + x3 | x1 + x2.\n")
    show(_summaries(jb.select("y ~ .", standard_case(m=6), method="joint")))


@click.command()
@options.file()
@click.argument("formula")
@options.model
@click.option("--cov", default="expected", help="For the printed errors: expected, observed or sandwich.")
@_save
@options.as_json
def fit(cov: str, save: Path | None, as_json: bool, **arguments: Any) -> None:
    """Fit one model, "y ~ mean terms | dispersion terms", and test it.

    The exit status is 1 if the fit does not converge.
    """
    from jaxbeta._model.checks import run_checks
    from jaxbeta._summary import Summary

    def text() -> str:
        checks = run_checks(result)
        if as_json:
            return to_json(fit_document(result) | {"tests": checks.results})
        return f"{result.summary(cov=cov)}\n\n{Summary('Tests', checks.blocks())}"

    result = jb.fit(**arguments)
    show_and_write(text, (save, result.save))
    sys.exit(0 if result.converged else 1)


@click.command()
@options.file()
@click.argument("formula")
@options.method
@click.option("--top", default=100, help="How many of the best models to keep.")
@options.candidates
@options.model
@options.long_running
@_save
@click.option("--report", type=options.OUTPUT, help="Write an HTML page with tests and plots.")
@click.option("--table", type=options.OUTPUT, help="Write the best models as CSV.")
@options.as_json
def select(
    save: Path | None, report: Path | None, table: Path | None, as_json: bool, **arguments: Any
) -> None:
    """Choose among the terms of "y ~ a + b", or of "y ~ mean terms | dispersion terms".

    FILE is CSV, TSV, Excel, Parquet, Stata, SPSS or R data. In a formula, "." is every other column.
    """
    from jaxbeta._input.export import write_csv

    def write_table(path: Path) -> None:
        best = selection.table()
        terms = {
            side: best[side].map(lambda names: " + ".join(names) or "1") for side in ("mean", "dispersion")
        }
        write_csv(best.assign(**terms), path)

    selection = jb.select(**arguments)
    show_and_write(
        lambda: to_json(selection_document(selection)) if as_json else _summaries(selection),
        (save, selection.save),
        (table, write_table),
        (report, selection.report),
    )


@click.command()
@click.argument("result", type=click.Path(path_type=Path))
@options.file()
@click.option(
    "--kind",
    multiple=True,
    default=["mean"],
    help="mean, dispersion, precision, variance, linear or dispersion_linear. Repeatable.",
)
@click.option("--quantiles", type=options.NUMBERS, help="Add these quantiles, such as 0.1,0.5,0.9.")
@click.option("--alpha", type=float, help="Add an interval for a new response: 0.05 for 95%.")
@click.option("--trust-formula", is_flag=True, help="Evaluate the saved formula whatever it calls.")
@click.option("--out", type=options.OUTPUT, help="Write the CSV here, and not to standard output.")
def predict(
    result: Path,
    data: Any,
    kind: tuple[str, ...],
    quantiles: tuple[float, ...] | None,
    alpha: float | None,
    trust_formula: bool,
    out: Path | None,
) -> None:
    """Predict from a saved RESULT, with one line of CSV for each row of FILE."""
    import pandas as pd

    from jaxbeta._input.export import write_csv

    loaded = jb.load(result, trust_formula=trust_formula)
    model = loaded if isinstance(loaded, jb.Fit) else loaded.best
    columns = [model.predict(data, each) for each in kind]
    if quantiles:
        columns.append(model.predict(data, "quantile", q=quantiles).add_prefix("quantile_"))
    if alpha is not None:
        columns.append(model.predict_interval(data, alpha=alpha))
    printed = io.StringIO()
    write_csv(pd.concat(columns, axis=1), out or printed)
    show(printed.getvalue(), newline=False)


def _summaries(selection: "jb.Selection") -> str:
    return f"{selection.summary()}\n\n{selection.best.summary()}"


COMMANDS = [demo, fit, select, predict]
