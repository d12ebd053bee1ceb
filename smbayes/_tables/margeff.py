"""Marginal effects in the form that statsmodels gives them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smbayes._errors import InputError
from smbayes._tables.effects import SYMBOLS, Effects
from smbayes._tables.readers import reader


class _NamedRows(np.ndarray):
    """An array, as statsmodels' margins have, whose rows also answer to the names in `params`."""

    names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise KeyError(key)
        return np.asarray(self)[self.names.index(key) if isinstance(key, str) else key]

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        return np.asarray(array)[()] if scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Margins(Effects):
    """Marginal effects, with the members of statsmodels' margins.

    For one ordered outcome its arrays have a row for each variable and a column for each level.

    Attributes
    ----------
    margeff_options : dict
        The `method` and `at` that were asked for.
    """

    def __init__(
        self, effects: Effects, captions: dict[Any, str], levels: int, **options: str
    ) -> None:
        self.__dict__.update(vars(effects))
        self.margeff_options, self._captions, self._levels = options, captions, levels
        # The last heading is misspelt in statsmodels, and scripts use it so.
        self._columns = [SYMBOLS[options["method"]], "Std. Err.", "z", "Pr(>|z|)"]
        self._columns += ["Conf. Int. Low", "Cont. Int. Hi."]

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        if self._levels == 1:
            return values.copy()
        return np.moveaxis(values.reshape(self._levels, -1, *values.shape[1:]), 0, -1).copy()

    def _named(self, values: np.ndarray) -> np.ndarray:
        if self._levels > 1:
            return self._shaped(values)
        found = values.copy().view(_NamedRows)
        found.names = self._names
        return found

    @property
    def margeff(self) -> np.ndarray:
        """The effects."""
        return self._shaped(self._inference.mean)

    @property
    def margeff_se(self) -> np.ndarray:
        """The effects' posterior standard deviations, or their standard errors."""
        return self._shaped(self._inference.sd)

    @property
    def margeff_cov(self) -> np.ndarray:
        """The effects' covariance, in the order of `summary_frame`."""
        return self._inference.cov()

    @property
    def tvalues(self) -> Any:
        """The ratios of the effects to their standard deviations."""
        return super().tvalues if reader() else self._named(self._tests[0])

    @property
    def pvalues(self) -> Any:
        """The two-sided tail probabilities at 0."""
        return super().pvalues if reader() else self._named(self._tests[1])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return equal-tailed intervals.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        """
        return super().conf_int(alpha) if reader() else self._named(self._inference.interval(alpha))


class RowMargins:
    """Marginal effects for each row, from `at="all"`.

    Attributes
    ----------
    margeff : ndarray
        (rows, effects) or, for an ordered outcome, (rows, effects, levels).
    names : list of str
        The effects' names.
    """

    def __init__(self, margeff: np.ndarray, names: list[str], **options: str) -> None:
        self.margeff, self.names, self.margeff_options = margeff, names, options

    def summary(self, alpha: float = 0.05) -> None:
        """Raise, as statsmodels does: effects for each row make no table.

        Parameters
        ----------
        alpha : float
            Accepted for statsmodels scripts.
        """
        raise InputError("at='all' gives only .margeff. For a table, use at='overall'.")

    summary_frame = conf_int = summary
