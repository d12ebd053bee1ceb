"""Measures of fit and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.dataset import Equation
from smbayes._data.endogenous_terms import LINEAR_LOOP
from smbayes._effects.expectation import expect
from smbayes._effects.marginal import marginal
from smbayes._effects.query import ask
from smbayes._errors import (
    InputError,
    Note,
    Unavailable,
    check_choice,
    check_keywords,
    issue,
    listing,
)
from smbayes._estimation.fit import Maximum
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.support import Feature, require
from smbayes._outcomes.registry import KINDS
from smbayes._results import residuals
from smbayes._results.table_packages import withhold
from smbayes._tables.inference import Asymptotic, Inference


class GoodnessOfFitMixin:
    """The part of `Results` that measures fit. Likelihoods are those of the whole system."""

    _fitted: FittedSystem
    predict: Any
    _regression: Any
    wresid: Any
    scale: Any

    @property
    def nobs(self) -> int:
        """The number of observations in the system, or in the one equation."""
        spec = self._fitted.spec
        return (
            spec.nobs
            if len(self._fitted.equations) > 1
            else spec.equations[self._fitted.equations[0]].count
        )

    @property
    def df_model(self) -> float:
        """The number of free coefficients, intercepts left out."""
        spec, slopes, unnamed = self._fitted.spec, list[int](), 0
        for info in (spec.equations[j] for j in self._fitted.equations):
            terms = info.choice.terms if info.choice else info.names[: info.width]
            own = [at for at, name in enumerate(terms) if name not in ("Intercept", "const")]
            slopes += [info.positions[at] for at in own]
            unnamed += info.constants - (info.width - len(own)) - max(info.rank - 1, 0)
        return float(max(spec.count_free(slopes) - unnamed, 0))

    @property
    def df_resid(self) -> float:
        """The observations less the free coefficients and cutpoints, or PSUs less strata."""
        fit = self._fitted.fit
        return float(fit.design_df or (self._fitted.second_step_df if fit.steps else self._spare))

    @property
    def _spare(self) -> float:
        spec = self._fitted.spec
        equations = (spec.equations[j] for j in self._fitted.equations)
        own = (info.positions[: len(info.names) - (not info.discrete)] for info in equations)
        count = spec.count_free(at for places in own for at in places)
        ranks = [spec.equations[j] for j in self._fitted.equations]
        # An ordered equation's cutpoints carry the level of its absorbed effects.
        count += sum(info.rank and info.rank - info.kind.has_cutpoints for info in ranks)
        return float(self.nobs - count)

    @property
    def _f_factor(self) -> float:
        """A regression by maximum likelihood divides by n, where its F statistic needs n - k."""
        fit, spec = self._fitted.fit, self._fitted.spec
        by_n = isinstance(fit.found, Maximum) and fit.cov_type == "nonrobust" and not fit.use_t
        return (
            self.df_resid / (self.nobs - spec.equations[0].rank)
            if by_n and spec.omits_sigma
            else 1.0
        )

    @property
    def _is_part(self) -> bool:
        """Whether this is one equation of several, whose likelihood is not its own."""
        return len(self._fitted.equations) < len(self._fitted.spec.equations)

    @property
    def llf(self) -> float:
        """The maximised log likelihood. Any sampling weights in it have a mean of 1."""
        withhold(
            "llf", self._is_part or self._fitted.spec.survey is not None or self._fitted.spec.quasi
        )
        return self._fitted.llf

    @property
    def llnull(self) -> float:
        """The maximised log likelihood with intercepts alone, and independent errors."""
        self._fitted.require_likelihood()
        withhold("llnull", self._is_part)
        return self._fitted.system.llnull

    @property
    def llr(self) -> float:
        """The likelihood ratio statistic, ``2 * (llf - llnull)``."""
        self._needs_likelihood()
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared tail probability of `llr`, or NaN if constraints rule out the null."""
        spec = self._fitted.spec
        if spec.constraints and not spec.constraints.spares_null:
            text = "The constraints rule out the model of intercepts alone, so llr_pvalue is NaN."
            issue([Note(f"{text} Use compare_lr_test or wald_test.", ValueWarning)])
            return np.nan
        slopes = sum(info.width - info.constants + info.het for info in spec.equations)
        slopes += sum(max(info.rank - 1, 0) for info in spec.equations)
        owners, between = (
            spec.error_owners,
            [pair for own in spec.blocks for pair in own.pairs],
        )
        # Intercepts alone fit a choice's shares, so the null has no use for its covariance.
        covariances = len(spec.pairs + spec.choice_errors) + sum(
            owners[a] != owners[b] for a, b in between
        )
        df = slopes + covariances - len(spec.constraints or ())
        return float(special.chdtrc(df, max(self.llr, 0))) if df else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, ``1 - llf / llnull``."""
        withhold("prsquared", not self._fitted.has_prsquared)
        return 1 - self.llf / self.llnull

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``2 * k - 2 * llf`` for k free parameters.

        As in statsmodels, a lone linear regression's sigma is not counted.
        """
        self._needs_likelihood()
        return 2 * self._fitted.spec.counted - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion, ``k * log(n) - 2 * llf``, with k as in `aic`."""
        spec = self._fitted.spec
        self._needs_likelihood()
        return float(np.log(spec.nobs)) * spec.counted - 2 * self.llf

    def info_criteria(self, crit: str, dk_params: float = 0) -> float:
        """Return `aic` or `bic`, with more or fewer parameters counted.

        Parameters
        ----------
        crit : {"aic", "bic"}
            The criterion.
        dk_params : float
            What is added to the number of parameters.
        """
        check_choice("crit", name := str(crit).lower(), ["aic", "bic"])
        each = 2 if name == "aic" else np.log(self._fitted.spec.nobs)
        return float(getattr(self, name) + each * dk_params)

    def _log_alpha(self, member: str) -> Inference:
        shown = self._fitted.shown
        if "alpha" not in shown.names or not self._only(member).outcome.kind.has_alpha:
            raise Unavailable(f"{member} is for one negative binomial equation.")
        own = shown.inference.take([shown.names.index("alpha")])
        if own.has_draws:
            return own.of(np.log(own.points()))
        return Asymptotic(np.log(own.mean), own.cov() / own.mean**2)

    @property
    def lnalpha(self) -> float:
        """The log of a negative binomial's alpha, or that log's posterior mean."""
        return float(self._log_alpha("lnalpha").mean[0])

    @property
    def lnalpha_std_err(self) -> float:
        """Its standard error, or its posterior standard deviation."""
        return float(self._log_alpha("lnalpha_std_err").sd[0])

    def get_distribution(self, exog: Any = None, transform: bool = True, **options: Any) -> Any:
        """Return scipy's distribution of a binary outcome or a count on each row, at `params`.

        Parameters
        ----------
        exog, transform
            As in `predict`.
        **options
            Its `offset` and `exposure`.
        """
        from scipy import stats  # slow to import

        known = ["offset", "exposure"]
        check_keywords("get_distribution", {n: None for n in options if n not in known}, known)
        spec, (j, *others) = self._fitted.spec, self._fitted.equations
        info = spec.equations[j]
        kind, plain = info.kind, not (spec.is_panel or info.het or info.endogenous_terms)
        if (
            others
            or kind.quasi
            or not (plain and spec.is_normal and (kind.binary or kind.is_count))
        ):
            raise Unavailable(
                "get_distribution is for one plain binary or count equation. Use simulate()."
            )
        index = np.asarray(self.predict(exog, transform, which="linear", **options))
        if kind.binary:
            return stats.bernoulli((special.expit if kind.link else special.ndtr)(index))
        if alpha := self._alpha("get_distribution"):
            return stats.nbinom(1 / alpha, special.expit(-index - np.log(alpha)))
        return stats.poisson(np.exp(index))

    def _needs_likelihood(self) -> None:
        """Make a figure absent where the likelihood is not that of the sample."""
        try:
            require(
                {
                    Feature.LIKELIHOOD_FIGURES,
                    *([Feature.SURVEY] if self._fitted.spec.survey else []),
                    *([Feature.QUASI] if self._fitted.spec.quasi else []),
                }
            )
        except InputError as error:
            raise Unavailable(str(error)) from None

    def _only(self, member: str) -> Equation:
        """Return the one equation that a member is about."""
        if len(self._fitted.equations) > 1:
            label = self._fitted.spec.labels[-1]
            raise Unavailable(f"{member} belongs to one equation: use res[{label!r}].{member}.")
        kinds = [
            name
            for name, kind in KINDS.items()
            if member in kind.statistics and name.isidentifier()
        ]
        own = self._fitted.spec.equations[self._fitted.equations[0]].kind
        if kinds and member not in own.statistics:
            raise Unavailable(f"{member} is defined only for the outcomes {listing(kinds, 12)}.")
        if member in ("rsquared", "pred_table") and self._fitted.data.missing_regressors:
            raise Unavailable(f"{member} needs every row's index, but some regressors are imputed.")
        return self._fitted.data.equations[self._fitted.equations[0]]

    def _by_row(self, equation: Equation, values: np.ndarray) -> Any:
        index = self._fitted.data.index[equation.member]
        return pd.Series(values, index) if self._fitted.labelled else values

    def _index(self, equation: Equation) -> np.ndarray:
        context = self._fitted.context
        if equation.choice:
            raise Unavailable(
                "A choice has an index for each alternative: predict(which='linear')."
            )
        if equation.latent or equation.direct or context.rows().missing_regressors:
            query = ask(
                context.spec, context.dependencies, self._fitted.equations, "linear", "given", False
            )
            scenario = context.estimation_scenario().take(np.flatnonzero(equation.member))
            return expect(query, scenario, context.spec.values_at(context.inference.mean[None]))[
                0, 0
            ]
        return self._fitted.index(self._fitted.equations[0], context.inference.mean)

    @property
    def fittedvalues(self) -> Any:
        """The index at `params`, offset included, on the equation's rows.

        A latent regressor stands at its own index. After two steps it is the structural index.
        """
        equation = self._only("fittedvalues")
        return self._by_row(equation, self._index(equation))

    @property
    def resid_response(self) -> Any:
        """The outcome less `predict()`."""
        equation = self._only("resid_response")
        return self._by_row(equation, equation.outcome.values - self.predict())

    @property
    def resid(self) -> Any:
        """A linear outcome less its index, or a count less `predict()`."""
        equation, spec = self._only("resid"), self._fitted.spec
        # stargazer makes a residual standard error of them, which only a regression's sigma is.
        withhold("resid", not spec.omits_sigma or self._fitted.context.weighted_errors)
        fitted = self.predict() if equation.outcome.kind.is_count else self._index(equation)
        return self._by_row(equation, equation.outcome.values - fitted)

    def _alpha(self, member: str) -> float:
        """Return a count's dispersion, after checking that its variance follows from its mean."""
        context, (j,) = self._fitted.context, self._fitted.equations
        info = context.spec.equations[j]
        if info.kind.is_count and (context.spec.is_panel or info.latent):
            raise Unavailable(
                f"With random intercepts or a latent regressor, a count is more dispersed than "
                f"{member} would take it to be. Use resid_response."
            )
        return float(context.spec.values_at(context.inference.mean[None]).alphas.get(j, [0])[0])

    @property
    def resid_pearson(self) -> Any:
        """`resid_response` over its standard deviation. A share's is taken as a binary one's."""
        equation = self._only("resid_pearson")
        if equation.outcome.kind.always_exact:
            self._regression("resid_pearson")
            return np.asarray(self.wresid) / np.sqrt(self.scale)
        alpha = self._alpha("resid_pearson")
        return self._by_row(equation, residuals.pearson(equation.outcome, self.predict(), alpha))

    @property
    def resid_dev(self) -> Any:
        """The deviance residuals of a binary outcome, a share or a count."""
        equation, alpha = self._only("resid_dev"), self._alpha("resid_dev")
        return self._by_row(equation, residuals.deviance(equation.outcome, self.predict(), alpha))

    @property
    def resid_generalized(self) -> Any:
        """The score of the equation's own outcome by its index, times any error variance.

        For a normal error that is its expected value given the outcome. For a logit or a Poisson
        count it is the outcome less its mean. It is at `params`.
        """
        equation = self._only("resid_generalized")
        if any(term.kind != LINEAR_LOOP for term in equation.endogenous_terms):
            raise Unavailable(
                "With a latent regressor or in a binary loop, an equation's own outcome does not "
                "bound its error, so there is no resid_generalized. Use resid_response."
            )
        context, (j,) = self._fitted.context, self._fitted.equations
        if not context.spec.is_normal:
            raise Unavailable("resid_generalized needs normal errors. Use resid_response.")
        if context.spec.is_panel and context.spec.equations[j].nonadditive:
            raise Unavailable(
                "With random intercepts, resid_generalized needs a normal error of one variance. "
                "Use resid_response."
            )
        theta = context.spec.values_at(context.inference.mean[None])
        index, rows = self._index(equation)[None], np.flatnonzero(equation.member)
        own = marginal(j, context.estimation_scenario().take(rows), theta, index, 0)
        outcome = equation.as_written().outcome
        sd, cutpoints = theta.cov[0, j, j] ** 0.5, theta.cutpoints[j][0]
        return self._by_row(equation, residuals.generalised(outcome, own, sd, cutpoints))

    @property
    def rsquared(self) -> float:
        """The share of a linear outcome's variance that its index explains."""
        equation = self._only("rsquared")
        withhold("rsquared", not self._fitted.has_rsquared(self._fitted.equations[0]))
        values, weights = equation.as_written().bounds()[0], equation.weights
        centre = (
            0 if equation.basis.constant is None and not equation.absorbed else weights.mean(values)
        )
        left = weights.mean((equation.outcome.values - self._index(equation)) ** 2)
        return float(1 - left / weights.mean((values - centre) ** 2))

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        return 1 - (1 - self.rsquared) * (self._spare + self.df_model) / self._spare

    def pred_table(self, threshold: float = 0.5) -> np.ndarray:
        """Count the observations by outcome (rows) and by prediction (columns).

        Parameters
        ----------
        threshold : float
            The probability above which a binary outcome is predicted to be 1. Of more levels, the
            likeliest is predicted.
        """
        equation = self._only("pred_table")
        if not (size := len(equation.levels)):
            size, predicted = 2, self.predict() > threshold
        elif threshold != 0.5:
            raise InputError("threshold= is for a binary outcome. Remove it.")
        else:
            predicted = self.predict(which="prob").argmax(axis=1)
        cells = size * equation.outcome.values.astype(np.int64) + predicted
        return equation.weights.totals(cells, size**2).reshape(size, size)
