"""The sums of squares of a lone linear regression, and statsmodels' classical diagnostics."""

from typing import Any

import numpy as np

from smbayes._data.dataset import Equation
from smbayes._errors import InputError, Unavailable
from smbayes._estimation.fit import Maximum
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._results.counterpart import fitted_counterpart
from smbayes._results.table_packages import withhold
from smbayes._typing import Floats


def _robust(cov_type: str, *, errors: bool) -> property:
    name = f"{cov_type}_se" if errors else f"cov_{cov_type}"

    def get(self: "RegressionMixin") -> Any:
        self._regression(name)
        return getattr(self._counterpart(name), name)

    what = "standard errors" if errors else "covariance"
    return property(get, doc=f"The {cov_type} {what} of a regression's least-squares estimates.")


class RegressionMixin:
    """The members of statsmodels' regression results. Sums of squares are at `params`."""

    _fitted: FittedSystem
    _index: Any
    _by_row: Any
    _spare: Any
    _names: list[str]
    df_model: Any
    f_test: Any

    def _regression(self, member: str) -> Equation:
        spec = self._fitted.spec
        if not spec.is_regression or self._fitted.data.missing_regressors:
            raise Unavailable(
                f"{member} is for one linear equation with normal errors, and no random "
                "intercepts, het(), imputation or constraints."
            )
        # These would add rows to the tables that a fit with a sigma already makes.
        withhold(member, not self._fitted.hides_sigma)
        return self._fitted.data.equations[0].as_written()

    def _row_weights(self) -> Floats:
        data = self._fitted.data
        return data.weights.multiplier if data.precision is None else data.precision

    def _residuals(self, member: str) -> Floats:
        equation = self._regression(member)
        return np.asarray(equation.outcome.values - self._index(equation))

    @property
    def k_constant(self) -> int:
        """The number of intercepts."""
        infos = (self._fitted.spec.equations[j] for j in self._fitted.equations)
        return sum(e.constants + bool(e.absorbed and not e.levels) for e in infos)

    @property
    def wresid(self) -> Any:
        """A regression's residuals, times the roots of any precision weights."""
        residuals, data = self._residuals("wresid"), self._fitted.data
        roots = 1.0 if data.precision is None else np.sqrt(data.precision)
        return self._by_row(data.equations[0], roots * residuals)

    @property
    def ssr(self) -> float:
        """A regression's weighted sum of squared residuals."""
        return float(self._residuals("ssr") ** 2 @ self._row_weights())

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of a regression's squared outcomes, net of any offset."""
        return float(self._regression("uncentered_tss").bounds()[0] ** 2 @ self._row_weights())

    @property
    def centered_tss(self) -> float:
        """That sum about the outcome's mean."""
        equation = self._regression("centered_tss")
        values = equation.bounds()[0]
        return float((values - equation.weights.mean(values)) ** 2 @ self._row_weights())

    @property
    def ess(self) -> float:
        """A regression's explained sum of squares. For effective draws, see `diagnostics`."""
        return (self.centered_tss if self.k_constant else self.uncentered_tss) - self.ssr

    @property
    def mse_model(self) -> float:
        """`ess` over `df_model`."""
        return float(self.ess / (self.df_model or np.nan))

    @property
    def mse_resid(self) -> float:
        """`ssr` over the observations less the coefficients."""
        return float(self.ssr / (self._spare or np.nan))

    @property
    def mse_total(self) -> float:
        """The total sum of squares over its degrees of freedom."""
        return float((self.ess + self.ssr) / (self._spare + self.df_model))

    @property
    def scale(self) -> float:
        """A regression's `mse_resid`. As in statsmodels, it is 1 for a discrete outcome."""
        spec = self._fitted.spec
        if all(spec.equations[j].discrete for j in self._fitted.equations):
            withhold("scale", True)
            return 1.0
        self._regression("scale")
        return self.mse_resid

    def _slopes_test(self, member: str) -> Any:
        """Test that the index is constant, also where dummies take an intercept's place."""
        equation = self._regression(member)
        withhold(member, not isinstance(self._fitted.fit.found, Maximum))
        width = len(equation.design.names)
        matrix = np.eye(width, len(self._names))
        if (constant := equation.basis.constant) is not None:
            at = int(abs(constant).argmax())
            matrix[:, at] -= constant / constant[at]
            matrix = np.delete(matrix, at, axis=0)
        try:
            return self.f_test(matrix) if len(matrix) else None
        except InputError:  # a robust covariance of too low a rank
            return None

    @property
    def fvalue(self) -> float:
        """A regression's `f_test` that every slope is 0, or NaN if there can be no such test."""
        return float(getattr(self._slopes_test("fvalue"), "fvalue", np.nan))

    @property
    def f_pvalue(self) -> float:
        """The p-value of that test."""
        return float(getattr(self._slopes_test("f_pvalue"), "pvalue", np.nan))

    def _counterpart(self, member: str) -> Any:
        fitted = self._fitted
        return fitted_counterpart(fitted.system, member, fitted.estimates.whole.mean)

    HC0_se, cov_HC0 = _robust("HC0", errors=True), _robust("HC0", errors=False)
    HC1_se, cov_HC1 = _robust("HC1", errors=True), _robust("HC1", errors=False)
    HC2_se, cov_HC2 = _robust("HC2", errors=True), _robust("HC2", errors=False)
    HC3_se, cov_HC3 = _robust("HC3", errors=True), _robust("HC3", errors=False)

    @property
    def condition_number(self) -> float:
        """The ratio of the largest to the least singular value of a regression's design."""
        matrix = self._regression("condition_number").design.matrix
        return float(np.linalg.cond(matrix * np.sqrt(self._row_weights())[:, None]))

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """Test a restricted regression of the same rows by the least-squares F statistic.

        Parameters
        ----------
        restricted : Results
            The fit of a special case of this model. That it is one cannot be fully checked.

        Returns
        -------
        tuple
            The statistic, its p-value, and the number of restrictions.
        """
        if not isinstance(restricted, RegressionMixin):
            raise InputError("compare_f_test takes the results of fit() on a restricted model.")
        for each in (self, restricted):
            each._regression("compare_f_test")
            if each._fitted.fit.cov_type != "nonrobust":
                raise InputError("compare_f_test is not valid with robust errors. Use f_test.")
        large, small = (each._counterpart("compare_f_test") for each in (self, restricted))
        same = np.array_equal(large.model.wendog, small.model.wendog)
        if not same or small.df_resid <= large.df_resid:
            raise InputError(
                "The restricted model must have the same outcome, rows and weights, and fewer "
                "coefficients."
            )
        statistic, pvalue, count = map(float, large.compare_f_test(small))
        return statistic, pvalue, count

    def get_influence(self) -> Any:
        """Return statsmodels' leverages and measures of influence, for one plain equation.

        They are those of the maximum likelihood estimate, also after a posterior fit.
        """
        return self._borrowed("get_influence")()

    def outlier_test(self, *args: Any, **options: Any) -> Any:
        """Return statsmodels' test of a regression's studentised least-squares residuals.

        Parameters
        ----------
        *args, **options
            As in statsmodels.
        """
        return self._borrowed("outlier_test")(*args, **options)

    def get_diagnostic(self, y_max: int | None = None) -> Any:
        """Return statsmodels' tests of dispersion and zeros, at a count's maximum likelihood.

        Parameters
        ----------
        y_max : int, optional
            As in statsmodels.
        """
        return self._borrowed("get_diagnostic")(y_max=y_max)

    def score_test(self, exog_extra: Any, **options: Any) -> Any:
        """Return statsmodels' score test of more regressors, at the maximum likelihood estimate.

        Parameters
        ----------
        exog_extra : array_like
            Their columns, on the fit's rows.
        **options
            As in statsmodels. With robust errors, state the test's own `cov_type`.
        """
        if self._fitted.fit.cov_type != "nonrobust" and "cov_type" not in options:
            raise InputError("The fit has robust errors, so pass score_test a cov_type, as 'HC0'.")
        return self._borrowed("score_test")(exog_extra, **options)

    def _borrowed(self, member: str) -> Any:
        if not hasattr(theirs := self._counterpart(member), member):
            raise Unavailable(f"statsmodels' {type(theirs.model).__name__} has no {member}.")
        return getattr(theirs, member)
