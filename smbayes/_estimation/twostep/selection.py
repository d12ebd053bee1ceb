"""Heckman's (1979) estimator, for selection, switching regressions and a treatment dummy."""

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, Note
from smbayes._estimation.fit import SELECTION, Steps
from smbayes._estimation.twostep.index import IndexStep
from smbayes._estimation.twostep.stack import COLLINEAR, Estimator, Solution, Stack, cross, spans
from smbayes._posterior.parameters import Parameters
from smbayes._typing import Floats

_STEP = 1e-3  # of the index, for the higher derivatives of a log probability


class Selection(Estimator):
    """A probit or ordered probit, and then regressions that each add its generalised residual.

    The point holds the first step's, and for each regression its coefficients, lambda and the
    variance of its error. The regressions share no row.
    """

    def __init__(self, data: Dataset, parameters: Parameters, first: int) -> None:
        super().__init__(data, parameters)
        self._first, own = first, self.working[first]
        self._outcomes = [j for j in range(len(data.equations)) if j != first]
        self.steps = Steps(SELECTION, [(first, j) for j in self._outcomes])
        self._step = IndexStep(data.equations[first], own, own.design)
        widths = [self.working[j].design.shape[1] + 2 for j in self._outcomes]
        self._head, *self._spans = spans([len(parameters.equations[first].names), *widths])

    def solve(self, weights: Floats) -> Solution:
        """Take both steps. The variance is ``mean(e**2) + lambda**2 * mean(delta)``."""
        covered = self.working[self._first].member
        first = self._step.solve(weights[covered])
        (ratio, delta), parts = self._step.residual(first.point), [first.point]
        for j in self._outcomes:
            own = self.working[j]
            rows, shares = own.member[covered], weights[own.member] / weights[own.member].sum()
            design = np.column_stack([own.design, ratio[rows]])
            products = cross(design, shares, design)
            if not np.linalg.eigvalsh(products)[0] > COLLINEAR:
                raise InputError(
                    f"Equation '{self.data.labels[j]}': the inverse Mills ratio is constant or "
                    "collinear with the regressors, so there is no second step. Give "
                    f"'{self.data.labels[self._first]}' a regressor that is excluded here, and "
                    "none that predicts it perfectly."
                )
            slopes = np.linalg.solve(products, (shares * own.lower) @ design)
            errors = own.lower - design @ slopes
            parts += [slopes, shares @ (errors**2 + slopes[-1] ** 2 * delta[rows])[:, None]]
        point = np.concatenate(parts)
        return Solution(point, np.pad(first.flat, [(0, 0), (0, len(point) - self._head.stop)]))

    def report(self, points: Floats) -> Floats:
        """Return the parameters. As in Stata, a rho beyond 1 becomes 1, and sigma then lambda."""
        reported, parameters = self._blank(points), self.parameters
        self._put_coefficients(reported, self._first, points[:, self._head])
        pairs = zip(self._outcomes, self._spans, strict=True)
        for at, (j, span) in enumerate(pairs, len(parameters.names)):
            own, scale = points[:, span], parameters.scales[j]
            slope, sigma = own[:, -2], np.sqrt(own[:, -1])
            sigma = np.where(abs(slope.real) > sigma.real, slope * np.sign(slope.real), sigma)
            self._put_coefficients(reported, j, own[:, :-2])
            reported[:, parameters.sigma_position[j]] = scale * sigma
            reported[:, self._rho(self._first, j)], reported[:, at] = slope / sigma, scale * slope
        return reported

    def stack(self, point: Floats) -> Stack:
        """Return the equations. If the model is right, they give Heckman's covariance."""
        step, head, covered = self._step, self._head, self.working[self._first].member
        weights, start = self.data.weights.multiplier, point[head]
        scores = np.zeros((len(weights), len(point)))
        usual, extra, meat = np.zeros((3, len(point), len(point)))
        scores[covered, head], usual[head, head] = step.scores(start, weights[covered])
        meat[head, head] = usual[head, head]
        (ratio, delta), moves = step.residual(start), step.residual_slopes(start)
        # The third and fourth cumulants of the first error, given its outcome.
        ahead, behind = (step.residual(start, shift)[1] for shift in (_STEP, -_STEP))
        third, fourth = (behind - ahead) / (2 * _STEP), (2 * delta - ahead - behind) / _STEP**2
        bends = step.residual_slopes(start, -_STEP) - step.residual_slopes(start, _STEP)
        for j, span in zip(self._outcomes, self._spans, strict=True):
            own, mean, last = self.working[j], slice(span.start, span.stop - 1), span.stop - 1
            rows, w, (slope, variance) = own.member[covered], weights[own.member], point[span][-2:]
            design = np.column_stack([own.design, ratio[rows]])
            errors = own.lower - design @ point[mean]
            scores[own.member, mean] = design * errors[:, None]
            scores[own.member, last] = errors**2 + slope**2 * delta[rows] - variance
            usual[mean, mean] = cross(design, w, design)
            usual[mean, head] = slope * cross(design, w, moves[rows])
            usual[last, head] = -(slope**2) * w @ bends[rows] / (2 * _STEP)
            usual[last, last - 1 : last + 1] = -2 * slope * w @ delta[rows], w.sum()
            # These have a mean of 0 if the model is right.
            extra[last - 1, head] = -(w * errors) @ moves[rows]
            extra[last, head] = 2 * slope * (w * errors) @ moves[rows]
            spread = max(variance, slope**2) - slope**2 * delta[rows]
            meat[mean, mean] = cross(design, w * spread, design)
            meat[mean, last] = meat[last, mean] = slope**3 * (w * third[rows]) @ design
            meat[last, last] = w @ (slope**4 * fourth[rows] + 2 * spread**2)
        return Stack(scores, usual + extra, usual, meat)

    def notes(self, point: Floats) -> list[Note]:
        """Say what lambda is, and warn of a rho beyond 1."""
        labels, first = self.data.labels, self.data.labels[self._first]
        text = (
            f"lambda is the coefficient on the expected error of '{first}' given its outcome, the "
            "inverse Mills ratio. It equals rho times sigma, and those two are implied by it."
        )
        notes = [Note(text)]
        for j, span in zip(self._outcomes, self._spans, strict=True):
            equation = self.data.equations[j]
            if self._first in equation.endogenous:
                text = (
                    "this is Heckman's treatment estimator, which rests on normal errors. For "
                    f"two-stage least squares, write linear({first}) in its first stage."
                )
                notes.append(Note(text).about(labels[j]))
            if abs(rho := point[span][-2] / np.sqrt(point[span][-1])) > 1:
                text = (
                    f"the two steps imply rho = {rho:.3f}, which no correlation can be. As in "
                    f"Stata, rho is set to {np.sign(rho):.0f} and sigma to the size of lambda, "
                    "also in the standard errors and predictions. Check the specification and the "
                    "excluded regressors, or use method='mle'."
                )
                notes.append(Note(text, SpecificationWarning).about(labels[j]))
        return notes
