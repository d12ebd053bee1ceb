"""The results of a finite mixture."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from smbayes._errors import InputError, Unavailable, check_choice, holding_warnings
from smbayes._estimation.fit import Maximum
from smbayes._estimation.wording import origin_of
from smbayes._families.mixture.evidence import MixtureEvidence
from smbayes._families.mixture.layout import columns_of
from smbayes._families.mixture.likelihood import profile
from smbayes._families.mixture.outcomes import Outcomes
from smbayes._families.results import FamilyResults
from smbayes._tables import plots
from smbayes._tables.effects import Effects, from_fit
from smbayes._tables.inference import Sampled
from smbayes._typing import Floats
from smbayes._workers import one_blas_thread

_DRAWS = 1000


class MixtureResults(FamilyResults):
    """The fit of `smbayes.mixture`."""

    _weighing = MixtureEvidence

    @property
    def llf(self) -> float:
        """The log likelihood at the best maximum that is not spurious."""
        return float(self._summary_info.figures["llf"])

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, by the number of rows that the units' own terms leave."""
        return self._criterion("bic")

    @property
    def caic(self) -> float:
        """Bozdogan's (1987) consistent AIC, which is BIC plus the number of parameters."""
        return self._criterion("caic")

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima that EM found, highest first, and why any is ``spurious``."""
        columns = ["llf", "starts", "least_weight", "least_sigma", "spurious", "chosen", "reason"]
        return pd.DataFrame(self._summary_info.figures["maxima"], columns=columns)

    @cached_property
    def _by_unit(self) -> list[Floats]:
        """Each unit's memberships, own coefficients, sigma, and expected class coefficients."""
        model, layout = self.model, self.model._layout
        coefficients = self._outcomes.coefficients
        with one_blas_thread, np.errstate(all="ignore"):
            if isinstance(self._family_fit.fit.found, Maximum):
                fit = profile(
                    layout,
                    layout.unreport(self._family_fit.estimates.whole.mean[None])[0],
                    model._floor,
                )
                own = layout.unit_coefficients(fit.point, fit.shares)
                slopes = fit.shares.T @ coefficients(layout.report(fit.point[None]))[0]
                return [fit.shares, own, layout.scale * fit.variances[0] ** 0.5, slopes]
            points = layout.unreport(self._family_fit.estimates.whole.points())
            points, totals = points[:: -(-len(points) // _DRAWS)], [np.zeros(())] * 4
            for point in points:
                found = model._posterior.unit_means(point)
                found += (found[0].T @ coefficients(layout.report(point[None]))[0],)
                totals = [
                    total + part / len(points) for total, part in zip(totals, found, strict=True)
                ]
        return totals

    @property
    def membership(self) -> pd.DataFrame:
        """The probability of each class, for each unit or row."""
        index, shares = self.model._family_spec.data.independent[0], self._by_unit[0]
        return pd.DataFrame(
            shares.T, index, pd.RangeIndex(1, len(shares) + 1, name="class"), copy=True
        )

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own coefficients and sigma, or NaN where its rows do not determine them."""
        layout, data = self.model._layout, self.model._family_spec.data
        if layout.sigmas and not layout.specific:
            raise Unavailable(
                "No parameter is a unit's own. That needs by_unit= or variance='unit'."
            )
        names = [data.equations[0].design.names[at] for at in layout.specific]
        frame = pd.DataFrame(self._by_unit[1], data.independent[0], names, copy=True)
        frame[layout.ranks < len(names)] = np.nan
        sigmas = np.where(layout.counts < 0.5, np.nan, self._by_unit[2])
        return frame if layout.sigmas else frame.assign(sigma=sigmas)

    @cached_property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self._family_fit, self.model)

    def predict(self, exog: Any = None, *, which: str = "mean") -> Any:
        """Return the expected outcome of each row.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows. The default is the estimation data.
        which : {"mean", "class", "own"}
            Average over the classes by their weights, give a column for each, or average by the
            unit's own `membership`, which uses its outcomes. For "own", new rows must be of units
            that the fit has seen.

        Returns
        -------
        Series or DataFrame
            The mean of each row, or a column of them for each class.
        """
        check_choice("which", which, ["mean", "class", "own"])
        layout, outcomes = self.model._layout, self._outcomes
        if layout.specific and exog is not None and which != "own":
            raise InputError(
                "New rows have no coefficients for the terms of by_unit=. Leave out exog, or pass "
                "which='own' for units that the fit has seen."
            )
        (design, offset, index), found = outcomes.rows(exog), self._family_fit.estimates.whole
        if layout.specific:
            own = self._by_unit[1][outcomes.units(exog)]
            offset = offset + np.einsum("cr,rc->r", design[layout.specific], own)
        if which == "own":
            slopes = self._by_unit[3][outcomes.units(exog)]
            return pd.Series(np.einsum("cr,rc->r", design, slopes) + offset, index)
        params = found.points() if isinstance(found, Sampled) else found.mean[None]
        if which == "mean":
            return pd.Series(outcomes.averaged(params).mean(axis=0) @ design + offset, index)
        values = outcomes.coefficients(params).mean(axis=0) @ design + offset
        return pd.DataFrame(values.T, index, pd.RangeIndex(1, len(values) + 1, name="class"))

    def margins(
        self,
        dydx: Any = None,
        *,
        at: Any = None,
        over: Any = None,
        subset: Any = None,
        which: Any = "mean",
        method: str = "dydx",
    ) -> Effects:
        """Return average predictions or marginal effects.

        Parameters
        ----------
        dydx, at, over, subset, method
            As in `Results.margins`.
        which : "mean" or int
            The mean over the classes by their weights, or that in the class of this number.

        Returns
        -------
        Effects
        """
        found = self._outcomes.margins(dydx, at, over, subset, which, method)
        return from_fit(found, origin_of(self._fitted))

    def _simulator(self, exog: Any) -> Callable[[Generator], pd.DataFrame]:
        make, index = (
            self._outcomes.simulator(exog, self._some_params),
            self._outcomes.rows(exog)[2],
        )
        return lambda rng: pd.DataFrame(make(rng), index, [self._outcome])

    def _observed(self) -> pd.DataFrame:
        data = self.model._family_spec.data
        (equation,) = data.equations
        return pd.DataFrame({self._outcome: equation.outcome.values}, data.index)

    def test_common(self, terms: Any = None) -> pd.DataFrame:
        """Test by the likelihood ratio that terms have the same coefficients in every class.

        Parameters
        ----------
        terms : list of str, optional
            The terms to test together. The default is to test each class term by itself.

        Returns
        -------
        DataFrame
            The ``statistic``, its ``df`` and ``pvalue``, and whether both fits ``converged``.
        """
        model, family_spec = self.model, self.model._family_spec
        layout, (equation,) = model._layout, family_spec.data.equations
        by_column = equation.design.coding.by_column()
        every = [[label] for label in dict.fromkeys(by_column[at].label for at in layout.own)]
        whole, table = self, {}
        if not isinstance(self._family_fit.fit.found, Maximum):
            whole = model.fit(method="mle", seed=self.seed, disp=self._family_fit.fit.show_progress)
        for tested in every if terms is None else [[terms] if isinstance(terms, str) else terms]:
            columns = columns_of("terms", tested, equation)
            if not columns or set(columns) - set(layout.own) or layout.classes < 2:
                raise InputError(f"terms must vary by class, as {tested!r} does not.")
            options = family_spec.options | {"common": sorted(layout.common + columns)}
            other = type(model)(replace(family_spec, options=options, prior=None))
            with holding_warnings():  # the table says whether it converged
                starts = whole._by_unit[0].argmax(axis=0) + 1, 20
                fits = [other.fit(method="mle", starts=own, disp=0) for own in starts]
            best = max(fits, key=lambda res: (res.converged, res.llf))
            statistic, df = 2 * (whole.llf - best.llf), len(columns) * (layout.classes - 1)
            sound = whole.converged and best.converged and statistic > -1e-6
            table[", ".join(tested)] = [statistic, df, special.chdtrc(df, max(statistic, 0)), sound]
        return pd.DataFrame.from_dict(
            table, "index", columns=["statistic", "df", "pvalue", "converged"]
        )

    def plot_membership(self, ax: Any = None) -> Any:
        """Draw the classes' probabilities over the units or rows, sorted by likeliest class.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        shares = self.membership
        order = np.lexsort([-shares.max(axis=1), shares.to_numpy().argmax(axis=1)])
        return plots.stack(shares.iloc[order], "Membership probabilities", ax)
