"""Control functions (Smith and Blundell 1986, Rivers and Vuong 1988)."""

import itertools

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.dataset import Dataset
from smbayes._errors import Note, listing
from smbayes._estimation.fit import CONTROL, Steps
from smbayes._estimation.twostep.index import IndexStep
from smbayes._estimation.twostep.least_squares import omitted
from smbayes._estimation.twostep.regressions import Regressions
from smbayes._estimation.twostep.stack import Estimator, Solution, Stack, cross
from smbayes._posterior.parameters import Parameters
from smbayes._typing import Floats


class ControlFunction(Estimator):
    """Linear first stages, and then a discrete or censored outcome that adds their residuals.

    The point holds that of the `Regressions`, and then that of the `IndexStep`.
    """

    def __init__(self, data: Dataset, parameters: Parameters, outcome: int) -> None:
        super().__init__(data, parameters)
        self._outcome, self._width = outcome, self.working[outcome].design.shape[1]
        self._firsts = [k for k in range(len(data.equations)) if k != outcome]
        self.steps = Steps(CONTROL, [(k, outcome) for k in self._firsts])
        self._regressions = Regressions(self, self._firsts, {})

    def _step(self, point: Floats) -> IndexStep:
        own, residuals = self.working[self._outcome], self._regressions.residuals(point)
        design = np.column_stack([own.design, *(residuals[k][own.member] for k in self._firsts)])
        return IndexStep(self.data.equations[self._outcome], own, design)

    def solve(self, weights: Floats) -> Solution:
        """Take both steps."""
        first = self._regressions.solve(weights)
        second = self._step(first).solve(weights[self.working[self._outcome].member])
        return Solution(
            np.append(first, second.point), np.pad(second.flat, [(0, 0), (len(first), 0)])
        )

    def report(self, points: Floats) -> Floats:
        """Return the second step's coefficients, with the sigma and rhos of the structural error.

        That error is the residuals times their coefficients, plus the second step's own.
        """
        reported, parameters, j = self._blank(points), self.parameters, self._outcome
        (sigmas, corr), scales = self._regressions.spreads(points), parameters.scales
        censored = j in parameters.sigma_position
        second = points[:, self._regressions.size :]
        left = 1 / second[:, -1] if censored else np.ones(len(points))
        second = second[:, :-1] * left[:, None] if censored else second
        slopes, added, cuts = np.split(second, self._width + np.array([0, len(self._firsts)]), 1)
        self._put_coefficients(reported, j, np.hstack([slopes, cuts]))
        reported[:, len(parameters.names) :] = added * scales[j] / scales[self._firsts]
        shared = np.einsum("pab,pb->pa", corr, added * sigmas)
        sigma = np.sqrt(left**2 + (shared * added * sigmas).sum(axis=1))
        if censored:
            reported[:, parameters.sigma_position[j]] = scales[j] * sigma
        for a, k in enumerate(self._firsts):
            self._put_coefficients(reported, k, points[:, self._regressions.spans[k]])
            reported[:, parameters.sigma_position[k]] = scales[k] * sigmas[:, a]
            reported[:, self._rho(j, k)] = shared[:, a] / sigma
        for (a, k), (b, i) in itertools.combinations(enumerate(self._firsts), 2):
            reported[:, self._rho(k, i)] = corr[:, a, b]
        return reported

    def stack(self, point: Floats) -> Stack:
        """Return the equations. If the model is right, they give Murphy and Topel's covariance."""
        size, rows = self._regressions.size, self.working[self._outcome].member
        first, step, second = self._regressions.stack(point), self._step(point), point[size:]
        weights = self.data.weights.multiplier[rows]
        scores = np.pad(first.scores, [(0, 0), (0, len(second))])
        scores[rows, size:], information = step.scores(second, weights)
        usual, extra = linalg.block_diag(first.bread, information), np.zeros((len(point),) * 2)
        residual, moves = step.residual(second)[0], step.residual_slopes(second)
        for at, k in enumerate(self._firsts, size + self._width):
            own, span = self.working[k], self._regressions.spans[k]
            design = own.design[rows[own.member]]
            usual[size:, span] = point[at] * cross(moves, weights, design)
            extra[at, span] = (weights * residual) @ design  # of mean 0 if the model is right
        return Stack(scores, usual + extra, usual, linalg.block_diag(first.usual_meat, information))

    def notes(self, point: Floats) -> list[Note]:
        """Say what scale the coefficients are on, and warn of a first stage that omits any."""
        data, j = self.data, self._outcome
        notes = [Note("resid is the coefficient on a first stage's residual, and implies rho.")]
        if data.equations[j].outcome.discrete:
            second = point[self._regressions.size + self._width :][: len(self._firsts)]
            (sigmas,), (corr,) = self._regressions.spreads(point[None])
            factor = np.sqrt(1 + (second * sigmas) @ corr @ (second * sigmas))
            text = (
                "the coefficients are on the scale of the error given the first stages' residuals. "
                f"Divide them by {factor:.4g} to compare them with maximum likelihood's or a "
                "posterior's. Predictions and margins are the structural model's, and need no "
                "such change."
            )
        else:
            text = "sigma is that of the structural error, and not the second step's smaller one."
        own = [Note(text)]
        for k in self._firsts:
            if names := omitted(data, j, k):
                text = (
                    f"the first stage of '{data.labels[k]}' omits {listing(names)}, so the "
                    "estimates are consistent only if that restriction is true. Add every "
                    "exogenous regressor to it."
                )
                own.append(Note(text, SpecificationWarning))
        return notes + [note.about(data.labels[j]) for note in own]
