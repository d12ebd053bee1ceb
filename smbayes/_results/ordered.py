"""The results of `OrderedModel`, with statsmodels' defaults."""

from typing import Any

import numpy as np
import pandas as pd

from smbayes._results.prediction import Prediction
from smbayes._results.results import Results

_CUMULATIVE = ("cum", "cumprob")


class OrderedResults(Results):
    """The fit of an `OrderedModel`, whose later thresholds are the logs of their gaps."""

    def predict(
        self, exog: Any = None, transform: bool = True, *, which: str = "prob", **options: Any
    ) -> Any:
        """Return each level's probability, by default.

        Parameters
        ----------
        exog, transform, **options
            As in `Results.predict`. A frame's columns are the levels' positions.
        which : str
            As there, or statsmodels' "linpred" for the index and "cumprob" for the probability of
            each level or a lower one.
        """
        if "event" in options:
            return super().predict(exog, transform, which=which, **options)
        own = "prob" if which in _CUMULATIVE else "linear" if which == "linpred" else which
        found = super().predict(exog, transform, which=own, **options)
        if isinstance(found, pd.DataFrame):
            found = found.set_axis(range(found.shape[1]), axis=1)
        return found.cumsum(axis=1) if which in _CUMULATIVE else found

    def get_prediction(
        self, exog: Any = None, transform: bool = True, which: str = "prob", *args: Any, **rest: Any
    ) -> Prediction:
        """Return each level's probability with its uncertainty, by default.

        Parameters
        ----------
        exog, transform, which, *args, **rest
            As in `Results.get_prediction`.
        """
        own = "linear" if which == "linpred" else which
        return super().get_prediction(exog, transform, own, *args, **rest)

    def pred_table(self) -> pd.DataFrame:  # type: ignore[override]
        """Count the observations by level (rows) and by likeliest level (columns), with totals."""
        counts = super().pred_table()
        table = pd.DataFrame(counts.astype(np.int64) if (counts % 1 == 0).all() else counts)
        table["All"] = table.sum(axis=1)
        table.loc["All"] = table.sum(axis=0)
        return table.rename_axis(index="row_0", columns="col_0")

    @property
    def resid_prob(self) -> Any:
        """The probability of a lower level than that observed, less that of a higher one."""
        equation, chances = self._only("resid_prob"), self.predict()
        sides = np.sign(equation.outcome.values[:, None] - np.arange(chances.shape[1]))
        return self._by_row(equation, (sides * chances).sum(axis=1))
