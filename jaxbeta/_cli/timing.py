"""The commands that measure."""

import sys
from pathlib import Path
from typing import Any

import click

import jaxbeta as jb
from jaxbeta._cli import options
from jaxbeta._cli.output import show, show_and_write, to_json


@click.command()
@options.file(required=False)
@click.argument("formula", required=False)
@click.option("--criterion", default="HQ", help="One criterion, for all three ways.")
@click.option("--sizes", type=options.INTEGERS, help="The numbers of candidates to try, such as 2,4,8.")
@click.option("--time-limit", default=60.0, metavar="SECONDS", help="For each search.")
@options.model
@options.running
@click.option("--plot", type=options.FIGURE, help="Draw the costs in this PNG, SVG or PDF file.")
@options.as_json
def bench(plot: Path | None, as_json: bool, **arguments: Any) -> None:
    """Compare the cost of joint and two-step selection, on simulated data or on FILE."""
    from jaxbeta._plots.study import save_costs
    from jaxbeta._timing.costs import summarise_costs

    comparison = jb.compare_costs(**arguments)
    show_and_write(
        lambda: to_json({"costs": comparison}) if as_json else summarise_costs(comparison),
        (plot, lambda path: save_costs(comparison, path)),
    )


@click.command()
@click.option("--candidates", default=10, type=click.IntRange(1, 15), help="m, for a search of 4^m models.")
def check(candidates: int) -> None:
    """Show this machine's devices, and test their accuracy and speed.

    The exit status is 1 if a device is inaccurate.
    """
    from jaxbeta._timing.check import check_machine

    findings, accurate = check_machine(candidates)
    show(findings)
    sys.exit(0 if accurate else 1)


COMMANDS = [bench, check]
