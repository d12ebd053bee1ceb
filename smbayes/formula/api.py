"""The formula constructors, for ``import smbayes.formula.api as smf``.

Any other name is statsmodels' own.
"""

from typing import Any

from smbayes._borrowed import borrowed, offered
from smbayes._models.constructors import (
    fraclogit,
    fracprobit,
    heckman,
    logit,
    negbin,
    ologit,
    ols,
    oprobit,
    poisson,
    probit,
    system,
    tobit,
    truncreg,
)
from smbayes._models.discrete import mnlogit, negativebinomial
from smbayes._models.instrumental import iv
from smbayes._models.regressions import wls

__all__ = [
    "fraclogit",
    "fracprobit",
    "heckman",
    "iv",
    "logit",
    "mnlogit",
    "negativebinomial",
    "negbin",
    "ologit",
    "ols",
    "oprobit",
    "poisson",
    "probit",
    "system",
    "tobit",
    "truncreg",
    "wls",
]


def __getattr__(name: str) -> Any:
    return borrowed("statsmodels.formula.api", name, __name__)


def __dir__() -> list[str]:
    return offered("statsmodels.formula.api", __all__)
