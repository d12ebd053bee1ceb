"""The part of `Results` that estimates what was integrated out: intercepts and imputed values."""

import numpy as np
import pandas as pd

from smbayes._errors import Unavailable
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.wording import origin_of
from smbayes._posterior.error_distributions import StudentT
from smbayes._tables.effect_rows import Layout
from smbayes._tables.effects import Effects, from_fit


class LatentMixin:
    """Random intercepts and imputed regressors."""

    _fitted: FittedSystem

    def _own_errors(self, member: str) -> list[int]:
        spec = self._fitted.spec
        if not spec.is_panel:
            raise Unavailable(f"{member} belongs to a panel. Build the model with groups=.")
        return [a for j in self._fitted.equations for a in spec.errors_of(j)]

    def _by_unit(self, member: str, moment: int) -> pd.DataFrame:
        errors, data = self._own_errors(member), self._fitted.data
        assert data.panel is not None
        frame = pd.DataFrame(
            self._fitted.random_intercepts[moment], data.panel.units, data.error_labels
        )
        return frame.iloc[:, errors].copy()

    @property
    def random_effects(self) -> pd.DataFrame:
        """The posterior mean of each unit's intercept in each equation.

        Under maximum likelihood it is the mean given the data, at the estimate.
        """
        return self._by_unit("random_effects", 0)

    @property
    def random_effects_sd(self) -> pd.DataFrame:
        """The standard deviations that go with `random_effects`."""
        return self._by_unit("random_effects_sd", 1)

    def variance_share(self) -> Effects:
        """Return the random intercept's share of the variance in each equation: Stata's rho.

        A logit's error has the variance ``pi**2 / 3``, and a t error ``sigma**2 * df / (df - 2)``.
        Counts, shares and equations with `het()` have no one such variance, and are left out.
        """
        context = self._fitted.context
        errors = [a for a in self._own_errors("variance_share") if context.spec.error_sd(a)]
        if not errors:
            raise Unavailable(
                "A count, a share or an equation with het() has no one variance of the error, so "
                "there is no variance_share. Read sigma_u."
            )
        theta = context.spec.values_at(context.inference.points())
        assert theta.intercepts is not None
        between, whole = (own.diagonal(0, 1, 2)[:, errors] for own in (theta.intercepts, theta.cov))
        units = np.array([context.spec.error_sd(a) for a in errors])
        within = (whole - between) * units**2
        if (df := theta.blocks.get(StudentT.kind)) is not None:
            within = within * df / (df - 2)
        shares = between / (between + within).clip(1e-300)
        names = pd.Index([context.spec.error_labels[a] for a in errors])
        title = "The random intercept's share of the variance"
        inference = context.inference.of(shares).within(0, 1)
        found = Effects(title, names, inference, [], [], layout=Layout(heading="share"))
        return from_fit(found, origin_of(self._fitted))

    @property
    def imputed(self) -> pd.DataFrame:
        """The posterior `mean` and `sd` of each missing value, by variable and row.

        For a binary variable that is not a number, they are those of being at its `level`.
        """
        (likelihood, shares), index = self._fitted.completions, self._fitted.data.index
        model, found, frames = likelihood.imputation, likelihood.completions, {}
        for k, regressor in enumerate(model.missing_regressors):
            values = model.in_units(k, np.nan_to_num(found.values[k]))
            labelled = regressor.states is not None and regressor.states.numbers is None
            values = values if labelled else regressor.column(values).keys
            mean = np.add.reduceat(shares * values, found.starts)
            variance = np.add.reduceat(shares * (values - mean[found.source]) ** 2, found.starts)
            frame = pd.DataFrame({"mean": mean, "sd": np.sqrt(variance)}, index)
            if labelled:
                frame["level"] = regressor.column(np.ones(1)).take(np.arange(1), "text")[0]
            frames[regressor.name] = frame[regressor.rows & np.isnan(model.values[k])]
        return pd.concat(frames, names=["variable"])
