"""The formula constructors, for ``import smbayes.formula.api as smf``."""

from smbayes._models.constructors import heckman, mnlogit, ols, oprobit, probit, system, tobit
from smbayes._models.instrumental import iv

__all__ = ["heckman", "iv", "mnlogit", "ols", "oprobit", "probit", "system", "tobit"]
