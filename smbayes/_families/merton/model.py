"""The constructor of Merton's model, its prior and its chains."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from smbayes._data.table import Table
from smbayes._errors import InputError, Note, issue
from smbayes._estimation.families import FamilySpec
from smbayes._families.base import Chains, Family
from smbayes._families.merton.figures import check_alpha
from smbayes._families.merton.filtering import filtered_table
from smbayes._families.merton.firms import split_firms
from smbayes._families.merton.grid import Grid
from smbayes._families.merton.reading import read_firm
from smbayes._families.merton.results import MertonResults
from smbayes._families.priors import Priors, within
from smbayes._kernels import merton as kernels
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers

_NAMES = ["mu", "sigma", "sigma_error"]
_FLOOR = 1e-4  # of the volatility. Far below it, rounding swamps the filter.


def merton(
    formula: str,
    data: Any,
    rate: Any,
    maturity: Any,
    *,
    groups: Any = None,
    time: Any = None,
    per_year: float | None = None,
    prior: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> Any:
    """Build Merton's model of a firm, whose equity is a call on its unseen assets.

    The log of the assets is a random walk with drift. The log of the equity is that of the call's
    Black-Scholes price, plus a normal pricing error (Merton 1974; Korteweg 2013).

    Parameters
    ----------
    formula : str
        "equity ~ debt": the market value of all the shares, and the face value of the debt, in the
        same units.
    data : DataFrame or dict
        A row for each date, or for each firm and date.
    rate : float, str or array_like
        The risk-free rate for a year, compounded continuously, such as 0.03.
    maturity : float, str or array_like
        The years until the debt is due.
    groups : str or array_like, optional
        Each row's firm, in a long frame of several. Each firm gets a model of its own.
    time : str or array_like, optional
        Each row's date or period's number. The default is that rows are periods, in order.
    per_year : float, optional
        The periods in a year, such as 252. It is needed unless `time` holds dates.
    prior : Prior, optional
        With `coef` for mu, and `sigma` ("sigma" and "sigma_error").
    subset : array_like, optional
        The rows to use, as in `System`.
    missing : {"drop", "raise"}
        What to do with an incomplete row. Time still passes on a row that is left out.

    Returns
    -------
    MertonModel or Firms
        The model, or with `groups` the firms' models, ready to fit.
    """

    def build(table: Table, **columns: Any) -> MertonModel:
        rows, series = read_firm(formula, table, per_year=per_year, missing=missing, **columns)
        model = MertonModel(FamilySpec(formula, rows, prior, series))
        issue(rows.notes)
        return model

    columns = {"rate": rate, "maturity": maturity, "time": time, "subset": subset}
    if groups is None:
        return build(Table(data), **columns)
    return split_firms(build, Table(data), groups, columns)


class MertonModel(Family):
    """Merton's model. `smbayes.merton` builds it."""

    _name, _results = "merton", MertonResults

    def _build(self) -> None:
        firm, priors = self._family_spec.options, Priors(self._family_spec.prior)
        rate, years = firm["rate"].mean(), firm["years"]
        root, mean = priors.normal(
            np.array([[4.0]]), np.array([rate]), ["mu"], f"normal({rate:.3g}, 0.25)"
        )
        self._prices = kernels.Prices(
            equity=np.log(firm["equity"]),
            strike=np.log(firm["debt"]) - firm["rate"] * firm["maturity"],
            root=np.sqrt(firm["maturity"]),
            step=np.sqrt(np.diff(years, prepend=years[0])),
            mu=np.array([mean[0], 1 / root[0, 0]]),
            sigmas=np.array(
                [
                    priors.sigma("sigma", 0.2, 1.5, _FLOOR),
                    priors.sigma("sigma_error", 0.01, 1.5, _FLOOR / 100),
                ]
            ),
        )
        # The default prior of mu reads the rates, of which a filter may use only the past.
        means = np.cumsum(firm["rate"]) / np.arange(1, len(years) + 1)
        self._centres = np.full(len(years), mean[0]) if priors.states("coef", "mu") else means
        self._filtered: dict[float, tuple[pd.DataFrame, list[Note]]] = {}
        self.prior, self._normals = priors.text(), priors.normals
        facts = {"Years": f"{years[-1] - years[0]:.3g}", "Mean rate": f"{rate:.2%}"}
        facts["Median debt / equity"] = f"{np.median(firm['debt'] / firm['equity']):.3g}"
        note = "mu and sigma are the assets' yearly return and volatility; errors are in logs."
        self._describe("Merton Model", facts, {"Assets and prices": _NAMES}, _NAMES[1:], [note])

    @property
    def _places(self) -> Ints:
        """Each row's place in the order of time."""
        firm, (equation,) = self._family_spec.options, self._family_spec.data.equations
        if "places" not in firm and not np.array_equal(firm["equity"], equation.outcome.values):
            raise InputError("This file does not say which date each row has. Refit the model.")
        return np.asarray(firm.get("places", np.arange(self.nobs)))

    def filter(self, alpha: float = 0.05, *, disp: bool | None = None) -> pd.DataFrame:
        """Return the posterior at each date, given only the prices up to that date.

        Each row is what a fit that ended at its date would give, with the parameters learnt from
        those prices too. It needs no fit, and has no random error.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        disp : bool, optional
            False hides the progress bar.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper`` under each of ``equity``, ``assets``,
            ``default_probability``, ``risk_neutral_probability``, ``credit_spread``, ``mu`` and
            ``sigma``. The first nine dates are missing, since a volatility needs ten prices.
        """
        check_alpha(alpha)
        if alpha not in self._filtered:
            with Workers(1, disp is None or bool(disp)) as workers:
                grid, series = Grid(self._prices, self._centres), self._family_spec.options
                self._filtered[alpha] = filtered_table(grid, series, alpha, workers)
        table, notes = self._filtered[alpha]
        issue(notes)
        return table.copy()

    def _chains(self, generators: list[Generator], workers: Workers) -> Chains:
        prices, states = self._prices, []
        assets, size = np.logaddexp(prices.equity, prices.strike), len(prices.equity)
        shocks = np.diff(prices.equity) * np.exp(prices.equity - assets)[1:] / prices.step[1:]
        for rng in generators:
            sigmas = np.array([shocks.std(), np.diff(prices.equity).std() / 3]) * rng.lognormal(
                0, 0.3, 2
            )
            point = np.array([prices.mu[0], *map(within, prices.sigmas, sigmas)])
            rest = assets.copy(), assets.copy(), np.ones(size), np.zeros((3, size))
            states.append(kernels.State(point, rng.standard_normal(size), *rest))
        chains = Chains(kernels.sweep, prices, states, generators, 1.2e-6 * size)
        chains.burn, chains.efficiency = 150, 0.4
        return chains

    def _report(self, points: Floats) -> Floats:
        return points

    def _latent(self, state: kernels.State) -> dict[str, np.ndarray]:
        return {"assets": state.assets}


MODEL = MertonModel
