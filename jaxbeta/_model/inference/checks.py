"""The two standard tests of a fit, as the command and the report show them."""

from typing import NamedTuple

import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._model.fit import Fit
from jaxbeta._summary import PVALUE, Block, Note, Table

_LEVEL = 0.05


class Checks(NamedTuple):
    results: pd.DataFrame  # of the tests that could be run
    notes: list[str]  # what each test means, or why it was not run
    doubts: list[str]  # of the fit, where a test rejects it

    def blocks(self) -> list[Block]:
        shown = self.results.set_axis(["", "χ²", "df", "p-value"], axis=1)
        table = Table(shown, formats={"χ²": ".4f", "p-value": PVALUE}, index=False)
        return [*([table] if len(shown) else []), *map(Note, self.notes)]


def run_checks(fit: Fit) -> Checks:
    against = "the dispersion terms" if fit.dispersion_terms else "the mean's terms"
    varying = "the dispersion is not constant. Try terms for it, as in y ~ x | x"
    tests = {
        "Score test": (
            fit.dispersion_test,
            f"The score test sets constant dispersion against one that varies with {against}.",
            "" if fit.dispersion_terms else varying,
        ),
        "RESET test": (
            fit.reset_test,
            "The RESET test adds the squared linear predictor to the mean. A small p-value suggests a "
            "missing term or a wrong link.",
            "the mean has a missing term or a wrong link. Try curves, interactions or another link",
        ),
    }
    rows, notes, doubts = [], [], []
    for name, (run, meaning, fault) in tests.items():
        try:
            test = run()
        except InputError as error:
            notes.append(f"The {name} was not run. {error}")
        else:
            rows.append((name, test.statistic, test.df, test.pvalue))
            notes.append(meaning)
            if fault and test.pvalue < _LEVEL:
                verdict = f"The {name} rejects this model at the {_LEVEL:.0%} level"
                doubts.append(f"{verdict}, which suggests that {fault}.")
    return Checks(pd.DataFrame(rows, columns=["test", "statistic", "df", "pvalue"]), notes, doubts)
