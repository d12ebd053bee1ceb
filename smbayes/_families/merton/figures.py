"""What the assets and the parameters imply for the firm's shares and its debt."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from smbayes._errors import InputError, check_choice
from smbayes._families.results import band
from smbayes._typing import Floats

FIGURES = ["equity", "assets", "default_probability", "risk_neutral_probability", "credit_spread"]
_MEASURES = {"physical": "default_probability", "risk_neutral": "risk_neutral_probability"}


def probability_of(measure: Any) -> str:
    """Return the figure that is the default probability under a measure."""
    check_choice("measure", measure, _MEASURES)
    return _MEASURES[measure]


def check_alpha(alpha: Any) -> None:
    """Refuse a bad `alpha` before any long work."""
    band(np.zeros((2, 1)), None, alpha)


def information(filtered: Any) -> str:
    """Return the word for the prices that a figure is given."""
    if not isinstance(filtered, bool | np.bool_):
        raise InputError(f"filtered must be True or False, not {filtered!r}.")
    return "filtered" if filtered else "smoothed"


class Firm(NamedTuple):
    """(draws, dates) log assets and parameters, and the debt's terms at those dates."""

    log_assets: Floats
    mu: Floats
    sigma: Floats
    terms: Mapping[str, Any]

    def _distance(self, growth: Floats) -> tuple[Floats, Floats]:
        """Return the distances to default, and ``sigma sqrt(T)``.

        With the assets A, the debt F, its maturity T, and g for mu or else the risk-free rate, the
        distance is ``(log(A / F) + (g - sigma^2 / 2) T) / (sigma sqrt(T))``.
        """
        maturity, cover = self.terms["maturity"], self.log_assets - np.log(self.terms["debt"])
        spread = self.sigma * np.sqrt(maturity)
        return (cover + (growth - self.sigma**2 / 2) * maturity) / spread, spread

    def equity(self) -> Floats:
        """Return the Black-Scholes value of the shares."""
        terms, (distance, spread) = self.terms, self._distance(self.terms["rate"])
        owed = terms["debt"] * np.exp(-terms["rate"] * terms["maturity"]) * special.ndtr(distance)
        return np.maximum(np.exp(self.log_assets) * special.ndtr(distance + spread) - owed, 0)

    def _log_debt_price(self) -> Floats:
        """Return the log of the debt's price over that of a safe debt."""
        distance, spread = self._distance(self.terms["rate"])
        recovered = distance * spread + spread**2 / 2 + special.log_ndtr(-distance - spread)
        return np.minimum(np.logaddexp(special.log_ndtr(distance), recovered), 0)

    def table(self, name: str, alpha: float) -> pd.DataFrame:
        """Return the posterior of one of `FIGURES`, or of mu or sigma, at each date."""
        labels, maturity = self.terms["labels"], self.terms["maturity"]
        if name == "credit_spread":
            logs = self._log_debt_price()
            top = logs.max(axis=0)
            priced = (0 - top - np.log1p(np.expm1(logs - top).mean(axis=0))) / maturity
            return band(0 - logs / maturity, labels, alpha).assign(priced=priced)
        draws = {
            "mu": lambda: self.mu,
            "sigma": lambda: self.sigma,
            "equity": self.equity,
            "assets": lambda: np.exp(self.log_assets),
            "default_probability": lambda: special.ndtr(-self._distance(self.mu)[0]),
            "risk_neutral_probability": lambda: special.ndtr(
                -self._distance(self.terms["rate"])[0]
            ),
        }
        return band(draws[name](), labels, alpha)
