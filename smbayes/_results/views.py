"""A model's data under the names that statsmodels scripts and table packages look for."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from smbayes._data.dataset import Equation
from smbayes._errors import InputError, Unavailable
from smbayes._estimation.shown import WITHOUT_SIGMA
from smbayes._estimation.system import SystemModel
from smbayes._results.design_info import design_info
from smbayes._tables.readers import is_anova


class StatsmodelsNames:
    """`endog`, `exog` and their kin, for a whole system or for one of its equations."""

    @property
    def _subject(self) -> tuple[SystemModel, int | None]:
        """The system, and the equation if this is one."""
        raise NotImplementedError

    @property
    def _given_frame(self) -> pd.DataFrame | None:
        raise NotImplementedError

    def _own(self, member: str) -> Equation:
        system, j = self._subject
        if j is None and len(system.spec.labels) > 1:
            raise Unavailable(f"{member} belongs to one equation: use res[label].model.{member}.")
        return system.data.equations[j or 0]

    @property
    def endog(self) -> np.ndarray:
        """The outcome on the equation's rows. For an ordered one, the position of each level."""
        return _read_only(self._own("endog").outcome.values)

    @property
    def exog(self) -> np.ndarray:
        """The design matrix on the equation's rows."""
        equation, data = self._own("exog").as_written(), self._subject[0].data
        matrix, coding = equation.design.matrix, equation.design.coding
        for regressor in data.missing_regressors:
            reads = [regressor.name in coding.sources(term) for term in coding.by_column()]
            lacking = data.columns[regressor.name].missing[equation.member]
            matrix = np.where(np.outer(lacking, reads), np.nan, matrix)
        return _read_only(matrix)

    @property
    def endog_names(self) -> str:
        """The equation's label, or the labels of a system joined by commas."""
        system, j = self._subject
        return ", ".join(system.spec.labels) if j is None else system.spec.labels[j]

    @property
    def exog_names(self) -> list[str]:
        """The names of all the parameters."""
        system, j = self._subject
        names = list(system.spec.names if j is None else system.spec.equations[j].own)
        return names[:-1] if system.constructor in WITHOUT_SIGMA else names

    def _link(self, member: str) -> bool:
        """Say whether a binary, ordered or fractional outcome's error is logistic, or normal."""
        system, j = self._subject
        kinds = [info.kind for info in system.spec.equations]
        kind, alone = kinds[j or 0], j is not None or len(kinds) == 1
        if not (alone and kind.categorical and system.spec.is_normal) or kind.has_alternatives:
            raise Unavailable(f"{member} is for one probit or logit equation.")
        return kind.link is not None

    def cdf(self, x: Any) -> Any:
        """Return the distribution function of a probit's or a logit's error.

        Parameters
        ----------
        x : array_like
            Where to evaluate it.
        """
        return (special.expit if self._link("cdf") else special.ndtr)(np.asarray(x))

    def pdf(self, x: Any) -> Any:
        """Return the density of a probit's or a logit's error.

        Parameters
        ----------
        x : array_like
            Where to evaluate it.
        """
        x = np.asarray(x)
        if self._link("pdf"):
            return special.expit(x) * special.expit(-x)
        return np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi)

    @property
    def data(self) -> "_Data":
        """`frame`, the data as they were given or saved, `param_names` and `design_info`."""
        return _Data(self)


class _Data:
    """What statsmodels keeps as a model's `data`."""

    def __init__(self, model: StatsmodelsNames) -> None:
        self._model, self.frame, self.ynames = model, model._given_frame, model.endog_names
        self.param_names = self.xnames = model.exog_names

    @property
    def row_labels(self) -> pd.Index:
        return self._model._subject[0].data.index[self._model._own("data.row_labels").member]

    @property
    def orig_endog(self) -> pd.Series:
        return pd.Series(self._model.endog, self.row_labels, name=self.ynames)

    @property
    def orig_exog(self) -> pd.DataFrame:
        return pd.DataFrame(
            self._model.exog, self.row_labels, self._model._own("exog").design.names
        )

    @property
    def design_info(self) -> Any:
        if is_anova():
            system = self._model._subject[0]
            if not system.spec.is_regression or not system.data.weights.is_unit:
                # Its sequential sums of squares would leave any weights out.
                raise InputError(
                    "anova_lm is for one linear regression without weights or constraints. Use "
                    "wald_test_terms()."
                )
        return design_info(self._model._own("data.design_info").design.coding)

    model_spec = design_info


class EquationView(StatsmodelsNames):
    """One equation of a system. Whatever else is asked of it, the system answers.

    `added` names any parameters that a two-step fit has beyond the model's. For those the whole
    system has a view too, with no `equation`.
    """

    def __init__(
        self, model: Any, system: SystemModel, equation: int | None, added: list[str]
    ) -> None:
        self._model, self._system, self._equation, self._added = model, system, equation, added

    @property
    def exog_names(self) -> list[str]:
        """The names of all the parameters."""
        return super().exog_names + self._added

    @property
    def _subject(self) -> tuple[SystemModel, int | None]:
        return self._system, self._equation

    @property
    def _given_frame(self) -> pd.DataFrame | None:
        return self._model.data.frame

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._model, name)


def frame_of(columns: dict[str, Any], index: pd.Index) -> pd.DataFrame:
    """Return the columns that a formula reads as a frame."""
    values = {name: c.labels if c.numbers is None else c.numbers for name, c in columns.items()}
    return pd.DataFrame({name: v for name, v in values.items() if v.ndim == 1}).set_axis(index)


def _read_only(values: np.ndarray) -> np.ndarray:
    values = values.view()
    values.flags.writeable = False
    return values
