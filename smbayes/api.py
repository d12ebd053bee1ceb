"""The model classes, for ``import smbayes.api as sm``. Any other name is statsmodels' own."""

from typing import Any

from smbayes._borrowed import borrowed, offered
from smbayes._models.arrays import Probit, Tobit
from smbayes._models.discrete import Logit, MNLogit, NegativeBinomial, OrderedModel, Poisson
from smbayes._models.regressions import OLS, WLS

__all__ = [
    "OLS",
    "WLS",
    "Logit",
    "MNLogit",
    "NegativeBinomial",
    "OrderedModel",
    "Poisson",
    "Probit",
    "Tobit",
]


def __getattr__(name: str) -> Any:
    return borrowed("statsmodels.api", name, __name__)


def __dir__() -> list[str]:
    return offered("statsmodels.api", __all__)
