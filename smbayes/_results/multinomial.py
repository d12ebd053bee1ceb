"""The results of `MNLogit`, in statsmodels' shapes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from smbayes._effects.system_spec import EquationInfo
from smbayes._errors import word
from smbayes._estimation.fitted import Estimates
from smbayes._results.results import Results
from smbayes._tables.readers import reader
from smbayes._typing import Floats


def by_alternative(info: EquationInfo) -> list[int]:
    """Return the coefficients' places in statsmodels' order, one alternative after another."""
    return np.arange(info.width).reshape(-1, len(info.levels) - 1).T.ravel().tolist()


class MultinomialResults(Results):
    """The fit of an `MNLogit`. Its `params` have a column for each alternative but the base.

    Tests and `draws` name a coefficient as the summary does, as in ``age[2]``. Matrices of
    restrictions run through one alternative after another.
    """

    def _in_view(self) -> Estimates:
        fitted = self._fitted
        return fitted.shown.part(by_alternative(fitted.spec.equations[0]))

    def _labelled(self, values: Floats, columns: Any = None) -> Any:
        if reader():
            return super()._labelled(values, columns)
        info, labelled = self._fitted.spec.equations[0], self._fitted.labelled
        assert info.choice is not None
        others, names = info.choice.others, info.coding.names
        if values.ndim == 1:
            table = values.reshape(len(others), -1).T.copy()
            return pd.DataFrame(table, names) if labelled else table
        if not labelled:
            return (values.reshape(len(others), -1, 2) if columns is None else values).copy()
        rows = pd.MultiIndex.from_product([map(word, others), names], names=[info.label, None])
        return pd.DataFrame(
            values, rows, ["lower", "upper"] if columns is None else rows, copy=True
        )

    def _constraints(self, given: Any) -> tuple[Floats, Floats]:
        """Read statsmodels' ``y2_age`` as ``age[2]``."""
        if isinstance(given, list) and all(isinstance(each, str) for each in given):
            given = ", ".join(given)
        if isinstance(given, str):
            for name in sorted(self._names, key=len, reverse=True):
                column, _, level = name[:-1].rpartition("[")
                theirs = rf"(?<![\w.]){re.escape(f'y{level}_{column}')}(?![\w\[])"
                given = re.sub(theirs, name.replace("\\", r"\\"), given)
        return super()._constraints(given)

    def predict(
        self, exog: Any = None, transform: bool = True, *, which: str = "mean", **options: Any
    ) -> Any:
        """Return each alternative's probability, or its index.

        Parameters
        ----------
        exog, transform, which, **options
            As in `Results.predict`. A frame's columns are the alternatives' positions, and the
            base has an index too, which is 0.
        """
        found = super().predict(exog, transform, which=which, **options)
        if np.ndim(found) == 1:
            return found
        values, choice = np.asarray(found), self._fitted.spec.equations[0].choice
        if which == "linear" and choice:
            values = np.insert(values, choice.base, 0 * values[:, 0] + 0.0, axis=1)
        return pd.DataFrame(values, found.index) if isinstance(found, pd.DataFrame) else values

    @property
    def fittedvalues(self) -> Any:
        """The index of each alternative but the base, at `params`."""
        values = self._fitted.data.equations[0].design.matrix @ np.asarray(self.params)
        return pd.DataFrame(values, self._fitted.data.index) if self._fitted.labelled else values

    @property
    def resid_response(self) -> Any:
        """An indicator of each alternative, less its probability."""
        chances, data = self.predict(), self._fitted.data
        values = (
            data.equations[0].outcome.values[:, None] == np.arange(chances.shape[1])
        ) - chances
        return pd.DataFrame(values, data.index) if self._fitted.labelled else values

    @property
    def resid_misclassified(self) -> Any:
        """1 where the likeliest alternative is not the one chosen, and otherwise 0."""
        equation = self._only("resid_misclassified")
        wrong = self.predict().argmax(axis=1) != equation.outcome.values
        return self._by_row(equation, wrong.astype(float))
