"""A system's data, laid out for the Gibbs kernels."""

from dataclasses import dataclass

import numpy as np

from smbayes import _limits
from smbayes._data.basis import triangular_root
from smbayes._data.dataset import group_rows
from smbayes._kernels.gibbs_data import Cells
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class _Strip:
    equation: int
    x: Floats
    lower: Floats
    upper: Floats
    level: Ints
    latent: Ints


def lay_out(posterior: Posterior) -> Cells:
    """Group the rows by their equations, keeping apart those that have nothing latent."""
    data, parameters = posterior.data, posterior.parameters
    partly_seen = np.zeros(len(data.index), dtype=bool)
    for equation in data.equations:
        partly_seen[equation.member] |= ~equation.outcome.exact
    groups = group_rows([partly_seen, *(equation.member for equation in data.equations)])
    size = int(parameters.coefficient_start[-1])
    stored = partly_seen.sum() if data.weights is None else data.weights[partly_seen].sum()
    _limits.check_size(
        "The Gibbs sampler's copy of the data, with a row for each observation,",
        float(stored) * (size + 20 * len(data.equations)) + len(groups) * size**2,
        "Use fewer rows or terms.",
    )
    own = [np.cumsum(equation.member) - 1 for equation in data.equations]
    parts = [_strips(posterior, rows, own, bool(partly_seen[rows[0]])) for rows in groups]
    gram = np.zeros((len(groups), size, size))
    for g, part in enumerate(parts):
        starts = parameters.coefficient_start
        where = np.concatenate([np.arange(*starts[s.equation :][:2]) for s in part])
        x = np.hstack([strip.x for strip in part])
        gram[g][np.ix_(where, where)] = x.T @ x
    counts = [len(rows) if data.weights is None else data.weights[rows].sum() for rows in groups]
    return _pack(posterior, parts, np.array(counts, dtype=float), gram)


def _strips(posterior: Posterior, rows: Ints, own: list[Ints], partly_seen: bool) -> list[_Strip]:
    equations, weights = posterior.data.equations, posterior.data.weights
    members = [j for j, equation in enumerate(equations) if equation.member[rows[0]]]
    if partly_seen and weights is not None:  # every observation has latent data of its own
        rows = np.repeat(rows, weights[rows])
    designs = [posterior.working_design(j, own[j][rows]) for j in members]
    bounds = [posterior.working_bounds(j, own[j][rows]) for j in members]
    if not partly_seen:
        # Only cross-products matter here, and a triangular root has the same ones in few rows.
        values = [lower[:, None] for lower, _ in bounds]
        root = triangular_root(designs + values, None if weights is None else weights[rows])
        *designs, seen = np.split(root, np.cumsum([x.shape[1] for x in designs]), axis=1)
        level, none = np.zeros(len(root), dtype=np.int64), np.zeros(0, dtype=np.int64)
        return [
            _Strip(j, x, y, y, level, none)
            for j, x, y in zip(members, designs, seen.T, strict=True)
        ]
    strips = []
    for j, x, (lower, upper) in zip(members, designs, bounds, strict=True):
        outcome, at = equations[j].outcome, own[j][rows]
        codes = outcome.values[at] if outcome.levels else np.zeros(len(at))
        latent = np.flatnonzero(~outcome.exact[at])
        strips.append(_Strip(j, x, lower, upper, codes.astype(np.int64), latent))
    return strips


def _starts(sizes: list[int]) -> Ints:
    return np.cumsum([0, *sizes], dtype=np.int64)


def _pack(posterior: Posterior, parts: list[list[_Strip]], counts: Floats, gram: Floats) -> Cells:
    strips = [strip for part in parts for strip in part]
    strip_cell = _starts([len(strip.lower) for strip in strips])
    strip_equation = np.array([strip.equation for strip in strips], dtype=np.int64)
    level = np.concatenate([strip.level for strip in strips])
    levels = np.array([len(equation.outcome.levels) for equation in posterior.data.equations])
    equation = np.repeat(strip_equation, np.diff(strip_cell))
    ordered = np.flatnonzero(levels[equation])
    width = levels.max() + 1
    key = equation[ordered] * width + level[ordered]
    order = np.argsort(key, kind="stable")
    return Cells(
        group_strip=_starts([len(part) for part in parts]),
        group_count=counts,
        gram=gram,
        strip_equation=strip_equation,
        strip_group=np.repeat(np.arange(len(parts)), [len(part) for part in parts]),
        strip_cell=strip_cell,
        strip_x=_starts([strip.x.size for strip in strips]),
        strip_latent=_starts([len(strip.latent) for strip in strips]),
        x=np.concatenate([strip.x.ravel(order="F") for strip in strips]),
        lower=np.concatenate([strip.lower for strip in strips]),
        upper=np.concatenate([strip.upper for strip in strips]),
        level=level,
        latent=np.concatenate([s.latent + at for s, at in zip(strips, strip_cell, strict=False)]),
        by_level=ordered[order],
        level_start=np.searchsorted(key[order], np.arange(len(levels) * width).reshape(-1, width)),
        coefficient_start=posterior.parameters.coefficient_start,
        cutpoint_start=posterior.parameters.cutpoint_start,
    )
