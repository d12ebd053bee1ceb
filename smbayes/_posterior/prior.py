"""The prior in force for one model, on its unit-free working parameters (see `parameters`).

By default an equation's working coefficients and cutpoints are independent ``N(0, WIDTH^2)``, with
the cutpoints restricted to their order. For an outcome of scale s and a design X of n observations,
that is::

    beta ~ N(beta0, WIDTH^2 s^2 inv(X'X / n))

where beta0 has zero slopes and puts the index at the outcome's location. So the prior of the index
depends on neither units nor coding. `widening` may enlarge it. Each sigma is half-normal with the
scale ``WIDTH * s``, and the correlations are LKJ(1) (Lewandowski, Kurowicka and Joe 2009).

A kind's `spread` multiplies s. A coefficient with a stated prior is independent of the others,
which keep their marginal distribution under the default.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, Note, listing, suggest
from smbayes._kernels.covariance import CovariancePrior, log_priors
from smbayes._posterior.blocks import log_normal
from smbayes._posterior.covariance_prior import lkj_prior, log_mass, wishart_prior
from smbayes._posterior.parameters import EquationParameters, Parameters
from smbayes._posterior.random_intercepts import RandomIntercepts
from smbayes._posterior.structure import Structure
from smbayes._priors import LKJ, WIDTH, InverseWishart, Normal, Prior, TrainedPrior, bounds_of
from smbayes._typing import Floats

_RELATIVE = Normal(1, 0.75)


@dataclass(frozen=True, repr=False)
class PriorText:
    """What is left of a `ModelPrior` once the data are removed."""

    text: str
    source: str
    notes: list[Note]

    def __repr__(self) -> str:
        return self.text


class ModelPrior:
    """The prior in force, defaults included. Print it to see it.

    The *locations* are the working parameters other than the covariance's. On them,
    ``root @ working - centre`` is standard normal, restricted to ordered cutpoints and to
    ``lower <= bounded @ working <= upper``. The argument `stretch` multiplies their standard
    deviations. Each parameter block has a prior of its own, which `log_blocks` puts in place of
    that normal.

    Attributes
    ----------
    root, centre : ndarray
        (locations, locations) and (locations,). A trained prior's cover all the working parameters.
    bounded, lower, upper : ndarray
        (constraints, locations) rows of length 1, and their (constraints,) bounds.
    plain : ndarray
        Marks the rows of `root` that are stated priors on a parameter which a centering shift
        moves. They apply to the uncentered locations.
    covariance, intercepts : CovariancePrior
        The priors of the errors' covariance, and of that of a panel's random intercepts.
    log_constant : float
        The log normalising constant of the normal part, its restrictions included.
    """

    def __init__(
        self, prior: Prior | None, parameters: Parameters, data: Dataset, stretch: float = 1.0
    ) -> None:
        if not isinstance(prior, Prior | None):
            raise InputError(
                f"prior must be an smb.Prior, as in smb.Prior(coef=smb.Normal(0, 2.5)), not "
                f"{prior!r}."
                + (" Jeffreys' prior belongs to smb.iv()." if str(prior) == "jeffreys" else "")
            )
        self.stated = prior or Prior()
        if self.stated.sigma_u is not None and not data.panel:
            raise InputError("Prior: sigma_u is for random intercepts, which need groups=.")
        self._error_labels = data.error_labels
        self._parameters, self._labels, self._stretch = parameters, data.labels, stretch
        self._shares = [e.direct.priors if e.direct else {} for e in data.equations]
        self._equations = data.equations
        self._lines: list[tuple[str, str]] = []
        size = parameters.locations
        self.root, self.centre = np.zeros((size, size)), np.zeros(size)
        self.bounded, self.lower, self.upper = np.zeros((0, size)), np.zeros(0), np.zeros(0)
        self.plain = np.zeros(size, dtype=bool)
        self.log_constant = -size / 2 * math.log(2 * math.pi)
        self.notes: list[Note] = []
        if isinstance(self.stated, TrainedPrior):
            self._learn(self.stated)
            return
        ordered = [j for j, b in enumerate(parameters.equations) if b.coefficients < len(b.names)]
        cutpoints = self._by_equation("cutpoints", ordered)
        for j, stated in enumerate(self._by_coefficient()):
            self._add_locations(j, stated, cutpoints.get(j))
        self.covariance = self.intercepts = self._covariance()
        for block, at in parameters.blocks.placed():
            self.root[at, at] = np.eye(block.size)
            self._lines += [(name, f"default: {text}") for name, text in block.prior_lines]
            if isinstance(block, RandomIntercepts):
                self.intercepts = self._separate("sigma_u", block.structure, block.names, "rho_u")
        present = {"sigma": parameters.structure.scaled, "cutpoints": ordered}
        present["cov"] = (
            parameters.structure.pairs
            or any(layout.pairs for layout in parameters.blocks.layouts)
            or (  # type: ignore[assignment]
                isinstance(self.stated.cov, InverseWishart) and parameters.structure.scaled
            )
        )
        self.notes = [
            Note(f"The prior's {field}= has no parameter to apply to in this model.")
            for field, found in present.items()
            if getattr(self.stated, field) is not None and not found
        ]

    @property
    def source(self) -> str:
        """Whether the prior is the default, stated, or partly each."""
        defaults = [text.startswith("default") for _, text in self._lines]
        return "default" if all(defaults) else "partly stated" if any(defaults) else "stated"

    def __repr__(self) -> str:
        width = max(len(name) for name, _ in self._lines)
        lines = [f"  {name:<{width}}  {text}" for name, text in self._lines]
        return "\n".join(["Prior", *lines, *(note.text for note in self.notes)])

    def _learn(self, trained: TrainedPrior) -> None:
        """Fit a normal to another fit's draws, in this model's working parameters."""
        parameters, size = self._parameters, len(self._error_labels)
        if differing := set(trained.names) ^ set(parameters.names):
            raise InputError(
                f"Prior: as_prior() must come from the same model, but only one of the two has "
                f"{listing(sorted(differing))}. Check that both samples have every level."
            )
        if parameters.size > len(parameters.names) or len(trained.draws) < 5 * parameters.size:
            raise InputError(
                "Prior: as_prior() needs five draws for each parameter, and a model whose "
                "parameters are all reported. Refit with more draws, or state the prior."
            )
        order = [trained.names.index(name) for name in parameters.names]
        working = parameters.to_working(trained.draws[:, order])
        mean, spread = working.mean(axis=0), np.ones(parameters.size)
        spread[: parameters.locations] = self._stretch
        factor = spread[:, None] * np.linalg.cholesky(np.atleast_2d(np.cov(working.T)))
        self.root = np.ascontiguousarray(np.linalg.inv(factor))
        self.centre = self.root @ mean
        self.covariance = self.intercepts = CovariancePrior(
            False, True, 0.0, np.zeros((size, size)), np.zeros((size, 4)), 0.0
        )
        self.log_constant = np.linalg.slogdet(self.root)[1] - len(mean) / 2 * math.log(2 * math.pi)
        cuts = [block.working[block.coefficients :] for block in parameters.equations]
        if pairs := [pair for own in cuts for pair in itertools.pairwise(own)]:
            low, high = np.array(pairs).T
            noise = np.random.default_rng(0).standard_normal((len(mean), 100_000))
            ordered = (mean[high] - mean[low])[:, None] + (factor[high] - factor[low]) @ noise > 0
            self.log_constant -= math.log(ordered.all(axis=0).mean())
        self._lines.append(("all parameters", repr(trained)))

    def _ordinary(self, j: int) -> int:
        """Return the number of an equation's coefficients whose prior `coef=` can state."""
        return self._parameters.equations[j].coefficients - len(self._shares[j])

    def _by_coefficient(self) -> list[dict[int, Normal]]:
        """Return, for each equation, the stated priors by the coefficient's position."""
        blocks, coef = self._parameters.equations, self.stated.coef
        if isinstance(coef, Normal):
            return [dict.fromkeys(range(self._ordinary(j)), coef) for j in range(len(blocks))]
        places = {
            name: (j, i)
            for j, block in enumerate(blocks)
            for i in range(self._ordinary(j))
            for name in (
                f"{self._labels[j]}.{block.names[i]}",
                self._parameters.names[block.reported[i]],
            )
        }
        found: list[dict[int, Normal]] = [{} for _ in blocks]
        for name, normal in (coef or {}).items():
            if name not in places:
                hint = suggest(str(name), places) or f" They are {listing(places, 12)}."
                raise InputError(f"Prior: coef names {name!r}, which is not a coefficient.{hint}")
            found[places[name][0]][places[name][1]] = normal
        return found

    def _by_equation(self, field: str, candidates: list[int]) -> dict[int, Normal]:
        stated: Any = getattr(self.stated, field)
        if not isinstance(stated, Mapping):
            return dict.fromkeys(candidates, stated) if stated else {}
        places = {self._error_labels[j]: j for j in candidates}
        hint = f"Its keys can be {listing(places)}." if places else "This model has none."
        places |= {f"{field}({label})": j for label, j in places.items()}
        for name in stated:
            if name not in places:
                raise InputError(f"Prior: {field} names {name!r}, which has no {field}. {hint}")
        return {places[name]: normal for name, normal in stated.items()}

    def _add_locations(self, j: int, stated: dict[int, Normal], cutpoints: Normal | None) -> None:
        """Fill in equation j's part of `root`, `centre` and `log_constant`.

        A stated ``N(mean, sd^2)`` gives the row that computes ``(reported - mean) / sd``. The other
        rows whiten the default's marginal, after any widening. Restricting L exchangeable cutpoints
        to their order multiplies their density by ``L!``.
        """
        block = self._parameters.equations[j]
        k, size = block.coefficients, len(block.names)
        self._describe_locations(j, stated, cutpoints)
        if cutpoints is not None:
            if np.isfinite(bounds_of(cutpoints)).any():
                raise InputError("Prior: the Normal for cutpoints cannot have lower= or upper=.")
            stated = stated | dict.fromkeys(range(k, size), cutpoints)
        stated = {i: replace(normal, sd=self._stretch * normal.sd) for i, normal in stated.items()}
        stated |= dict(enumerate(self._shares[j].values(), self._ordinary(j)))
        width = self._stretch * self._width(j)
        root, centre = np.eye(size) / width, np.zeros(size)
        rest = [i for i in range(k) if i not in stated]
        if 0 < len(rest) < k:
            # The default marginal of the rest is spherical on the span of their rows.
            root[rest, :k] = linalg.qr(block.matrix[rest, :k].T, mode="economic")[0].T / width
        default = [i for i in range(size) if i not in stated]
        if default and (widening := self._widening(j)) is not None:
            spread = linalg.qr((width * root[default] @ widening).T, mode="economic")[1]
            root[default] = linalg.solve_triangular(spread, root[default], trans="T")
        for i, normal in stated.items():
            root[i], centre[i] = block.matrix[i] / normal.sd, (normal.mean - block.shift[i])
            centre[i] /= normal.sd
            self.plain[block.working[i]] = self._parameters.centering.moves(block, i)
            if np.isfinite(bounds_of(normal)).any():
                self._add_bounds(block, i, normal)
        self.root[np.ix_(block.working, block.working)] = root
        self.centre[block.working] = centre
        self.log_constant += np.linalg.slogdet(root)[1] + math.lgamma(size - k + 1)

    def _width(self, j: int) -> float:
        return WIDTH * self._equations[j].outcome.kind.spread

    def _widening(self, j: int) -> Floats | None:
        """Return an equation's widening, on all its working locations."""
        block, equation = self._parameters.equations[j], self._equations[j]
        if equation.widening is None:
            return None
        own = np.r_[: len(equation.basis.centre), block.coefficients : len(block.names)]
        whole = np.eye(len(block.names))
        whole[np.ix_(own, own)] = equation.widening
        return whole

    def widening(self) -> Floats | None:
        """Return what multiplies the default prior of all the working parameters, if anything."""
        whole, widened = np.eye(self._parameters.size), False
        for j, block in enumerate(self._parameters.equations):
            if (own := self._widening(j)) is not None:
                whole[np.ix_(block.working, block.working)], widened = own, True
        return whole if widened else None

    def _add_bounds(self, block: EquationParameters, i: int, normal: Normal) -> None:
        """Record a truncated prior as a linear constraint, and divide by the mass that it keeps."""
        if self.plain[block.working[i]]:
            raise InputError(
                f"Prior: '{block.names[i]}' cannot have lower= or upper= beside direct= or an "
                "ordered outcome's latent(), which shift it. Remove the bounds."
            )
        row = np.zeros(self._parameters.locations)
        row[block.working] = block.matrix[i]
        length = np.linalg.norm(row)
        low, high = (np.array(bounds_of(normal)) - block.shift[i]) / length
        self.bounded = np.vstack([self.bounded, row / length])
        self.lower, self.upper = np.append(self.lower, low), np.append(self.upper, high)
        self.log_constant -= log_mass(normal.mean, normal.sd, *bounds_of(normal))

    def _describe_locations(
        self, j: int, stated: dict[int, Normal], cutpoints: Normal | None
    ) -> None:
        block, label = self._parameters.equations[j], self._labels[j]
        scale, wider = self._equations[j].prior_scale, ""
        if scale > 1:
            wider = f", widened up to {scale:.3g} times to suit the size of the fitted index"
        if isinstance(self.stated.coef, Normal):
            self._lines.append((f"{label} coefficients", f"{self.stated.coef}, independent"))
        else:
            names = [self._parameters.names[i] for i in block.reported]
            self._lines += [(names[i], repr(normal)) for i, normal in stated.items()]
            level = block.location if block.shift[: block.coefficients].any() else 0
            text = (
                f"default: normal about an index of {level:.4g}, with covariance "
                f"{self._width(j) * block.scale:.4g}^2 inv(X'X / n){wider}"
            )
            if self._equations[j].outcome.kind.extreme_value:
                text += ", for the log odds of any two alternatives"
            latent = len(self._shares[j]) < block.known.shape[1]
            if latent:
                text += f"; on a latent value, s.d. {WIDTH * block.scale:.4g} over its scale"
            if len(stated) < self._ordinary(j):
                self._lines.append((f"{label} {'other ' if stated else ''}coefficients", text))
        self._lines += [(f"{label}.{name}", repr(own)) for name, own in self._shares[j].items()]
        if block.coefficients < len(block.names):
            default = f"default: Normal(mean index, {self._width(j):.4g}){wider}"
            self._lines.append((f"{label} cutpoints", f"{cutpoints or default}, ordered"))

    def _covariance(self) -> CovariancePrior:
        parameters, cov = self._parameters, self.stated.cov
        structure = parameters.structure
        if isinstance(cov, InverseWishart):
            text = repr(cov) + (", given its fixed elements" if structure.restricted else "")
            self._lines.append(("covariance", text))
            return wishart_prior(structure, cov, parameters.scales)
        names = [parameters.names[at] for at in parameters.sigma_position.values()]
        return self._separate("sigma", structure, names, "correlations")

    def _separate(
        self, field: str, structure: Structure, names: list[str], correlations: str
    ) -> CovariancePrior:
        """Return a prior that is normal on each sigma, and LKJ on the correlations."""
        scales, stated = self._parameters.scales, self._by_equation(field, structure.scaled)
        lkj, normals = self.stated.cov if isinstance(self.stated.cov, LKJ) else None, {}
        for j, name in zip(structure.scaled, names, strict=False):
            # A choice's sigmas are relative to its first, so the data's scale says nothing of them.
            relative = field == "sigma" and j >= len(self._labels)
            width = self._width(j) if j < len(self._labels) else WIDTH
            normal = stated.get(j, _RELATIVE if relative else Normal(0, width * scales[j]))
            low, high = max(bounds_of(normal)[0], 0), bounds_of(normal)[1]
            if high <= 0:
                raise InputError(f"Prior: {field} is positive, so {normal} leaves it no values.")
            normals[j] = Normal(normal.mean, normal.sd, low, high)
            self._lines.append((name, f"{'' if j in stated else 'default: '}{normals[j]}"))
        if structure.pairs:
            self._lines.append((correlations, repr(lkj) if lkj else f"default: {LKJ(1)}"))
        return lkj_prior(structure, normals, lkj.eta if lkj else 1.0, scales)

    def scores(self, working: Floats) -> Floats:
        """Return ``root @ working - centre`` for each point, without any centering shifts."""
        return working[:, : self.root.shape[1]] @ self.root.T - self.centre

    def log_kernel(self, working: Floats) -> Floats:
        """Return the log prior of (points, size) working parameters, but for its constant."""
        parameters, total = self._parameters, -0.5 * (self.scores(working) ** 2).sum(axis=1)
        if (structure := parameters.structure).size:
            cov = np.zeros((len(working), *structure.free.shape))
            layered = np.array(working[:, parameters.locations :], order="C")
            total += log_priors(layered, structure.layers, self.covariance, cov)
        return total + self.log_blocks(working)

    def log_blocks(self, working: Floats) -> Floats:
        """Return the blocks' log prior, less the standard normal that `root` gives them."""
        total = np.zeros(len(working))
        for block, at in () if self.covariance.flat else self._parameters.blocks.placed():
            own = np.array(working[:, at], order="C")
            total += block.log_prior(own) - log_normal(own, 1.0)
            if isinstance(block, RandomIntercepts):
                cov = np.zeros((len(own), *block.structure.free.shape))
                total += log_priors(own, block.structure.layers, self.intercepts, cov)
        return total

    def sigma_bounds(self) -> list[tuple[int, float, float]]:
        """Return the place of each working log sigma that is bounded, and its bounds unlogged."""
        parameters = self._parameters
        parts = [(parameters.locations, parameters.structure, self.covariance)]
        for block, at in parameters.blocks.placed():
            if isinstance(block, RandomIntercepts):
                parts.append((at.start, block.structure, self.intercepts))
        return [
            (start + int(structure.layers.sigma[j]), prior.sigma[j, 2], prior.sigma[j, 3])
            for start, structure, prior in parts
            for j in ([] if prior.wishart or prior.flat else structure.scaled)
            if prior.sigma[j, 2] > 0 or prior.sigma[j, 3] < np.inf
        ]
