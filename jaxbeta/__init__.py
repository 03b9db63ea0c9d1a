"""Fast model selection for beta regression with varying dispersion."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbeta._errors import InputError, JaxbetaWarning

if TYPE_CHECKING:
    from jaxbeta._criteria import R2_D, R2_HS, R2_LRw
    from jaxbeta._engine.status import Status
    from jaxbeta._model.fit import Fit, dispersion_test, fit

__version__ = "0.1.0"
__all__ = [
    "R2_D",
    "R2_HS",
    "Fit",
    "InputError",
    "JaxbetaWarning",
    "R2_LRw",
    "Status",
    "dispersion_test",
    "fit",
]

# Loaded on first use: JAX and pandas take a second to import, which `jaxbeta --help` should not wait for.
_HOMES = {
    "_criteria": ("R2_D", "R2_HS", "R2_LRw"),
    "_engine.status": ("Status",),
    "_model.fit": ("Fit", "dispersion_test", "fit"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxbeta.{module}"), name)
    raise AttributeError(f"module 'jaxbeta' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
