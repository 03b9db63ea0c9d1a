"""The command: it parses, calls the Python functions and prints. Heavy imports wait until a command runs."""

import contextlib
import io
import sys
import warnings
from functools import partial
from typing import Any

import click

import jaxbeta
from jaxbeta._cli import models, results, studies, timing
from jaxbeta._cli.output import Expendable, in_flags, show_warning
from jaxbeta._spelling import SPELL_OUT


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors=SPELL_OUT)
        with warnings.catch_warnings(), contextlib.redirect_stderr(Expendable(sys.stderr)):
            warnings.showwarning = partial(show_warning, set())
            try:
                return super().invoke(context)
            except jaxbeta.InputError as error:
                raise _BadInput(in_flags(error)) from error
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                context.exit(130)


@click.group(
    cls=_Commands,
    commands=[*models.COMMANDS, *results.COMMANDS, *studies.COMMANDS, *timing.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100},
)
@click.version_option(jaxbeta.__version__, prog_name="jaxbeta")
def main() -> None:
    """Choose the terms of a beta regression, for its mean and for its dispersion.

    Try `jaxbeta demo`, and then `jaxbeta select data.csv "y ~ ."`.
    """
