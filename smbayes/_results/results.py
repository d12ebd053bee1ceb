"""The results of a fit, for the whole system and for each equation."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smbayes._errors import InputError, listing, suggest
from smbayes._results import describe
from smbayes._results.inference import Asymptotic, Inference, Sampled
from smbayes._results.summary import Summary
from smbayes._samplers.control import Run
from smbayes._samplers.diagnostics import mean_error, tail_ess
from smbayes._typing import Floats

if TYPE_CHECKING:
    from smbayes._models.maximum import Maximum
    from smbayes._models.system import System


class Results:
    """The posterior of a system, or of one of its equations.

    Index it by a label, as in ``res["lwage"]``, for one equation with its short names.

    Attributes
    ----------
    model : System
        The model that was fitted.
    converged : bool
        Whether the draws met the targets for ESS and R-hat.
    seed : int
        The seed that repeats the draws.
    """

    def __init__(self, model: System, fit: Run | Maximum, equation: int | None = None) -> None:
        self.model, self._fit, self._equation = model, fit, equation
        self.converged, self.seed = fit.converged, fit.seed if isinstance(fit, Run) else None
        parameters = model._posterior.parameters
        self._inference: Inference = (
            Sampled(fit.draws) if isinstance(fit, Run) else Asymptotic(fit.params, fit.cov)
        )
        self._positions, self._names = list(range(len(parameters.names))), parameters.names
        if equation is not None:
            self._positions = parameters.positions(equation)
            self._names = parameters.short_names(equation, model.labels[equation])
            self._inference = self._inference.take(self._positions)

    def __getitem__(self, label: str) -> Results:
        labels = [self.model.labels[j] for j in self._equations]
        if label not in labels:
            hint = suggest(str(label), labels) or f" The labels are {listing(labels, 20)}."
            raise _UnknownLabel(f"No equation is labelled {label!r}.{hint}")
        return Results(self.model, self._fit, self.model.labels.index(label))

    def __contains__(self, label: object) -> bool:
        return label in [self.model.labels[j] for j in self._equations]

    __iter__ = None

    def __repr__(self) -> str:
        labels = ", ".join(self.model.labels[j] for j in self._equations)
        return f"<smbayes results for {labels}: {len(self._names)} parameters. See .summary().>"

    @property
    def _equations(self) -> list[int]:
        return list(range(len(self.model.labels))) if self._equation is None else [self._equation]

    @property
    def _run(self) -> Run:
        if not isinstance(self._fit, Run):
            raise _NoDraws("A fit by method='mle' has no draws. Leave out method= for a posterior.")
        return self._fit

    def _labelled(self, values: Floats, columns: Any = None) -> Any:
        if not self.model._labelled:
            return values.copy()
        if values.ndim == 1:
            return pd.Series(values, self._names, copy=True)
        return pd.DataFrame(values, self._names, columns, copy=True)

    @property
    def params(self) -> Any:
        """The posterior means."""
        return self._labelled(self._inference.mean)

    @property
    def bse(self) -> Any:
        """The posterior standard deviations."""
        return self._labelled(self._inference.sd)

    @property
    def tvalues(self) -> Any:
        """The ratios of `params` to `bse`."""
        return self._labelled(self._inference.mean / self._inference.sd)

    @property
    def pvalues(self) -> Any:
        """Twice the smaller posterior tail probability at 0, at least 2 / (number of draws)."""
        return self._labelled(self._inference.tail)

    @property
    def nobs(self) -> int:
        """The number of observations in the system, or in the one equation."""
        data = self.model._posterior.data
        return data.nobs if self._equation is None else data.equations[self._equation].count()

    @property
    def df_model(self) -> float:
        """The number of coefficients, intercepts left out."""
        equations = (self.model._posterior.data.equations[j] for j in self._equations)
        return float(sum(len(e.design.names) - (e.basis.constant is not None) for e in equations))

    @property
    def df_resid(self) -> float:
        """The number of observations, less the coefficients and cutpoints."""
        blocks = self.model._posterior.parameters.blocks
        return float(self.nobs - sum(len(blocks[j].names) for j in self._equations))

    @property
    def llf(self) -> float:
        """The maximised log likelihood of the whole system."""
        return (self.model._maximum if isinstance(self._fit, Run) else self._fit).llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion, from `llf`."""
        return 2 * self._penalised - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion, from `llf`."""
        return float(np.log(self.model.nobs)) * self._penalised - 2 * self.llf

    @property
    def _penalised(self) -> int:
        """The number of parameters. Like statsmodels and Stata, omit a lone regression's sigma."""
        posterior = self.model._posterior
        kinds = [equation.outcome.kind for equation in posterior.data.equations]
        return len(posterior.parameters.names) - (kinds == ["linear"])

    @cached_property
    def draws(self) -> pd.DataFrame:
        """The posterior draws, indexed by chain and draw, with a column for each parameter."""
        values = self._run.draws[:, :, self._positions]
        index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(values.reshape(len(index), -1), index, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float
            The posterior probability outside each interval.

        Returns
        -------
        DataFrame
            The lower ends in column 0, and the upper ends in column 1.
        """
        return self._labelled(self._inference.interval(alpha))

    def cov_params(self) -> Any:
        """Return the posterior covariance of the parameters."""
        return self._labelled(self._inference.cov(), self._names)

    def diagnostics(self) -> pd.DataFrame:
        """Return measures of how well the draws describe the posterior.

        Returns
        -------
        DataFrame
            For each parameter: `ess_bulk` and `ess_tail`, the effective sample sizes for its
            centre and its 5% and 95% quantiles; `rhat`, the rank-normalised split R-hat; `mcse`,
            the Monte Carlo standard error of its mean; and `inefficiency`, the sampler's steps
            for each effective draw.
        """
        run, draws = self._run, self._run.draws[:, :, self._positions]
        ess = run.ess[self._positions]
        columns = {
            "ess_bulk": ess,
            "ess_tail": tail_ess(draws),
            "rhat": run.rhat[self._positions],
            "mcse": mean_error(draws),
            "inefficiency": run.thin * draws.shape[0] * draws.shape[1] / ess,
        }
        return pd.DataFrame(columns, self._names)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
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
            The posterior probability outside each interval.

        Returns
        -------
        Summary
            Print it, or call `as_text(tablefmt=...)`, `as_latex()`, `as_html()` or `as_csv()`.
        """
        model, fit = self.model, self._fit
        data = model._posterior.data
        equations = [data.equations[j] for j in self._equations]
        kind = describe.KINDS[equations[0].outcome.kind] if len(equations) == 1 else "System"
        left = [
            ("Dep. Variable:", yname or ", ".join(equation.label for equation in equations)),
            ("Model:", kind if len(equations) == 1 else f"{len(equations)} equations"),
            ("No. Observations:", f"{self.nobs:,}"),
            ("Rows dropped:", f"{sum(data.dropped.values()):,}"),
        ]
        notes = [*fit.notes, *model._fit_notes, *data.notes]
        if isinstance(fit, Run):
            left.append(("Prior:", model.prior.source))
            right, notes = describe.run_facts(fit), notes + model.prior.notes
            last = ["P(tail) is twice the smaller posterior probability on either side of 0."]
        else:
            left.append(("Method:", "MLE"))
            figures = {"Log-Likelihood:": self.llf, "AIC:": self.aic, "BIC:": self.bic}
            right = [(name, f"{value:.3f}") for name, value in figures.items()]
            right += [("Covariance Type:", "nonrobust"), ("Converged:", str(fit.converged))]
            last = ["Maximum likelihood makes no use of the prior."] * (
                model.prior.source != "default"
            )
        sentences = [note.text for note in notes] + describe.sample_notes(data) + last
        title = title or f"{'Bayesian ' * isinstance(fit, Run)}{kind} Regression Results"
        return Summary(title, left, right, self._blocks(xname, alpha), sentences)

    def _blocks(self, xname: list[str] | None, alpha: float) -> list[Any]:
        """Return a table for each equation, and one for the sigmas and correlations."""
        if xname is not None and len(xname) != len(self._names):
            raise InputError(f"xname must have a name for each of {len(self._names)} parameters.")
        posterior = self.model._posterior
        names, parts, done = list(self._names), [], 0
        for j in self._equations:
            short = posterior.parameters.blocks[j].names
            names[done : done + len(short)] = short
            parts.append((describe.caption(posterior.data.equations[j]), done, done + len(short)))
            done += len(short)
        sigmas = sum(j in posterior.parameters.sigma_position for j in self._equations)
        kinds = ["standard deviation" + "s" * (sigmas > 1)] * bool(sigmas)
        kinds += ["correlations"] * (done + sigmas < len(names))
        parts += [(f"Errors: {' and '.join(kinds)}", done, len(names))] * bool(kinds)
        names = names if xname is None else list(map(str, xname))
        return [
            self._inference.take(list(range(start, end))).block(
                caption, names[start:end], alpha, names[done : done + sigmas] * (start == done)
            )
            for caption, start, end in parts
        ]


class _UnknownLabel(InputError, KeyError):
    """Caught either as bad input or as a failed look-up."""

    __str__ = InputError.__str__


class _NoDraws(InputError, AttributeError):
    """Caught either as bad input or as a missing member."""
