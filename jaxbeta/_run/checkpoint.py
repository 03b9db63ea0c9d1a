"""The saved state of a long job, from which it can go on."""

import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._run.archive import (
    Arrays,
    Record,
    damaged,
    from_arrays,
    read_archive,
    to_arrays,
    within,
    write_archive,
)
from jaxbeta._run.identity import describe, differences
from jaxbeta._writing import check_writable

_SECONDS_BETWEEN_SAVES = 2.0
_SHARE_OF_TIME = 0.02


class Checkpoint:
    """One file, with a state for each named stage of a job. `identity` says what job it is.

    `upgrade` turns the arrays of version 1 into today's.
    """

    def __init__(
        self, path: Any, identity: Mapping[str, Any], upgrade: Callable[[Arrays], Arrays] = dict
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path, self._identity = Path(path), describe(identity)
        self._arrays: Arrays = {}
        self._due, self._failing = 0.0, False
        check_writable(self._path, "checkpoint")  # now, so that a bad path costs no work
        if self._path.exists():
            meta, self._arrays = read_archive(self._path, "checkpoint")
            self._refuse_another_job(meta.get("identity", {}), identity, meta["version"])
            try:
                self._arrays = upgrade(self._arrays) if meta["version"] == 1 else self._arrays
                self._arrays |= _fields_of_version_3(self._arrays) if meta["version"] < 3 else {}
            except (LookupError, ValueError) as error:
                raise damaged(self._path, "checkpoint", error) from error
        else:
            self._write()

    def has(self, stage: str) -> bool:
        return bool(within(stage, self._arrays))

    def restore(self, stage: str, kind: type[Record]) -> Record | None:
        if not self.has(stage):
            return None
        try:
            return from_arrays(kind, self._arrays, stage)
        except (KeyError, ValueError) as error:
            raise damaged(self._path, "checkpoint", error) from error

    def save(self, stage: str, state: Any, *, now: bool) -> None:
        if now or time.monotonic() >= self._due:
            began = time.monotonic()
            self._arrays |= to_arrays(state, stage)
            self._write_or_warn()
            self._due = began + max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / _SHARE_OF_TIME)

    def _write_or_warn(self) -> None:
        """A checkpoint is there to protect work, so its failure must not end any."""
        try:
            self._write()
            self._failing = False
        except InputError as error:
            if not self._failing:
                self._failing = True
                outlook = "The job goes on, and the checkpoint keeps its earlier state."
                warnings.warn(f"{error} {outlook}", JaxbetaWarning, stacklevel=2)

    def _write(self) -> None:
        write_archive(self._path, "checkpoint", {"identity": self._identity}, self._arrays)

    def _refuse_another_job(self, saved: dict[str, Any], wanted: Mapping[str, Any], version: int) -> None:
        # Version 1 names the search of each step, and does not say whether `auto` chose them.
        ways = saved.get("search")
        if (
            version == 1
            and isinstance(ways, list)
            and (wanted.get("search") == "auto" or {*ways} == {wanted.get("search")})
        ):
            saved = saved | {"search": wanted["search"]}
        if differing := differences(saved, wanted):
            raise InputError(
                f"The checkpoint {str(self._path)!r} belongs to another job: it differs in "
                f"{', '.join(differing)}. Repeat that job exactly, or give a new path to start afresh."
            )


def _fields_of_version_3(arrays: Arrays) -> Arrays:
    """Earlier `Fits` had no prior, so their value is ℓ. Earlier nodes were fitted, and will be again."""
    added: Arrays = {}
    for nodes in (name.removesuffix("/ceiling") for name in arrays if name.endswith("/ceiling")):
        added[f"{nodes}/ruled_out"] = np.stack([arrays[f"{nodes}/terms"]] * 2, axis=1)
    for fits in (name.removesuffix("/misfit") for name in arrays if name.endswith("/misfit")):
        llf = arrays[f"{fits}/llf"]
        added |= {f"{fits}/value": llf, f"{fits}/occam": np.full(llf.shape, np.nan)}
    return added
