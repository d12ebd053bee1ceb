"""The likelihood of dynamic selection with the unseen values integrated out, and its uses."""

import math
import zlib
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, Note, issue
from smbayes._evidence.estimate import Evidence, LogIntegral
from smbayes._evidence.marginal import Integrand
from smbayes._families.evidence import FamilyEvidence
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._samplers.mixture import moment_proposal
from smbayes._search.modes import explore
from smbayes._search.numeric import Numeric
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers

_TRIAL_PAIRS, _TRIAL_POINTS, _TRIAL_REPEATS, _MOST_PAIRS = 8, 8, 5, 500
# Variances of the simulated log likelihood. Importance sampling averages that noise out. Other
# estimators are biased by up to its variance, so they need less.
_AVERAGED, _UNAVERAGED, _DOUBTFUL = 0.12, 0.02, 0.5


class SpellEvidence(FamilyEvidence):
    """The evidence from the selections and the seen outcomes."""

    most_draws = 1000
    _goal = _AVERAGED

    @cached_property
    def observations(self) -> Dataset:
        """The rows, with the outcome's equation on those where it is seen."""
        layout, data = self._model._layout, self._model._family_spec.data
        *events, equation = data.equations
        values = layout.in_data_order(layout.values[layout.place])
        seen, written = values[~np.isnan(values)], equation.values[0]
        if "slopes" not in self._model._family_spec.options:  # saved without the outcome's column
            written = replace(written, code=equation.label, bound="_column0")
        outcome = replace(equation.outcome, values=seen, lower=seen, upper=seen)
        equation = replace(equation, member=~np.isnan(values), outcome=outcome, values=[written])
        return replace(data, equations=[*events, equation])

    @property
    def given(self) -> list[str]:
        """The first values."""
        return ["each spell's first outcome"]

    @cached_property
    def held_out(self) -> tuple[pd.Index, Ints | None]:
        """The units or, in a single series, the gaps by their last periods."""
        layout, family_spec = self._model._layout, self._model._family_spec
        if panel := family_spec.data.panel:
            return panel.units, panel.codes
        ends = layout.spells.gaps[1:]
        codes = layout.in_data_order(np.searchsorted(ends, layout.place, "right"))
        return family_spec.options["labels"][ends - 1], codes

    @property
    def held_out_noun(self) -> str:
        """What those are called."""
        return "units" if self._model._family_spec.data.panel else "gaps"

    @cached_property
    def _owners(self) -> Ints:
        """Each gap's place among the held-out terms."""
        layout, codes = self._model._layout, self.held_out[1]
        assert codes is not None
        return np.asarray(layout.along(codes[layout.rows])[layout.spells.gaps[1:] - 1], dtype=int)

    @cached_property
    def _points(self) -> Floats:
        draws = self.fit.posterior_run().draws
        return np.asarray(self._model._layout.unreport(draws.reshape(-1, draws.shape[2])))

    @cached_property
    def _guide(self) -> Floats:
        return np.asarray(self._model._layout.guide(self._points.mean(axis=0)))

    def _logs(self, point: Floats, pairs: int, seed: int | None = None) -> tuple[Floats, float]:
        """Return the terms' log likelihoods and the log prior, less a constant.

        Without a seed each point has random numbers of its own, so that errors average out.
        """
        own = zlib.crc32(point.tobytes()) if seed is None else seed
        logs, prior = self._model._layout.integrate(point, self._guide.copy(), pairs, own)
        return np.asarray(np.bincount(self._owners, logs, len(self.held_out[0])), float), prior

    @cached_property
    def _variance(self) -> float:
        """About the variance of the simulated log likelihood, times the number of pairs."""
        points = self._points[:: -(-len(self._points) // _TRIAL_POINTS)]
        logs = [
            [
                self._logs(point, _TRIAL_PAIRS, at + _TRIAL_POINTS * n)[0]
                for n in range(_TRIAL_REPEATS)
            ]
            for at, point in enumerate(points)
        ]
        return float(_TRIAL_PAIRS * np.var(logs, axis=1, ddof=1).mean(axis=0).sum())

    def _pairs(self) -> tuple[int, str | None]:
        """Return the pairs that bring that variance to its goal, and any doubt that they do."""
        pairs = int(np.clip(np.ceil(self._variance / self._goal), 2, _MOST_PAIRS))
        doubt = "the unseen values cannot be integrated out precisely"
        return pairs, doubt if self._variance / pairs > _DOUBTFUL else None

    def terms(self, draws: Floats, rng: Generator, workers: Workers) -> Floats:
        """Return the log likelihood of each unit or gap."""
        pairs, doubt = self._pairs()
        if doubt:
            issue([Note(f"Do not rely on this cross-validation: {doubt}.", ConvergenceWarning)])
        points = list(self._model._layout.unreport(draws))
        return np.array(workers.map(lambda point: self._logs(point, pairs)[0], points))

    def marginal_likelihood(self, method: str = "auto", **options: Any) -> Evidence:
        """Return the log marginal likelihood, with the precision that the method needs."""
        self._goal = _AVERAGED if method in ("auto", "importance") else _UNAVERAGED
        return super().marginal_likelihood(method, **options)

    def correction(self, workers: Workers) -> LogIntegral:
        """Return the constants of the priors of the coefficients and the rhos."""
        layout, total = self._model._layout, 0.0
        for precision, shift in (own.prior for own in layout.regressions):
            total += (
                np.linalg.slogdet(precision)[1] - shift @ np.linalg.solve(precision, shift)
            ) / 2
            total -= len(shift) * LOG_ROOT_2PI
        if eta := layout.spells.spread.eta:
            total -= len(layout.marks) * ((2 * eta - 1) * math.log(2) + special.betaln(eta, eta))
        return LogIntegral(total).doubting(self._pairs()[1])

    def integrand(self, rng: Generator, workers: Workers) -> Integrand:
        """Return the posterior with an unbiased estimate for its likelihood."""
        layout, shape = self._model._layout, self.fit.posterior_run().draws.shape
        free, pairs = layout.to_free(self._points), self._pairs()[0]
        if len(free) < 5 * shape[2]:
            raise InputError("A marginal likelihood needs more draws. Refit without draws=.")
        guide = moment_proposal(free[:, : shape[2]])
        centre, root = guide.means[0], guide.roots[0]

        def density(scores: Floats, seed: int | None = None) -> Floats:
            points = np.zeros((len(scores), free.shape[1]))  # any rhos that are fixed stay 0
            points[:, : shape[2]] = centre + scores @ root.T
            found = (self._logs(point, pairs, seed) for point in layout.from_free(points))
            heights = np.array([logs.sum() + prior for logs, prior in found])
            return np.asarray(heights + np.log(root.diagonal()).sum())

        scores = (free[:, : shape[2]] - centre) @ guide.whiteners[0].T
        cost = 1e-4 + len(layout.values) * len(layout.marks) * (1e-7 + 2e-8 * pairs)
        smooth = Numeric(partial(density, seed=0), 0 * centre, cost)
        return Integrand(
            Numeric(density, 0 * centre, cost),
            rng,
            workers,
            lambda: scores.reshape(shape),
            moment_proposal(scores),
            find_modes=lambda: explore(smooth, [], 1e-6, workers),
        )
