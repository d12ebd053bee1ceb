"""Each outcome's location and scale on the latent scale, which make the model unit-free."""

import numpy as np

from smbayes._data.dataset import Equation
from smbayes._posterior.normal import log_normal_interval
from smbayes._typing import Floats


def location_and_scale(equation: Equation) -> tuple[float, float]:
    """Return the location and the scale in ``working outcome = (y* - offset - location) / scale``.

    A continuous outcome takes the mean and s.d. of a normal that is fitted to it with no
    regressors, allowing for censoring. A discrete one has a scale of 1, and its location cancels
    the mean offset. A count's is the log of its mean rate. The location is 0 unless an intercept or
    cutpoints can absorb it.
    """
    weights, offset = equation.weights, equation.design.offset
    has_constant = equation.basis.constant is not None or equation.outcome.kind.has_cutpoints
    if equation.outcome.kind.is_count:
        top = 0.0 if offset is None else offset.max()
        exposure = 1.0 if offset is None else weights.mean(np.exp(offset - top))
        return float(
            np.log(weights.mean(equation.outcome.values) / exposure) - top
        ) * has_constant, 1.0
    if equation.outcome.discrete:
        return (-float(weights.mean(offset)) if offset is not None and has_constant else 0.0), 1.0
    lower, upper = equation.bounds()
    location, scale = _fit_normal(lower, upper, weights.multiplier)
    # With no intercept to absorb it, the slopes must be free to reach the outcome's level.
    return (location, scale) if has_constant else (0.0, float(np.hypot(location, scale)))


def _fit_normal(lower: Floats, upper: Floats, weight: Floats) -> tuple[float, float]:
    """Return the mean and s.d. of a normal that is fitted to exact and interval values."""
    low, high = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
    middle = (low + high) / 2
    centre = float(np.average(middle, weights=weight))
    unit = float(np.average((middle - centre) ** 2 + (high - low) ** 2 / 12, weights=weight) ** 0.5)
    exact = lower == upper
    if exact.all() or not unit:
        return centre, unit or 1.0
    values, counts = (lower[exact] - centre) / unit, weight[exact]
    moments = counts.sum(), counts @ values, counts @ values**2
    cells = np.empty((~exact).sum(), dtype=complex)
    cells.real, cells.imag = (lower[~exact] - centre) / unit, (upper[~exact] - centre) / unit
    cells, which = np.unique(cells, return_inverse=True)
    repeats = np.bincount(which, weight[~exact])

    def loss(point: Floats) -> tuple[float, Floats]:
        mean, sd = point[0], np.exp(point[1])
        squares = (moments[2] - 2 * mean * moments[1] + mean**2 * moments[0]) / sd**2
        a, b = (cells.real - mean) / sd, (cells.imag - mean) / sd
        mass = log_normal_interval(a, b)
        at_a, at_b = (np.exp(-0.5 * t**2 - mass) / np.sqrt(2 * np.pi) for t in (a, b))
        tilt = np.where(np.isinf(a), 0, a) * at_a - np.where(np.isinf(b), 0, b) * at_b
        # A slight pull towards the observed spread keeps the fit finite on any data.
        value = repeats @ mass - moments[0] * point[1] - squares / 2 - point[1] ** 2 / 8
        gradient = [
            (repeats @ (at_a - at_b) + (moments[1] - mean * moments[0]) / sd) / sd,
            repeats @ tilt - moments[0] + squares - point[1] / 4,
        ]
        return -value / weight.sum(), -np.array(gradient) / weight.sum()

    from scipy import optimize  # slow to import

    mean, log_sd = optimize.minimize(
        loss,
        [0.0, 0.0],
        jac=True,
        method="L-BFGS-B",
        bounds=[(None, None), (-5, 7)],
        options={"ftol": 1e-15, "gtol": 1e-10},
    ).x
    return centre + unit * float(mean), unit * float(np.exp(log_sd))
