"""The two standard tests of a fit, as the command and the report show them."""

from typing import NamedTuple

import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._model.fit import Fit
from jaxbeta._summary import PVALUE, Block, Note, Table


class Checks(NamedTuple):
    results: pd.DataFrame  # of the tests that could be run
    notes: list[str]  # what each test means, or why it was not run

    def blocks(self) -> list[Block]:
        shown = self.results.set_axis(["", "χ²", "df", "p-value"], axis=1)
        table = Table(shown, formats={"χ²": ".4f", "p-value": PVALUE}, index=False)
        return [*([table] if len(shown) else []), *map(Note, self.notes)]


def run_checks(fit: Fit) -> Checks:
    against = "the dispersion terms" if fit.dispersion_terms else "the mean's terms"
    tests = {
        "Score test": (
            fit.dispersion_test,
            f"The score test sets constant dispersion against one that varies with {against}.",
        ),
        "RESET test": (
            fit.reset_test,
            "The RESET test adds the squared linear predictor to the mean. A small p-value suggests a "
            "missing term or a wrong link.",
        ),
    }
    rows, notes = [], []
    for name, (run, meaning) in tests.items():
        try:
            test = run()
        except InputError as error:
            notes.append(f"The {name} was not run. {error}")
        else:
            rows.append((name, test.statistic, test.df, test.pvalue))
            notes.append(meaning)
    return Checks(pd.DataFrame(rows, columns=["test", "statistic", "df", "pvalue"]), notes)
