"""Parameter names, and the map between reported and working parameters.

Working parameters are unit-free. In order, they are every equation's coefficients in its
orthonormal basis, every ordered equation's cutpoints net of its mean index, and the covariance's
log sigmas and inverse hyperbolic tangents of partial correlations. The first two groups are the
*location* parameters: reported ones are a linear function of them, apart from any `Anchors`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from smbayes._data.dataset import Dataset, Equation
from smbayes._errors import InputError, listing
from smbayes._kernels.covariance import covariances, layer_parameters
from smbayes._posterior.anchors import Anchors
from smbayes._posterior.scaling import location_and_scale
from smbayes._posterior.structure import Structure
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class Block:
    """One equation's location parameters: `reported = matrix @ working + shift`.

    Attributes
    ----------
    names : list of str
        The coefficients' names, then the cutpoints', without the equation's label.
    working, reported : ndarray
        Their positions in the two parameter vectors.
    coefficients : int
        How many of them are coefficients.
    location, scale : float
        The working outcome is `(outcome - location) / scale`.
    known : ndarray
        The working design's columns for the coefficients that the equation's own has none for. Of
        a latent regressor, it is the part that needs no parameter.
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
    """A system's parameters.

    Attributes
    ----------
    names : list of str
        Reported names: each equation's coefficients and cutpoints, then sigmas, then rhos.
    coefficient_start, cutpoint_start : ndarray
        Where each equation's working coefficients and cutpoints start, with the end appended.
    """

    def __init__(self, data: Dataset, structure: Structure) -> None:
        self.structure = structure
        widths = [len(equation.coefficient_names) for equation in data.equations]
        cuts = [len(equation.outcome.cutpoint_names) for equation in data.equations]
        self.coefficient_start = np.cumsum([0, *widths])
        self.cutpoint_start = np.cumsum([sum(widths), *cuts])
        self.locations = int(self.cutpoint_start[-1])
        self.size = self.locations + structure.size
        units = [location_and_scale(equation) for equation in data.equations]
        self.blocks = [self._block(data, j, units) for j in range(len(widths))]
        self.anchors = Anchors(data, self.blocks, self.locations)
        self.scales = np.array([block.scale for block in self.blocks])
        self.names = self._names(data.labels)
        self.sigma_position = {j: self.locations + i for i, j in enumerate(structure.scaled)}

    def _block(self, data: Dataset, j: int, units: list[tuple[float, float]]) -> Block:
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
        for tie in equation.latent:
            i, unit = tie.position, units[tie.source][1]
            level = _latent_level(equation, data.equations[tie.source], units[tie.source][0])
            absorbs = basis.constant is not None or bool(cut_names)
            mean = np.average(level, weights=equation.weights) if absorbs else 0.0
            known[:, i - own] = (level - mean) / unit
            matrix[:own, i], matrix[k:, i] = -constant * mean, mean
            matrix[:, i] *= scale / unit
            inverse[:own, i], inverse[k:, i] = inverse[:own, :own] @ constant * mean, -mean
            inverse[i, i] = unit / scale
        for name, prior in equation.direct.priors.items() if equation.direct else []:
            i = names.index(name)
            matrix[i, i], inverse[i, i] = prior.sd, 1 / prior.sd
            shift[i] = np.clip(prior.mean, *prior._bounds)
        first = self.coefficient_start[j] + self.cutpoint_start[j] - self.cutpoint_start[0]
        return Block(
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

    def _names(self, labels: list[str]) -> list[str]:
        if len(labels) == 1:
            names = self.short_names(0, labels[0])
        else:
            blocks = zip(labels, self.blocks, strict=True)
            names = [f"{label}.{name}" for label, block in blocks for name in block.names]
            names += [f"sigma({labels[j]})" for j in self.structure.scaled]
            names += [f"rho({labels[j]},{labels[k]})" for j, k in self.structure.pairs]
        if len(set(names)) < len(names):
            twice = sorted({name for name in names if names.count(name) > 1})
            raise InputError(
                f"Two parameters would be called {listing(twice)}. Rename a column or a label."
            )
        return names

    def short_names(self, j: int, label: str) -> list[str]:
        """Return the names that equation j's parameters have in a one-equation model."""
        names = self.blocks[j].names
        sigma = f"sigma({label})" if "sigma" in names else "sigma"
        return names + [sigma] * (j in self.structure.scaled)

    def positions(self, j: int) -> list[int]:
        """Return where equation j's parameters stand among the reported ones."""
        sigma = [self.sigma_position[j]] if j in self.sigma_position else []
        return self.blocks[j].reported.tolist() + sigma

    def report(self, working: Floats, hidden: bool = False) -> Floats:
        """Map (draws, size) working parameters to reported ones.

        With `hidden`, any correlations that were added to make layers possible follow them.
        """
        pairs = self.structure.pairs + self.structure.added * hidden
        reported = np.empty((len(working), self.size if hidden else len(self.names)))
        plain = self.anchors.released(working[:, : self.locations])
        for block in self.blocks:
            reported[:, block.reported] = plain[:, block.working] @ block.matrix.T + block.shift
        layers = self.structure.layers
        for j, position in self.sigma_position.items():
            log_sigma = working[:, self.locations + layers.sigma[j]]
            reported[:, position] = self.scales[j] * np.exp(log_sigma)
        if pairs:
            first, second = np.array(pairs).T
            step = max(1, 2**20 // len(self.blocks) ** 2)
            for start in range(0, len(working), step):
                cov = self.covariance(working[start : start + step])
                product = cov[:, first, first] * cov[:, second, second]
                reported[start : start + step, -len(pairs) :] = cov[:, first, second] / product**0.5
        return reported

    def covariance(self, working: Floats) -> Floats:
        """Return the (draws, m, m) working covariances, with 0 for what is not identified."""
        cov = np.zeros((len(working), len(self.blocks), len(self.blocks)))
        if not self.structure.size:
            return cov + np.eye(len(self.blocks))
        covariances(np.array(working[:, self.locations :], order="C"), self.structure.layers, cov)
        return cov

    def split(self, reported: Floats) -> tuple[Floats, Floats]:
        """Return the working locations and covariances of (draws, parameters) reported ones."""
        locations, size = np.empty((len(reported), self.locations)), len(self.blocks)
        for block in self.blocks:
            locations[:, block.working] = (
                reported[:, block.reported] - block.shift
            ) @ block.inverse.T
        sigmas, corr = np.ones((len(reported), size)), np.tile(np.eye(size), (len(reported), 1, 1))
        for j, position in self.sigma_position.items():
            sigmas[:, j] = reported[:, position] / self.scales[j]
        rhos = reported[:, self.locations + len(self.sigma_position) :].T
        for (j, k), rho in zip(self.structure.pairs + self.structure.added, rhos, strict=False):
            corr[:, j, k] = corr[:, k, j] = rho
        return self.anchors.anchored(locations), corr * sigmas[:, :, None] * sigmas[:, None, :]

    def to_working(self, reported: Floats) -> Floats:
        """Map (draws, parameters) reported parameters to working ones, NaN if impossible."""
        locations, cov = self.split(reported)
        layered = np.zeros((len(reported), self.structure.size))
        if self.structure.size:
            layer_parameters(cov, self.structure.layers, layered)
        return np.hstack([locations, layered])

    def check(self, reported: Floats, regimes: Iterable[tuple[int, ...]]) -> None:
        """Refuse one vector of reported parameters if it is impossible."""
        if any((np.diff(reported[b.reported][b.coefficients :]) <= 0).any() for b in self.blocks):
            raise InputError("The cutpoints must increase.")
        possible = (
            np.isfinite(reported).all() and (reported[[*self.sigma_position.values()]] > 0).all()
        )
        cov = self.split(reported[None])[1][0]
        if not possible or any(np.linalg.eigvalsh(cov[np.ix_(r, r)])[0] <= 0 for r in regimes):
            raise InputError(
                "Parameters must be finite, with positive sigmas and with correlations that form "
                "a positive definite matrix."
            )


def _latent_level(user: Equation, source: Equation, location: float) -> Floats:
    """Return what a working outcome leaves out of its latent value, on another equation's rows."""
    level = np.full(len(user.outcome.values), 0.0 if source.outcome.levels else location)
    offset = source.design.offset
    return level if offset is None else level + offset[user.member[source.member]]
