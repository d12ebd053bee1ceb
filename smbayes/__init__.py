"""Bayesian systems of equations from one formula, with statsmodels-style results."""

from smbayes import datasets
from smbayes._comparison.comparison import compare
from smbayes._errors import InputError
from smbayes._models.arrays import OrderedProbit, Probit, Tobit
from smbayes._models.constructors import heckman, ols, oprobit, probit, system, tobit
from smbayes._models.custom import custom
from smbayes._models.instrumental import iv
from smbayes._models.system import System
from smbayes._priors import LKJ, InverseWishart, Normal, Prior
from smbayes._storage.files import load
from smbayes._version import __version__

__all__ = [
    "LKJ",
    "InputError",
    "InverseWishart",
    "Normal",
    "OrderedProbit",
    "Prior",
    "Probit",
    "System",
    "Tobit",
    "__version__",
    "compare",
    "custom",
    "datasets",
    "heckman",
    "iv",
    "load",
    "ols",
    "oprobit",
    "probit",
    "system",
    "tobit",
]
