"""Parameter names, and the map between reported and working parameters.

*Reported* parameters are in the data's units. *Working* parameters describe the same model once
each outcome is standardised and each design orthonormalised, so they have no units. In order, they
are:

1. every equation's coefficients, in its orthonormal basis;
2. every ordered equation's cutpoints, less its mean index;
3. any parameter blocks, such as the degrees of freedom of t errors (see `blocks`);
4. the covariance's log sigmas and inverse hyperbolic tangents of partial correlations (see
   `structure`).

The first three groups are the *locations*. Take an equation with n observations, the design X,
``R'R = X'X / n``, and an outcome whose location is a and whose scale is s (see `scaling`). Its
working coefficients b and working cutpoints t give the reported ones::

    beta = s * inv(R) @ b + a * e
    cutpoints = t + xbar' beta - a

Here e holds the coefficients that make the index 1 on every row, or zeros if none do. An ordered
equation has ``s = 1``, and its X is net of the column means xbar. A reported sigma is s times the
working one. The map of the coefficients and cutpoints is thus affine, except where
`CenteringShifts` or `LogScales` apply.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smbayes._data.dataset import Dataset, Equation
from smbayes._errors import InputError, listing
from smbayes._kernels.covariance import covariances, layer_parameters
from smbayes._posterior.blocks import BlockList, ParameterBlock
from smbayes._posterior.centering import CenteringShifts
from smbayes._posterior.dispersion import Dispersion
from smbayes._posterior.error_distributions import StudentT, TwoNormals
from smbayes._posterior.imputation import Imputation
from smbayes._posterior.log_scales import LogScales
from smbayes._posterior.random_intercepts import RandomIntercepts
from smbayes._posterior.scaling import location_and_scale
from smbayes._posterior.structure import build_structure
from smbayes._priors import bounds_of
from smbayes._typing import Floats, Ints

# The blocks that are reported, by the kind that their layouts name.
BLOCKS: dict[str, type[ParameterBlock]] = {
    block.kind: block for block in (LogScales, Dispersion, RandomIntercepts, StudentT, TwoNormals)
}
_ERRORS: dict[str, Callable[[Dataset], ParameterBlock]] = {
    "t": lambda _: StudentT(),
    "mixture": TwoNormals,
}


@dataclass(frozen=True)
class EquationParameters:
    """One equation's coefficients and cutpoints: ``reported = matrix @ working + shift``.

    Attributes
    ----------
    names : list of str
        The coefficients' names, then the cutpoints', without the equation's label.
    working, reported : ndarray
        Their positions in the two parameter vectors.
    matrix, inverse, shift : ndarray
        The (size, size) matrix of the map, its inverse, and the (size,) constant.
    coefficients : int
        How many of the names are coefficients.
    location, scale : float
        The working outcome is `(outcome - location) / scale`.
    known : ndarray
        (rows, count) working columns for the coefficients that have no column in the design. For
        a latent regressor, it is the part that depends on no parameter: its equation's location
        and offset. For a direct effect it is 0.
    """

    names: list[str]
    working: Ints
    reported: Ints
    matrix: Floats
    inverse: Floats
    shift: Floats
    coefficients: int
    location: float
    scale: float
    known: Floats


class Parameters:
    """The layout of a system's parameters, and the maps between their two forms.

    Attributes
    ----------
    names : list of str
        Reported names: each equation's coefficients and cutpoints, blocks, sigmas and rhos.
    size, locations : int
        The number of working parameters, and how many of them precede the covariance's.
    scales : ndarray
        For each error, the scale of its equation's outcome.
    sigma_position : dict
        For each error that has a sigma, its position among the reported parameters.
    coefficient_start, cutpoint_start : ndarray
        Where each equation's working coefficients and cutpoints start, with the end appended.
    equations : list of EquationParameters
        Each equation's coefficients and cutpoints.
    blocks : BlockList
        The parameters that options such as `groups=` add.
    """

    def __init__(self, data: Dataset, cov: Any, *, centred: bool = True) -> None:
        """Lay out the parameters. `centred` is for `LogScales`."""
        self.structure = structure = build_structure(data, cov)
        widths = [len(equation.coefficient_names) for equation in data.equations]
        cuts = [len(equation.outcome.cutpoint_names) for equation in data.equations]
        self.coefficient_start = np.cumsum([0, *widths])
        self.cutpoint_start = np.cumsum([sum(widths), *cuts])
        units = [location_and_scale(equation) for equation in data.equations]
        self.equations = [self._block(data, j, units) for j in range(len(widths))]
        self.scales = np.array([self.equations[j].scale for j in data.owners])
        first = int(self.cutpoint_start[-1])
        self.blocks = BlockList(_blocks(data, cov, self.scales, centred), first)
        self.locations = first + self.blocks.size
        self.size, self._shown = (
            self.locations + structure.size,
            slice(first, first + len(self.blocks.names)),
        )
        self.centering = CenteringShifts(data, self.equations, self.locations)
        self.names, self._owners = self._names(data), data.owners
        self.sigma_position = dict(zip(structure.scaled, itertools.count(self._shown.stop)))

    def _block(self, data: Dataset, j: int, units: list[tuple[float, float]]) -> EquationParameters:
        """Build equation j's map, given every outcome's location and scale in `units`.

        The coefficient of a latent regressor works in units of this outcome's scale over its
        source's. A direct effect works in units of its prior s.d., from its prior mean held within
        the prior's bounds.
        """
        equation, (location, scale) = data.equations[j], units[j]
        basis, names = equation.basis, equation.coefficient_names
        cut_names = equation.outcome.cutpoint_names
        own, k, size = len(basis.centre), len(names), len(names) + len(cut_names)
        matrix, inverse, shift = np.eye(size), np.eye(size), np.full(size, -location)
        matrix[:own, :own], inverse[:own, :own] = scale * basis.inverse, basis.triangle / scale
        matrix[k:, :own], inverse[k:, :own] = basis.centre @ basis.inverse, -basis.centre
        constant = np.zeros(own) if basis.constant is None else basis.constant
        shift[:k] = np.pad(location * constant, (0, k - own))
        # A latent regressor's coefficient multiplies its source's working outcome.
        known = np.zeros((len(equation.outcome.values), k - own))
        for term in equation.latent:
            i, unit = term.position, units[term.source][1]
            level = _latent_level(equation, data.equations[term.source], units[term.source][0])
            absorbs = basis.constant is not None or bool(cut_names)
            mean = equation.weights.mean(level) if absorbs else 0.0
            known[:, i - own] = (level - mean) / unit
            matrix[:own, i], matrix[k:, i] = -constant * mean, mean
            matrix[:, i] *= scale / unit
            inverse[:own, i], inverse[k:, i] = inverse[:own, :own] @ constant * mean, -mean
            inverse[i, i] = unit / scale
        for name, prior in equation.direct.priors.items() if equation.direct else []:
            i = names.index(name)
            matrix[i, i], inverse[i, i] = prior.sd, 1 / prior.sd
            shift[i] = np.clip(prior.mean, *bounds_of(prior))
        first = self.coefficient_start[j] + self.cutpoint_start[j] - self.cutpoint_start[0]
        return EquationParameters(
            names=names + cut_names,
            working=np.concatenate(
                [np.arange(*at[j : j + 2]) for at in (self.coefficient_start, self.cutpoint_start)]
            ),
            reported=first + np.arange(size),
            matrix=matrix,
            inverse=inverse,
            shift=shift,
            coefficients=k,
            location=location,
            scale=scale,
            known=known,
        )

    def _names(self, data: Dataset) -> list[str]:
        labels, alone = data.error_labels, len(self.equations) == 1
        blocks = zip(data.labels, self.equations, strict=True)
        names = [
            name if alone else f"{label}.{name}" for label, own in blocks for name in own.names
        ]
        sigmas = [f"sigma({labels[j]})" for j in self.structure.scaled]
        if len(labels) == 1:
            sigmas = self.short_names(0, labels[0])[len(names) :]
        names += self.blocks.names + sigmas
        names += [f"rho({labels[j]},{labels[k]})" for j, k in self.structure.pairs]
        if len(set(names)) < len(names):
            twice = sorted({name for name in names if names.count(name) > 1})
            raise InputError(
                f"Two parameters would be called {listing(twice)}. Rename a column or a label."
            )
        return names

    def short_names(self, j: int, label: str) -> list[str]:
        """Return the names that equation j's parameters have in a one-equation model."""
        names = self.equations[j].names
        sigma = f"sigma({label})" if "sigma" in names else "sigma"
        return names + ([sigma] if j in self.structure.scaled else [])

    def positions(self, j: int) -> list[int]:
        """Return where equation j's parameters stand among the reported ones."""
        sigma = [self.sigma_position[j]] if j in self.sigma_position else []
        return self.equations[j].reported.tolist() + sigma

    def report(self, working: Floats, hidden: bool = False) -> Floats:
        """Map (draws, size) working parameters to reported ones.

        With `hidden`, the unreported parameters follow, so that the map can be inverted: first any
        correlations in `Structure.added`, and then the blocks that have no names.
        """
        pairs = self.structure.pairs + (self.structure.added if hidden else [])
        reported = np.empty((len(working), self.size if hidden else len(self.names)))
        plain = self.centering.uncentered(working[:, : self.locations])
        for block in self.equations:
            reported[:, block.reported] = plain[:, block.working] @ block.matrix.T + block.shift
        reported[:, self._shown], unreported = self.blocks.report(working)
        if hidden:
            reported[:, self.size - unreported.shape[1] :] = unreported
        layers, at = self.structure.layers, len(self.names) - len(self.structure.pairs)
        for j, position in self.sigma_position.items():
            log_sigma = working[:, self.locations + layers.sigma[j]]
            reported[:, position] = self.scales[j] * np.exp(log_sigma)
        if pairs:
            first, second = np.array(pairs).T
            step = max(1, 2**20 // len(self.scales) ** 2)
            for start in range(0, len(working), step):
                cov = self.covariance(working[start : start + step])
                product = cov[:, first, first] * cov[:, second, second]
                rhos = cov[:, first, second] / product**0.5
                reported[start : start + step, at : at + len(pairs)] = rhos
        return self._at_level(reported, 1)

    def _at_level(self, reported: Floats, sign: int) -> Floats:
        """Put in the level of any `het()` terms, or with a sign of -1 take it out."""
        if not self.blocks.has(LogScales):
            return reported
        (block, at), moved = self.blocks.find(LogScales), reported.copy()
        for j, level in block.levels(reported[:, at]).items():
            if j in self.sigma_position:
                moved[:, self.sigma_position[j]] *= np.exp(-sign * level)
                continue
            spread = [place for name, place in self.blocks.own(j).items() if name == "sigma_u"]
            moved[:, [*self.equations[j].reported, *spread]] *= np.exp(sign * level)[:, None]
        return moved

    def covariance(self, working: Floats) -> Floats:
        """Return the (draws, m, m) working covariances, with 0 for what is not identified."""
        cov = np.zeros((len(working), len(self.scales), len(self.scales)))
        if not self.structure.size:
            return cov + np.eye(len(self.scales))
        covariances(np.array(working[:, self.locations :], order="C"), self.structure.layers, cov)
        return cov

    def split(self, reported: Floats) -> tuple[Floats, Floats]:
        """Return the working locations and covariances of (draws, parameters) reported ones.

        The shapes are (draws, locations) and (draws, m, m), for m errors. `reported` may end with
        the hidden parameters of `report`.
        """
        reported = self._at_level(reported, -1)
        locations, size = np.empty((len(reported), self.locations)), len(self.scales)
        first = self.size - self.blocks.size + len(self.blocks.names)
        hidden = reported[:, first:] if reported.shape[1] == self.size else None
        with np.errstate(all="ignore"):
            locations[:, self.blocks.span] = self.blocks.to_working(
                reported[:, self._shown], hidden
            )
        for block in self.equations:
            locations[:, block.working] = (
                reported[:, block.reported] - block.shift
            ) @ block.inverse.T
        sigmas, corr = np.ones((len(reported), size)), np.tile(np.eye(size), (len(reported), 1, 1))
        for j, position in self.sigma_position.items():
            sigmas[:, j] = reported[:, position] / self.scales[j]
        rhos = reported[:, len(self.names) - len(self.structure.pairs) :].T
        for (j, k), rho in zip(self.structure.pairs + self.structure.added, rhos, strict=False):
            corr[:, j, k] = corr[:, k, j] = rho
        return self.centering.centered(locations), corr * sigmas[:, :, None] * sigmas[:, None, :]

    def to_working(self, reported: Floats) -> Floats:
        """Map (draws, parameters) reported parameters to working ones, NaN if impossible."""
        locations, cov = self.split(reported)
        layered = np.zeros((len(reported), self.structure.size))
        if self.structure.size:
            layer_parameters(cov, self.structure.layers, layered)
        return np.hstack([locations, layered])

    def check(self, reported: Floats, regimes: Iterable[tuple[int, ...]]) -> None:
        """Refuse one vector of reported parameters if it is impossible."""
        if any(
            (np.diff(reported[b.reported][b.coefficients :]) <= 0).any() for b in self.equations
        ):
            raise InputError("The cutpoints must increase.")
        possible = (
            np.isfinite(reported).all() and (reported[[*self.sigma_position.values()]] > 0).all()
        )
        (locations,), (cov,) = self.split(reported[None])
        if possible and not np.isfinite(locations).all():
            raise InputError(f"The values of {listing(self.blocks.names)} are outside their range.")
        regimes = [tuple(np.flatnonzero(np.isin(self._owners, regime))) for regime in regimes]
        if not possible or any(np.linalg.eigvalsh(cov[np.ix_(r, r)])[0] <= 0 for r in regimes):
            raise InputError(
                "Parameters must be finite, with positive sigmas and with correlations that form "
                "a positive definite matrix."
            )


def _blocks(data: Dataset, cov: Any, scales: Floats, centred: bool) -> list[ParameterBlock]:
    blocks: list[ParameterBlock] = []
    if any(equation.het for equation in data.equations):
        blocks.append(LogScales(data, centred=centred))
    if any(equation.outcome.kind.has_alpha for equation in data.equations):
        blocks.append(Dispersion(data))
    if data.panel:
        blocks.append(RandomIntercepts(data, cov, scales))
    if data.errors != "normal":
        blocks.append(_ERRORS[data.errors](data))
    return [*blocks, Imputation(data)] if data.missing_regressors else blocks


def _latent_level(user: Equation, source: Equation, location: float) -> Floats:
    """Return the source's location plus its offset, on the rows of the equation that uses it.

    That is what the source's working outcome leaves out of its latent value. An ordered source's
    location is not counted, since its cutpoints absorb it.
    """
    level = np.full(len(user.outcome.values), 0.0 if source.outcome.levels else location)
    offset = source.design.offset
    return level if offset is None else level + offset[user.member[source.member]]
