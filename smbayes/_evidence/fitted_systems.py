"""Evidence on a fitted system: Bayes factors, training samples and cross-validation."""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from smbayes import _limits
from smbayes._data.dataset import Dataset
from smbayes._data.weights import Weights
from smbayes._errors import InputError, issue
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.instrumental import IVModel
from smbayes._estimation.support import Feature
from smbayes._evidence import estimators, systems
from smbayes._evidence.chib import chib
from smbayes._evidence.estimate import Evidence, LogIntegral
from smbayes._evidence.loo import CrossValidation, cross_validate, pointwise
from smbayes._evidence.marginal import Integrand
from smbayes._evidence.models import ModelEvidence
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.rectangles import MOST_EXACT
from smbayes._parallel import run_all
from smbayes._posterior.jeffreys import Jeffreys
from smbayes._samplers.control import Run
from smbayes._samplers.diagnostics import mean_error
from smbayes._samplers.gibbs_panel import PanelGibbs
from smbayes._samplers.mixture import moment_proposal
from smbayes._samplers.options import read_seed, whole_number
from smbayes._typing import Floats
from smbayes._workers import Workers

_PROPOSALS, _TRIES = 8000, 50


class SystemEvidence(ModelEvidence):
    """The evidence for a system under a proper prior. All of it is about the whole system."""

    def __init__(self, fitted: FittedSystem) -> None:
        super().__init__(fitted.fit)
        self._fitted, self._system = fitted, fitted.system

    @property
    def observations(self) -> Dataset:
        """The rows."""
        return self._system.data

    def _run(self) -> Run:
        """Return the draws, or raise unless they and the likelihood can weigh the model."""
        run = self.fit.posterior_run()
        self._system.require(Feature.POSTERIOR_DRAWS)
        return run

    def _working_draws(self) -> Floats:
        draws = self._run().draws
        return self._system.posterior.parameters.to_working(draws.reshape(-1, draws.shape[2]))

    def check_proper(self) -> None:
        """Raise if the prior does not integrate to 1."""
        self._system.require(Feature.MARGINAL_LIKELIHOOD)

    def _whole_mass(self, rng: Generator, workers: Workers) -> LogIntegral:
        """Return the log integral on all rows, with the prior scaled as in `_training_mass`."""
        return self.log_evidence(rng, workers) + systems.prior_mass(self._system.posterior, workers)

    def _training_mass(
        self, size: int, rng: Generator, workers: Workers
    ) -> tuple[LogIntegral, Weights]:
        """Return the log integral on a random training sample of this size, and that sample."""
        sample = systems.training_rows(self._system.posterior.data, size, rng)
        return systems.training_mass(self._system.posterior, sample, rng, workers), sample

    def _one_training(self, size: int, jacobian: Floats | None, rng: Generator) -> LogIntegral:
        with self.working(None) as (_, workers):
            found, sample = self._training_mass(size, rng, workers)
        return found + _total(jacobian, sample)

    def integrand(self, rng: Generator, workers: Workers) -> Integrand:
        """Return the posterior on unbounded coordinates."""
        self.check_proper()
        run, system = self._run(), self._system
        target = LogPosterior(system.posterior, self._fitted.likelihood, with_prior=True)

        def draws() -> Floats:
            free = target.coordinates.to_free(self._working_draws())
            return free.reshape(*run.draws.shape[:2], -1)

        if self._fitted.likelihood.dimension <= MOST_EXACT and run.sampler != PanelGibbs.name:
            return Integrand(target, rng, workers, draws, run.proposal, run.log_weights)
        # Such a likelihood is too expensive for a pilot. Half of the draws make the proposal.
        first, second = np.array_split(draws(), 2, axis=1)
        proposal = moment_proposal(first.reshape(-1, target.size))
        return Integrand(target, rng, workers, lambda: second, proposal)

    def correction(self, workers: Workers) -> LogIntegral:
        """Return what turns the target's log integral into the outcomes' log marginal likelihood.

        It subtracts the log marginal likelihood of any imputed regressors, and the log of the
        prior's integral. Its error includes that of quadrature or GHK.
        """
        posterior = self._system.posterior
        error = systems.simulation_error(
            posterior, self._fitted.likelihood, self._fitted.estimates.whole.mean
        )
        error -= systems.regressors_mass(
            self._fitted.likelihood, posterior.parameters.split(self._fitted.points), workers
        )
        return error - systems.prior_mass(posterior, workers)

    def chib(self, sweeps: int | None, kind: str, rng: Generator, workers: Workers) -> LogIntegral:
        """Return the log integral by Chib's (1995) method."""
        self.check_proper()
        self._system.require(Feature.CHIB)
        posterior, likelihood = self._system.posterior, self._fitted.likelihood
        return chib(posterior, likelihood, self._working_draws(), sweeps, kind, rng, workers)

    def savage_dickey(self, name: str, value: float, seed: Any) -> Evidence:
        """Return the log of a parameter's posterior density at a value, over its prior density.

        That is the log Bayes factor for the restriction (Dickey 1971). It is computed as
        ``log m(y | parameter = value) - log m(y)``, so no density is fitted to the draws.
        """
        if np.ndim(name) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError("savage_dickey takes one parameter's name and one finite number.")
        self.check_proper()
        posterior, (at,) = self._system.posterior, self._fitted.estimates.places(name)
        with self.working(seed) as (rng, workers):
            centre, place = self._working_draws().mean(axis=0), self._fitted.estimates.positions[at]
            found = systems.restricted_mass(
                posterior, self._fitted.likelihood, centre, place, float(value), rng, workers
            )
            found += self.correction(workers) - self.log_evidence(rng, workers)
        return self.conclude(
            found,
            "Savage-Dickey",
            f"Log Bayes factor for {self._fitted.estimates.names[at]} = {value:g}",
        )

    def predictive(
        self, training: Any, repeats: Any, seed: Any, jacobian: Floats | None = None
    ) -> tuple[Evidence, Floats, float]:
        """Return the mean of ``log m(y) - log m(training sample)`` over random samples.

        The prior's constant cancels in each term (Basturk 2010). Also returns the (repeats,) terms,
        and the error of ``log m(y)``, which remains when models are compared on the same samples.
        Any `jacobian` is added to each row's log likelihood.
        """
        posterior, repeats = self._system.posterior, whole_number("repeats", repeats, 2)
        panel = posterior.data.panel
        nobs, what = (len(panel.units), "units") if panel else (posterior.data.nobs, "observations")
        share = isinstance(training, numbers.Real) and 0 < float(training) < 1
        size = max(round(training * nobs), 1) if share else whole_number("training", training, 1)
        if size >= nobs:
            raise InputError(
                f"training= must be a share below 1, or fewer than the {nobs:,} {what}."
            )
        with self.working(None) as (rng, workers):
            whole = self._whole_mass(rng, workers) + _total(jacobian, posterior.data.weights)
        generators = np.random.default_rng(read_seed(seed)).spawn(repeats)
        tasks = [partial(self._one_training, size, jacobian, own) for own in generators]
        parts = run_all(tasks, "Training samples", self.fit.show_progress)
        values = whole.value - np.array([part.value for part in parts])
        spread = float(values.std(ddof=1)) / repeats**0.5
        # One training sample's integral need not be exact, as long as its error is lost in theirs.
        doubts = tuple(d for part in parts if part.nse > spread for d in part.doubts)
        found = replace(whole, value=float(values.mean())) + LogIntegral(0.0, spread, doubts)
        method = f"{repeats} training samples of {size:,}"
        return self.conclude(found, method, "Log predictive likelihood"), values, whole.nse

    def loo(self) -> CrossValidation:
        """Return leave-one-out cross-validation."""
        draws, posterior = self._run().draws, self._system.posterior
        data, count = posterior.data, draws[:, :, 0].size
        _limits.check_size(
            "The log likelihood of each row",
            count * len(data.independent[0]),
            "Use predictive_likelihood().",
        )
        with self.working(None) as (_, workers):
            terms = pointwise(posterior, self._fitted.likelihood, draws, workers)
        sd = self._fitted.estimates.whole.sd
        efficiency = float(np.mean((sd[sd > 0] / mean_error(draws[:, :, sd > 0])) ** 2)) / count
        found, notes = cross_validate(terms, efficiency, *data.independent)
        issue(notes)
        return found


class JeffreysEvidence(SystemEvidence):
    """The evidence under Jeffreys' prior, whose constant cancels against a training sample's."""

    @property
    def _jeffreys(self) -> Jeffreys:
        assert isinstance(self._system, IVModel)
        return self._system.jeffreys

    def _whole_mass(self, rng: Generator, workers: Workers) -> LogIntegral:
        return estimators.importance(self._jeffreys.draw(rng, _PROPOSALS)[1])

    def _training_mass(
        self, size: int, rng: Generator, workers: Workers
    ) -> tuple[LogIntegral, Weights]:
        data, whole = self._system.posterior.data, self._jeffreys
        for _ in range(_TRIES):
            sample = systems.training_rows(data, size, rng)
            part = Jeffreys(data, whole.exogenous, sample, whole)
            if part.proper:
                return estimators.importance(part.draw(rng, _PROPOSALS // 4)[1]), sample
        raise InputError(
            f"Training samples of {size:,} observations do not identify every coefficient, so the "
            "posterior stays improper. Raise training=, or merge rare levels."
        )


def _total(terms: Floats | None, weights: Weights) -> LogIntegral:
    return LogIntegral(0.0 if terms is None else float(weights.multiplier @ terms))


def system_evidence(fitted: FittedSystem) -> SystemEvidence:
    """Return the evidence that suits a system's prior."""
    improper = isinstance(fitted.system, IVModel) and fitted.system.improper
    return JeffreysEvidence(fitted) if improper else SystemEvidence(fitted)
