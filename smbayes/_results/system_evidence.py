"""The part of a system's results that weighs it against other systems."""

from __future__ import annotations

import numbers
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from smbayes import _limits
from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, issue
from smbayes._evidence import systems
from smbayes._evidence.chib import chib
from smbayes._evidence.estimate import Evidence, Integral
from smbayes._evidence.loo import CrossValidation, cross_validate
from smbayes._evidence.marginal import Integrand
from smbayes._likelihood.boxes import MOST_EXACT
from smbayes._likelihood.surface import Surface
from smbayes._parallel import run_all
from smbayes._priors import Prior, TrainedPrior
from smbayes._results.export import pointwise
from smbayes._results.judged import Judged
from smbayes._results.unseen import Unseen
from smbayes._samplers.diagnostics import mean_error
from smbayes._samplers.gibbs_panel import PanelGibbs
from smbayes._samplers.options import read_seed, whole_number
from smbayes._typing import Floats
from smbayes._workers import Workers

if TYPE_CHECKING:
    from smbayes._models.system import System


class SystemEvidence(Judged, Unseen):
    """Bayes factors, cross-validation and training samples. All are about the whole system."""

    _system: System

    @property
    def _observations(self) -> Dataset:
        return self._system._posterior.data

    def _working_draws(self) -> Floats:
        draws = self._posterior_run.draws
        return self._system._posterior.parameters.to_working(draws.reshape(-1, draws.shape[2]))

    def _check_proper(self) -> None:
        """Raise if the prior does not integrate to 1."""

    def _whole_mass(self, rng: Generator, workers: Workers) -> Integral:
        """Return the posterior's integral. Its prior has the constant of `_training_mass`."""
        return self._log_evidence(rng, workers) + systems.prior_mass(
            self._system._posterior, workers
        )

    def _training_mass(self, size: int, rng: Generator, workers: Workers) -> Integral:
        return systems.training_mass(self._system._posterior, size, rng, workers)

    def _one_training(self, size: int, rng: Generator) -> Integral:
        with self._working(None) as (_, workers):
            return self._training_mass(size, rng, workers)

    def _integrand(self, rng: Generator, workers: Workers) -> Integrand:
        self._check_proper()
        run, system = self._posterior_run, self._system
        surface = Surface(system._posterior, self._likelihood, with_prior=True)

        def draws() -> Floats:
            return surface.coordinates.to_free(self._working_draws()).reshape(run.draws.shape)

        if self._likelihood.dimension <= MOST_EXACT and run.sampler != PanelGibbs.name:
            return Integrand(surface, rng, workers, draws, run.proposal, run.log_weights)
        # Such a likelihood is too dear for a pilot. Half of the draws make the proposal.
        first, second = np.array_split(draws(), 2, axis=1)
        proposal = systems.moment_proposal(first.reshape(-1, surface.size))
        return Integrand(surface, rng, workers, lambda: second, proposal)

    def _correction(self, workers: Workers) -> Integral:
        posterior = self._system._posterior
        error = systems.simulation_error(posterior, self._likelihood, self._whole.mean)
        error -= systems.regressors_mass(
            self._likelihood, posterior.parameters.split(self._points), workers
        )
        return error - systems.prior_mass(posterior, workers)

    def _chib(self, sweeps: int | None, kind: str, rng: Generator, workers: Workers) -> Integral:
        self._check_proper()
        posterior, likelihood = self._system._posterior, self._likelihood
        if not likelihood.plain:
            raise InputError(
                "method='chib' needs a Gibbs sampler, which this model lacks. Use "
                "'chib-jeliazkov' or 'auto'."
            )
        return chib(posterior, likelihood, self._working_draws(), sweeps, kind, rng, workers)

    def savage_dickey(self, name: str, value: float = 0, *, seed: Any = None) -> Evidence:
        """Return the log of a parameter's posterior density at a value, over its prior density.

        That is the log Bayes factor in favour of the restriction, if the other parameters then
        keep their prior given that value. Below 0, the data speak against the restriction.

        Parameters
        ----------
        name : str
            A coefficient or a correlation.
        value : float
            The value to test.
        seed : int, optional
            The default follows from the fit's seed.

        Returns
        -------
        Evidence
        """
        if np.ndim(name) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError("savage_dickey takes one parameter's name and one finite number.")
        self._check_proper()
        posterior, (at,) = self._system._posterior, self._places(name)
        with self._working(seed) as (rng, workers):
            centre, place = self._working_draws().mean(axis=0), self._positions[at]
            found = systems.restricted_mass(
                posterior, self._likelihood, centre, place, float(value), rng, workers
            )
            found += self._correction(workers) - self._log_evidence(rng, workers)
        return self._conclude(
            found, "Savage-Dickey", f"Log Bayes factor for {self._names[at]} = {value:g}"
        )

    def _predictive(self, training: Any, repeats: Any, seed: Any) -> tuple[Evidence, Floats, float]:
        """Return the evidence, each repeat's value, and the error that pairing does not remove."""
        posterior, repeats = self._system._posterior, whole_number("repeats", repeats, 2)
        panel = posterior.data.panel
        nobs, what = (len(panel.units), "units") if panel else (posterior.data.nobs, "observations")
        share = isinstance(training, numbers.Real) and 0 < float(training) < 1
        size = max(round(training * nobs), 1) if share else whole_number("training", training, 1)
        if size >= nobs:
            raise InputError(
                f"training= must be a share below 1, or fewer than the {nobs:,} {what}."
            )
        with self._working(None) as (rng, workers):
            whole = self._whole_mass(rng, workers)
        generators = np.random.default_rng(read_seed(seed)).spawn(repeats)
        tasks = [partial(self._one_training, size, own) for own in generators]
        parts = run_all(tasks, "Training samples", self._fit.show_progress)
        values = whole.value - np.array([part.value for part in parts])
        spread = float(values.std(ddof=1)) / repeats**0.5
        # One training sample's integral need not be exact, as long as its error is lost in theirs.
        doubts = tuple(d for part in parts if part.nse > spread for d in part.doubts)
        found = replace(whole, value=float(values.mean())) + Integral(0.0, spread, doubts)
        method = f"{repeats} training samples of {size:,}"
        return self._conclude(found, method, "Log predictive likelihood"), values, whole.nse

    def predictive_likelihood(
        self, training: float = 0.1, repeats: int = 20, seed: Any = 0
    ) -> Evidence:
        """Return the log likelihood of the other observations given a training sample, on average.

        The training sample tames the prior, so this depends on it far less than the marginal
        likelihood does. The same seed gives every model of one data set the same samples.

        Parameters
        ----------
        training : float or int
            The share of the observations in each training sample, or their number. In a panel
            it counts whole units.
        repeats : int
            How many random training samples to average over.
        seed : int, optional
            Chooses the samples.

        Returns
        -------
        Evidence
            Its `nse` includes the variation between training samples.
        """
        return self._predictive(training, repeats, seed)[0]

    def loo(self) -> CrossValidation:
        """Return leave-one-out cross-validation, by Pareto-smoothed importance sampling.

        An observation leaves every equation at once. In a panel a whole unit leaves.

        Returns
        -------
        CrossValidation
            With `elpd`, `se`, `p_loo`, `pointwise` and `pareto_k`.
        """
        draws, posterior = self._posterior_run.draws, self._system._posterior
        data, count = posterior.data, draws[:, :, 0].size
        _limits.check_size(
            "The log likelihood of each row",
            count * len(data.independent[0]),
            "Use predictive_likelihood().",
        )
        with self._working(None) as (_, workers):
            terms = pointwise(posterior, self._likelihood, draws, workers)
        efficiency = float(np.mean((self._whole.sd / mean_error(draws)) ** 2)) / count
        found, notes = cross_validate(terms, efficiency, *data.independent)
        issue(notes)
        return found

    def as_prior(self) -> Prior:
        """Return this posterior as the prior for the same model of other rows.

        It is the joint normal that matches the draws' coefficients, cutpoints, log sigmas and
        transformed correlations.

        Returns
        -------
        Prior
        """
        draws, outline = self._run.draws, self._system._outline
        if self._names != outline.names and len(outline.recipes) > 1:
            raise InputError(
                "A prior covers the whole system. Call as_prior() on the whole results."
            )
        learning = [
            code
            for recipe in outline.recipes
            for code, factor in recipe.coding.factors.items()
            if factor.memory
        ]
        if learning:
            raise InputError(
                f"'{learning[0]}' is learnt from the rows, so its coefficient would mean something "
                "else on other rows. Store it as a column of the whole data, and refit."
            )
        flat = draws.reshape(-1, draws.shape[2])
        return TrainedPrior(names=outline.names, draws=flat[:: -(-len(flat) // 10_000)].copy())

    def prior_sensitivity(self, scales: Any = (0.25, 1, 4)) -> Any:
        """Refit with the prior s.d. of every coefficient and cutpoint multiplied by each scale.

        Returns
        -------
        Sensitivity
            With `estimates`, `table` and `summary()`.
        """
        from smbayes._comparison.sensitivity import sensitivity  # which imports this module

        self._check_proper()
        return sensitivity({self._system.endog_names: self}, scales, np.ones(1))
