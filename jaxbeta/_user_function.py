"""A function of the user's: it runs on the host, travels to any worker, and fails with a clear error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxbeta._errors import InputError


@dataclass(frozen=True)
class UserFunction:
    function: Callable[..., Any]
    label: str = field(compare=False)  # how a message names it
    usage: str = field(compare=False)  # a sentence on what it must take and return

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise self.error(f"is {self.function!r}, which is not a function")

    def __call__(self, *arguments: Any) -> Any:
        try:
            with np.errstate(all="ignore"):  # what is not finite is judged by the caller
                return self.function(*arguments)
        except InputError:
            raise
        except Exception as error:
            raise self.error(f"failed with {type(error).__name__}: {str(error).rstrip('.')}") from error

    def numbers(self, returned: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """What it has `returned`, as an array of our own."""
        try:
            array = np.array(returned)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "biuf":
            raise self.error(f"returned a {type(returned).__name__} that is not an array of real numbers")
        if shape is not None and array.shape != shape:
            raise self.error(f"returned shape {array.shape}, where {shape} is needed")
        return array.astype(float, copy=False)

    def error(self, fault: str) -> InputError:
        return InputError(f"{self.label} {fault}. {self.usage}")

    def __deepcopy__(self, _: Any) -> "UserFunction":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """The standard pickle cannot carry a lambda, a closure or a notebook's function."""
        import cloudpickle

        try:
            return _unpickled, (cloudpickle.dumps(self.function), self.label, self.usage)
        except Exception as error:
            raise InputError(
                f"{self.label} cannot be sent to another process ({error}). Define it without that object, "
                "or leave out the executor."
            ) from error


def _unpickled(pickled: bytes, label: str, usage: str) -> UserFunction:
    import cloudpickle

    return UserFunction(cloudpickle.loads(pickled), label, usage)
