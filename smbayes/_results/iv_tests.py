"""The classical tests of an instrumental variables fit."""

from typing import Any

from smbayes._errors import Unavailable
from smbayes._estimation.cov_type import SURVEY, read_cov_type
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.instrumental import IVModel
from smbayes._estimation.iv_tests.anderson_rubin import anderson_rubin_set, anderson_rubin_test
from smbayes._estimation.iv_tests.exogeneity import exogeneity_test
from smbayes._estimation.iv_tests.overidentification import overid_test
from smbayes._estimation.iv_tests.projection import Projection
from smbayes._tables.classical import ClassicalTest, ConfidenceSet


class IVTestsMixin:
    """Tests that follow the fit's weights and covariance, whatever its method."""

    _fitted: FittedSystem

    def _projection(self) -> Projection:
        if not isinstance(self._fitted.system, IVModel):
            raise Unavailable(
                "This test must know which terms are the instruments. Write the model as "
                "smb.iv('y ~ w + [x ~ z]', data)."
            )
        if self._fitted.spec.constraints:
            raise Unavailable(
                "This test knows nothing of constraints=. Fit the model without them."
            )
        fit, data = self._fitted.fit, self._fitted.data
        if fit.clustering:
            return Projection(data, fit.clustering)
        if data.survey and (design := read_cov_type(SURVEY, None, data, None, 0)):
            return Projection(data, design.rows)
        if fit.cov_type != "nonrobust":
            raise Unavailable(
                f"This saved fit did not keep what cov_type={fit.cov_type!r} needs. State it "
                "again with get_robustcov_results."
            )
        return Projection(data, data.by_unit)

    def exogeneity_test(self, method: str | None = None) -> ClassicalTest:
        """Test that the endogenous terms of `smbayes.iv` are exogenous: ``estat endogenous``.

        The first stages are taken as linear. An outcome that is not linear has only the default:
        the Wald test of their residuals in its own likelihood (Rivers and Vuong 1988).

        Parameters
        ----------
        method : {"wu_hausman", "durbin", "wooldridge_regression", "wooldridge_score"}, optional
            As in linearmodels. The first two need classical errors. The default is the first for
            those, and otherwise the third.

        Returns
        -------
        ClassicalTest
        """
        return exogeneity_test(self._projection(), method)

    def overid_test(self, method: str | None = None) -> ClassicalTest:
        """Test the overidentifying restrictions of a linear `smbayes.iv`: ``estat overid``.

        It uses the residuals of two-stage least squares, however the model was fitted.

        Parameters
        ----------
        method : {"sargan", "basmann", "hansen"}, optional
            The first two need classical errors. The default is the first for those, and otherwise
            Hansen's J, which without clusters is linearmodels' `wooldridge_overid`.

        Returns
        -------
        ClassicalTest
        """
        return overid_test(self._projection(), method)

    def anderson_rubin_test(self, value: Any = 0.0) -> ClassicalTest:
        """Test the endogenous terms' coefficients in a linear `smbayes.iv`, even if it is weak.

        Parameters
        ----------
        value : float, list or dict
            Their value under the hypothesis: one for all, or one for each, in order or by name.

        Returns
        -------
        ClassicalTest
        """
        return anderson_rubin_test(self._projection(), value)

    def anderson_rubin_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """Return the values of one endogenous term's coefficient that `anderson_rubin_test` keeps.

        Parameters
        ----------
        alpha : float
            The level of the test.

        Returns
        -------
        ConfidenceSet
            It may be an interval, several pieces, unbounded or empty, and prints which.
        """
        return anderson_rubin_set(self._projection(), alpha)
