"""What the families' results share."""

from typing import Any

import numpy as np
import pandas as pd

from smbayes._estimation.families import FittedFamily
from smbayes._results import report
from smbayes._results.base import BaseResults
from smbayes._samplers.control import Run
from smbayes._tables.folding import folded
from smbayes._tables.inference import Sampled
from smbayes._tables.summary import TAIL, Summary

_HEADINGS = {"llf": "Log-Likelihood:", "aic": "AIC:", "bic": "BIC:", "caic": "CAIC:", "dic": "DIC:"}


class FamilyResults(BaseResults):
    """The fit of a model with latent classes or states."""

    def __init__(self, fitted: FittedFamily, model: Any) -> None:
        super().__init__(fitted, model)
        self._family_fit, self._summary_info, self._latent = (
            fitted,
            fitted.summary_info,
            fitted.latent,
        )

    def __repr__(self) -> str:
        info = self._summary_info
        return f"<smbayes {info.family} results for {info.outcome}. See .summary().>"

    @property
    def nobs(self) -> int:
        """The number of rows that were used."""
        return self._summary_info.nobs

    def summary(
        self, title: str | None = None, alpha: float = 0.05, *, indicate: Any = None
    ) -> Summary:
        """Return the table of estimates.

        Parameters
        ----------
        title : str, optional
            A title in place of the model's.
        alpha : float
            The probability outside each interval.
        indicate : bool, list or dict, optional
            Sets of dummies to fold into one line each, named as in `smbayes.etable`. True folds
            those of every factor.

        Returns
        -------
        Summary
            The header, a table for each group of parameters, and the notes.
        """
        summary_info, found = self._summary_info, self._family_fit.fit.found
        estimates = self._family_fit.estimates
        left = [
            ("Dep. Variable:", summary_info.outcome),
            ("No. Observations:", f"{summary_info.nobs:,}"),
        ]
        notes = [note.text for note in found.notes] + summary_info.notes
        right = [
            (_HEADINGS[k], f"{v:.3f}") for k, v in summary_info.figures.items() if k in _HEADINGS
        ]
        if isinstance(found, Run):
            left, notes = left + summary_info.facts, [*notes, TAIL]
            right = report.run_facts(found) + [
                fact for fact in right if fact[0] in ("BIC:", "DIC:")
            ]
        else:
            left += [fact for fact in summary_info.facts if fact[0] != "Prior:"]
            right = [("Method:", "MLE"), *right, ("Converged:", str(found.converged))]
        blocks = [
            estimates.inference.take(estimates.places(names)).block(
                caption, names, alpha, summary_info.unsigned
            )
            for caption, names in summary_info.blocks
        ]
        title = (
            title or f"{'Bayesian ' if isinstance(found, Run) else ''}{summary_info.title} Results"
        )
        blocks = folded(blocks, indicate, list(summary_info.prefixes.values()))
        return Summary(title, left, right, blocks, notes)


def band(draws: np.ndarray, index: pd.Index | None, alpha: float) -> pd.DataFrame:
    """Return the `mean`, `sd`, `lower` and `upper` of (draws, rows) values."""
    found = Sampled(np.asarray(draws, dtype=float)[None])
    values = np.column_stack([found.mean, found.sd, found.interval(alpha)])
    return pd.DataFrame(values, index, ["mean", "sd", "lower", "upper"])
