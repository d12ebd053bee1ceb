"""A classical test's result, and a confidence set that need not be an interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True, repr=False)
class ClassicalTest:
    """A chi-squared or an F test. Print it to see which.

    Attributes
    ----------
    name, null : str
        What the test is called, and its hypothesis.
    statistic : float
        The test's statistic.
    df : int
        Its degrees of freedom, which for an F are the numerator's.
    df_denom : int or None
        The denominator's, or None for a chi-squared.
    """

    name: str
    null: str
    statistic: float
    df: int
    df_denom: int | None = None

    @property
    def pvalue(self) -> float:
        """The probability of a larger statistic under the hypothesis."""
        if self.df_denom is None:
            return float(special.chdtrc(self.df, self.statistic))
        return float(special.fdtrc(self.df, self.df_denom, self.statistic))

    def __repr__(self) -> str:
        return f"{self.name}\nH0: {self.null}\n{figures(self)}"


def figures(test: ClassicalTest) -> str:
    """Return a test's statistic and p-value as text."""
    law = f"chi2({test.df})" if test.df_denom is None else f"F({test.df}, {test.df_denom})"
    tail = "p < 0.0001" if test.pvalue < 1e-4 else f"p = {test.pvalue:.4f}"
    return f"{law} = {test.statistic:.3f}, {tail}"


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of a coefficient that a test does not reject. ``value in found`` asks of one.

    Attributes
    ----------
    name : str
        What the set is of.
    intervals : list of tuple
        The lower and upper end of each piece, in order. Ends may be infinite, and an empty set has
        no pieces.
    """

    name: str
    intervals: list[tuple[float, float]]

    @property
    def bounded(self) -> bool:
        """Whether no end is infinite."""
        return bool(np.isfinite(self.intervals).all())

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def __repr__(self) -> str:
        if not self.intervals:
            return (
                f"{self.name}: empty\nEvery value is rejected, which is evidence against the "
                "exclusion restrictions, and not of precision."
            )
        pieces = " or ".join(
            f"{'[' if np.isfinite(a) else '('}{a:.6g}, {b:.6g}{']' if np.isfinite(b) else ')'}"
            for a, b in self.intervals
        )
        remark = "\nThe set is unbounded: at this level the instruments may be irrelevant."
        return f"{self.name}: {pieces}{'' if self.bounded else remark}"
