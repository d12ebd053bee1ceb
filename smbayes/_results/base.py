"""What every fit has: estimates, tests and plots of its parameters, saving and export."""

import inspect
import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from smbayes._errors import InputError
from smbayes._estimation.fit import Maximum
from smbayes._estimation.fitted import Estimates, FittedModel, data_removed
from smbayes._estimation.wording import origin_of
from smbayes._evidence.models import ModelEvidence
from smbayes._results import export, table_packages
from smbayes._results.restoring import load, restore
from smbayes._samplers.control import Run
from smbayes._samplers.diagnostics import mean_error, tail_ess
from smbayes._storage.files import write
from smbayes._tables import plots
from smbayes._tables.combinations import combine
from smbayes._tables.effects import Effects, from_fit
from smbayes._tables.inference import Asymptotic, Sampled
from smbayes._tables.replicated import replicates_of
from smbayes._typing import Floats


class BaseResults(ResultsWrapper):
    """The members that every fit has, for some or all of its parameters.

    It derives from statsmodels' wrapper only because table packages look for that.

    Attributes
    ----------
    converged : bool
        Whether the draws met their targets, or the search reached a proper maximum.
    seed : int or None
        The seed that repeats the draws or the replicates.
    cov_type : str
        The kind of standard errors.
    use_t : bool
        Whether tests and intervals use Student's t.
    """

    __getattribute__, __dir__ = object.__getattribute__, object.__dir__

    def __init__(self, fitted: FittedModel, model: Any) -> None:
        """Read only `fitted`. The `model` is kept to be handed back to the user."""
        self._fitted, self._model = fitted, model
        fit, estimates = fitted.fit, self._in_view()
        self._names, self._positions = estimates.names, estimates.positions
        self._inference = estimates.inference
        self.converged, self.cov_type, self.use_t = fit.found.converged, fit.cov_type, fit.use_t
        self.seed = fit.found.seed if isinstance(fit.found, Run) else None
        if fit.replicates:
            self.seed = fit.replicates.seed

    def _in_view(self) -> Estimates:
        return self._fitted.shown

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fitted, self._model)

    @property
    def _evidence(self) -> ModelEvidence | None:
        """The model's marginal likelihood, if it has one."""
        return None

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        if self._model is None:
            raise data_removed()
        return self._model

    def save(self, path: str | os.PathLike, remove_data: bool = False) -> None:
        """Write the fit to a file that `smbayes.load` opens.

        The file holds only the columns that the formula reads. It appears whole or not at all.

        Parameters
        ----------
        path : str or path
            Where to write.
        remove_data : bool
            Store no rows, as after `remove_data`.
        """
        write(self._fitted.without_data() if remove_data else self._fitted, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike | None = None, *, fname: Any = None, **options: Any
    ) -> Any:
        """Open a saved fit, as `smbayes.load` does.

        Parameters
        ----------
        path : str or path
            The file.
        fname : str or path, optional
            statsmodels' name for `path`.
        **options
            `functions` and `trust`, as in `smbayes.load`.
        """
        return load(fname if path is None else path, **options)

    def remove_data(self) -> None:
        """Forget the rows. Summaries, draws, and a system's predictions for new rows still work."""
        bare = restore(self._fitted.without_data(), self._model)
        for name, member in inspect.getmembers(type(self)):
            if isinstance(member, cached_property):
                self.__dict__.pop(name, None)
        self.__dict__.update(vars(bare))

    def _posterior_group(self) -> dict[str, export.Group]:
        draws = self._fitted.shown_fit.run.draws[:, :, self._positions]
        return {"posterior": export.by_name(self._names, draws)}

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ: an `InferenceData` on 0.x, and a `DataTree` on 1.x."""
        return export.to_arviz(self._posterior_group())

    def _labelled(self, values: Floats, columns: Any = None) -> Any:
        if not self._fitted.labelled:
            return values.copy()
        if values.ndim == 1:
            return pd.Series(values, self._names, copy=True)
        return pd.DataFrame(values, self._names, columns, copy=True)

    @property
    def params(self) -> Any:
        """The posterior means, or the maximum likelihood estimates."""
        return self._labelled(self._inference.mean)

    @property
    def bse(self) -> Any:
        """The posterior standard deviations, or the standard errors."""
        return self._labelled(self._inference.sd)

    @property
    def tvalues(self) -> Any:
        """The ratios of `params` to `bse`."""
        return self._labelled(self._inference.ratio)

    @property
    def pvalues(self) -> Any:
        """Two-sided tail probabilities at 0. From draws they are at least 2 over their number."""
        return self._labelled(table_packages.unstarred(self._inference.tail, self._fitted))

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom."""
        return np.inf

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """`converged`, and the `iterations`: Newton steps, or the steps of each chain."""
        found = self._fitted.fit.found
        steps = found.rounds if isinstance(found, Maximum) else found.thin * found.draws.shape[1]
        return {"converged": found.converged, "iterations": steps}

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws, indexed by chain and draw, with a column for each parameter."""
        return Sampled(self._fitted.shown_fit.run.draws[:, :, self._positions]).frame(self._names)

    @property
    def replicates(self) -> pd.DataFrame:
        """The bootstrap replicates that succeeded, with NaN for what one does not determine."""
        return replicates_of(self._inference, self._names)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return equal-tailed credible intervals, or confidence intervals.

        Under "mle" those of a sigma are built on its log, and those of a correlation on its atanh.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.

        Returns
        -------
        DataFrame
            The lower ends in column 0, and the upper ends in column 1.
        """
        return self._labelled(self._inference.interval(alpha))

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Return the covariance of the parameters.

        Parameters
        ----------
        r_matrix : array_like, optional
            Return that of ``r_matrix @ params``.
        column : list, optional
            Return that of these parameters, given by name or position.
        """
        cov = self._inference.cov()
        if r_matrix is not None and column is not None:
            raise InputError("Pass r_matrix or column, not both.")
        if r_matrix is not None:
            return np.asarray(r_matrix) @ cov @ np.transpose(r_matrix)
        if column is None:
            return self._labelled(cov, self._names)
        places = self._in_view().places(column)
        return cov[np.ix_(places, places)] if np.ndim(column) else cov[places[0], places[0]]

    def diagnostics(self) -> pd.DataFrame:
        """Return measures of how well the draws describe the posterior.

        The effective sample sizes and R-hat follow Vehtari et al. (2021).

        Returns
        -------
        DataFrame
            For each parameter: `ess_bulk` and `ess_tail`, the effective sample sizes for its
            centre and its 5% and 95% quantiles; `rhat`, the rank-normalised split R-hat; `mcse`,
            the Monte Carlo standard error of its mean; and `inefficiency`, the sampler's steps
            for each effective draw. They are NaN for a parameter that constraints fix.
        """
        run = self._fitted.shown_fit.run
        draws, ess = run.draws[:, :, self._positions], run.ess[self._positions]
        columns = {
            "ess_bulk": ess,
            "ess_tail": tail_ess(draws),
            "rhat": run.rhat[self._positions],
            "mcse": mean_error(draws),
            "inefficiency": run.thin * draws.shape[0] * draws.shape[1] / ess,
        }
        table = pd.DataFrame(columns, self._names, copy=True)
        table.iloc[self._fitted.fixed] = np.nan
        return table

    @property
    def _f_factor(self) -> float:
        """What turns a Wald statistic over its restrictions into an F statistic."""
        return 1.0

    @property
    def _tester(self) -> Any:
        fit, own = self._fitted.shown_fit, np.ix_([0, 1], self._positions, self._positions)
        return _hypotheses().Tester(
            inference=self._inference,
            df=fit.df or self.df_resid,
            sandwich=None if fit.sandwich is None else fit.sandwich[own],
            clusters=fit.clusters,
            robust=fit.cov_type != "nonrobust",
            use_t=fit.use_t,
            f_factor=self._f_factor,
            design=fit.design_df is not None,
            imposed=self._fitted.imposed,
        )

    def _constraints(self, given: Any) -> tuple[Floats, Floats]:
        return _hypotheses().constraints(given, self._names)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions one at a time.

        With draws, the tail probabilities and the intervals are those of the draws.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions such as ``"educ = exper, age = 0"``, a matrix R for ``R @ params = 0``,
            or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._tester.t_test(*self._constraints(r_matrix))

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear restrictions together.

        With draws, the p-value is the share of them that lie further from the posterior mean than
        the hypothesis does, in the metric of the posterior covariance. A test of more
        restrictions than a robust covariance has rank for is refused.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Report an F statistic, and not chi-squared.
        scalar : bool
            If False the statistic is a 1 by 1 array, as it was in older versions of statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = self.use_t if use_f is None else use_f
        found = self._tester.wald_test(*self._constraints(r_matrix), use_f)
        found.statistic = found.statistic if scalar else np.array([[found.statistic]])
        return found

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> Any:
        """Return `wald_test` with an F statistic.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        cov_p : array_like, optional
            A covariance of all the parameters, or of a regression's coefficients, to use in place
            of the fit's. The p-value is then that of the F distribution.
        """
        if cov_p is None:
            return self.wald_test(r_matrix, use_f=True)
        cov = np.asarray(cov_p, dtype=float)
        size = len(self._names) - (self._names[-1] == "sigma" and cov.size < len(self._names) ** 2)
        if cov.shape != (size, size):
            raise InputError(f"cov_p must be a square matrix of {len(self._names)} rows.")
        stated = Asymptotic(self._inference.mean[:size], cov)
        tester = replace(self._tester, inference=stated, sandwich=None, robust=False, f_factor=1.0)
        return tester.wald_test(*_hypotheses().constraints(r_matrix, self._names[:size]), True)

    def nlcom(self, function: Any) -> Effects:
        """Estimate a function of the parameters, at each draw or by the delta method.

        Parameters
        ----------
        function : callable or dict
            Takes the parameters as a Series by name, and returns a number, as in
            ``lambda p: -p["age"] / (2 * p["I(age ** 2)"])``. A dict of them gives a row for each.

        Returns
        -------
        Effects

        Warns
        -----
        ValueWarning
            If long tails make the mean misleading, or the delta method does not hold.
        """
        return from_fit(combine(function, self._names, self._inference), origin_of(self._fitted))

    def plot_trace(self, names: Any = None) -> Any:
        """Draw each chain's path and histogram.

        Parameters
        ----------
        names : list of str, optional
            The parameters to show. The default is all, or the 12 with the least ESS.

        Returns
        -------
        matplotlib.figure.Figure
        """
        run, places = self._fitted.shown_fit.run, self._in_view().places(names)
        if names is None:
            order = np.argsort(run.ess[self._positions]).tolist()
            places = sorted([at for at in order if at not in self._fitted.fixed][:12] or order)
        draws = run.draws[:, :, [self._positions[at] for at in places]]
        return plots.traces([self._names[at] for at in places], draws)

    def plot_coefficients(self, names: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the estimates with their intervals.

        Parameters
        ----------
        names : list of str, optional
            The parameters to show. The default is all but intercepts and sigmas.
        alpha : float
            The probability outside each interval.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if names is None:
            hidden = ("Intercept", "const", "sigma", "sigma_u", "df")
            names = [n for n in self._names if n.split(".")[-1].split("(")[0] not in hidden]
        part, title = (
            self._inference.take(places := self._in_view().places(names or None)),
            "Estimates",
        )
        title += f" with {100 * (1 - alpha):g}% intervals"
        return plots.dots(
            [self._names[at] for at in places], part.mean, part.interval(alpha), title, ax
        )


def _hypotheses() -> Any:
    from smbayes._tables import hypotheses  # its part of statsmodels is slow to import

    return hypotheses
