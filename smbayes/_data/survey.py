"""A survey's design: weights, strata, primary sampling units (PSUs) and sampling fractions."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from smbayes._data.clusters import Clustering
from smbayes._data.weights import Weights
from smbayes._errors import counted
from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class DesignFacts:
    """What a summary says of a design. Strata without a row of the fit are left out, as in Stata.

    Attributes
    ----------
    population : float or None
        The sum of the weights as they were given, over the fit's rows or units.
    names : dict
        What each field of `Survey` that was given is called: its column, or else "".
    outside : int
        The rows of the design that are not in the fit.
    """

    strata: int
    psus: int
    population: float | None
    names: dict[str, str]
    outside: int

    @property
    def df(self) -> int:
        """The design's degrees of freedom."""
        return self.psus - self.strata

    @property
    def only_weights(self) -> bool:
        """Whether nothing was given but weights."""
        return list(self.names) == ["weights"]

    @property
    def words(self) -> str:
        """A description, such as "31 PSUs in 15 strata"."""
        if self.only_weights:
            return "sampling weights"
        words = counted(self.psus, "PSU")
        words += f" in {self.strata:,} strata" if self.strata > 1 else ""
        return words + (" of a finite population" if "fpc" in self.names else "")


@dataclass(frozen=True)
class SurveyDesign:
    """How the rows were sampled. It covers the whole sample, also the rows that the fit leaves out.

    Attributes
    ----------
    psus : ndarray
        The PSU of each row of the fit. Without stated ones, a PSU is a row or a panel's unit.
    strata : ndarray
        The stratum of each PSU of the whole sample.
    fractions : ndarray
        The share of each stratum's PSUs that were sampled, or 0 where that is not stated.
    """

    psus: Ints
    strata: Ints
    fractions: Floats
    facts: DesignFacts

    def clustering(self, rows: Ints | slice, grouped: bool) -> "Linearised":
        """Return the variance of sums over some rows. Unless `grouped`, each is a PSU."""
        own = replace(self, psus=self.psus[rows])
        return Linearised([pd.factorize(own.psus)[0]] if grouped else [], True, own)


@dataclass(frozen=True)
class Linearised(Clustering):
    """The covariance of a sum of scores over repeated samples by one design."""

    design: SurveyDesign

    @property
    def df(self) -> int:
        """The design's degrees of freedom."""
        return self.design.facts.df

    @property
    def words(self) -> str:
        """A description, such as "31 PSUs in 15 strata"."""
        return self.design.facts.words

    def take(self, rows: Mask | Ints) -> "Linearised":
        """Return it for some rows. The others stay in the design, with scores of 0."""
        return self.design.clustering(np.arange(len(self.design.psus))[rows], bool(self.ways))

    def covariance(self, scores: Floats, weights: Weights, nobs: int, size: int) -> Floats:
        """Return the covariance of the weighted sum of (rows, k) scores (Binder 1983).

        Let ``d`` be a PSU's weighted total less the mean of those in its stratum. A stratum with
        ``n`` PSUs and the sampling fraction ``f`` adds ``(1 - f) n / (n - 1) sum d d'``.
        """
        design = self.design
        sizes = np.bincount(design.strata)
        factors = (1 - design.fractions) * sizes / np.maximum(sizes - 1, 1)
        present, own = np.unique(design.psus, return_inverse=True)
        totals = _sums(own, len(present), weights.multiplier, scores)
        strata = design.strata[present]
        means = _sums(strata, len(sizes), 1 / sizes[strata], totals)
        totals -= means[strata]
        absent = sizes - np.bincount(strata, minlength=len(sizes))  # each has a total of 0
        return np.asarray(
            (totals.T * factors[strata]) @ totals + (means.T * factors * absent) @ means
        )


def _sums(codes: Ints, size: int, weights: Floats, values: Floats) -> Floats:
    adder = sparse.csr_array((weights, (codes, np.arange(len(codes)))), (size, len(codes)))
    return np.asarray(adder @ values)
