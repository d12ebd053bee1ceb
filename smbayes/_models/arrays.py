"""One-equation models that take arrays or frames, as statsmodels' classes do."""

from typing import Any, ClassVar, Self

from smbayes._errors import InputError
from smbayes._models.generated_formulas import ZERO, from_arrays, one_equation
from smbayes._models.system import GeneratedFormula, System
from smbayes._outcomes.registry import ORDERED_PROBIT, PROBIT, TOBIT


class OneEquation(System):
    """The base of the classes that write their own formula."""

    # Where a class shows other parameters than the model's, the constructor that shows those.
    _unchanged: ClassVar[str] = ""

    def _build(self, generated: GeneratedFormula, data: Any, options: dict[str, Any]) -> None:
        options.pop("check_rank", None)  # statsmodels' switch for a check that is always made here
        if self._unchanged and options.get("constraints") is not None:
            raise InputError(
                f"{type(self).__name__} reports its parameters as statsmodels does, so it takes no "
                f"constraints=. Use {self._unchanged}."
            )
        System.__init__(self, generated, data, **options)

    @classmethod
    def _from_generated(
        cls, generated: GeneratedFormula, data: Any, subset: Any, options: Any
    ) -> Self:
        model = cls.__new__(cls)
        model._build(generated, data, {"subset": subset, **options})
        return model


class Probit(OneEquation, saved_as="Probit"):
    """A probit model of arrays or frames.

    Parameters
    ----------
    endog : array_like
        The outcome: 0/1 or boolean.
    exog : array_like
        The regressors. No intercept is added: use `statsmodels.api.add_constant`.
    offset : array_like, optional
        Added to the index with coefficient 1.
    **options
        As in `System`.
    """

    def __init__(self, endog: Any, exog: Any, offset: Any = None, **options: Any) -> None:
        self._build(*from_arrays(PROBIT, endog, exog, offset=offset), options)

    @classmethod
    def from_formula(
        cls, formula: Any, data: Any, subset: Any = None, *, offset: Any = None, **options: Any
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, offset, **options
            As in `smbayes.probit`.
        """
        generated = one_equation(PROBIT, formula, offset=offset)
        return cls._from_generated(generated, data, subset, options)


class OrderedProbit(OneEquation, saved_as="OrderedProbit"):
    """An ordered probit model of arrays or frames.

    Parameters
    ----------
    endog : array_like
        The outcome: numbers, or an ordered Categorical.
    exog : array_like
        The regressors, without a constant. Cutpoints take its place.
    **options
        As in `System`.
    """

    def __init__(self, endog: Any, exog: Any, **options: Any) -> None:
        self._build(*from_arrays(ORDERED_PROBIT, endog, exog), options)

    @classmethod
    def from_formula(cls, formula: Any, data: Any, subset: Any = None, **options: Any) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, **options
            As in `smbayes.oprobit`.
        """
        return cls._from_generated(one_equation(ORDERED_PROBIT, formula), data, subset, options)


class Tobit(OneEquation, saved_as="Tobit"):
    """A censored regression of arrays or frames.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The regressors. No intercept is added: use `statsmodels.api.add_constant`.
    lower, upper : float, array_like or None
        The limits: a number, a value for each row, or None for no limit.
    **options
        As in `System`.
    """

    def __init__(
        self, endog: Any, exog: Any, lower: Any = ZERO, upper: Any = None, **options: Any
    ) -> None:
        self._build(*from_arrays(TOBIT, endog, exog, lower=lower, upper=upper), options)

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        subset: Any = None,
        *,
        lower: Any = ZERO,
        upper: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, lower, upper, **options
            As in `smbayes.tobit`.
        """
        generated = one_equation(TOBIT, formula, lower=lower, upper=upper)
        return cls._from_generated(generated, data, subset, options)
