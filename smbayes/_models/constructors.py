"""Named constructors. Each writes a formula for `System`."""

from typing import Any

from smbayes._formula.grammar import Formula
from smbayes._models.generated_formulas import ZERO, one_equation, with_base, with_selection
from smbayes._models.system import System
from smbayes._outcomes.registry import (
    FRACTIONAL_LOGIT,
    FRACTIONAL_PROBIT,
    LINEAR,
    LOGIT,
    MULTINOMIAL_LOGIT,
    NEGATIVE_BINOMIAL,
    ORDERED_LOGIT,
    ORDERED_PROBIT,
    POISSON,
    PROBIT,
    TOBIT,
    TRUNCATED,
)


def system(formula: Formula, data: Any, subset: Any = None, **options: Any) -> System:
    """Build a system of equations from one formula.

    Parameters
    ----------
    formula : str, list or dict
        Equations of the form ``[label:] outcome ~ terms [if condition]``, separated by ``|``.
    data : DataFrame or dict
        The data.
    subset : array_like, optional
        The rows to use, as a boolean for each row or as index labels.
    **options
        `missing`, `prior`, `cov`, `errors`, `groups`, `mundlak`, `freq_weights`,
        `sampling_weights`, `survey` and `constraints`, as in `System`.

    Returns
    -------
    System

    Examples
    --------
    >>> import smbayes as smb
    >>> mroz = smb.datasets.load_mroz()
    >>> smb.system("inlf ~ educ + kidslt6 | lwage ~ educ if inlf == 1", mroz).labels
    ['inlf', 'lwage']
    """
    return System(formula, data, subset, **options)


def probit(
    formula: str, data: Any, subset: Any = None, *, offset: Any = None, **options: Any
) -> System:
    """Build a probit model.

    Parameters
    ----------
    formula : str
        One equation, whose outcome is 0/1, boolean, or a Categorical of two ordered levels.
    data : DataFrame or dict
        The data.
    subset : array_like, optional
        The rows to use.
    offset : str or array_like, optional
        Added to the index with coefficient 1, like an ``offset()`` term. A string names a column.
    **options
        As in `System`.

    Returns
    -------
    System
    """
    return System(one_equation(PROBIT, formula, offset=offset), data, subset, **options)


def oprobit(formula: str, data: Any, subset: Any = None, **options: Any) -> System:
    """Build an ordered probit model. Cutpoints take the place of the intercept.

    Parameters
    ----------
    formula : str
        One equation, whose outcome is numeric or an ordered Categorical.
    data : DataFrame or dict
        The data.
    subset : array_like, optional
        The rows to use.
    **options
        As in `System`.

    Returns
    -------
    System
    """
    return System(one_equation(ORDERED_PROBIT, formula), data, subset, **options)


def mnlogit(
    formula: str, data: Any, subset: Any = None, *, base: Any = None, **options: Any
) -> System:
    """Build a multinomial logit model, which `alt()` terms make a conditional logit.

    Parameters
    ----------
    formula : str
        One equation, whose outcome holds the alternative that each row has chosen.
    data : DataFrame or dict
        The data, with one row for each chooser.
    subset : array_like, optional
        The rows to use.
    base : str or number, optional
        The alternative that the others are compared with. The default is the first level.
    **options
        As in `System`, but for `groups`, `mundlak`, `errors` and ``missing="impute"``.

    Returns
    -------
    System
    """
    generated = one_equation(MULTINOMIAL_LOGIT, formula)
    return System(with_base(generated, base), data, subset, **options)


def ols(formula: str, data: Any, subset: Any = None, **options: Any) -> System:
    """Build a linear regression with normal errors, even if the outcome is 0/1.

    Parameters
    ----------
    formula : str
        One equation.
    data : DataFrame or dict
        The data.
    subset : array_like, optional
        The rows to use.
    **options
        As in `System`.

    Returns
    -------
    System
    """
    return System(one_equation(LINEAR, formula), data, subset, **options)


def tobit(formula: str, data: Any, lower: Any = ZERO, upper: Any = None, **options: Any) -> System:
    """Build a censored regression.

    Parameters
    ----------
    formula : str
        One equation.
    data : DataFrame or dict
        The data.
    lower, upper : float, str, array_like or None
        The limits: a number, a column's name, a value for each row, or None for no limit. Values
        beyond a stated limit are censored at it, with a warning. Negative values under the
        default limit are an error.
    **options
        As in `System`, `subset` included.

    Returns
    -------
    System
    """
    return System(one_equation(TOBIT, formula, lower=lower, upper=upper), data, **options)


def logit(
    formula: str, data: Any, subset: Any = None, *, offset: Any = None, **options: Any
) -> System:
    """Build a logit model.

    Parameters
    ----------
    formula : str
        One equation, whose outcome is as in `probit`.
    data, subset, offset, **options
        As in `probit`.

    Returns
    -------
    System
    """
    return System(one_equation(LOGIT, formula, offset=offset), data, subset, **options)


def ologit(
    formula: str, data: Any, subset: Any = None, *, offset: Any = None, **options: Any
) -> System:
    """Build an ordered logit model. Cutpoints take the place of the intercept.

    Parameters
    ----------
    formula : str
        One equation, whose outcome is numeric or an ordered Categorical.
    data, subset, offset, **options
        As in `probit`.

    Returns
    -------
    System
    """
    return System(one_equation(ORDERED_LOGIT, formula, offset=offset), data, subset, **options)


def poisson(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    offset: Any = None,
    exposure: Any = None,
    **options: Any,
) -> System:
    """Build a Poisson regression.

    Parameters
    ----------
    formula : str
        One equation, whose outcome is a count. Other amounts from 0 up get a quasi-likelihood.
    data, subset, offset, **options
        As in `probit`.
    exposure : str or array_like, optional
        The time or population at risk, whose log is added to the index with coefficient 1. New
        rows bring a named column with them. For an array, pass theirs to `predict`.

    Returns
    -------
    System
    """
    return System(
        one_equation(POISSON, formula, offset=offset, exposure=exposure), data, subset, **options
    )


def negbin(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    offset: Any = None,
    exposure: Any = None,
    **options: Any,
) -> System:
    """Build a negative binomial regression, whose variance is ``mean + alpha * mean ** 2``.

    Parameters
    ----------
    formula : str
        One equation, whose outcome is a count.
    data, subset, offset, **options
        As in `probit`.
    exposure : str or array_like, optional
        The time or population at risk, whose log is added to the index with coefficient 1. New
        rows bring a named column with them. For an array, pass theirs to `predict`.

    Returns
    -------
    System
    """
    return System(
        one_equation(NEGATIVE_BINOMIAL, formula, offset=offset, exposure=exposure),
        data,
        subset,
        **options,
    )


def fracprobit(
    formula: str, data: Any, subset: Any = None, *, offset: Any = None, **options: Any
) -> System:
    """Build a model of a share's mean with a probit link, which has sandwich errors.

    Parameters
    ----------
    formula : str
        One equation, whose outcome is from 0 to 1.
    data, subset, offset, **options
        As in `probit`.

    Returns
    -------
    System
    """
    return System(one_equation(FRACTIONAL_PROBIT, formula, offset=offset), data, subset, **options)


def fraclogit(
    formula: str, data: Any, subset: Any = None, *, offset: Any = None, **options: Any
) -> System:
    """Build a model of a share's mean with a logit link, which has sandwich errors.

    Parameters
    ----------
    formula : str
        One equation, whose outcome is from 0 to 1.
    data, subset, offset, **options
        As in `probit`.

    Returns
    -------
    System
    """
    return System(one_equation(FRACTIONAL_LOGIT, formula, offset=offset), data, subset, **options)


def truncreg(
    formula: str,
    data: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    offset: Any = None,
    **options: Any,
) -> System:
    """Build a regression on a sample that holds only the outcomes between some limits.

    Parameters
    ----------
    formula : str
        One equation.
    data : DataFrame or dict
        The data.
    lower, upper : float, str, array_like or None
        The limits, as in `tobit`, of which there must be one. Rows at or beyond a limit are counted
        and left out.
    offset, **options
        As in `probit`, `subset` included.

    Returns
    -------
    System
    """
    limits = {"lower": ZERO if lower is None else lower, "upper": upper}  # ZERO leaves it unstated
    return System(one_equation(TRUNCATED, formula, offset=offset, **limits), data, **options)


def heckman(formula: str, data: Any, selection: str, **options: Any) -> System:
    """Build a model of an outcome that is seen only on selected rows (Heckman 1979).

    Parameters
    ----------
    formula : str
        The outcome's equation. The outcome may be of any kind.
    data : DataFrame or dict
        The data, unselected rows included. What the outcome holds there is ignored.
    selection : str
        The selection equation, such as ``"inlf ~ educ + kidslt6"``. Rows are selected where its
        binary outcome is 1, or where a ``tobit()`` outcome is above its lower limit.
    **options
        As in `System`, `subset` included.

    Returns
    -------
    System
    """
    return System(with_selection(formula, selection, data), data, **options)
