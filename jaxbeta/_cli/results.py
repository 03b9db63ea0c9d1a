"""The commands that use a saved result."""

import io
from pathlib import Path
from typing import Any

import click

import jaxbeta as jb
from jaxbeta._cli import options
from jaxbeta._cli.output import effects_summary, show, to_json

_result = options.group(
    click.argument("result", type=click.Path(path_type=Path)),
    click.option("--trust-formula", is_flag=True, help="Evaluate the saved formula whatever it calls."),
)
_scenario = options.group(
    click.option(
        "--at", multiple=True, metavar="VARIABLE=VALUE", help="Hold a variable at this value. Repeatable."
    ),
    click.option("--by", metavar="VARIABLE", help="Separately for each level of this variable."),
    click.option(
        "--submodel",
        default="mean",
        help="mean or dispersion; at the boundary also zero, one or interior_mean.",
    ),
    click.option("--alpha", default=0.05, help="0.05 for 95% intervals."),
)


def _load(
    result: Path, trust_formula: bool, arguments: dict[str, Any]
) -> tuple[Any, "jb.Fit | jb.BayesianAverage"]:
    """What was saved, and its model, which must have the columns that the `arguments` name.

    An average takes no arguments for standard errors, so those are taken out.
    """
    from jaxbeta._model.averaged import refuse_errors

    if "cov" in arguments:
        options.check_errors(arguments["cov"], arguments["groups"], arguments["bread"])
    loaded = jb.load(result, trust_formula=trust_formula)
    model = loaded.best if isinstance(loaded, jb.Selection) else loaded
    if isinstance(model, jb.BayesianAverage) and "cov" in arguments:
        refuse_errors(*map(arguments.pop, ("cov", "groups", "bread")))
    for flag in ("by", "groups"):
        if (name := arguments.get(flag)) is not None and name not in model._design.data:
            raise jb.InputError(
                f"--{flag} must be one of the variables that the saved model has, {[*model._design.data]}, "
                "and "
                f"not {name!r}." + " For another column, give --groups to fit or select." * (flag == "groups")
            )
    return loaded, model


@click.command()
@_result
@options.file()
@click.option(
    "--kind",
    multiple=True,
    default=["mean"],
    help="mean, dispersion, precision, variance, linear or dispersion_linear; at the "
    "boundary also zero, one or interior_mean. Repeatable.",
)
@click.option("--quantiles", type=options.NUMBERS, help="Add these quantiles, such as 0.1,0.5,0.9.")
@click.option(
    "--interval",
    type=click.Choice(["response", "mean"]),
    help="Add an interval for a new response, or the mean.",
)
@click.option("--alpha", type=float, help="0.05 for a 95% interval. Alone, it adds that for a new response.")
@click.option(
    "--log-density", is_flag=True, help="Add the log density of the response, which FILE must have."
)
@click.option("--id", "ids", multiple=True, metavar="COLUMN", help="Copy this column of FILE. Repeatable.")
@click.option("--all-columns", is_flag=True, help="Copy every column of FILE.")
@click.option("--out", type=options.OUTPUT, help="Write the CSV here, and not to standard output.")
def predict(
    result: Path,
    trust_formula: bool,
    data: Any,
    kind: tuple[str, ...],
    quantiles: tuple[float, ...] | None,
    interval: str | None,
    alpha: float | None,
    log_density: bool,
    ids: tuple[str, ...],
    all_columns: bool,
    out: Path | None,
) -> None:
    """Predict from a saved RESULT, with one line of CSV for each row of FILE.

    It warns of values outside the range that the model was fitted on.
    """
    import pandas as pd

    from jaxbeta._errors import unknown_name
    from jaxbeta._input.export import write_csv
    from jaxbeta._model.extrapolation import encode_for_prediction

    if absent := [name for name in ids if name not in data]:
        raise unknown_name("column", absent[0], data.columns)
    model, copied = _load(result, trust_formula, {})[1], data if all_columns else data[[*dict.fromkeys(ids)]]
    columns = [model.predict(data, each) for each in kind]
    if quantiles:
        columns.append(model.predict(data, "quantile", q=quantiles).add_prefix("quantile_"))
    if interval or alpha is not None:
        level = 0.05 if alpha is None else alpha
        columns.append(model.predict_interval(data, alpha=level, kind=interval or "response"))
    if log_density:
        columns.append(model.log_density(data))
    predicted = pd.concat(columns, axis=1)
    while predicted.columns.isin(copied.columns).any():
        predicted = predicted.add_prefix("predicted_")
    # For a far row this repeats the words of `predict`, and the command shows each warning once.
    encode_for_prediction(model._design, data, strict=True)
    printed = io.StringIO()
    # Whole numbers with a gap were read as floats, and an id of 7 must not come back as 7.0.
    write_csv(pd.concat([copied.convert_dtypes(), predicted], axis=1), out or printed)
    show(printed.getvalue().encode(), newline=False)  # UTF-8 as in --out, so that every id is kept


@click.command()
@_result
@_scenario
@options.errors
@options.as_json
def effects(result: Path, trust_formula: bool, at: tuple[str, ...], as_json: bool, **arguments: Any) -> None:
    """Print each variable's average effect in a saved RESULT."""
    model = _load(result, trust_formula, arguments)[1]
    table = model.marginal_effects(at=_read_at(model, at), **arguments)
    if as_json:
        show(to_json({"effects": table.reset_index(allow_duplicates=True)}))
    else:
        show(effects_summary(model, {arguments["submodel"]: table}))


@click.command()
@_result
@click.argument("out", type=options.FIGURE)
@click.argument("variable", required=False)
@_scenario
@options.errors
def plot(
    result: Path, trust_formula: bool, out: Path, variable: str | None, at: tuple[str, ...], **arguments: Any
) -> None:
    """Draw the effect of VARIABLE in a saved RESULT or, without one, observed against fitted.

    OUT is a PNG, SVG or PDF file.
    """
    from jaxbeta._plots.canvas import save_plot

    options.refuse_overwriting(result, out)
    model = _load(result, trust_formula, arguments)[1]
    if variable is not None:
        held = _read_at(model, at)
        save_plot(lambda ax: jb.plots.effects(model, variable, at=held, ax=ax, **arguments), out)
    elif at or arguments["by"] or arguments["submodel"] != "mean":
        raise jb.InputError("--at, --by and --submodel are for the effect of a variable. Name one after OUT.")
    else:
        save_plot(lambda ax: jb.plots.observed(model, alpha=arguments["alpha"], ax=ax), out)


def _read_at(model: "jb.Fit | jb.BayesianAverage", settings: tuple[str, ...]) -> dict[str, list[Any]]:
    """A level is found by how it prints. Numbers and dates are read where they are set."""
    from jaxbeta._input.formulas.factors import level_name

    at: dict[str, list[Any]] = {}
    for setting in settings:
        named = [each for each in model._design.data if setting.startswith(f"{each}=")]
        name = max(named, key=len, default=None)
        name, text = (name, setting[len(name) + 1 :]) if name else setting.partition("=")[::2]
        if not text:
            raise jb.InputError(f"--at takes a variable and a value, as in --at age=40, not {setting!r}.")
        levels = {level_name(level): level for level in model._design.levels.get(name, ())}
        at.setdefault(name, []).append(levels.get(text, text))
    return at


@click.command()
@_result
@click.argument("out", type=options.OUTPUT)
@options.errors
def report(result: Path, trust_formula: bool, out: Path, **arguments: Any) -> None:
    """Write the HTML report of a saved RESULT to OUT."""
    options.refuse_overwriting(result, out)
    loaded = _load(result, trust_formula, arguments)[0]
    jb.report(loaded, out, **arguments)


COMMANDS = [predict, effects, plot, report]
