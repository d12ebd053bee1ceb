"""The integrals that evidence on a system needs, beyond that of its posterior."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from smbayes._data.dataset import Dataset
from smbayes._data.weights import Weights
from smbayes._errors import InputError
from smbayes._evidence.conditioned_prior import locations_mass
from smbayes._evidence.estimate import LogIntegral
from smbayes._evidence.marginal import GOAL, integrate
from smbayes._kernels.covariance import log_priors
from smbayes._likelihood.building import build_likelihood, tuned
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.rectangles import MOST_EXACT, Accuracy
from smbayes._posterior.constraints import Constraints, Verdict
from smbayes._posterior.normal import log_normal_interval
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.starts import within_sigma_bounds
from smbayes._posterior.subspace import Subspace, depends_on_het_level
from smbayes._samplers.mixture import Mixture
from smbayes._search.numeric import Numeric
from smbayes._typing import Floats
from smbayes._workers import Workers

Density = Callable[[Floats], Floats]
_PRIOR_GOAL = 0.002


def _covariance_prior(posterior: Posterior) -> Density:
    """Return the log prior of the covariance's working parameters."""
    structure, prior = posterior.parameters.structure, posterior.prior

    def density(points: Floats) -> Floats:
        cov = np.zeros((len(points), *structure.free.shape))
        return log_priors(np.array(points, order="C"), structure.layers, prior.covariance, cov)

    return density


def prior_mass(posterior: Posterior, workers: Workers) -> LogIntegral:
    """Return the log integral of the prior as the kernels compute it.

    The integral is 1, except for an inverse Wishart that is conditioned on unit variances or zeros,
    and over the subspace of any constraints.
    """
    parameters, subspace, rng = posterior.parameters, posterior.subspace, np.random.default_rng(0)
    structure, split = parameters.structure, parameters.locations
    total = locations_mass(posterior) if subspace else LogIntegral(0.0)
    density, start = _covariance_prior(posterior), np.zeros(structure.size)
    if subspace and subspace.touched[split:].any():
        own = subspace.kept >= split
        origin, basis = subspace.origin[split:], subspace.basis[split:, own]
        start = within_sigma_bounds(posterior, np.zeros(parameters.size))[subspace.kept[own]]
        target = Numeric(lambda free: density(origin + free @ basis.T), start, 1e-6, 0.1)
    elif posterior.prior.covariance.wishart and structure.restricted and structure.size:
        target = Numeric(density, start, 1e-6, 0.1)
    else:
        return total
    return total + integrate(target, rng, workers, _PRIOR_GOAL)


def simulation_error(posterior: Posterior, likelihood: Likelihood, params: Floats) -> LogIntegral:
    """Return the error of quadrature or of GHK in the log likelihood, which no draws remove."""
    if likelihood.dimension <= MOST_EXACT:
        return LogIntegral(0.0, (likelihood.error or 0) / 2)
    point, weights = posterior.parameters.split(params[None]), posterior.data.independent[1]
    differences = (likelihood.by_row(*point) - likelihood.by_row(*point, Accuracy.SMOOTH))[0]
    # With 16 times the points, the error is at most a quarter of the rough version's.
    return LogIntegral(0.0, float(np.linalg.norm(differences * weights.multiplier)) / 4)


def training_rows(data: Dataset, size: int, rng: Generator) -> Weights:
    """Return the weights of a random sample: how many observations of each row it holds.

    It depends only on the generator and the rows' labels, so models can share it.
    """
    if data.panel:
        chosen = rng.permutation(len(data.panel.units))[data.panel.codes] < size
        return Weights(len(chosen), chosen * data.weights.frequencies)
    order = np.argsort(data.row_keys(), kind="stable")
    counts = np.empty(len(order), dtype=np.int64)
    counts[order] = rng.multivariate_hypergeometric(data.weights.frequencies[order], size)
    return Weights(len(order), counts)


def training_mass(
    posterior: Posterior, sample: Weights, rng: Generator, workers: Workers
) -> LogIntegral:
    """Return the log marginal likelihood of a `training_rows` sample, under the same prior."""
    part = replace(posterior, data=replace(posterior.data, weights=sample))
    target = tuned(LogPosterior(part, build_likelihood(part), with_prior=True), workers)
    found = integrate(target, rng, workers, 2 * GOAL)
    centre = part.parameters.split(target.report(target.start[None], hidden=True))
    return found - regressors_mass(target.likelihood, centre, workers)


def regressors_mass(
    likelihood: Likelihood, points: tuple[Floats, Floats], workers: Workers
) -> LogIntegral:
    """Return the log marginal likelihood of the observed part of any imputed regressors."""
    with np.errstate(all="ignore"):
        target = likelihood.baseline(*points, with_prior=True)
    if target is None:
        return LogIntegral(0.0)
    return integrate(target, np.random.default_rng(0), workers, GOAL / 2)


def _slice(
    density: Density, value_of: Density, start: Floats, at: int, value: float, angle: bool
) -> tuple[Density, Floats]:
    """Return the log density of the other coordinates jointly with a parameter at `value`.

    Coordinate `at` is solved for, so that the parameter `value_of` has that value, and the density
    is divided by ``|d parameter / d coordinate|``. Its integral is then the parameter's marginal
    density at the value. `start` is returned without that coordinate.

    The parameter must be linear in the coordinate or, for an `angle`, in its hyperbolic tangent.
    """

    def sliced(rest: Floats) -> Floats:
        ends = [
            value_of(np.insert(rest, at, x, axis=1))
            for x in (0.0, math.atanh(0.5) if angle else 0.5)
        ]
        slope = 2 * (ends[1] - ends[0])
        solved = (value - ends[0]) / slope
        possible = abs(solved) < (1 if angle else np.inf)
        solved = np.where(possible, solved, 0)
        jacobian = -np.log(abs(slope)) - (np.log1p(-(solved**2)) if angle else 0)
        points = np.insert(rest, at, np.arctanh(solved) if angle else solved, axis=1)
        return np.where(possible, density(points) + jacobian, -np.inf)

    return sliced, np.delete(start, at)


def restricted_mass(
    posterior: Posterior,
    likelihood: Likelihood,
    centre: Floats,
    place: int,
    value: float,
    rng: Generator,
    workers: Workers,
) -> LogIntegral:
    """Return the log marginal likelihood given that one coefficient or correlation has a value.

    That is the posterior kernel ``f`` integrated over the rest, over the prior's density::

        m(y | value) = integral of f(value, rest) d rest / p(value)

    Unlike a density estimate from the draws, it is as accurate far out in a tail. `place` is the
    parameter's position among the reported ones, and `centre` a working point to start from.
    """
    if posterior.subspace:
        further = _further_constrained(posterior, posterior.subspace.constraints, place, value)
        found = integrate(LogPosterior(further, likelihood, with_prior=True), rng, workers)
        return found - prior_mass(further, workers) + prior_mass(posterior, workers)
    parameters, split = posterior.parameters, posterior.parameters.locations
    angle = place >= len(parameters.names) - len(parameters.structure.pairs)
    if angle:
        at, ordinate = _correlation(posterior, centre, place, value, rng, workers)
    else:
        posterior, at, ordinate = _coefficient(posterior, place, value)
    log_posterior = LogPosterior(posterior, likelihood, with_prior=True, plain=True)
    start = log_posterior.coordinates.to_free(centre[None])[0]
    start[log_posterior.angles] *= not angle  # so that the value is possible
    density, start = _slice(
        log_posterior.log_density,
        lambda x: log_posterior.report(x)[:, place],
        start,
        at,
        value,
        angle,
    )
    ridges = np.array(
        [k - (k > at) for k in log_posterior.ridges if k != at and k >= split], dtype=np.int64
    )
    target = Numeric(density, start, 2 * log_posterior.cost, log_posterior.count**-0.5, ridges)
    return integrate(target, rng, workers) - ordinate


def _further_constrained(
    posterior: Posterior, constraints: Constraints, place: int, value: float
) -> Posterior:
    """Return a constrained posterior with one more parameter fixed."""
    parameters, names = posterior.parameters, posterior.parameters.names
    row = np.eye(len(names))[place]
    if constraints.echelon(names).verdict(row, value) is not Verdict.NEW:
        raise InputError(
            f"The constraints fix '{names[place]}', so it has no Savage-Dickey ratio. Fit the "
            "model without that constraint."
        )
    matrix, values = np.vstack([constraints.over(names), row]), np.append(constraints.values, value)
    more = Constraints.of(names, matrix, values)
    before, after = (
        depends_on_het_level(c, parameters, posterior.data) for c in (constraints, more)
    )
    if after and not before:
        raise InputError(
            f"The size of '{names[place]}' goes with the coefficients of het(), so it has no "
            "Savage-Dickey ratio here. Use compare()."
        )
    return replace(posterior, subspace=Subspace(more, parameters, posterior.prior))


def _coefficient(
    posterior: Posterior, place: int, value: float
) -> tuple[Posterior, int, LogIntegral]:
    """Return the posterior without a coefficient's bounds, its coordinate, and its log prior.

    The last is the marginal density at the value: a normal one, truncated to those bounds.
    """
    parameters, prior = posterior.parameters, copy.copy(posterior.prior)
    block = next((b for b in parameters.equations if place in b.reported[: b.coefficients]), None)
    if block is None:
        raise InputError(f"'{parameters.names[place]}' is neither a coefficient nor a correlation.")
    row, own = np.zeros(len(prior.centre)), int(place - block.reported[0])
    if parameters.centering.moves(block, own):
        raise InputError(
            f"'{parameters.names[place]}' shifts with a direct effect or an ordered outcome's "
            "latent value, so it has no Savage-Dickey ratio here. Use compare()."
        )
    equation = posterior.data.equations[[b is block for b in parameters.equations].index(True)]
    if equation.het and equation.outcome.discrete:
        raise InputError(
            f"The size of '{parameters.names[place]}' goes with the coefficients of het(), so it "
            "has no Savage-Dickey ratio here. Use compare()."
        )
    row[block.working] = block.matrix[own]
    through = np.linalg.solve(prior.root.T, row)
    mean, sd = through @ prior.centre + block.shift[own], np.linalg.norm(through)
    ordinate = -0.5 * ((value - mean) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))
    inside = prior.bounded[:, block.working].any(axis=1)
    if products := parameters.centering.products:  # a share's bounds matter only to itself
        shares = products.places
        inside &= ((prior.bounded[:, shares] != 0) == (row[shares] != 0)).all(axis=1)
    for k in np.flatnonzero(inside):
        length = np.linalg.norm(row)
        if not np.allclose(
            prior.bounded[k], row[: parameters.locations] / length, rtol=0, atol=1e-12
        ):
            raise InputError(
                "Another coefficient of that equation has a truncated prior. Use compare()."
            )
        low, high = (end[k] * length + block.shift[own] for end in (prior.lower, prior.upper))
        if not low - 1e-9 * sd <= value <= high + 1e-9 * sd:
            raise InputError(f"The prior rules out {value:g}: its bounds are {low:g} and {high:g}.")
        ordinate -= float(log_normal_interval((low - mean) / sd, (high - mean) / sd))
    prior.bounded, prior.lower, prior.upper = (
        p[~inside] for p in (prior.bounded, prior.lower, prior.upper)
    )
    return replace(posterior, prior=prior), int(abs(row).argmax()), LogIntegral(ordinate)


def _correlation(
    posterior: Posterior, centre: Floats, place: int, value: float, rng: Generator, workers: Workers
) -> tuple[int, LogIntegral]:
    """Return a correlation's coordinate, and the log of its marginal prior density at the value."""
    parameters, prior = posterior.parameters, posterior.prior
    structure, split = parameters.structure, parameters.locations
    if not abs(value) < 1:
        raise InputError(f"A correlation's value must be between -1 and 1, not {value:g}.")
    pair, layers = structure.pairs[place - len(parameters.names)], structure.layers
    j, k = pair if pair[1] in layers.parents[pair[0], : layers.width[pair[0]]] else pair[::-1]
    at = int(layers.partial[j] + list(layers.parents[j]).index(k) - layers.zeros[j])
    whole, start = _covariance_prior(posterior), within_sigma_bounds(posterior, 0 * centre)[split:]
    if prior.covariance.flat:  # a trained prior is normal in these parameters
        inverse = np.linalg.inv(prior.root)[split:]
        start = inverse @ prior.centre
        whole = Mixture(
            np.ones(1), start[None], np.linalg.cholesky(inverse @ inverse.T)[None], np.array([1e9])
        ).log_density

    def value_of(points: Floats) -> Floats:
        return parameters.report(np.pad(points, [(0, 0), (split, 0)]))[:, place]

    density, start = _slice(whole, value_of, start, at, value, True)
    return split + at, integrate(
        Numeric(density, start, 2e-6, 0.05), rng, workers, 2 * _PRIOR_GOAL
    ) - prior_mass(posterior, workers)
