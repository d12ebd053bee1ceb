"""Simulated banks that apply for assistance, are approved or declined, and lend."""

import numpy as np
import pandas as pd

from smbayes._samplers.options import read_seed, whole_number

_FORMULA = """
    tobit(apply) ~ x1 + x2 + z1
  | tobit(approve) ~ x1 + x2 + x3 + z2                          if apply > 0
  | declined:     tobit(lend) ~ w1 + w2 + w3 + apply            if approve == 0
  | approved:     tobit(lend) ~ w1 + w2 + w3 + apply + approve  if approve > 0
  | nonapplicant: tobit(lend) ~ w1 + w2 + w3                    if apply == 0
"""
_COEFFICIENTS = {
    "apply": {"Intercept": 0.35, "x1": 0.5, "x2": -0.45, "z1": 0.5},
    "approve": {"Intercept": 0.5, "x1": 0.4, "x2": 0.3, "x3": -0.3, "z2": 0.6},
    "declined": {"Intercept": 0.4, "w1": 0.45, "w2": -0.3, "w3": 0.2, "apply": -0.15},
    "approved": {
        "Intercept": 0.2,
        "w1": 0.4,
        "w2": 0.3,
        "w3": -0.2,
        "apply": -0.15,
        "approve": 0.5,
    },
    "nonapplicant": {"Intercept": 0.6, "w1": 0.5, "w2": 0.2, "w3": 0.3},
}
_SIGMA, _RHO = 0.5, 0.4
_IDENTIFIED = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (1, 3)]


def simulate_five_equations(n: int = 1000, seed: int | None = None) -> pd.DataFrame:
    """Simulate the model of selection and treatment in Vossmeyer (2015).

    A bank applies for an amount, perhaps 0. An applicant is approved for an amount, perhaps 0.
    Lending follows one of three equations, for declined banks, approved banks and the rest. Every
    outcome is censored at 0, every error has s.d. 0.5, and every correlation is 0.4.

    Parameters
    ----------
    n : int
        The number of banks.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        `approve` is missing where `apply` is 0. `attrs["formula"]` holds the model's formula,
        and `attrs["truth"]` the true value of each parameter by name.
    """
    n, rng = whole_number("n", n, 1), np.random.default_rng(read_seed(seed))
    columns = {
        name: rng.standard_normal(n) for name in ["x1", "x2", "x3", "z1", "z2", "w1", "w2", "w3"]
    }
    common = np.sqrt(_RHO) * rng.standard_normal(n)

    def outcome(label: str) -> np.ndarray:
        known = columns | {"Intercept": np.ones(n)}
        index = sum(value * known[name] for name, value in _COEFFICIENTS[label].items())
        return np.maximum(index + _SIGMA * (common + np.sqrt(1 - _RHO) * rng.standard_normal(n)), 0)

    columns["apply"] = outcome("apply")
    columns["approve"] = np.where(columns["apply"] > 0, outcome("approve"), np.nan)
    columns["lend"] = np.select(
        [columns["approve"] == 0, columns["approve"] > 0],
        [outcome("declined"), outcome("approved")],
        outcome("nonapplicant"),
    )
    labels = list(_COEFFICIENTS)
    truth = {f"{label}.{k}": v for label, terms in _COEFFICIENTS.items() for k, v in terms.items()}
    truth |= {f"sigma({label})": _SIGMA for label in labels}
    truth |= {f"rho({labels[j]},{labels[k]})": _RHO for j, k in _IDENTIFIED}
    frame = pd.DataFrame(columns)
    frame.attrs = {"formula": _FORMULA, "truth": truth}
    return frame
