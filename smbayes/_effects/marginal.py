"""How one equation's latent outcome follows from its error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smbayes._data.table import Columns
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._outcomes.links import Link, Place
from smbayes._typing import Floats


@dataclass(frozen=True)
class Marginal:
    """The latent outcome is ``index + stretch * error``, or a link's value at the error's score.

    Attributes
    ----------
    stretch : ndarray or None
        The factor of any `het()` terms.
    sd : ndarray or float
        The error's standard deviation, which a link needs for its score.
    """

    place: Place
    link: Link | None = None
    stretch: Any = None
    sd: Any = 1.0

    @property
    def index(self) -> Floats:
        """The index. A choice has one for each of its errors, along a first axis."""
        return self.place.index

    def error_at(self, value: Any) -> Any:
        """Return the error below which the latent outcome is at most this. None stays None."""
        if value is None:
            return None
        if self.link:
            return self.sd * self.link.score(value, self.place)
        return value - self.index if self.stretch is None else (value - self.index) / self.stretch

    def value_at(self, error: Any) -> Floats:
        """Return the latent outcome at an error."""
        if self.link:
            return self.link.value(error / self.sd, self.place)
        return np.asarray(self.index + (error if self.stretch is None else self.stretch * error))


def limits(j: int, scenario: Scenario) -> list[Any]:
    """Return a censored or truncated outcome's lower and upper limit. One that it lacks is None."""
    found: list[Any] = []
    for limit in map(scenario.spec.equations[j].limit, ("lower", "upper")):
        if limit is None:
            found.append(None)
        elif limit.columns:
            found.append(scenario.value(j, limit)[..., 0])
        else:
            value = limit.evaluate(Columns({}, 0), np.arange(0))
            found.append(None if value is None else float(value))
    return found


def marginal(
    j: int, world: Scenario, theta: ParameterValues, index: Floats, axes: int, lift: Any = 0.0
) -> Marginal:
    """Return an equation's marginal at an index. `lift` is added to the log of its scale."""
    info, place, shape = world.spec.equations[j], Place(index), (-1, *[1] * (axes + 1))
    if not info.nonadditive:
        return Marginal(place)
    stretch, sd = None, np.sqrt(theta.cov[:, j, j]).reshape(shape)
    if info.het:
        stretch = np.exp(np.nan_to_num(world.index(j, theta.log_scales[j], axes, bare=True) + lift))
    if info.kind.truncated:
        ends = zip(limits(j, world), (-np.inf, np.inf), strict=True)
        known = tuple(
            end if end is None else np.where(np.isnan(end), far, end) for end, far in ends
        )
        place = replace(place, scale=sd if stretch is None else sd * stretch, limits=known)
    if info.kind.has_alpha:
        place = replace(place, alpha=theta.alphas[j].reshape(shape))
    return Marginal(place, info.kind.link, stretch, sd)
