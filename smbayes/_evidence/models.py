"""The marginal likelihood of a fitted model: the integral of its prior times its likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, check_choice, issue
from smbayes._estimation.custom import FittedCustom
from smbayes._estimation.fit import Fit
from smbayes._evidence.estimate import NSE_KINDS, Evidence, LogIntegral, conclude
from smbayes._evidence.loo import CrossValidation
from smbayes._evidence.marginal import METHODS, Integrand, marginal_likelihood
from smbayes._samplers.options import read_seed, whole_number
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers


class ModelEvidence(ABC):
    """The evidence for one fit. A model that is `integrable` supplies its `integrand`."""

    integrable = True

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def observations(self) -> Dataset | None:
        """What the marginal likelihood is that of, if that can be seen."""
        return None

    @property
    def given(self) -> list[str]:
        """What the likelihood is conditional on, beyond the regressors, in words."""
        return []

    @property
    def held_out(self) -> tuple[pd.Index, Ints | None]:
        """What cross-validation leaves out in turn, and each row's place there, or None."""
        if (data := self.observations) is None:
            raise InputError("A custom posterior has no cross-validation. Use the default method.")
        return data.independent[0], data.panel.codes if data.panel else None

    @property
    def held_out_noun(self) -> str:
        """What those are called."""
        return "rows" if self.held_out[1] is None else "units"

    def loo(self) -> CrossValidation:
        """Return leave-one-out cross-validation."""
        raise InputError("This model has no cross-validation. Use the default method.")

    @abstractmethod
    def integrand(self, rng: Generator, workers: Workers) -> Integrand:
        """Return the prior times the likelihood, with draws from it and a proposal for it."""

    def correction(self, workers: Workers) -> LogIntegral:
        """Return what the log of the target's integral lacks of the log marginal likelihood."""
        return LogIntegral(0.0)

    def chib(self, sweeps: int | None, kind: str, rng: Generator, workers: Workers) -> LogIntegral:
        """Return the log of that integral by Chib's (1995) method."""
        raise InputError("method='chib' needs a Gibbs sampler. Use 'chib-jeliazkov' or 'auto'.")

    @contextmanager
    def working(self, seed: Any) -> Iterator[tuple[Generator, Workers]]:
        """Give a generator, by default one that follows from the fit's seed, and threads."""
        run = self.fit.posterior_run()
        rng = np.random.default_rng([run.seed if seed is None else read_seed(seed), 1])
        with self.fit.workers() as workers:
            yield rng, workers

    def conclude(self, found: LogIntegral, method: str, title: str) -> Evidence:
        """Return an estimate as the user sees it, with a warning if it cannot be trusted."""
        found = found.doubting(None if self.fit.found.converged else "the fit has not converged")
        evidence, notes = conclude(
            found, method, title, "Refit with a larger ess=, or try another method."
        )
        issue(notes)
        return evidence

    def by_default(self, rng: Generator, workers: Workers) -> tuple[LogIntegral, str]:
        """Return the log of that integral where no option is given, and the method's name."""
        integrand = self.integrand(rng, workers)
        return marginal_likelihood(integrand, "auto", draws=None, warp=False, kind=NSE_KINDS[0])

    def log_evidence(self, rng: Generator, workers: Workers) -> LogIntegral:
        """Return the log marginal likelihood by the default method."""
        return self.by_default(rng, workers)[0] + self.correction(workers)

    def marginal_likelihood(
        self,
        method: str = "auto",
        *,
        draws: int | None = None,
        warp: bool = False,
        nse: str = "monotone",
        seed: Any = None,
    ) -> Evidence:
        """Return the log marginal likelihood. The arguments are those of the results' method."""
        check_choice("method", method, METHODS)
        check_choice("nse", nse, NSE_KINDS)
        draws = None if draws is None else whole_number("draws", draws, 100)
        if (warp and method in ("chib", "laplace")) or (draws and method == "laplace"):
            raise InputError(
                f"method={method!r} has no use for {'warp' if warp else 'draws'}=. Remove it."
            )
        with self.working(seed) as (rng, workers):
            if (method, draws, warp, nse) == ("auto", None, False, NSE_KINDS[0]):
                found, method = self.by_default(rng, workers)
            elif method == "chib":
                found = self.chib(draws, nse, rng, workers)
            else:
                integrand = self.integrand(rng, workers)
                found, method = marginal_likelihood(
                    integrand, method, draws=draws, warp=warp, kind=nse
                )
            found += self.correction(workers)
        method += ", warped" if warp else ""
        return self.conclude(found, method, "Log marginal likelihood")


class CustomEvidence(ModelEvidence):
    """The evidence for a posterior of the user's own."""

    def __init__(self, fitted: FittedCustom) -> None:
        super().__init__(fitted.fit)
        self._posterior = fitted.posterior

    def integrand(self, rng: Generator, workers: Workers) -> Integrand:
        """Return the posterior, unless its prior is improper."""
        run, density, found = self.fit.run, self._posterior.density, self._posterior.whitened
        if not density.proper:
            raise InputError(
                "The prior is improper, so the marginal likelihood has an arbitrary constant. "
                "Use a proper prior, such as a flat one between bounds."
            )

        def draws() -> Floats:
            return found.scale(density.free(run.draws))

        proposal = run.proposal and found.with_defensive_component(run.proposal, density.boxed)
        return Integrand(
            found.target,
            rng,
            workers,
            draws,
            proposal,
            run.log_weights,
            lambda: found.search,
        )
