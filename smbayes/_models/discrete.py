"""statsmodels' classes for logits, counts and ordered outcomes."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, check_choice
from smbayes._estimation.shown import from_log_gaps, to_log_gaps
from smbayes._models.arguments import as_vector
from smbayes._models.arrays import OneEquation
from smbayes._models.generated_formulas import from_arrays, one_equation, with_base
from smbayes._outcomes import registry
from smbayes._outcomes.kind import OutcomeKind
from smbayes._results.multinomial import MultinomialResults, by_alternative
from smbayes._results.ordered import OrderedResults
from smbayes._tables.readers import reader
from smbayes._typing import Floats

_ORDERED = {"probit": registry.ORDERED_PROBIT, "logit": registry.ORDERED_LOGIT}
_OF_SCIPY = {"norm": "probit", "logistic": "logit"}


class Logit(OneEquation, saved_as="Logit"):
    """A logit model of arrays or frames.

    Parameters
    ----------
    endog, exog, offset, **options
        As in `smbayes.Probit`.
    """

    def __init__(self, endog: Any, exog: Any, offset: Any = None, **options: Any) -> None:
        self._build(*from_arrays(registry.LOGIT, endog, exog, offset=offset), options)

    @classmethod
    def from_formula(
        cls, formula: Any, data: Any, subset: Any = None, *, offset: Any = None, **options: Any
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, offset, **options
            As in `smbayes.logit`.
        """
        generated = one_equation(registry.LOGIT, formula, offset=offset)
        return cls._from_generated(generated, data, subset, options)


class MNLogit(OneEquation, saved_as="MNLogit"):
    """A multinomial logit whose results have statsmodels' shapes. The first level is the base.

    Parameters
    ----------
    endog : array_like
        The alternative that each row has chosen.
    exog : array_like
        The regressors. No intercept is added: use `add_constant`.
    **options
        As in `smbayes.mnlogit`.
    """

    _results, _unchanged = MultinomialResults, "smb.mnlogit"

    def __init__(self, endog: Any, exog: Any, *, base: Any = None, **options: Any) -> None:
        generated, data = from_arrays(registry.MULTINOMIAL_LOGIT, endog, exog)
        self._build(with_base(generated, base), data, options)

    @classmethod
    def from_formula(
        cls, formula: Any, data: Any, subset: Any = None, *, base: Any = None, **options: Any
    ) -> Self:
        """Build the model from a formula, which has no `alt()` terms.

        Parameters
        ----------
        formula, data, subset, base, **options
            As in `smbayes.mnlogit`.
        """
        generated = with_base(one_equation(registry.MULTINOMIAL_LOGIT, formula), base)
        return cls._from_generated(generated, data, subset, options)

    def _completed(self, data: Dataset) -> Dataset:
        (equation,) = data.equations
        choice = equation.choice
        assert choice is not None
        if ((choice.maps != 0).sum(axis=(0, 1)) > 1).any():
            raise InputError(
                "An alt() term has one coefficient for all the alternatives, which statsmodels' "
                "table of params has no place for. Use smb.mnlogit."
            )
        # A column of ones in an array has any name, but counts as the intercept.
        constant = np.repeat(np.ptp(equation.design.matrix, axis=0) == 0, len(choice.others))
        terms = np.where(constant, "Intercept", choice.terms).tolist()
        return replace(data, equations=[replace(equation, choice=replace(choice, terms=terms))])

    @property
    def J(self) -> int:
        """The number of alternatives."""
        return len(self._system.spec.equations[0].levels)

    @property
    def K(self) -> int:
        """The number of the design's columns."""
        return len(self._system.spec.equations[0].coding.names)

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns. A table package gets those of all the parameters."""
        info = self._system.spec.equations[0]
        return [info.names[at] for at in by_alternative(info)] if reader() else [*info.coding.names]

    def _own_params(self, argument: str, given: Any) -> Floats:
        info = self._system.spec.equations[0]
        order = by_alternative(info)
        if np.shape(given) == (len(info.coding.names), len(info.levels) - 1):
            given = np.ravel(given, order="F")
        return as_vector(argument, given, [info.names[at] for at in order])[np.argsort(order)]


class Poisson(OneEquation, saved_as="Poisson"):
    """A Poisson regression of arrays or frames.

    Parameters
    ----------
    endog : array_like
        The counts.
    exog : array_like
        The regressors. No intercept is added: use `add_constant`.
    offset, exposure : array_like, optional
        The offset, and the log of the exposure, are added to the index with coefficient 1.
    missing, **options
        As in `System`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> None:
        given = from_arrays(registry.POISSON, endog, exog, offset=offset, exposure=exposure)
        self._build(*given, options | {"missing": missing})

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        subset: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, offset, exposure, **options
            As in `smbayes.poisson`.
        """
        generated = one_equation(registry.POISSON, formula, offset=offset, exposure=exposure)
        return cls._from_generated(generated, data, subset, options)


class NegativeBinomial(OneEquation, saved_as="NegativeBinomial"):
    """A negative binomial regression of arrays or frames.

    Parameters
    ----------
    endog, exog, offset, exposure, missing, **options
        As in `Poisson`.
    loglike_method : {"nb2"}
        The variance is ``mean + alpha * mean ** 2``.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        loglike_method: str = "nb2",
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> None:
        given = from_arrays(_nb2(loglike_method), endog, exog, offset=offset, exposure=exposure)
        self._build(*given, options | {"missing": missing})

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        subset: Any = None,
        *,
        loglike_method: str = "nb2",
        offset: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, offset, exposure, **options
            As in `smbayes.negbin`.
        loglike_method : {"nb2"}
            As in the class.
        """
        generated = one_equation(_nb2(loglike_method), formula, offset=offset, exposure=exposure)
        return cls._from_generated(generated, data, subset, options)


def _nb2(method: Any) -> OutcomeKind:
    if method != "nb2":
        raise InputError(
            f"loglike_method={method!r} is not available, only 'nb2'. For the others, use "
            "statsmodels' own NegativeBinomial."
        )
    return registry.NEGATIVE_BINOMIAL


class OrderedModel(OneEquation, saved_as="OrderedModel"):
    """An ordered probit or logit that reports as statsmodels' does.

    Its `params` end with the first cutpoint and the log of each later gap, and `predict` gives each
    level's probability. A `prior` is still one on the cutpoints.

    Parameters
    ----------
    endog, exog, **options
        As in `smbayes.OrderedProbit`.
    offset : array_like, optional
        Added to the index with coefficient 1.
    distr : {"probit", "logit"}
        The link. scipy's `norm` and `logistic` do as well.
    """

    _results, _unchanged = OrderedResults, "smb.oprobit or smb.ologit"

    def __init__(
        self, endog: Any, exog: Any, offset: Any = None, distr: Any = "probit", **options: Any
    ) -> None:
        self._build(*from_arrays(_ordered(distr), endog, exog, offset=offset), options)

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        subset: Any = None,
        *,
        offset: Any = None,
        distr: Any = "probit",
        **options: Any,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, **options
            As in `smbayes.oprobit`.
        offset, distr
            As in the class.
        """
        generated = one_equation(_ordered(distr), formula, offset=offset)
        return cls._from_generated(generated, data, subset, options)

    @property
    def k_levels(self) -> int:
        """The number of the outcome's levels."""
        return len(self._system.spec.equations[0].levels)

    def _own_params(self, argument: str, given: Any) -> Floats:
        values = as_vector(argument, given, self.exog_names)
        return from_log_gaps(values, self._system.spec.equations[0].cutpoint_positions)

    def transform_threshold_params(self, params: Any) -> np.ndarray:
        """Return the cutpoints, between minus and plus infinity.

        Parameters
        ----------
        params : array_like
            All the parameters, or the thresholds alone. For the posterior mean of the cutpoints,
            apply this to each draw.
        """
        values, places = (
            np.asarray(params, float),
            self._system.spec.equations[0].cutpoint_positions,
        )
        if values.ndim != 1 or len(values) < len(places):
            raise InputError(f"params must end with {len(places)} thresholds.")
        own = values[places] if len(values) == len(self.exog_names) else values[-len(places) :]
        return np.r_[-np.inf, from_log_gaps(own, list(range(len(own)))), np.inf]

    def transform_reverse_threshold_params(self, params: Any) -> np.ndarray:
        """Return the thresholds as `params` has them.

        Parameters
        ----------
        params : array_like
            The cutpoints, followed as in statsmodels by one more number, which is not used.
        """
        cutpoints = np.asarray(params, dtype=float)[:-1]
        return to_log_gaps(cutpoints, list(range(len(cutpoints))))


def _ordered(distr: Any) -> OutcomeKind:
    from_scipy = type(distr).__module__.startswith("scipy.stats")
    name = _OF_SCIPY.get(getattr(distr, "name", ""), distr) if from_scipy else distr
    check_choice("distr", name if isinstance(name, str) else getattr(name, "name", ""), _ORDERED)
    return _ORDERED[name]


def mnlogit(formula: str, data: Any, subset: Any = None, **options: Any) -> MNLogit:
    """Build a multinomial logit whose results have statsmodels' shapes.

    Parameters
    ----------
    formula, data, subset, **options
        As in `smbayes.api.MNLogit.from_formula`.

    Returns
    -------
    MNLogit
    """
    return MNLogit.from_formula(formula, data, subset, **options)


def negativebinomial(formula: str, data: Any, subset: Any = None, **options: Any) -> Any:
    """Build a negative binomial regression: `smbayes.negbin` under statsmodels' name.

    Parameters
    ----------
    formula, data, subset, **options
        As in `smbayes.api.NegativeBinomial.from_formula`.

    Returns
    -------
    NegativeBinomial
    """
    return NegativeBinomial.from_formula(formula, data, subset, **options)
