"""Bayesian systems of equations from one formula, with statsmodels-style results."""

from typing import TYPE_CHECKING, Any

from smbayes import _families, datasets
from smbayes._data.survey_reading import Survey
from smbayes._errors import InputError
from smbayes._models.arrays import OrderedProbit, Probit, Tobit
from smbayes._models.constructors import (
    fraclogit,
    fracprobit,
    heckman,
    logit,
    mnlogit,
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
from smbayes._models.custom import custom
from smbayes._models.instrumental import iv
from smbayes._models.system import System
from smbayes._parallel import fit_all
from smbayes._priors import LKJ, InverseWishart, Normal, Prior
from smbayes._results.comparing import compare
from smbayes._results.restoring import load
from smbayes._results.tabulating import etable
from smbayes._version import __version__

if TYPE_CHECKING:
    from smbayes._families.clubs.model import clubs
    from smbayes._families.dynamic_selection.model import dynamic_selection
    from smbayes._families.matching.model import matching
    from smbayes._families.merton.model import merton
    from smbayes._families.mixture.model import mixture

__all__ = [
    "LKJ",
    "InputError",
    "InverseWishart",
    "Normal",
    "OrderedProbit",
    "Prior",
    "Probit",
    "Survey",
    "System",
    "Tobit",
    "__version__",
    "clubs",
    "compare",
    "custom",
    "datasets",
    "dynamic_selection",
    "etable",
    "fit_all",
    "fraclogit",
    "fracprobit",
    "heckman",
    "iv",
    "load",
    "logit",
    "matching",
    "merton",
    "mixture",
    "mnlogit",
    "negbin",
    "ologit",
    "ols",
    "oprobit",
    "poisson",
    "probit",
    "system",
    "tobit",
    "truncreg",
]


def __getattr__(name: str) -> Any:
    if name not in _families.MODULES:
        raise AttributeError(f"module 'smbayes' has no attribute {name!r}")
    return getattr(_families.module(name), name)


def __dir__() -> list[str]:
    return __all__
