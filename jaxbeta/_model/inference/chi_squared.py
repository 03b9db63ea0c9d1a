"""The result of a test."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class ChiSquaredTest:
    """A `statistic` that is χ² with `df` degrees of freedom under the null hypothesis."""

    name: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return f"{self.name}: statistic = {self.statistic:.6g}, df = {self.df}, p = {self.pvalue:.4g}"
