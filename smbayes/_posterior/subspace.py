"""The points that obey a model's constraints, as an affine subspace of its coordinates.

Coefficients, cutpoints and the coefficients of `het()` are affine in the working parameters (see
`parameters`), so a linear constraint on them is linear there too. A sigma is the exponential of one
working parameter, and some correlations are the hyperbolic tangent of one. A constraint that fixes
or equates those is linear as well.

`Coordinates` leaves the constrained combinations as they are. So with z for what is still free::

    coordinates = origin + basis @ z

The basis is orthonormal in the locations. In the covariance, z holds the parameters that are not
solved for.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, listing
from smbayes._posterior.constraints import Constraints, Echelon, Verdict
from smbayes._posterior.log_scales import LogScales
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.prior import ModelPrior
from smbayes._typing import Floats, Ints

_MARGINS = (0.2, 1e-2, 1e-4, 1e-6)  # between cutpoints, in s.d.s of the error


def refusal(text: str, cause: str) -> InputError:
    """Return the error for one constraint."""
    return InputError(f"constraints: '{text}' cannot be imposed. {cause}")


class Subspace:
    """The map between the free values z and all the coordinates.

    Attributes
    ----------
    normals, levels : ndarray
        ``normals @ working = levels``, for the constraints on the locations. The rows are
        orthonormal.
    touched : ndarray
        Marks the working parameters that some constraint involves.
    kept : ndarray
        The coordinate in whose place each free value stands.
    cuts : list of slice
        The cutpoints that can still be kept in order by taking the logs of their gaps.
    gaps : ndarray
        (gaps, size) rows that give the other gaps, which must be positive.
    """

    def __init__(self, constraints: Constraints, parameters: Parameters, prior: ModelPrior) -> None:
        self.constraints, size = constraints, parameters.size
        rows, spreads = _in_working(constraints, parameters)
        own = np.flatnonzero(rows[:, :-1].any(axis=0))
        rows /= np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
        axes, triangle = np.linalg.qr(rows[:, own].T, mode="complete")
        count = len(rows)
        self.normals = np.zeros((count, size))
        self.normals[:, own] = axes[:, :count].T
        self.levels = np.linalg.solve(triangle[:count].T, rows[:, -1])
        self.origin, basis = spreads.solution()
        self.touched = np.asarray(basis[:, basis[spreads.pivots].any(axis=0)].any(axis=1))
        self.touched[[*own, *spreads.pivots]] = True
        self.origin += self.levels @ self.normals
        basis[np.ix_(own, own[count:])] = axes[:, count:]
        self.basis = np.delete(basis, own[:count], axis=1)
        self.kept: Ints = np.delete(spreads.free, own[:count])
        if not len(self.kept):
            raise InputError(
                "constraints: these fix every parameter, so nothing is left to estimate. For the "
                "log likelihood at given values, use the model's loglike()."
            )
        self._inverse = self.basis.copy()
        self._inverse[spreads.pivots] = 0
        self._check_bounds(parameters, prior)
        self.cuts, self.gaps = _cutpoints(parameters, own, bool(len(prior.bounded)))
        self.to_free(np.zeros((1, size)))  # raises unless the cutpoints can increase

    def to_whole(self, free: Floats) -> Floats:
        """Return the (points, size) coordinates of (points, free) values."""
        return np.asarray(self.origin + free @ self.basis.T)

    def to_free(self, whole: Floats) -> Floats:
        """Return the free values of the nearest points that obey the constraints."""
        free = (whole - self.origin) @ self._inverse
        gaps = self.to_whole(free) @ self.gaps.T
        for at in np.flatnonzero((gaps <= 0).any(axis=1)):
            free[at] += self._ordering_step(gaps[at])
        return np.asarray(free)

    def _ordering_step(self, gaps: Floats) -> Floats:
        """Return the shortest step that makes these gaps positive, with what margin there can be.

        It comes from the residual of a non-negative least squares.
        """
        from scipy import optimize  # slow to import

        slopes = self.gaps @ self.basis
        slopes[abs(slopes) < 1e-12] = 0
        for margin in _MARGINS:
            matrix, target = np.vstack([slopes.T, margin - gaps]), np.eye(slopes.shape[1] + 1)[-1]
            residual = matrix @ optimize.nnls(matrix, target)[0] - target
            step = -residual[:-1] / min(residual[-1], -1e-300)
            if residual[-1] < -1e-14 and (gaps + slopes @ step > margin / 2).all():
                return np.asarray(step)
        raise InputError(
            f"constraints: the cutpoints must increase, and cannot under "
            f"{listing(self.constraints.texts)}. To make two equal, merge the outcome's levels."
        )

    def _check_bounds(self, parameters: Parameters, prior: ModelPrior) -> None:
        """Refuse a prior whose bounds the constraints fix or tie to one another."""
        rows = np.pad(prior.bounded, [(0, 0), (0, parameters.structure.size)])
        sigmas = np.eye(parameters.size)[[at for at, _, _ in prior.sigma_bounds()]]
        rows = np.vstack([rows, sigmas]) @ self.basis
        if len(rows) and (linalg.svdvals(rows) > 1e-9).sum() < len(rows):
            raise InputError(
                "constraints: the prior has lower= or upper= for a parameter that "
                f"{listing(self.constraints.texts)} would fix, or tie to other bounded ones. "
                "Remove the bounds of a fixed parameter, and of all but one of those that are tied."
            )


def _cutpoints(parameters: Parameters, own: Ints, bounded: bool) -> tuple[list[slice], Floats]:
    """Return `Subspace.cuts` and `Subspace.gaps`. A bound's bend moves constrained cutpoints."""
    cuts, raw = [], list[int]()
    for start, end in zip(parameters.cutpoint_start, parameters.cutpoint_start[1:], strict=False):
        inside = own[(own >= start) & (own < end)]
        last = start if not len(inside) else end - 1 if bounded else inside[-1]
        cuts += [slice(last, end)] if end - last > 1 else []
        raw += range(start, last)
    return cuts, np.diff(np.eye(parameters.size), axis=0)[raw]


def _in_working(constraints: Constraints, parameters: Parameters) -> tuple[Floats, Echelon]:
    """Return the constraints on the locations as rows with their values last, and the others."""
    size, names = parameters.size, parameters.names
    affine, shifted = _affine(parameters)
    sigmas = set(parameters.sigma_position.values())
    rhos = set(range(len(names) - len(parameters.structure.pairs), len(names)))
    rows, spreads = [], Echelon(size)
    every = zip(constraints.over(names), constraints.values, constraints.texts, strict=True)
    for row, value, text in every:
        used = np.flatnonzero(row).tolist()
        if moved := [names[at] for at in used if at in shifted]:
            cause = "shifts with the arbitrary level of an ordered outcome's latent value"
            raise refusal(text, f"'{moved[0]}' {cause}. Constrain only the slopes.")
        if others := [names[at] for at in used if at not in {*affine, *sigmas, *rhos}]:
            kinds = "coefficients, cutpoints, het() terms, sigmas and correlations"
            raise refusal(text, f"Only {kinds} can be constrained, and '{others[0]}' is none.")
        if {*used} <= affine.keys():
            total = row[used] @ np.array([affine[at] for at in used])
            rows.append(np.append(total[:-1], value - total[-1]))
            continue
        if not ({*used} <= sigmas or {*used} <= rhos):
            raise refusal(text, "A sigma can be tied only to a sigma, and a rho only to a rho.")
        linear = _log_sigmas if used[0] in sigmas else _angles
        if spreads.add(*linear(parameters, row, value, text)) is not Verdict.NEW:
            raise refusal(text, "With the other constraints it would make a sigma 0.")
    return np.reshape(rows, (len(rows), size + 1)), spreads


def _affine(parameters: Parameters) -> tuple[dict[int, Floats], set[int]]:
    """Return each affine parameter's row with its constant last, and the ones that shifts move."""
    rows, shifted = {}, set()
    for block in parameters.equations:
        for i, at in enumerate(block.reported.tolist()):
            rows[at] = row = np.zeros(parameters.size + 1)
            row[block.working], row[-1] = block.matrix[i], block.shift[i]
            shifted |= {at} if parameters.centering.moves(block, i) else set()
    if parameters.blocks.has(LogScales):
        scales, span = parameters.blocks.find(LogScales)
        for at, own in enumerate(scales.report(np.eye(scales.size)).T, span.start):
            rows[at] = row = np.zeros(parameters.size + 1)
            row[span] = own
    return rows, shifted


def _log_sigmas(
    parameters: Parameters, row: Floats, value: float, text: str
) -> tuple[Floats, float]:
    """Return ``a sigma = value`` or ``a sigma = b sigma'`` as an equation in the working logs."""
    errors = [j for j, at in parameters.sigma_position.items() if row[at]]
    weights = [row[parameters.sigma_position[j]] * parameters.scales[j] for j in errors]
    if len(errors) + bool(value) > 2:
        raise refusal(text, "A sigma can be set to a number, or to a multiple of another sigma.")
    if not (ratio := (value if len(errors) == 1 else -weights[1]) / weights[0]) > 0:
        raise refusal(text, "A sigma is positive.")
    found = np.zeros(parameters.size)
    found[parameters.locations + parameters.structure.layers.sigma[errors]] = [1, -1][: len(errors)]
    return found, float(np.log(ratio))


def _angles(parameters: Parameters, row: Floats, value: float, text: str) -> tuple[Floats, float]:
    """Return ``rho = value`` or ``rho = rho'`` as an equation in inverse hyperbolic tangents."""
    used = np.flatnonzero(row).tolist()
    if len(used) + bool(value) > 2 or np.ptp(abs(row[used])):
        raise refusal(text, "A correlation can be set to a number, or to another correlation.")
    if not abs(level := value / row[used[0]]) < 1:
        raise refusal(text, "A correlation lies between -1 and 1.")
    found, places = np.zeros(parameters.size), dict(_plain_angles(parameters))
    for at in used:
        if at not in places:
            able = [parameters.names[other] for other in places]
            raise refusal(
                text,
                f"The range of '{parameters.names[at]}' depends on the other correlations. Set it "
                f"to 0 with cov=. In this order of the equations, {listing(able)} can be "
                "constrained.",
            )
        found[places[at]] = row[at] / row[used[0]]
    return found, float(np.arctanh(level))


def _plain_angles(parameters: Parameters) -> Iterator[tuple[int, int]]:
    """Yield each correlation that is the tanh of one working parameter, with that one's place."""
    point = np.random.default_rng(0).uniform(0.2, 0.8, parameters.size)
    reported, first = parameters.report(point[None])[0], parameters.locations
    for at in range(len(reported) - len(parameters.structure.pairs), len(reported)):
        for place in np.flatnonzero(abs(np.tanh(point[first:]) - reported[at]) < 1e-13):
            yield at, first + int(place)


def depends_on_het_level(constraints: Constraints, parameters: Parameters, data: Dataset) -> bool:
    """Say whether the constraints are linear only if `het()` terms are not centred.

    Centring rescales a sigma, or else all of an equation's coefficients and cutpoints at once. A
    constraint that compares those only with one another, or with 0, holds on any scale.
    """
    matrix = constraints.over(parameters.names)
    for j in (j for j, equation in enumerate(data.equations) if equation.het):
        own = np.zeros(matrix.shape[1], dtype=bool)
        own[parameters.sigma_position.get(j, parameters.equations[j].reported)] = True
        absolute = matrix[:, ~own].any(axis=1) | (constraints.values != 0)
        if (matrix[:, own].any(axis=1) & absolute).any():
            return True
    return False
