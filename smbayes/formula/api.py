"""The formula constructors, for ``import smbayes.formula.api as smf``."""

from smbayes._models.constructors import heckman, ols, oprobit, probit, system, tobit

__all__ = ["heckman", "ols", "oprobit", "probit", "system", "tobit"]
