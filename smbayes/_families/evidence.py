"""What weighs a family's fit against others: its marginal likelihood, and held-out prediction."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes import _limits
from smbayes._data.dataset import Dataset
from smbayes._data.weights import Weights
from smbayes._errors import InputError, Note, issue
from smbayes._estimation.families import FittedFamily
from smbayes._evidence.loo import CrossValidation, cross_validate
from smbayes._evidence.marginal import Integrand
from smbayes._evidence.models import ModelEvidence
from smbayes._typing import Floats
from smbayes._workers import Workers

UNCONVERGED = "The fit has not converged, so do not rely on its {}. See the notes of its summary."


class FamilyEvidence(ModelEvidence):
    """The evidence for a family's fit.

    A subclass gives `terms`, and either `integrand` or ``integrable = False``. Unless its
    likelihood is that of a regression's outcomes, it also says what that is `given`.
    """

    most_draws: ClassVar[int] = 4000  # at which `terms` is evaluated

    def __init__(self, fitted: FittedFamily, model: Any) -> None:
        super().__init__(fitted.fit)
        self._fitted, self._model = fitted, model

    @property
    def observations(self) -> Dataset:
        """The rows."""
        return self._model._family_spec.data

    def integrand(self, rng: Generator, workers: Workers) -> Integrand:
        """Raise, unless a subclass can integrate the latent variables out."""
        raise InputError(
            "This model has no marginal likelihood. Use loo(), or smb.compare with its default "
            "method."
        )

    def terms(self, draws: Floats, rng: Generator, workers: Workers) -> Floats:
        """Return the (draws, terms) log likelihoods of `held_out`, at reported parameters.

        Each term's own latent variables must be integrated out.
        """
        raise NotImplementedError

    def loo(self) -> CrossValidation:
        """Return cross-validation that leaves out one of `held_out` at a time."""
        run, index = self.fit.posterior_run(), self.held_out[0]
        step = -(-run.draws[:, :, 0].size // self.most_draws)
        draws = run.draws[:, ::step].reshape(-1, run.draws.shape[2])
        _limits.check_size("The held-out terms", len(draws) * len(index), "Use fewer rows.")
        with self.working(None) as (rng, workers):
            terms = self.terms(draws, rng, workers)
        return self.validated(terms, index, min(float(np.median(run.ess)) / len(draws), 1))

    def validated(self, terms: Floats, index: pd.Index, efficiency: float) -> CrossValidation:
        """Cross-validate from (draws, terms) log likelihoods, and warn of any doubt."""
        found, notes = cross_validate(terms, efficiency, index, Weights(len(index)))
        if not self.fit.found.converged:
            notes.append(Note(UNCONVERGED.format("cross-validation"), ConvergenceWarning))
        issue(notes)
        return found
