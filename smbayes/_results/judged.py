"""The part of any results that weighs the model against others."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, check_choice, holding_warnings, issue
from smbayes._evidence.estimate import NSE_KINDS, Evidence, Integral, conclude
from smbayes._evidence.marginal import METHODS, Integrand, marginal_likelihood
from smbayes._results.estimates import Estimates
from smbayes._samplers.control import Run
from smbayes._samplers.options import read_seed, thread_count, whole_number
from smbayes._workers import Workers


class Judged(Estimates):
    """Estimates whose model has a marginal likelihood."""

    @property
    def _observations(self) -> Dataset | None:
        """What the marginal likelihood is that of, if that can be seen."""
        return None

    @property
    def _given(self) -> list[str]:
        """The terms on whose estimates for each unit the likelihood is conditional."""
        return []

    def _integrand(self, rng: Generator, workers: Workers) -> Integrand:
        raise NotImplementedError

    def _correction(self, workers: Workers) -> Integral:
        """Return what the log of the target's integral lacks of the log marginal likelihood."""
        return Integral(0.0)

    def _chib(self, sweeps: int | None, kind: str, rng: Generator, workers: Workers) -> Integral:
        raise InputError("method='chib' needs a Gibbs sampler. Use 'chib-jeliazkov' or 'auto'.")

    @property
    def _posterior_run(self) -> Run:
        """The run, if its draws are those of the posterior."""
        run = self._run
        if self.cov_type != "nonrobust":
            raise InputError(
                f"With cov_type={self.cov_type!r} the draws are not the posterior, and the "
                "likelihood is not believed. Refit without it to weigh the model."
            )
        return run

    @contextmanager
    def _working(self, seed: Any) -> Iterator[tuple[Generator, Workers]]:
        """Give a generator, by default one that follows from the fit's seed, and threads."""
        run = self._posterior_run
        rng = np.random.default_rng([run.seed if seed is None else read_seed(seed), 1])
        with Workers(thread_count(self._fit.n_jobs), self._fit.show_progress) as workers:
            yield rng, workers

    def _refit(self, model: Any) -> Any:
        """Fit a variant of the model in the same way, without repeating its warnings."""
        run, fit = self._posterior_run, self._fit
        with holding_warnings() as notes:
            res = model.fit(seed=run.seed, n_jobs=fit.n_jobs, disp=fit.show_progress)
        issue(note for note in notes if note.category is ConvergenceWarning)
        return res

    def _conclude(self, found: Integral, method: str, title: str) -> Evidence:
        found = found.doubting(None if self.converged else "the fit has not converged")
        evidence, notes = conclude(
            found, method, title, "Refit with a larger ess=, or try another method."
        )
        issue(notes)
        return evidence

    def _log_evidence(self, rng: Generator, workers: Workers) -> Integral:
        integrand = self._integrand(rng, workers)
        found = marginal_likelihood(integrand, "auto", draws=None, warp=False, kind=NSE_KINDS[0])[0]
        return found + self._correction(workers)

    def marginal_likelihood(
        self,
        method: str = "auto",
        *,
        draws: int | None = None,
        warp: bool = False,
        nse: str = "monotone",
        seed: Any = None,
    ) -> Evidence:
        """Return the log marginal likelihood of the whole model, with its numerical error.

        Parameters
        ----------
        method : {"auto", "importance", "bridge", "chib", "chib-jeliazkov", "reciprocal", "laplace"}
            "auto" is importance sampling, or bridge sampling where the weights are too uneven.
        draws : int, optional
            The number of new evaluations of the posterior, or of Gibbs sweeps for "chib". The
            default aims at an error of 0.015, or 0.02 for "chib".
        warp : bool
            Make the posterior symmetric by adding its mirror image (Meng and Schilling 2002).
        nse : {"monotone", "positive", "newey-west"}
            How the error allows for autocorrelation: by one of Geyer's initial sequences, or by
            Newey and West's weights over 40 lags.
        seed : int, optional
            The default follows from the fit's seed.

        Returns
        -------
        Evidence
            With `value` and `nse`. For "laplace", `nse` is the distance from a simulated value.

        Warns
        -----
        ConvergenceWarning
            If the estimate or its error cannot be trusted.
        """
        check_choice("method", method, METHODS)
        check_choice("nse", nse, NSE_KINDS)
        draws = None if draws is None else whole_number("draws", draws, 100)
        if (warp and method in ("chib", "laplace")) or (draws and method == "laplace"):
            raise InputError(
                f"method={method!r} has no use for {'warp' if warp else 'draws'}=. Remove it."
            )
        with self._working(seed) as (rng, workers):
            if method == "chib":
                found = self._chib(draws, nse, rng, workers)
            else:
                integrand = self._integrand(rng, workers)
                found, method = marginal_likelihood(
                    integrand, method, draws=draws, warp=warp, kind=nse
                )
            found += self._correction(workers)
        return self._conclude(found, method + ", warped" * bool(warp), "Log marginal likelihood")

    def compare(self, *others: Any, **options: Any) -> Any:
        """Compare this fit with others of the same data. The options are `smbayes.compare`'s."""
        from smbayes._comparison.comparison import compare  # which imports this module

        listed = len(others) == 1 and isinstance(others[0], list | tuple)
        return compare([self, *(others[0] if listed else others)], **options)
