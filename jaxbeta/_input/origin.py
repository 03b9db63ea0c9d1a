"""Where a design's rows stand in the user's table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._input.table import counted, listed


@dataclass(frozen=True, eq=False)
class Origin:
    kept: np.ndarray  # for each row of the table, whether the design has it
    gaps: pd.DataFrame  # for each row that only missing covariates ruled out, which of them it lacks
    labelled: bool  # whether the table has row labels of its own, by which a Series can be matched
    table: pd.DataFrame | None = None  # so that any of its columns can be named later

    def __getstate__(self) -> dict[str, Any]:
        """Columns that the model does not use go to no worker and into no pickle."""
        return vars(self) | {"table": None}

    def note_on_spare_rows(self, variables: Iterable[str]) -> str:
        """On the dropped rows that a model of these variables alone could have used."""
        spare = self.gaps[~self.gaps.filter(variables).any(axis=1)]
        if not len(spare):
            return ""
        return (
            f"Missing values in {listed(spare.columns[spare.any()])}, which this model does not use, cost it "
            f"{counted(len(spare), 'row')}. To use those too, fit its formula to the data again."
        )


def has_labels(data: Any) -> bool:
    """pandas labels its rows. polars, Arrow and plain arrays only number them."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.DataFrame | pd.Series) for part in parts)
