"""Cross-validation of a matching model, which leaves out one market at a time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._errors import InputError, Note, counted, issue
from smbayes._evidence.loo import CrossValidation
from smbayes._families.evidence import FamilyEvidence
from smbayes._families.matching.likelihood import GROUPS, MarketLikelihood
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers

_NOTABLE = 0.5  # a numerical error of the held-out log density that could change a ranking
_BUDGET, _FEWEST_DRAWS = 5.0, 400  # nominal seconds for the likelihoods at the draws


@dataclass(frozen=True, repr=False)
class SimulatedCrossValidation(CrossValidation):
    """Cross-validation from simulated likelihoods.

    Attributes
    ----------
    nse : float
        The numerical standard error of `elpd`.
    """

    nse: float

    def __repr__(self) -> str:
        return f"{super().__repr__()} Numerical error: {self.nse:.2f}."


class MatchingEvidence(FamilyEvidence):
    """The evidence for a matching model. Each market's values are integrated out by simulation."""

    integrable = False

    @property
    def given(self) -> list[str]:
        """The agents and their capacities."""
        options = self._model._family_spec.options
        few, many = sorted(len(np.unique(side)) for side in options["agents"])
        markets = counted(options["market"].max() + 1, "market")
        return [f"the capacities of {few:,} and {many:,} agents in {markets}"]

    @property
    def held_out(self) -> tuple[pd.Index, Ints]:
        """The markets, and each pair's. Older files have only their numbers."""
        options = self._model._family_spec.options
        numbers = pd.RangeIndex(options["market"].max() + 1)
        return options.get("labels", numbers), options["market"]

    @property
    def held_out_noun(self) -> str:
        """What those are called."""
        return "markets"

    def loo(self) -> CrossValidation:
        """Return cross-validation by markets, with its numerical error."""
        run, index = self.fit.posterior_run(), self.held_out[0]
        if len(index) < 2:
            raise InputError(
                "Cross-validation leaves out whole markets, and this model has only one. To choose "
                "between terms, look at their coefficients in the larger model."
            )
        with self.working(None) as (rng, workers):
            parts = self._parts(run.draws, rng, workers)
        efficiency = min(float(np.median(run.ess)) / len(parts), 1)
        found = self.validated(_log_mean(parts, 1), index, efficiency)
        if not (error := _numerical_error(parts)) < _NOTABLE:
            text = (
                f"The markets' likelihoods are simulated, which gives the held-out log density a "
                f"numerical error of about {error:.1f}. Disregard gaps of less than three times "
                "that."
            )
            issue([Note(text, ConvergenceWarning)])
        return SimulatedCrossValidation(**vars(found), nse=error)

    def _parts(self, draws: Floats, rng: Generator, workers: Workers) -> Floats:
        """Return (draws, groups, markets) independent estimates of the log likelihoods."""
        posterior = self._model._posterior
        points = posterior.unreport(draws.reshape(-1, draws.shape[2]))
        likelihood = MarketLikelihood(posterior, points.mean(axis=0), rng, workers)
        count = np.clip(_BUDGET / likelihood.cost, _FEWEST_DRAWS, self.most_draws)
        return likelihood.at(points[:: max(int(len(points) / count), 1)], workers)


def _log_mean(logs: Floats, axis: int) -> Floats:
    return np.asarray(special.logsumexp(logs, axis) - np.log(logs.shape[axis]))


def _numerical_error(parts: Floats) -> float:
    """Return the jackknife's error of the held-out log density, over particles and over draws."""
    terms, batches = _log_mean(parts, 1), np.array_split(np.arange(len(parts)), GROUPS)
    by_group = [_log_mean(-_log_mean(np.delete(parts, g, 1), 1), 0) for g in range(GROUPS)]
    by_batch = [_log_mean(-np.delete(terms, own, 0), 0).sum() for own in batches]
    # The markets have particles of their own, but share the draws.
    return float(np.sqrt((GROUPS - 1) * (np.var(by_group, axis=0).sum() + np.var(by_batch))))
