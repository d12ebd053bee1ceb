"""The fit of Merton's model to one firm."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from smbayes._errors import InputError, check_choice
from smbayes._families.merton.evidence import MertonEvidence
from smbayes._families.merton.figures import FIGURES, Firm, information, probability_of
from smbayes._families.results import FamilyResults
from smbayes._tables import plots
from smbayes._typing import Floats

_NEW_ROWS = (
    "Merton's model takes no new rows, since each date depends on those before it. For later "
    "dates, call smb.merton(...).filter() on the longer series, which needs no fit."
)


class MertonResults(FamilyResults):
    """The fit of `smbayes.merton`.

    A date's figures are *smoothed*, or given all the prices, later ones too. With ``filtered=True``
    they and the parameters are given only the prices up to that date, and the first nine dates are
    missing. Each table's header says which it is.
    """

    _weighing = MertonEvidence

    def _table(self, name: str, alpha: float, filtered: bool) -> pd.DataFrame:
        word, model = information(filtered), self.model
        if filtered:
            return model.filter(alpha, disp=self._family_fit.fit.show_progress)[name]
        mu, sigma, _ = self._latent["params"].T[:, :, None]
        firm = Firm(self._latent["assets"], mu, sigma, model._family_spec.options)
        return firm.table(name, alpha).rename_axis(columns=word)

    def assets(self, alpha: float = 0.05, *, filtered: bool = False) -> pd.DataFrame:
        """Return the posterior of the assets' value at each date.

        Parameters
        ----------
        alpha : float
            The probability outside the interval.
        filtered : bool
            Use only the prices up to each date.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        return self._table("assets", alpha, filtered)

    def default_probability(
        self, measure: str = "physical", alpha: float = 0.05, *, filtered: bool = False
    ) -> pd.DataFrame:
        """Return the chance, at each date, that the assets fall short of the debt when it is due.

        Parameters
        ----------
        measure : {"physical", "risk_neutral"}
            The assets grow at mu, or at the risk-free rate.
        alpha : float
            The probability outside the interval.
        filtered : bool
            Use only the prices up to each date, as a forecast must.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        return self._table(probability_of(measure), alpha, filtered)

    def credit_spread(self, alpha: float = 0.05, *, filtered: bool = False) -> pd.DataFrame:
        """Return the debt's yield over the risk-free rate, at each date.

        The spread is ``-log(1 - loss) / maturity``, where the loss is the risk-neutral expected
        shortfall as a share of the face value.

        Parameters
        ----------
        alpha : float
            The probability outside the interval.
        filtered : bool
            Use only the prices up to each date.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper``, and as ``priced`` the spread at the
            debt's mean price.
        """
        return self._table("credit_spread", alpha, filtered)

    def predict(
        self, exog: Any = None, *, which: str = "equity", filtered: bool = False
    ) -> pd.Series:
        """Return a posterior mean for each row of the data, in their order and with their index.

        Parameters
        ----------
        exog : None
            New rows are refused. For later dates, use the `filter` of a model of the longer series.
        which : str
            "equity" is the shares' value without the pricing error. The others are "assets",
            "default_probability", "risk_neutral_probability" and "credit_spread".
        filtered : bool
            Use only the prices up to each row's date, which include its own.

        Returns
        -------
        Series
            Its name says whether it is smoothed or filtered.
        """
        if exog is not None:
            raise InputError(_NEW_ROWS)
        check_choice("which", which, FIGURES)
        means = self._table(which, 0.05, filtered)["mean"].to_numpy()[self.model._places]
        name = f"{information(filtered)} {which}"
        return pd.Series(means, self.model._family_spec.data.index, name=name)

    def _by_row(self, equity: Floats) -> pd.DataFrame:
        index = self.model._family_spec.data.index
        return pd.DataFrame({self._outcome: equity[self.model._places]}, index)

    def _observed(self) -> pd.DataFrame:
        return self._by_row(self.model._family_spec.options["equity"])

    def _simulator(self, exog: Any) -> Callable[[Generator], pd.DataFrame]:
        if exog is not None:
            raise InputError(_NEW_ROWS)
        series, latent = self.model._family_spec.options, self._latent
        years = np.diff(series["years"], prepend=series["years"][0])

        def make(rng: Generator) -> pd.DataFrame:
            draw = rng.integers(len(latent["params"]))
            mu, sigma, error = latent["params"][draw]
            steps = rng.normal((mu - sigma**2 / 2) * years, sigma * np.sqrt(years))
            firm = Firm(latent["assets"][draw, 0] + steps.cumsum(), mu, sigma, series)
            return self._by_row(firm.equity() * rng.lognormal(0, error, len(years)))

        return make

    def _plotted(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """Return the log returns, since a random walk's levels have no one distribution."""
        prices = frame.iloc[np.argsort(self.model._places), 0].to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            return {f"log returns of {self._outcome}": np.diff(np.log(prices))}

    def plot_assets(self, alpha: float = 0.05, ax: Any = None, *, filtered: bool = False) -> Any:
        """Draw the assets' value within its interval, and the debt.

        Parameters
        ----------
        alpha : float
            The probability outside the interval.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        filtered : bool
            Use only the prices up to each date.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        firm = self.model._family_spec.options
        debt = pd.DataFrame(dict.fromkeys(["mean", "lower", "upper"], firm["debt"]), firm["labels"])
        lines = {"assets": self.assets(alpha, filtered=filtered), "debt": debt}
        return plots.bands(lines, f"Assets ({information(filtered)}) and debt", ax)
