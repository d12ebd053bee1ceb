"""The models that the benchmarks fit."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import smbayes as smb

MROZ_TERMS = "nwifeinc + educ + exper + I(exper ** 2) + age + kidslt6 + kidsge6"


@dataclass(frozen=True)
class Case:
    """A formula, its data, and the ESS that is asked for."""

    name: str
    formula: str
    data: pd.DataFrame
    ess: int = 10_000
    prior: smb.Prior | None = None
    groups: str | None = None

    def build(self) -> smb.System:
        """Return a new model."""
        return smb.system(self.formula, self.data, prior=self.prior, groups=self.groups)


def reference_data(name: str) -> pd.DataFrame:
    """Return a data set whose licence keeps it out of the project."""
    path = Path(os.environ.get("SMBAYES_REFERENCE_DATA", ".")) / f"{name}.csv"
    if not path.exists():
        raise SystemExit(
            f"{path.name} is missing. See docs/performance.md for where it comes from."
        )
    return pd.read_csv(path)


def mroz_probit() -> Case:
    """Return the probit of participation."""
    return Case("Probit, Mroz", f"inlf ~ {MROZ_TERMS}", smb.datasets.load_mroz())


def mroz_logit() -> Case:
    """Return the logit of participation."""
    return Case("Logit, Mroz", f"logit(inlf) ~ {MROZ_TERMS}", smb.datasets.load_mroz())


def mroz_poisson() -> Case:
    """Return the Poisson model of the number of older children."""
    formula = "poisson(kidsge6) ~ nwifeinc + educ + exper + age + I(age ** 2) + kidslt6 + city"
    return Case("Poisson, Mroz", formula, smb.datasets.load_mroz())


def linked(kind: str, rows: int) -> Case:
    """Return a simulated "logit" or "poisson" model, on the regressors of `probit`."""
    like, rng = probit(rows), np.random.default_rng(1)
    index = 0.2 + like.data.drop(columns="y") @ np.linspace(-0.3, 0.3, 10)
    y = rng.poisson(np.exp(index)) if kind == "poisson" else 1 * (rng.logistic(index) > 0)
    formula = like.formula.replace("y", f"{kind}(y)", 1)
    return Case(f"{kind.title()}, {rows:,} rows", formula, like.data.assign(y=y), 1000)


def mroz_tobit() -> Case:
    """Return the Tobit of hours."""
    return Case("Tobit, Mroz", f"tobit(hours) ~ {MROZ_TERMS}", smb.datasets.load_mroz())


def mroz_heckman() -> Case:
    """Return the selection model of wages."""
    formula = f"inlf ~ {MROZ_TERMS} | lwage ~ educ + exper + I(exper ** 2) if inlf == 1"
    return Case("Heckman, Mroz", formula, smb.datasets.load_mroz())


def probit(rows: int, intercept: float = 0.2, columns: int = 10) -> Case:
    """Return a simulated probit. An intercept of -3 makes about 0.6% of the outcomes 1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{i}": rng.standard_normal(rows) for i in range(columns)})
    index = sum(b * data[x] for b, x in zip(np.linspace(-0.3, 0.3, columns), data, strict=True))
    formula = "y ~ " + " + ".join(data)
    data["y"] = 1 * (intercept + index + rng.standard_normal(rows) > 0)
    name = f"Probit, {rows:,} rows" + ", rare events" * (intercept < -2)
    return Case(name, formula, data, 1000)


def card_iv() -> Case:
    """Return the return to schooling, with one weak instrument."""
    controls = "exper + I(exper ** 2) + black + smsa + south + smsa66"
    controls += "".join(f" + reg66{i}" for i in range(2, 10))
    formula = f"educ ~ nearc4 + {controls} | lwage ~ educ + {controls}"
    return Case("IV, Card", formula, smb.datasets.load_card())


def five_equations(conjugate: bool = False) -> Case:
    """Return the model of selection and treatment, on 1,000 simulated banks."""
    banks = smb.datasets.simulate_five_equations(seed=1)
    if not conjugate:
        return Case("Five equations", banks.attrs["formula"], banks)
    prior = smb.Prior(coef=smb.Normal(0, 5**0.5), cov=smb.InverseWishart(9, 1.2))
    return Case("Five equations, conjugate prior", banks.attrs["formula"], banks, prior=prior)


def catholic_biprobit() -> Case:
    """Return the recursive bivariate probit of school type and graduation."""
    controls = "female + asian + hispan + black + motheduc + fatheduc + lfaminc"
    formula = f"cathhs ~ parcath + {controls} | hsgrad ~ cathhs + {controls}"
    return Case("Recursive probit, Catholic", formula, smb.datasets.load_catholic(True), 1000)


def wide_heckman(rows: int = 20_000) -> Case:
    """Return a selection model with 50 dummies of very unequal sizes in each equation."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(2, 53)
    state = rng.choice(51, rows, p=shares / shares.sum())
    x, z, u, v = rng.standard_normal((4, rows))
    s = 0.3 + 0.5 * x + 0.6 * z + rng.normal(0, 0.4, 51)[state] + u > 0
    y = np.where(s, 1 + x + rng.normal(0, 0.4, 51)[state] + 0.6 * u + 0.8 * v, np.nan)
    data = pd.DataFrame({"s": s, "y": y, "x": x, "z": z, "state": state})
    return Case("Heckman, 50 dummies", "s ~ x + z + C(state) | y ~ x + C(state)", data, 1000)


def probit_system(equations: int = 6, rows: int = 1000) -> Case:
    """Return probits whose errors all have a correlation of 0.4."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, 2)), columns=["x", "z"])
    common = 0.4**0.5 * rng.standard_normal(rows)
    for j in range(equations):
        error = common + 0.6**0.5 * rng.standard_normal(rows)
        data[f"y{j}"] = 0.2 * j - 0.5 + 0.5 * data.x - 0.3 * data.z + error > 0
    formula = " | ".join(f"y{j} ~ x + z" for j in range(equations))
    return Case(f"{equations} probits", formula, data, 1000)
