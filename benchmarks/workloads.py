"""Simulated models at the size of working papers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cases import reference_data


def firms(n: int = 30_000, industries: int = 48, seed: int = 0) -> pd.DataFrame:
    """Firm-years with 12 regressors, 20 years and industries of uneven size."""
    rng, k = np.random.default_rng(seed), 12
    d = pd.DataFrame(rng.normal(size=(n, k)), columns=[f"x{i}" for i in range(k)])
    d["x0"], d["x1"] = np.exp(0.8 * d.x0), (d.x1 > 1) * 1.0
    d["ind"] = rng.choice(industries, n, p=rng.dirichlet(np.full(industries, 2.0)))
    d["year"], d["firm"] = 2000 + rng.integers(20, size=n), rng.integers(n // 10, size=n)
    d["z"], d["z2"] = rng.normal(size=n), rng.normal(size=n)
    x = d.iloc[:, :k].to_numpy()

    def index() -> np.ndarray:
        return (
            x @ rng.normal(0, 0.15, k)
            + rng.normal(0, 0.3, industries)[d.ind]
            + rng.normal(0, 0.15, 20)[d.year - 2000]
        )

    e = rng.multivariate_normal(np.zeros(6), 0.35 + 0.65 * np.eye(6), n)
    d["s"] = (index() + 0.5 * d.z + e[:, 0] > 0.3) * 1
    d["y"] = index() + 0.5 * d.s + e[:, 1]
    d["ys"] = d.y.where(d.s == 1)
    d["b"] = (index() + 0.4 * d.s + e[:, 1] > 0) * 1
    d["t"] = np.maximum(index() + e[:, 2], 0)
    d["rare"] = (index() + e[:, 3] > 2.0) * 1  # some industries have no event
    d["o"] = np.digitize(index() + e[:, 3], [-1, -0.3, 0.3, 1])
    d["w"] = index() + 0.4 * d.z + e[:, 4]
    d["bw"] = (index() + 0.3 * d.w + e[:, 5] > 0) * 1
    for j in range(6):
        d[f"m{j}"] = (x[:, :6] @ rng.normal(0, 0.25, 6) + e[:, j] > 0.2) * 1
    return d


# Close to the estimates of Vossmeyer (2015), Tables 1.4 and 1.5. The regressors are invented.
# fmt: off
COEFFICIENTS = {
    "apply": {
        "age": 0.002, "cap": 1.478, "ld": 0.265, "bonds": -0.497, "cash": -1.74, "dep": 0.273,
        "bond_d": 0.115, "sav_d": -0.046, "trust_d": 0.042, "pop32": -0.95, "town": 0.178,
        "f6": 0.138, "f7": 0.341, "f8": 0.337,
    },
    "approve": {
        "cap": 1.447, "ld": 0.325, "bonds": -0.549, "cash": -1.608, "dep": 0.197, "aba": -0.028,
        "nat": -0.056, "demo": 0, "manu": 0, "crop": -0.31, "pop32": -1.494, "county": 0.116,
        "f6": 0.068, "f7": 0.244, "f8": 0.329,
    },
    "declined": {
        "age": -0.003, "cap": 8.458, "ld": -0.737, "cash": -0.262, "assets": 0.227, "cor": -0.107,
        "out": 0.154, "nat": 0.707, "state": 0.435, "whole": 0.005, "manu": -0.004, "crop": -0.34,
        "pop35": -0.511, "town": 0.442, "f6": 0.241, "f7": 0.271, "f8": 0.124, "apply": 1.155,
    },
    "approved": {
        "age": -0.001, "cap": 3.436, "ld": -0.086, "cash": 0.913, "assets": 0.184, "cor": 0.06,
        "out": 0.014, "nat": -0.077, "state": -0.044, "whole": 0.003, "manu": -0.001,
        "crop": 0.572, "pop35": -3.56, "town": 0, "f6": -0.05, "f7": -0.282, "f8": -0.277,
        "apply": -1.028, "approve": 1.46,
    },
    "non": {
        "age": -0.001, "cap": 1.694, "ld": 0.06, "cash": -0.121, "assets": 0.261, "cor": 0.023,
        "out": 0.009, "nat": -0.048, "state": -0.01, "whole": 0, "manu": 0, "crop": 0.289,
        "pop35": -5.412, "town": -0.019, "f6": 0.155, "f7": 0.002, "f8": 0.157,
    },
}
# fmt: on
COVARIANCE = np.array(
    [
        [1.17, 1.33, -0.83, -1.05, -0.04],
        [1.33, 1.64, -0.97, -1.28, 0],
        [-0.83, -0.97, 0.93, 0, 0],
        [-1.05, -1.28, 0, 1.2, 0],
        [-0.04, 0, 0, 0, 0.11],
    ]
)


def banks(seed: int = 1, n: int = 1794) -> pd.DataFrame:
    """886 non-applicants, 108 declined and 800 approved, for five equations and 99 parameters."""
    rng = np.random.default_rng(seed)
    normal, flag = (lambda: rng.standard_normal(n)), (lambda p: 1 * (rng.random(n) < p))
    a, district, charter = (
        np.exp(-1 + 1.4 * normal()),
        rng.choice(4, n, p=[0.35, 0.3, 0.3, 0.05]),
        rng.choice(3, n, p=[0.19, 0.75, 0.06]),
    )
    pop = np.exp(-5.5 + 0.6 * np.log(a / 0.37) + 1.1 * normal())
    d = pd.DataFrame(
        dict(
            age=rng.gamma(3, 8.5, n),
            assets=a,
            cap=a * 0.09 * np.exp(0.4 * normal()),
            ld=a * rng.beta(6, 5, n),
            bonds=a * rng.beta(2, 7, n),
            cash=rng.beta(2.5, 14, n),
            dep=rng.beta(10, 4, n),
            cor=1 + rng.poisson(1.6, n),
            bond_d=flag(0.12),
            sav_d=flag(0.6),
            trust_d=flag(0.23),
            aba=flag(0.6),
            nat=1 * (charter == 0),
            state=1 * (charter == 1),
            whole=np.exp(2.8 + normal()),
            demo=100 * rng.beta(4, 2, n),
            manu=np.exp(3.1 + normal()),
            crop=rng.gamma(4, 0.025, n),
            pop32=pop,
            pop35=pop * np.exp(0.05 * normal()),
            county=rng.beta(1, 3.5, n),
            town=rng.beta(1.4, 0.6, n),
            f6=1 * (district == 0),
            f7=1 * (district == 1),
            f8=1 * (district == 2),
        )
    )
    d["out"], d["st"] = rng.binomial(d.cor, 0.57), rng.choice(list("ABCDE"), n)
    e = rng.multivariate_normal([0, 0], COVARIANCE[:2, :2], n)

    def index(label: str) -> pd.Series:
        return sum(value * d[column] for column, value in COEFFICIENTS[label].items())

    def error(j: int, given: list[int]) -> np.ndarray:
        slopes = np.linalg.solve(COVARIANCE[np.ix_(given, given)], COVARIANCE[given, j])
        return (
            e[:, given] @ slopes
            + np.sqrt(COVARIANCE[j, j] - slopes @ COVARIANCE[given, j]) * normal()
        )

    latent = index("apply") + e[:, 0]
    d["apply"] = np.maximum(latent - np.quantile(latent, 886 / 1794), 0)
    applied, latent = d["apply"] > 0, index("approve") + e[:, 1]
    d["approve"] = np.maximum(latent - np.quantile(latent[applied], 108 / 908), 0).where(applied)
    non, approved, declined = (
        -0.206 + index("non") + error(4, [0]),
        0.369 + index("approved") + error(3, [0, 1]),
        -0.947 + index("declined") + error(2, [0, 1]),
    )
    d["lend"] = np.maximum(0, np.where(~applied, non, np.where(d.approve > 0, approved, declined)))
    return d


_terms = {label: " + ".join(columns) for label, columns in COEFFICIENTS.items()}
BANKS = (
    "tobit(apply) ~ {apply} | tobit(approve) ~ {approve} if apply > 0"
    " | declined: tobit(lend) ~ {declined} if approve == 0"
    " | approved: tobit(lend) ~ {approved} if approve > 0 | non: tobit(lend) ~ {non} if apply == 0"
).format(**_terms)
_DUMMIES = " + ".join(f"x{i}" for i in range(12)) + " + C(ind) + C(year)"
FIRMS = {
    "Probit": f"s ~ {_DUMMIES} + z",
    "Tobit": f"tobit(t) ~ {_DUMMIES}",
    "Ordered probit": f"oprobit(o) ~ {_DUMMIES}",
    "Heckman": f"s ~ {_DUMMIES} + z | ys ~ {_DUMMIES} if s == 1",
    "Endogenous treatment": f"s ~ {_DUMMIES} + z | y ~ {_DUMMIES} + s",
    "Recursive probit": f"s ~ {_DUMMIES} + z | b ~ {_DUMMIES} + s",
    "IV probit": f"w ~ {_DUMMIES} + z | bw ~ {_DUMMIES} + w",
}


@dataclass(frozen=True)
class Workload:
    """A model, and the most units that its posterior and its maximum likelihood should take."""

    data: Callable[[], pd.DataFrame]
    formula: str
    posterior: float | None = None
    mle: float | None = None
    options: dict[str, str] = field(default_factory=dict)


_SIX = " | ".join(f"m{j} ~ x0 + x1 + x2 + x3 + x4 + x5" for j in range(6))
_HEALTH = "doctor ~ female + age + income + hhkids + educ + married | hospital ~ ..."
CASES = {
    "banks": Workload(banks, BANKS, 25),
    "probit": Workload(firms, FIRMS["Probit"], 2.5),
    "rare": Workload(firms, f"rare ~ {_DUMMIES}", 10),
    "tobit": Workload(firms, FIRMS["Tobit"]),
    "ordered": Workload(firms, FIRMS["Ordered probit"]),
    "heckman": Workload(firms, FIRMS["Heckman"], 5),
    "treatment": Workload(firms, FIRMS["Endogenous treatment"], 5),
    "biprobit": Workload(firms, FIRMS["Recursive probit"], 12),
    "ivprobit": Workload(firms, FIRMS["IV probit"], 12),
    "six_probits": Workload(partial(firms, 2000), _SIX, mle=60),
    "ols_500": Workload(partial(firms, 30_000, 500), f"y ~ {_DUMMIES}"),
    "probit_500": Workload(partial(firms, 100_000, 500), f"s ~ {_DUMMIES}"),
    "panel_biprobit": Workload(
        partial(reference_data, "gsoep_health"), _HEALTH, 120, options={"groups": "id"}
    ),
}
