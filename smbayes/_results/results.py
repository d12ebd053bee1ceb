"""The results of a system's fit, for the whole and for each equation."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._comparison.likelihood_ratio import likelihood_ratio_test
from smbayes._effects.query import ask
from smbayes._errors import InputError, Note, issue, listing, optional, suggest
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.restating import restated
from smbayes._results import export, report, table_packages
from smbayes._results.absorbed import AbsorbedMixin
from smbayes._results.base import BaseResults
from smbayes._results.comparing import as_candidate
from smbayes._results.effects import EffectsMixin
from smbayes._results.goodness_of_fit import GoodnessOfFitMixin
from smbayes._results.iv_tests import IVTestsMixin
from smbayes._results.latent import LatentMixin
from smbayes._results.marginal_likelihood import MarginalLikelihoodMixin
from smbayes._results.predicting import PredictionMixin
from smbayes._results.regression import RegressionMixin
from smbayes._results.system_evidence import SystemEvidenceMixin
from smbayes._results.views import EquationView
from smbayes._tables.readers import is_anova
from smbayes._tables.summary import Summary


class Results(
    AbsorbedMixin,
    GoodnessOfFitMixin,
    RegressionMixin,
    PredictionMixin,
    EffectsMixin,
    LatentMixin,
    IVTestsMixin,
    SystemEvidenceMixin,
    MarginalLikelihoodMixin,
    BaseResults,
):
    """The fit of a system, or of one of its equations.

    Index it by a label, as in ``res["lwage"]``, for one equation with its short names.
    """

    _fitted: FittedSystem

    @property
    def _labels(self) -> list[str]:
        return [self._fitted.spec.labels[j] for j in self._fitted.equations]

    def __getitem__(self, label: str) -> Self:
        if label not in self:
            labels = self._labels
            hint = suggest(str(label), labels) or f" The labels are {listing(labels, 20)}."
            raise _UnknownLabel(f"No equation is labelled {label!r}.{hint}")
        equation = self._fitted.spec.labels.index(label)
        return type(self)(replace(self._fitted, equation=equation), self._model)

    def __contains__(self, label: object) -> bool:
        return label in self._labels

    __iter__ = None

    def __repr__(self) -> str:
        labels = ", ".join(self._labels)
        return f"<smbayes results for {labels}: {len(self._names)} parameters. See .summary().>"

    @property
    def model(self) -> Any:
        """The model that was fitted. For one equation of a system, it has that one's names."""
        fitted, lone = self._fitted, len(self._fitted.spec.equations) == 1
        if table_packages.reader() == "maketables" and fitted.has_prsquared and lone:
            return table_packages.Probit(self._model)
        whole = len(fitted.equations) == len(fitted.spec.labels)
        if whole and not (fitted.added and table_packages.reader()):
            return self._model
        return EquationView(self._model, fitted.system, fitted.equation, list(fitted.added))

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        indicate: Any = None,
        eform: bool = False,
    ) -> Summary:
        """Return the regression table.

        Parameters
        ----------
        yname : str, optional
            What the header calls the outcome.
        xname : list of str, optional
            A name for each parameter, in the order of `params`.
        title : str, optional
            Replaces the title.
        alpha : float
            The probability outside each interval.
        indicate : bool, list or dict, optional
            Sets of dummies to fold into one line each, named as in `smbayes.etable`. True folds
            those of every factor.
        eform : bool
            Show the coefficients of logits as odds ratios, and those of counts as rate ratios.

        Returns
        -------
        Summary
            Print it, or call `as_text(tablefmt=...)`, `as_latex()`, `as_html()` or `as_csv()`.
        """
        return report.system_summary(
            self._fitted, self, yname, xname, title, alpha, indicate, eform
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Return `summary` in statsmodels' second layout, whose `tables` are frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str
            The format of the numbers.
        """
        from smbayes._tables.second_layout import as_summary2  # slow to import

        summary = self.summary(yname, xname, title, alpha)
        names, fitted = xname or self._fitted.shown.names, self._fitted
        letter = (
            "t"
            if self.use_t
            or (fitted.hides_sigma and self._inference.has_draws and not fitted.fit.replicates)
            else "z"
        )
        return as_summary2(summary, fitted.shown.inference, names, alpha, float_format, letter)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Self:
        """Return the fit with another kind of standard errors. These results stay as they are.

        There is no new search or sampling, except for a posterior that was already stretched.

        Parameters
        ----------
        cov_type : str
            As in `System.fit`.
        use_t : bool, optional
            As in `System.fit`. The default is this fit's.
        **cov_kwds
            The entries of that method's `cov_kwds`, such as ``groups="firm"`` or ``maxlags=4``.
            "bootstrap" also takes a `seed`.

        Returns
        -------
        Results
        """
        fitted = restated(self._fitted, cov_type, cov_kwds, use_t, self._model._given_frame)
        return type(self)(fitted, self._model)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test that each term's coefficients are all zero, as `wald_test` does.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of tuple, optional
            More tests, each a name and its restrictions.
        combine_terms : list of str, optional
            For each string, one more test of all the terms whose names hold it.
        scalar : bool
            Accepted for statsmodels scripts. The table always holds plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms: dict[str, list[int]] = {}
        for info in (self._fitted.spec.equations[j] for j in self._fitted.equations):
            prefix = f"{info.label}." if len(self._fitted.equations) > 1 else ""
            labels = [term.label for term in info.coding.by_column()[: info.design_width]]
            labels += info.names[info.design_width : info.width]
            labels = info.choice.terms if info.choice else labels
            for label, place in zip(labels, info.positions, strict=False):
                terms.setdefault(prefix + label, []).append(self._positions.index(place))
        chosen = [(name, own) for name, own in terms.items() if len(own) > 1 or not skip_single]
        for part in combine_terms or []:
            if not (own := [at for name, places in terms.items() if part in name for at in places]):
                raise InputError(
                    f"combine_terms: no term holds {part!r}. They are {listing(terms)}."
                )
            chosen.append((part, own))
        given = [(name, np.eye(len(self._names))[own]) for name, own in chosen]
        given += list(extra_constraints or [])
        return self._tester.wald_test_terms([(name, *self._constraints(r)) for name, r in given])

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Test each pair of a factor's levels, with statsmodels' corrections for their number.

        Parameters
        ----------
        term_name : str
            The factor's term, such as "C(region)", in a model of one equation.
        method, alpha, factor_labels
            As in statsmodels.
        """
        from statsmodels.stats.contrast import t_test_pairwise  # slow to import

        if self._fitted.spec.equations[self._fitted.equations[0]].kind.has_cutpoints:
            raise InputError("t_test_pairwise needs an equation with an intercept. Use t_test.")
        return t_test_pairwise(self, term_name, method, alpha, factor_labels)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Return the covariance of the parameters.

        Parameters
        ----------
        r_matrix : array_like, optional
            Return that of ``r_matrix @ params``.
        column : list, optional
            Return that of these parameters, given by name or position.
        """
        # anova_lm recovers sums of squares from its tests, so it needs those of least squares.
        if is_anova() and self._fitted.spec.is_regression and self.cov_type == "nonrobust":
            return self._counterpart("anova_lm").cov_params()
        return super().cov_params(r_matrix, column)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float]:
        """Test a restricted model of the same outcomes and rows by the likelihood ratio.

        It compares the whole systems' maximised likelihoods, also after a posterior fit.

        Parameters
        ----------
        restricted : Results
            The fit of a special case of this model. That it is one cannot be fully checked.

        Returns
        -------
        tuple
            The statistic, its chi-squared p-value, and the degrees of freedom.
        """
        if not isinstance(restricted, Results):
            raise InputError("compare_lr_test takes the results of fit() on a restricted system.")
        return likelihood_ratio_test(as_candidate(self), as_candidate(restricted))

    def to_arviz(
        self, log_likelihood: bool = True, *, replications: int | None = None, seed: Any = None
    ) -> Any:
        """Return the draws for ArviZ: an `InferenceData` on 0.x, and a `DataTree` on 1.x.

        `observed_data` and `posterior_predictive` have every equation's outcome as it is written,
        with NaN outside its sample. A "/" in a name becomes "|", since xarray reserves it.

        Parameters
        ----------
        log_likelihood : bool
            Include the whole system's log likelihood of each observation, which `loo` needs.
        replications : int, optional
            How many data sets to simulate for `posterior_predictive`, rounded up to the same number
            from each chain. The default is 100, or fewer for millions of outcomes. 0 gives none,
            and ``len(res.draws)`` one for every draw, which `loo_pit` needs.
        seed : int, optional
            For those data sets. The default follows from the fit's seed.

        Warns
        -----
        ValueWarning
            If the system cannot be simulated, so that `posterior_predictive` is left out.
        """
        fitted, groups = self._fitted, self._posterior_group()
        if log_likelihood and fitted.fit.effects:
            text = "With absorb() there is no cross-validation, so log_likelihood is left out."
            issue([Note(text, ValueWarning)])
        elif log_likelihood and (fitted.spec.survey or fitted.context.weighted_errors):
            text = (
                "Under a survey design loo and waic have no meaning, so log_likelihood is left out."
                if fitted.spec.survey
                else "WLS has no cross-validation, so log_likelihood is left out."
            )
            issue([Note(text, ValueWarning)])
        elif log_likelihood:
            groups["log_likelihood"] = export.log_likelihood(fitted)
        draws = export.replicated_draws(fitted, replications)
        if seed is not None and not len(draws):
            raise InputError("seed= is for the replications, and there are none. Remove it.")
        if log_likelihood or len(draws):
            groups |= export.outcomes(fitted, draws, seed)
        return export.to_arviz(groups)

    def to_marginaleffects(self, which: str | None = None) -> Any:
        """Return one equation as a model for the functions of the marginaleffects package.

        That package works at `params` with the delta method, also after a posterior fit, and
        averages over the equation's own rows. In a system, call this on ``res[label]``.

        Parameters
        ----------
        which : {"mean", "linear", "prob", "conditional"}, optional
            As in `predict`. The default is "prob" for an outcome with levels, and otherwise "mean".
        """
        fitted, context = self._fitted, self._fitted.context
        if len(fitted.equations) > 1:
            label = self._labels[-1]
            raise InputError(f"Take one equation, as in res[{label!r}].to_marginaleffects().")
        if which is None:
            which = "prob" if fitted.spec.equations[fitted.equations[0]].levels else "mean"
        query = ask(context.spec, context.dependencies, fitted.equations, which, None, False)
        optional("marginaleffects", "marginaleffects")
        from smbayes._results.marginaleffects_model import Model

        return Model(context, query, self._model.data.frame)


class _UnknownLabel(InputError, KeyError):
    """Caught either as bad input or as a failed look-up."""

    __str__ = InputError.__str__
