"""Linear hypotheses, in statsmodels' containers. With draws, the probabilities come from those."""

import re
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from smbayes._errors import InputError, listing
from smbayes._tables.inference import Inference, Sampled
from smbayes._typing import Floats


def constraints(given: Any, names: list[str]) -> tuple[Floats, Floats]:
    """Return R and q of `R @ params = q`, from a string, a matrix or a pair."""
    if isinstance(given, str) or (
        isinstance(given, list) and all(isinstance(g, str) for g in given)
    ):
        # patsy takes the first name that fits, so `educ` would hide `educ2`.
        order = sorted(range(len(names)), key=lambda i: -len(names[i]))
        pattern = "|".join(re.escape(names[i]) for i in order)
        text = given if isinstance(given, str) else ", ".join(given)
        given = re.sub(rf"(?<![\w.])({pattern})(?!\w)", lambda m: f"p{names.index(m[0])}_", text)
    try:
        found = patsy.DesignInfo([f"p{i}_" for i in range(len(names))]).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise InputError(
            f"The hypothesis cannot be read ({getattr(error, 'message', error)}). Write it as in "
            f"'a = b, c = 0' with {listing(names, 12)}, or as a matrix of {len(names)} columns."
        ) from None
    return found.coefs, found.constants[:, 0]


class _TTest(ContrastResults):
    """Tests of one restriction at a time."""

    def __init__(self, inference: Inference, matrix: Floats, values: Floats, df: float) -> None:
        self._gaps, self._values = inference.linear(matrix, -values), values
        gaps = self._gaps
        super().__init__(
            effect=gaps.mean + values,
            sd=gaps.sd,
            statistic=gaps.ratio,
            distribution="norm",
            df_denom=df,
        )
        self.pvalue = np.squeeze(gaps.tail)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return equal-tailed intervals for the left-hand sides."""
        return self._gaps.interval(alpha) + self._values[:, None]


def t_test(inference: Inference, matrix: Floats, values: Floats, df: float) -> ContrastResults:
    """Test each restriction by itself."""
    return _TTest(inference, matrix, values, df)


def wald_test(
    inference: Inference, matrix: Floats, values: Floats, df: float | None
) -> ContrastResults:
    """Test the restrictions together: by an F statistic if `df` is given, else by chi-squared."""
    gaps = inference.linear(matrix, -values)
    spread, directions = np.linalg.eigh(gaps.cov() / np.outer(gaps.sd, gaps.sd))
    kept = spread > 1e-12  # a restriction that others imply is not counted
    whiten = directions[:, kept] / np.sqrt(spread[kept]) / gaps.sd[:, None]
    distance, rank = float(((gaps.mean @ whiten) ** 2).sum()), int(kept.sum())
    if df is None:
        test = ContrastResults(statistic=distance, distribution="chi2", df_denom=rank)
    else:
        test = ContrastResults(F=distance / rank, df_denom=df, df_num=rank)
    if isinstance(gaps, Sampled):
        own = (((gaps.points() - gaps.mean) @ whiten) ** 2).sum(axis=1)
        test.pvalue = np.float64(max((own >= distance).sum(), 1) / len(own))
    return test


def wald_test_terms(
    inference: Inference, tests: list[tuple[str, Floats, Floats]]
) -> WaldTestResults:
    """Return a table of joint tests, given each one's name and restrictions."""
    found = [wald_test(inference, matrix, values, None) for _, matrix, values in tests]
    rows = [(test.statistic, float(test.pvalue), int(test.df_denom)) for test in found]
    table = pd.DataFrame(
        rows, [name for name, _, _ in tests], ["statistic", "pvalue", "df_constraint"]
    )
    return WaldTestResults(None, "chi2", None, table=table)
