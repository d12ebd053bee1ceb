"""Covariances that allow for a wrong likelihood, or for clusters of rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.dataset import Dataset
from smbayes._data.panel import Panel
from smbayes._errors import InputError, Note, check_choice, counted
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.surface import Surface
from smbayes._likelihood.tuning import MAXIMUM
from smbayes._posterior.posterior import Posterior
from smbayes._samplers.control import Run
from smbayes._search.ascent import Mode, summit
from smbayes._typing import Floats, Ints

_STEP = 1e-5
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Sandwich:
    """How to sum the scores.

    Attributes
    ----------
    parts : list of tuple
        A factor, and each row's cluster or None. Two-way clustering has three.
    """

    cov_type: str
    parts: list[tuple[float, Ints | None]]
    weights: Ints | None
    words: str
    notes: list[Note]

    def meat(self, surface: Surface, point: Floats) -> Floats:
        """Return the covariance of the score."""
        scores = surface.row_scores(point, _STEP)
        weights = np.ones(len(scores)) if self.weights is None else self.weights.astype(float)
        scores -= weights @ scores / weights.sum()  # a prior keeps the mean from 0
        total = np.zeros((surface.size, surface.size))
        for factor, clusters in self.parts:
            if clusters is None:
                total += factor * (scores.T * weights) @ scores
            else:
                sums = sparse.csr_array((weights, (clusters, np.arange(len(scores))))) @ scores
                total += factor * sums.T @ sums
        return total


def read_cov_type(
    cov_type: Any, options: Any, data: Dataset, frame: Any, size: int
) -> Sandwich | None:
    """Check `cov_type` and `cov_kwds`, for a model of `size` parameters."""
    names = {name.lower(): name for name in ("nonrobust", "HC0", "HC1", "cluster")}
    if str(cov_type).lower() == "robust":
        raise InputError("cov_type='robust' is not available. Stata's vce(robust) is 'HC1'.")
    cov_type = names.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, names.values())
    allowed = ["groups", "use_correction"] * (cov_type == "cluster")
    if options is not None and (not isinstance(options, Mapping) or set(options) - set(allowed)):
        raise InputError(
            f"With cov_type={cov_type!r}, cov_kwds takes {' and '.join(allowed) or 'nothing'}."
        )
    if cov_type == "nonrobust":
        return None
    options, weights = options or {}, None if data.panel else data.weights
    spare = data.nobs - size
    if cov_type != "cluster":
        # As in statsmodels, HC1 differs from HC0 only for a linear regression.
        linear = [equation.outcome.kind for equation in data.equations] == ["linear"]
        factor = data.nobs / spare if cov_type == "HC1" and linear else 1.0
        words = cov_type + ", which as in statsmodels equals HC0 here" * (
            cov_type == "HC1" and not linear
        )
        words += ", with each unit as one observation" * bool(data.panel)
        return Sandwich(cov_type, [(factor, None)], weights, words, [])
    ways = _clusters(options.get("groups"), data, frame)
    if data.panel:
        ways = [_by_unit(way, data.panel) for way in ways]
    counts = [int(way.max()) + 1 for way in ways]
    if len(ways) == 2:
        ways.append(pd.factorize(ways[0] * counts[1] + ways[1])[0])
    parts: list[tuple[float, Ints | None]] = []
    for sign, way in zip((1, 1, -1), ways, strict=False):
        small = (way.max() + 1) / way.max() * (data.nobs - 1) / spare
        parts.append((sign * (small if options.get("use_correction", True) else 1.0), way))
    text = f"There are only {min(counts)} clusters, so the clustered errors may be far too small."
    notes = [Note(text, ValueWarning)] * (min(counts) < _FEW_CLUSTERS)
    return Sandwich(
        cov_type, parts, weights, " and ".join(f"{c:,}" for c in counts) + " clusters", notes
    )


def _by_unit(clusters: Ints, panel: Panel) -> Ints:
    own = np.zeros(len(panel.units), dtype=np.int64)
    own[panel.codes] = clusters
    if (own[panel.codes] != clusters).any():
        raise InputError(
            f"cov_kwds: a unit of '{panel.name}' lies in several clusters. With random intercepts, "
            "cluster by the units or by sets of them."
        )
    return own


def _clusters(groups: Any, data: Dataset, frame: pd.DataFrame) -> list[Ints]:
    if isinstance(groups, str):
        groups = [groups]
    if isinstance(groups, list | tuple) and 0 < len(groups) <= 2:
        unknown = [g for g in groups if isinstance(g, str) and g not in frame]
        if unknown:
            raise InputError(f"cov_kwds: the data have no column {unknown[0]!r} to cluster by.")
        ways = [frame[g] if isinstance(g, str) else g for g in groups]
    elif np.ndim(groups) in (1, 2) and np.shape(groups)[1:] in [(), (1,), (2,)]:
        table = isinstance(groups, pd.DataFrame)
        ways = (
            [groups]
            if np.ndim(groups) == 1
            else [
                groups.iloc[:, i] if table else np.asarray(groups)[:, i]
                for i in range(np.shape(groups)[1])
            ]
        )
    else:
        raise InputError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: one or two columns, or their names."
        )
    found = [pd.factorize(data.align("groups", way))[0] for way in ways]
    for codes in found:
        if (codes < 0).any() or not codes.any():
            fault = (
                f"missing on {counted((codes < 0).sum())}" if (codes < 0).any() else "all the same"
            )
            raise InputError(f"cov_kwds: the groups are {fault}. Give each row its cluster.")
    return found


def around_maximum(sandwich: Sandwich, surface: Surface, mode: Mode) -> tuple[Floats, list[Note]]:
    """Return the free coordinates' covariance at a maximum of the likelihood, and its notes."""
    note = Note(f"Standard errors are from the sandwich covariance ({sandwich.words}).")
    return mode.cov @ sandwich.meat(surface, mode.point) @ mode.cov, [*sandwich.notes, note]


def rescale(sandwich: Sandwich, posterior: Posterior, likelihood: Likelihood, run: Run) -> Run:
    """Stretch the draws about their mean, so that their covariance is the sandwich at the mode.

    That is done in free coordinates, so every draw keeps within its bounds. The prior counts as
    information that is right, so a correct likelihood leaves the draws nearly as they were.
    """
    surface = Surface(posterior, likelihood, with_prior=True)
    parameters, draws = posterior.parameters, run.draws.reshape(-1, run.draws.shape[2])
    free = surface.coordinates.to_free(parameters.to_working(draws))
    centre = free.mean(axis=0)
    surface = surface.refined(centre[None], 10 * MAXIMUM)
    mode = summit(surface, centre, 1e-6)
    meat = (
        sandwich.meat(surface, mode.point)
        + mode.curvature
        - surface.likelihood_alone().curvature(mode.point)
    )
    root = np.linalg.cholesky(np.atleast_2d(np.cov(free.T)))
    bread = np.linalg.solve(root, mode.cov)
    values, vectors = np.linalg.eigh(bread @ meat @ bread.T)
    stretch = root @ (vectors * np.sqrt(np.maximum(values, 1e-8))) @ vectors.T @ np.linalg.inv(root)
    moved = surface.report(centre + (free - centre) @ stretch.T, hidden=True)
    text = (
        f"The draws are rescaled about their mean to the sandwich covariance ({sandwich.words}), "
        "so they are no longer the posterior itself."
    )
    return replace(
        run, draws=moved.reshape(run.draws.shape), notes=(*run.notes, *sandwich.notes, Note(text))
    )
