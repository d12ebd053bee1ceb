"""What the families' results share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes import _limits
from smbayes._errors import Note, issue
from smbayes._estimation.families import FittedFamily
from smbayes._evidence.loo import CrossValidation
from smbayes._families.evidence import UNCONVERGED, FamilyEvidence
from smbayes._families.reading import written_outcome
from smbayes._results import report
from smbayes._results.base import BaseResults
from smbayes._results.marginal_likelihood import MarginalLikelihoodMixin
from smbayes._results.replications import stacked
from smbayes._samplers.control import Run
from smbayes._samplers.options import read_seed, whole_number
from smbayes._tables import plots
from smbayes._tables.folding import folded
from smbayes._tables.inference import Sampled
from smbayes._tables.summary import TAIL, Summary
from smbayes._typing import Floats

_HEADINGS = {"llf": "Log-Likelihood:", "aic": "AIC:", "bic": "BIC:", "caic": "CAIC:", "dic": "DIC:"}


class FamilyResults(MarginalLikelihoodMixin, BaseResults):
    """The fit of a model with latent classes or states."""

    _weighing: ClassVar[type[FamilyEvidence]] = FamilyEvidence

    def __init__(self, fitted: FittedFamily, model: Any) -> None:
        super().__init__(fitted, model)
        self._family_fit, self._summary_info, self._latent = (
            fitted,
            fitted.summary_info,
            fitted.latent,
        )

    def __repr__(self) -> str:
        info = self._summary_info
        return f"<smbayes {info.family} results for {info.outcome}. See .summary().>"

    @property
    def nobs(self) -> int:
        """The number of rows that were used."""
        return self._summary_info.nobs

    @cached_property
    def _outcome(self) -> str:
        """The name of values on the modelled scale, which the outcome's column may not be on."""
        return written_outcome(self.model._family_spec.formula)

    @property
    def _evidence(self) -> FamilyEvidence:
        return self._weighing(self._family_fit, self.model)

    def _criterion(self, name: str) -> float:
        """Return a figure such as `bic`, with a warning if the fit has not converged."""
        if not self.converged:
            issue([Note(UNCONVERGED.format(name), ConvergenceWarning)])
        return float(self._summary_info.figures[name])

    def loo(self) -> CrossValidation:
        """Return leave-one-out cross-validation, by Pareto-smoothed importance sampling.

        A whole unit or market leaves at once, with its latent variables integrated out.

        Returns
        -------
        CrossValidation
            With `elpd`, `se`, `p_loo`, `pointwise` and `pareto_k`.
        """
        return self._evidence.loo()

    def _simulator(self, exog: Any) -> Callable[[Generator], pd.DataFrame]:
        """Return a function that makes one data set of the modelled columns.

        It raises unless `exog` is None, or the family can simulate new rows.
        """
        raise NotImplementedError

    def _observed(self) -> pd.DataFrame:
        """Return the data as `simulate` would give them."""
        raise NotImplementedError

    def _plotted(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """Return by title the values of a data set whose distribution tests the model."""
        return {str(name): frame[name].to_numpy(dtype=float) for name in frame}

    def _some_params(self, rng: Generator) -> Floats:
        """Return a posterior draw at random, or else the estimates."""
        found = self._family_fit.estimates.whole
        if not isinstance(found, Sampled):
            return found.mean
        return np.asarray(found.points()[rng.integers(len(found.points()))])

    def simulate(
        self, exog: Any = None, *, replications: int | None = None, seed: Any = None
    ) -> pd.DataFrame:
        """Run the model forward, at a posterior draw or at the estimate.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows, where the model's page in the manual allows them. The default is the
            estimation data.
        replications : int, optional
            How many data sets to make, each at its own draw. They are stacked under a first index
            level, `replication`. The default is one, without that level.
        seed : int, optional
            The same seed gives the same data.

        Returns
        -------
        DataFrame
            The modelled columns, missing where they would not be seen.
        """
        return stacked(lambda count: self._replications(exog, count, seed), replications)

    def _replications(self, exog: Any, count: int, seed: Any) -> list[pd.DataFrame]:
        rng, make = np.random.default_rng(read_seed(seed)), self._simulator(exog)
        first = make(rng)
        _limits.check_size("The replications", 2 * count * first.size, "Ask for fewer.")
        return [first, *(make(rng) for _ in range(count - 1))]

    def plot_predictive(self, replications: int = 50, seed: Any = 0) -> Any:
        """Draw the distribution of the data over those of replicated data.

        Parameters
        ----------
        replications : int
            How many data sets to simulate.
        seed : int, optional
            The same seed gives the same picture.

        Returns
        -------
        matplotlib.figure.Figure
        """
        frames = self._replications(None, whole_number("replications", replications, 1), seed)
        made, panels = [self._plotted(frame) for frame in frames], []
        for title, values in self._plotted(self._observed()).items():
            seen, *others = (own[np.isfinite(own)] for own in [values, *(m[title] for m in made)])
            binary = np.isin(np.concatenate([seen, *others]), (0, 1)).all()
            panels.append((title, [0, 1] if binary else None, seen, [v for v in others if v.size]))
        return plots.predictive(panels)

    def summary(
        self, title: str | None = None, alpha: float = 0.05, *, indicate: Any = None
    ) -> Summary:
        """Return the table of estimates.

        Parameters
        ----------
        title : str, optional
            A title in place of the model's.
        alpha : float
            The probability outside each interval.
        indicate : bool, list or dict, optional
            Sets of dummies to fold into one line each, named as in `smbayes.etable`. True folds
            those of every factor.

        Returns
        -------
        Summary
            The header, a table for each group of parameters, and the notes.
        """
        summary_info, found = self._summary_info, self._family_fit.fit.found
        estimates = self._family_fit.estimates
        left = [
            ("Dep. Variable:", summary_info.outcome),
            ("No. Observations:", f"{summary_info.nobs:,}"),
        ]
        notes = [note.text for note in found.notes] + summary_info.notes
        right = [
            (_HEADINGS[k], f"{v:.3f}") for k, v in summary_info.figures.items() if k in _HEADINGS
        ]
        if isinstance(found, Run):
            left, notes = left + summary_info.facts, [*notes, TAIL]
            right = report.run_facts(found) + [
                fact for fact in right if fact[0] in ("BIC:", "DIC:")
            ]
        else:
            left += [fact for fact in summary_info.facts if fact[0] != "Prior:"]
            right = [("Method:", "MLE"), *right, ("Converged:", str(found.converged))]
        blocks = [
            estimates.inference.take(estimates.places(names)).block(
                caption, names, alpha, summary_info.unsigned
            )
            for caption, names in summary_info.blocks
        ]
        title = (
            title or f"{'Bayesian ' if isinstance(found, Run) else ''}{summary_info.title} Results"
        )
        blocks = folded(blocks, indicate, list(summary_info.prefixes.values()))
        return Summary(title, left, right, blocks, notes)


def band(draws: np.ndarray, index: pd.Index | None, alpha: float) -> pd.DataFrame:
    """Return the `mean`, `sd`, `lower` and `upper` of (draws, rows) values."""
    found = Sampled(np.asarray(draws, dtype=float)[None])
    values = np.column_stack([found.mean, found.sd, found.interval(alpha)])
    return pd.DataFrame(values, index, ["mean", "sd", "lower", "upper"])
