"""A family's priors: unit-free defaults, and whatever an `smb.Prior` states in their place."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from smbayes._data.basis import orthonormalise
from smbayes._errors import InputError, listing, suggest
from smbayes._kernels.regression import Coefficients
from smbayes._posterior.covariance_prior import log_mass
from smbayes._posterior.prior import PriorText
from smbayes._priors import LKJ, WIDTH, InverseWishart, Normal, Prior, TrainedPrior, bounds_of
from smbayes._typing import Floats


class NormalPrior(NamedTuple):
    """`root @ (values - mean)` is standard normal, for the parameters with these keys."""

    keys: list[str]
    root: Floats
    mean: Floats


class Priors:
    """Hands out each prior in turn, and then checks that all that was stated has been used."""

    def __init__(self, prior: Any) -> None:
        if not isinstance(prior, Prior | None) or isinstance(prior, TrainedPrior):
            raise InputError(
                f"prior must be an smb.Prior, as in Prior(coef=Normal(0, 1)), not {prior!r}."
            )
        self._stated = prior or Prior()
        self._lines: list[tuple[str, str]] = []
        self._keys: dict[str, list[str]] = {}
        self.normals: list[NormalPrior] = []

    def _find(self, field: str, key: str) -> Normal | None:
        stated = getattr(self._stated, field)
        # As in a system, an equation's label stands for its sigma.
        keys = [key, key[6:-1]] if key.startswith("sigma(") else [key]
        self._keys.setdefault(field, []).extend(keys)
        return stated.get(keys[0], stated.get(keys[-1])) if isinstance(stated, Mapping) else stated

    def states(self, field: str, key: str) -> bool:
        """Say whether a prior is stated for this key."""
        return self._find(field, key) is not None

    def say(self, name: str, text: str) -> None:
        """Record a default."""
        self._lines.append((name, f"default: {text}"))

    def normal(
        self,
        root: Floats,
        mean: Floats,
        keys: list[str],
        default: str,
        fields: list[str] | None = None,
    ) -> tuple[Floats, Floats]:
        """Return a root of the precision, and the mean, given those of the default.

        A stated prior is independent of the rest, which keep their default marginal.
        """
        fields = fields or ["coef"] * len(keys)
        stated = {i: own for i, key in enumerate(keys) if (own := self._find(fields[i], key))}
        rest = [i for i in range(len(keys)) if i not in stated]
        if rest:
            self.say(", ".join(dict.fromkeys(keys[i] for i in rest)), default)
        if not stated:
            self.normals.append(NormalPrior(keys, root, mean))
            return root, mean
        spread, root, mean = np.linalg.inv(root)[rest], np.zeros(root.shape), mean.copy()
        root[np.ix_(rest, rest)] = np.linalg.inv(np.linalg.qr(spread.T).R.T)
        for i, normal in stated.items():
            if np.isfinite(bounds_of(normal)).any():
                raise InputError(f"Prior: in this model {fields[i]}= takes no lower= or upper=.")
            root[i, i], mean[i] = 1 / normal.sd, normal.mean
            self._lines.append((keys[i], repr(normal)))
        self.normals.append(NormalPrior(keys, root, mean))
        return root, mean

    def sigma(self, key: str, median: float, sd: float = 1.0, floor: float = 0.0) -> Floats:
        """Return a sigma's prior, as ``[is log-normal, mean, sd, lower, upper, log mass]``.

        The mass is that between the bounds. The default is log-normal, so its density is 0 at 0. A
        stated prior is a truncated normal.
        """
        if (normal := self._find("sigma", key)) is None:
            above = f", above {floor:.3g}" if floor else ""
            self.say(
                key, f"log-normal with a median of {median:.3g} and a log s.d. of {sd:g}{above}"
            )
            mass = log_mass(math.log(median), sd, math.log(floor) if floor else -np.inf, np.inf)
            return np.array([1, math.log(median), sd, floor, np.inf, mass])
        low, high = max(bounds_of(normal)[0], floor), bounds_of(normal)[1]
        if high <= low:
            raise InputError(f"Prior: {key} is above {low:g}, so {normal} leaves it no values.")
        self._lines.append((key, repr(Normal(normal.mean, normal.sd, low, high))))
        self.normals.append(
            NormalPrior([key], np.array([[1 / normal.sd]]), np.array([normal.mean]))
        )
        mass = log_mass(normal.mean, normal.sd, low, high)
        return np.array([0, normal.mean, normal.sd, low, high, mass])

    def eta(self, name: str) -> float:
        """Return the LKJ parameter of a correlation."""
        cov, self._keys["cov"] = self._stated.cov, []
        if isinstance(cov, InverseWishart):
            raise InputError("Prior: this model takes cov=smb.LKJ(eta) and sigma=, and no Wishart.")
        self._lines.append((name, repr(cov) if cov else f"default: {LKJ(1)}"))
        return float(cov.eta) if cov else 1.0

    def text(self) -> PriorText:
        """Return the prior in force, or raise if something that was stated has had no use."""
        for field in ("coef", "cov", "sigma", "cutpoints", "sigma_u"):
            stated, keys = getattr(self._stated, field), self._keys.get(field)
            if stated is not None and keys is None:
                raise InputError(f"Prior: {field}= has nothing to apply to here. Remove it.")
            for key in set(stated) - set(keys or []) if isinstance(stated, Mapping) else []:
                known = list(dict.fromkeys(keys or []))
                raise InputError(
                    f"Prior: {field} names {key!r}, but its keys can be {listing(known, 12)}."
                    + suggest(str(key), known)
                )
        lines = list(dict.fromkeys(self._lines))
        source = "default" if self._stated == Prior() else "stated in part or whole"
        return PriorText("\n".join(["Prior", *(f"  {a}: {b}" for a, b in lines)]), source, [])


def default_words(scale: float) -> str:
    """Describe the default prior of coefficients."""
    return f"normal with covariance {WIDTH * scale:.4g}^2 inv(X'X / n)"


class Regression:
    """A design in an orthonormal basis, with the prior of its coefficients there.

    The default is ``N(beta0, WIDTH^2 scale^2 inv(X'X / n))``, where beta0 puts the index at
    `location`. If no intercept can, beta0 is 0 and the scale grows to ``hypot(scale, location)``.

    Attributes
    ----------
    design : ndarray
        (columns, rows).
    inverse : ndarray
        From the basis to the reported coefficients.
    location : float
        What to take from the outcome first. It is 0 if no intercept can absorb it.
    """

    def __init__(
        self, matrix: Floats, names: list[str], location: float, scale: float, priors: Priors
    ) -> None:
        self.inverse, self._origin, self.location = np.zeros((0, 0)), np.zeros(len(names)), 0.0
        root, mean = self.inverse, self._origin
        if names:
            basis = orthonormalise(matrix, names, None, centred=False)
            if basis.constant is not None:
                self.location, self._origin = location, location * basis.constant
            scale = float(np.hypot(scale, location - self.location))
            root, self.inverse = basis.triangle / (WIDTH * scale), basis.inverse
            root, mean = priors.normal(root, self._origin, names, default_words(scale))
        self.design, turned = np.ascontiguousarray((matrix @ self.inverse).T), root @ self.inverse
        self.prior = Coefficients(turned.T @ turned, turned.T @ root @ (mean - self._origin))

    def report(self, working: Floats) -> Floats:
        """Return the reported coefficients of (points, columns) working ones."""
        return np.asarray(working @ self.inverse.T + self._origin)


def within(prior: Floats, value: float) -> float:
    """Return a sigma near this value that its prior allows."""
    low, high = prior[3:5]
    margin = 0.05 * min(high - low, max(low, value))
    return float(np.clip(value, low + margin, high - margin))


def in_units(prior: Floats, scale: float) -> Floats:
    """Return the prior of a sigma that is divided by `scale`."""
    moments = prior[1:3] - [math.log(scale), 0] if prior[0] else prior[1:3] / scale
    return np.array([prior[0], *moments, *prior[3:5] / scale, prior[5]])
