"""Dataclasses whose fields are arrays with one row for each item."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


@dataclass
class Records:
    def _arrays(self) -> list[np.ndarray]:
        return list(vars(self).values())

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))

    def copy(self) -> Self:
        return self.join([self])

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*[array[index] for array in self._arrays()])

    def __setitem__(self, index: Any, other: Self) -> None:
        for array, values in zip(self._arrays(), other._arrays(), strict=True):
            array[index] = values
