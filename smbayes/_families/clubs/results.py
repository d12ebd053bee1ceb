"""The results of convergence clubs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from smbayes._errors import Unavailable, check_choice
from smbayes._families.clubs.evidence import ClubsEvidence
from smbayes._families.clubs.modes import COLUMNS
from smbayes._families.clubs.outcomes import Outcomes
from smbayes._families.reading import offset_of, outcome_of
from smbayes._families.results import FamilyResults, band
from smbayes._tables import plots
from smbayes._typing import Floats


class ClubsResults(FamilyResults):
    """The fit of `smbayes.clubs`."""

    _weighing = ClubsEvidence

    @property
    def bic(self) -> float:
        """Schwarz's criterion at the posterior mean, with paths and memberships integrated out."""
        return self._criterion("bic")

    @property
    def dic(self) -> float:
        """The deviance's mean plus half its variance, given the paths but not the memberships."""
        return self._criterion("dic")

    @property
    def modes(self) -> pd.DataFrame:
        """The modes that were found, with the highest that holds a chain first.

        ``height`` is about the log of a mode's probability over the first one's, to within 2 or 3.
        ``share`` is its share of the draws, ``chains`` lists the chains that visit it, ``starts``
        counts the search's best starts that ended there, and ``differs`` says where it is furthest
        from the first.
        """
        if (rows := self._summary_info.figures.get("modes")) is None:
            raise Unavailable("This fit was saved by a release that kept no modes. Refit it.")
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="mode"), COLUMNS)

    def paths(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the posterior of each club's level in each period.

        Parameters
        ----------
        alpha : float
            The probability outside the interval.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper``, indexed by club and period.
        """
        labels, draws = self.model._family_spec.options["labels"], self._latent["paths"]
        index = pd.MultiIndex.from_product([self._clubs, labels])
        return band(draws.reshape(len(draws), -1), index, alpha)

    @property
    def _clubs(self) -> pd.Index:
        return pd.RangeIndex(1, self.model._layout.clubs + 1, name="club")

    @property
    def membership(self) -> pd.DataFrame:
        """The probability of each club, by unit and period. A Markov chain also covers gaps."""
        layout, labels = self.model._layout, self.model._family_spec.options["labels"]
        index = pd.MultiIndex.from_arrays([layout.units[layout.unit], labels[layout.period]])
        return pd.DataFrame(self._latent["shares"].T, index, self._clubs, copy=True)

    @property
    def unit_params(self) -> pd.DataFrame:
        """The posterior mean of each unit's sigma."""
        layout = self.model._layout
        if not layout.cells.by_unit:
            raise Unavailable("No parameter is a unit's own. That needs variance='unit'.")
        return pd.DataFrame({"sigma": self._latent["sigmas"]}, layout.units)

    @cached_property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self._family_fit, self.model)

    def predict(self, exog: Any = None, *, which: str = "mean") -> Any:
        """Return the fitted value or the forecast of each row.

        A unit and period of the fit has its `membership` there, which uses the unit's outcomes. In
        later periods a Markov chain moves on from the unit's last club, and the paths follow their
        drifts. Under the probit, the covariates give the club of any row that was not fitted.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows, with their units and periods. The default is the estimation data.
        which : {"mean", "club", "membership"}
            The expected outcome, its value in each club, or the probability of each club.

        Returns
        -------
        Series or DataFrame
            The mean of each row, or a column for each club.
        """
        check_choice("which", which, ["mean", "club", "membership"])
        rows = self._outcomes.rows(exog)
        if which == "club":
            return pd.DataFrame(self._outcomes.by_club(rows), rows.index, self._clubs)
        mean, shares = self._outcomes.expected(rows)
        if which == "membership":
            return pd.DataFrame(shares, rows.index, self._clubs)
        return pd.Series(mean, rows.index, name=self._outcome)

    def _simulator(self, exog: Any) -> Callable[[Generator], pd.DataFrame]:
        rows, name = self._outcomes.rows(exog), self._outcome
        return lambda rng: pd.DataFrame({name: self._outcomes.simulate(rows, rng)}, rows.index)

    def _observed(self) -> pd.DataFrame:
        data = self.model._family_spec.data
        values = outcome_of(data.equations[0]) + offset_of(data.equations[0])
        return pd.DataFrame({self._outcome: values}, data.index)

    def _plotted(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """Add the changes within units, which show whether the errors persist."""
        layout, name = self.model._layout, self._outcome
        values = np.full(len(layout.unit), np.nan)
        values[layout.cell] = frame[name]
        running = (np.diff(layout.unit) == 0) & (np.diff(layout.period) == 1)
        changes = np.diff(values)[running]
        return {name: values} | (
            {f"Change in {name}": changes} if np.isfinite(changes).any() else {}
        )

    def plot_paths(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each club's path within its interval.

        Parameters
        ----------
        alpha : float
            The probability outside the interval.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        paths = self.paths(alpha)
        return plots.bands({f"club {j}": paths.loc[j] for j in self._clubs}, self._outcome, ax)

    def plot_membership(self, ax: Any = None) -> Any:
        """Draw each unit's likeliest club in each period.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        table = self.membership.idxmax(axis=1).unstack()
        table = table.reindex(columns=self.model._family_spec.options["labels"]).astype(float)
        order = np.argsort(-table.mean(axis=1).to_numpy(), kind="stable")
        return plots.tiles(table.iloc[order], len(self._clubs), "Likeliest club", ax)
