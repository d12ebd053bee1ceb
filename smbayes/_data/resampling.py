"""Bootstrap resamples, as new weights on the same rows."""

from dataclasses import dataclass, replace

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._data.weights import Weights
from smbayes._errors import counted
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class Resampling:
    """What is drawn with replacement.

    Attributes
    ----------
    words : str
        A description, such as "40 clusters of firm".
    groups : ndarray or None
        Each row's cluster or unit, if those are drawn.
    by_design : bool
        Whether a survey's PSUs are drawn. With neither, observations are.
    """

    words: str
    groups: Ints | None = None
    by_design: bool = False

    def resample(self, data: Dataset, seed: int, number: int) -> Dataset:
        """Return the data with one resample's weights. A row that is not drawn has a count of 0."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        weights = self._weights(data, rng)
        equations = [replace(e, weights=weights.take(e.member)) for e in data.equations]
        return replace(data, weights=weights, equations=equations)

    def _weights(self, data: Dataset, rng: np.random.Generator) -> Weights:
        old = data.weights
        if self.by_design:
            return _scaled(old, _rao_wu(data, rng))
        if self.groups is None:
            if old.counts is None:
                return replace(old, counts=_times_drawn(old.size, rng))
            return replace(old, counts=rng.multinomial(old.nobs, old.counts / old.nobs))
        times = _times_drawn(int(self.groups.max()) + 1, rng)[self.groups]
        # A count would repeat a row within its unit, but each copy is a unit of its own.
        return _scaled(old, times) if data.panel else replace(old, counts=old.frequencies * times)


def resampling_of(data: Dataset, clusters: Ints | None, name: str) -> Resampling:
    """Return the scheme that suits the data, given any clusters and their column's name."""
    if clusters is not None:
        words = counted(clusters.max() + 1, "cluster") + (f" of {name}" if name else "")
        return Resampling(words, clusters)
    if data.survey:
        facts = data.survey.facts
        drawn = counted(facts.psus, "unit" if data.panel else "row")
        words = f"{drawn if facts.only_weights else facts.words}, by Rao and Wu's rescaled weights"
        return Resampling(words, by_design=True)
    if panel := data.panel:
        return Resampling(f"{counted(len(panel.units), 'unit')} of {panel.name}", panel.codes)
    return Resampling(counted(data.nobs, data.weights.noun))


def _times_drawn(size: int, rng: np.random.Generator) -> Ints:
    return np.bincount(rng.integers(size, size=size), minlength=size)


def _scaled(weights: Weights, factors: Floats | Ints) -> Weights:
    sampling = np.where(factors > 0, factors, 1.0)
    sampling = sampling if weights.sampling is None else sampling * weights.sampling
    return Weights(weights.size, weights.frequencies * (factors > 0), sampling)


def _rao_wu(data: Dataset, rng: np.random.Generator) -> Floats:
    """Return what multiplies each row's weight (Rao, Wu and Yue 1992).

    From a stratum's ``n`` PSUs, in the fit or not, ``n - 1`` are drawn. With the sampling fraction
    ``f``, one that is drawn ``m`` times has the factor ``1 + sqrt(1 - f) (m n / (n - 1) - 1)``.
    """
    design = data.survey
    assert design is not None
    sizes = np.bincount(design.strata)
    drawn_in = np.repeat(np.arange(len(sizes)), np.maximum(sizes - 1, 0))
    places = (np.cumsum(sizes) - sizes)[drawn_in] + rng.integers(sizes[drawn_in])
    times = np.bincount(np.argsort(design.strata, kind="stable")[places], minlength=sizes.sum())
    size = sizes[design.strata]
    change = np.where(size > 1, times * size / np.maximum(size - 1, 1) - 1, 0)
    return np.asarray(1 + np.sqrt(1 - design.fractions[design.strata]) * change)[design.psus]
