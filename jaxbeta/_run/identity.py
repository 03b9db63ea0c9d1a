"""What job a checkpoint belongs to.

An identity holds the dataclasses that the job runs on, and every field of theirs counts unless it is declared
with `compare=False`. An option can reach a job only through them, so a new one cannot be forgotten.
Beside them stand a few plain settings, which are all that the files of earlier releases have.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from jaxbeta._criteria import Criterion
from jaxbeta._engine.families.links import Links


def digest(arrays: Iterable[np.ndarray]) -> str:
    """Identifies data. Single precision hides the last digit of a log or a spline on another machine."""
    state = hashlib.sha256()
    for array in arrays:
        mantissa, exponent = np.frexp(array)
        state.update(repr(array.shape).encode())
        state.update(mantissa.astype("<f4").tobytes() + exponent.astype("<i2").tobytes())
    return state.hexdigest()


def describe(value: Any) -> Any:
    """As JSON, with a digest for each array."""
    if isinstance(value, Criterion):
        return value.name if value._trial is None else [value.name, digest([value._trial])]
    if isinstance(value, Links):
        return [value.mean.name, value.dispersion.name]
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value) if each.compare}
    if isinstance(value, Mapping):
        return {name: describe(each) for name, each in value.items()}
    if isinstance(value, tuple | list):
        return [describe(each) for each in value]
    if isinstance(value, np.ndarray):
        return digest(_levels_and_spreads(value))
    return value.item() if isinstance(value, np.generic) else value


def differences(saved: Mapping[str, Any], identity: Mapping[str, Any]) -> list[str]:
    """The names of the plain settings that differ or, if none does, of the fields."""
    records = {name: value for name, value in identity.items() if is_dataclass(value)}
    plain = [name for name in {**identity, **saved} if name not in records]
    settings = [name for name in plain if saved.get(name) != describe(identity.get(name))]
    own = (each for name in records if name in saved for each in _changes(name, saved[name], records[name]))
    return settings or list(dict.fromkeys(own))


def _changes(name: str, saved: Any, value: Any) -> Iterator[str]:
    if not (is_dataclass(value) and isinstance(saved, dict)):
        yield from [name] * (saved != describe(value))
        return
    for each in fields(value):
        # A field that is newer than the file had its default then.
        before = saved.get(each.name, describe(each.default))
        if each.compare and before is not MISSING:
            yield from _changes(each.name, before, getattr(value, each.name))


def _levels_and_spreads(array: np.ndarray) -> Iterator[np.ndarray]:
    """Each column, and again about its median, since one far from 0 varies only past its seventh digit."""
    for column in np.atleast_2d(array.T.astype(float).clip(-1e300, 1e300)) if array.size else ():
        yield column
        # The shift keeps values at the median away from 0, where a rounding error would show.
        yield column - np.median(column) + 1e-4 * np.ptp(column)
