"""statsmodels' `OLS` and `WLS`."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._data.precision import log_constant, read_precision, with_precision
from smbayes._data.table import Table
from smbayes._errors import InputError
from smbayes._estimation.small_samples import is_regression
from smbayes._models.arguments import as_vector
from smbayes._models.arrays import OneEquation
from smbayes._models.generated_formulas import from_arrays, one_equation
from smbayes._models.system import GeneratedFormula
from smbayes._outcomes.registry import LINEAR
from smbayes._results.results import Results
from smbayes._typing import Floats

_SOLVERS = ("pinv", "qr")
_OF_SAMPLING = ("ess", "draws", "burn", "chains", "seed")


class OLS(OneEquation, saved_as="OLS"):
    """A linear regression that reports as statsmodels' does, with no sigma among its `params`.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The regressors. No intercept is added: use `add_constant`.
    missing : {"drop", "raise", "none"}
        As in `System`.
    hasconst : bool, optional
        Whether the regressors span a constant. That is found out, and a wrong claim is refused.
    **options
        As in `System`, but for `errors`, `groups` and `constraints`, which need `smbayes.ols`.
    """

    _unchanged = "smb.ols"

    def __init__(
        self, endog: Any, exog: Any, missing: str = "drop", hasconst: Any = None, **options: Any
    ) -> None:
        options |= {"missing": missing, "hasconst": hasconst}
        self._build(*from_arrays(LINEAR, endog, exog), options)

    @classmethod
    def from_formula(cls, formula: Any, data: Any, subset: Any = None, **options: Any) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset
            As in `smbayes.ols`.
        **options
            The class's other arguments.
        """
        return cls._from_generated(one_equation(LINEAR, formula), data, subset, options)

    def _build(self, generated: GeneratedFormula, data: Any, options: dict[str, Any]) -> None:
        claimed = options.pop("hasconst", None)
        super()._build(generated, data, options)
        if claimed not in (None, found := self._system.spec.equations[0].has_constant):
            raise InputError(
                f"hasconst={claimed!r}, but the regressors {'span a' if found else 'span no'} "
                "constant. Remove hasconst=."
            )

    def _completed(self, data: Dataset) -> Dataset:
        if not is_regression(data) or data.equations[0].het:
            raise InputError(
                f"{type(self).__name__} is least squares. For errors=, groups=, het() or "
                "missing='impute', use smb.ols."
            )
        return data

    def _own_params(self, argument: str, given: Any) -> Floats:
        """Add the sigma that maximises the likelihood at these coefficients."""
        equation = self._system.data.equations[0]
        values = as_vector(argument, given, self.exog_names)
        residuals = equation.bounds()[0] - equation.design.matrix @ values
        sigma = np.sqrt(equation.weights.mean(residuals**2))
        return np.append(values, max(sigma, np.finfo(float).tiny))

    def fit(  # type: ignore[override]
        self,
        method: str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Any,
    ) -> Results:
        """Fit by least squares, or draw from the posterior.

        Parameters
        ----------
        method : str, optional
            As in `System.fit`, so "auto" gives the posterior. The default is least squares, which
            is "mle", unless the model has a `prior` or `options` say how to sample.
        cov_type, cov_kwds
            As in `System.fit`.
        use_t : bool, optional
            As in statsmodels, least squares has t tests by default, and with a robust `cov_type`
            it has z tests.
        **options
            As in `System.fit`.

        Returns
        -------
        Results
        """
        if method is None:
            resamples = str(cov_type).lower() == "bootstrap"
            asked = any(options.get(name) is not None for name in _OF_SAMPLING) and not resamples
            method = "auto" if asked or self._system.stated_prior is not None else "mle"
        method = "mle" if method in _SOLVERS else method
        if (
            method == "mle"
            and str(cov_type).lower() == "nonrobust"
            and not self._system.data.survey
        ):
            if use_t is not None and not use_t:
                raise InputError(
                    "The usual errors of least squares have t tests. Remove use_t=, or for z tests "
                    "that divide by n use smb.ols."
                )
            use_t = True if use_t is None else use_t
        return super().fit(
            method=method, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t, **options
        )


class WLS(OLS, saved_as="WLS"):
    """A regression whose error variance on each row is proportional to one over a known weight.

    These are statsmodels' weights, and Stata's `aweight`. For a survey's, see `smbayes.Survey`.

    Parameters
    ----------
    endog, exog, missing, hasconst
        As in `OLS`.
    weights : float, str or array_like
        The weights, or their column's name. Rows whose weight is 0 are dropped, and counted.
    **options
        `subset` and `prior`, as in `System`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        weights: Any = 1.0,
        missing: str = "drop",
        hasconst: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(endog, exog, missing, hasconst, weights=weights, **options)

    def _build(self, generated: GeneratedFormula, data: Any, options: dict[str, Any]) -> None:
        for name in ("freq_weights", "sampling_weights", "survey"):
            if options.get(name) is not None:
                raise InputError(f"WLS has weights of its own. Remove {name}=, or use OLS.")
        table, drops = Table(data), options.get("missing", "drop") == "drop"
        chosen = table.select(options.get("subset"))
        given = options.pop("weights", 1.0)
        given = given if generated.labelled or np.ndim(given) == 0 else np.asarray(given)
        self._given = read_precision(given, table, chosen, drops)
        if not (self._given > 0).all():  # frequencies of 0 or NaN drop rows, and say why
            options["freq_weights"] = np.sign(self._given)
        super()._build(generated, table.frame, options)
        del self._given

    def _completed(self, data: Dataset) -> Dataset:
        return with_precision(super()._completed(data), self._given[data.kept])

    @property
    def weights(self) -> np.ndarray:
        """The weights of the fit's rows."""
        return np.array(self._system.data.precision)

    def loglike(self, params: Any) -> float:
        """Return the log likelihood, at the sigma that maximises it.

        Parameters
        ----------
        params : array_like
            The coefficients, in order or by name.
        """
        return super().loglike(params) + log_constant(self._system.data)

    def loglikeobs(self, params: Any) -> np.ndarray:
        """Return each row's term of `loglike`.

        Parameters
        ----------
        params : array_like
            The coefficients, in order or by name.
        """
        weights = self._system.data.weights.multiplier
        normaliser = np.log(2 * np.pi * self._own_params("params", params)[-1] ** 2)
        terms = super().loglikeobs(params)
        return np.asarray(terms + (np.log(weights) + (weights - 1) * normaliser) / 2)


def wls(formula: str, data: Any, subset: Any = None, *, weights: Any = 1.0, **options: Any) -> WLS:
    """Build a regression with precision weights, as `WLS.from_formula` does.

    Parameters
    ----------
    formula, data, subset
        As in `smbayes.ols`.
    weights, **options
        As in `smbayes.api.WLS`.

    Returns
    -------
    WLS
    """
    return WLS.from_formula(formula, data, subset, weights=weights, **options)
