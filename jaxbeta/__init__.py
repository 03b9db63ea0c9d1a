"""Fast model selection for beta regression with varying dispersion."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbeta._errors import InputError, JaxbetaWarning

if TYPE_CHECKING:
    from jaxbeta import plots
    from jaxbeta._averaging.average import average
    from jaxbeta._averaging.result import BayesianAverage
    from jaxbeta._batch import Batch, fit_masks
    from jaxbeta._criteria import CV, EBIC, GAIC, R2_D, R2_HS, R2_LRw
    from jaxbeta._engine.prior import Prior
    from jaxbeta._engine.status import Status
    from jaxbeta._load import load
    from jaxbeta._model.comparison import Comparison, compare
    from jaxbeta._model.fit import Fit, dispersion_test, fit
    from jaxbeta._report.page import report
    from jaxbeta._selection.select import select
    from jaxbeta._selection.selection import Selection
    from jaxbeta._study.advise import advise
    from jaxbeta._study.departures import Correlated, HeavyTails, Outliers
    from jaxbeta._study.grid import simulate_grid
    from jaxbeta._study.grid_table import grid_table
    from jaxbeta._study.paper import reproduce_paper
    from jaxbeta._study.simulate import simulate
    from jaxbeta._study.stability import Stability, stability
    from jaxbeta._study.study import Study
    from jaxbeta._timing.costs import compare_costs
    from jaxbeta._user_criteria import Criterion

__version__ = "0.1.0"
__all__ = [
    "CV",
    "EBIC",
    "GAIC",
    "R2_D",
    "R2_HS",
    "Batch",
    "BayesianAverage",
    "Comparison",
    "Correlated",
    "Criterion",
    "Fit",
    "HeavyTails",
    "InputError",
    "JaxbetaWarning",
    "Outliers",
    "Prior",
    "R2_LRw",
    "Selection",
    "Stability",
    "Status",
    "Study",
    "advise",
    "average",
    "compare",
    "compare_costs",
    "dispersion_test",
    "fit",
    "fit_masks",
    "grid_table",
    "load",
    "plots",
    "report",
    "reproduce_paper",
    "select",
    "simulate",
    "simulate_grid",
    "stability",
]

# Loaded on first use: JAX and pandas take a second to import, which `jaxbeta --help` should not wait for.
_HOMES = {
    "_averaging.average": ("average",),
    "_averaging.result": ("BayesianAverage",),
    "_batch": ("Batch", "fit_masks"),
    "_criteria": ("CV", "EBIC", "GAIC", "R2_D", "R2_HS", "R2_LRw"),
    "_engine.prior": ("Prior",),
    "_engine.status": ("Status",),
    "_load": ("load",),
    "_model.comparison": ("Comparison", "compare"),
    "_model.fit": ("Fit", "dispersion_test", "fit"),
    "_report.page": ("report",),
    "_selection.select": ("select",),
    "_selection.selection": ("Selection",),
    "_study.advise": ("advise",),
    "_study.departures": ("Correlated", "HeavyTails", "Outliers"),
    "_study.grid": ("simulate_grid",),
    "_study.grid_table": ("grid_table",),
    "_study.paper": ("reproduce_paper",),
    "_study.simulate": ("simulate",),
    "_study.stability": ("Stability", "stability"),
    "_study.study": ("Study",),
    "_timing.costs": ("compare_costs",),
    "_user_criteria": ("Criterion",),
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("jaxbeta.plots")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxbeta.{module}"), name)
    raise AttributeError(f"module 'jaxbeta' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
