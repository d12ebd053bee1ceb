"""The evidence for Merton's model, with the assets integrated out by the filter."""

import numpy as np
from numpy.random import Generator
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._errors import Note, issue
from smbayes._evidence.estimate import Evidence, LogIntegral
from smbayes._evidence.loo import CrossValidation
from smbayes._evidence.marginal import Integrand
from smbayes._families.evidence import FamilyEvidence
from smbayes._families.merton.belief import given_the_others, log_likelihood
from smbayes._families.merton.filtering import LARGEST_ERROR
from smbayes._families.merton.grid import Grid, from_free, to_free
from smbayes._samplers.mixture import moment_proposal
from smbayes._search.numeric import Numeric
from smbayes._typing import Floats
from smbayes._workers import Workers

_GRID_ERROR = 0.003
_ROUGH = f"sigma_error is above {LARGEST_ERROR}, where the assets are integrated out only roughly"


class MertonEvidence(FamilyEvidence):
    """The density of the prices in levels, given the first, since the first assets' prior is flat.

    That is the integral of the prior times the density of all the prices, over the same for the
    first price alone. The flat prior's constant cancels.
    """

    most_draws = 2000

    @property
    def given(self) -> list[str]:
        """The first price. Its value is named, since in other units it is another density."""
        return [f"the first price, {self._model._family_spec.options['equity'][0]:.10g}"]

    @property
    def held_out_noun(self) -> str:
        """Dates."""
        return "dates"

    @property
    def _is_rough(self) -> bool:
        return bool(np.median(self.fit.run.draws[:, :, 2]) > LARGEST_ERROR)

    def integrand(self, rng: Generator, workers: Workers) -> Integrand:
        """Return the posterior of the three parameters, in coordinates that whiten the draws."""
        prices, draws = self._model._prices, self.fit.run.draws
        mu, *sigmas = draws.reshape(-1, 3).T
        free = np.column_stack([mu, *map(to_free, prices.sigmas, sigmas)])
        guide = moment_proposal(free)
        centre, root = guide.means[0], guide.roots[0]
        constant = np.log(np.diag(root)).sum() + self._constant()

        def density(scores: Floats) -> Floats:
            mu, *rest = (centre + scores @ root.T).T
            (sigma, one), (error, other) = map(from_free, prices.sigmas, rest)
            prior = one + other + stats.norm.logpdf(mu, *prices.mu)
            logs = log_likelihood(prices, np.column_stack([mu, sigma, error]))
            return np.asarray(prior + logs + constant)

        scores = ((free - centre) @ guide.whiteners[0].T).reshape(draws.shape)
        target = Numeric(density, np.zeros(3), 2e-7 * len(prices.equity))
        return Integrand(target, rng, workers, lambda: scores)

    def correction(self, workers: Workers) -> LogIntegral:
        """Return 0, with the filter's own error, as measured against a brute-force filter."""
        error = 1e-3 * self._model.nobs * float(np.median(self.fit.run.draws[:, :, 2])) ** 2
        found = LogIntegral(0.0, _GRID_ERROR + error)
        return found.doubting(_ROUGH if self._is_rough else None)

    def _constant(self) -> float:
        """Return what turns the density of all the log prices into that of the later levels."""
        return float(-self._on_the_grid(0) - self._model._prices.equity[1:].sum())

    def _on_the_grid(self, last: int) -> float:
        """Return the log of the integral for the log prices up to a date."""
        prices = self._model._prices
        grid = Grid(prices, np.full(len(prices.equity), prices.mu[0]))
        grid.reach(last)
        return grid.log_mass

    def by_default(self, rng: Generator, workers: Workers) -> tuple[LogIntegral, str]:
        """Integrate on the grid, which follows thin ridges too."""
        return LogIntegral(self._on_the_grid(self._model.nobs - 1) + self._constant()), "quadrature"

    def conclude(self, found: LogIntegral, method: str, title: str) -> Evidence:
        """Say in the title what the estimate is given."""
        return super().conclude(found, method, f"{title} given the first price")

    @np.errstate(all="ignore")
    def terms(self, draws: Floats, rng: Generator, workers: Workers) -> Floats:
        """Return each row's log density, given the prices before and after it."""
        prices, places = self._model._prices, self._model._places
        parts = np.array_split(draws, -(-len(draws) // 500))
        logs = np.vstack([given_the_others(prices, part) for part in parts])
        return np.asarray((logs - prices.equity)[:, places])

    def loo(self) -> CrossValidation:
        """Return cross-validation that leaves out one price at a time."""
        issue([Note(f"{_ROUGH}.", ConvergenceWarning)] if self._is_rough else [])
        return super().loo()
