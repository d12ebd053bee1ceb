"""A system's data, laid out for the Gibbs kernels. `gibbs_data` defines the terms."""

import itertools
from dataclasses import dataclass

import numpy as np

from smbayes import _limits
from smbayes._data.basis import triangular_root
from smbayes._data.dataset import group_rows
from smbayes._kernels.gibbs_data import Cells
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class _Strip:
    equation: int
    x: Floats
    lower: Floats
    upper: Floats
    level: Ints
    latent: Ints


def stored_rows(posterior: Posterior) -> list[Ints]:
    """Return the rows of each response pattern, keeping apart those that have nothing latent.

    Rows that have a latent outcome, or that are in a panel, are repeated by their weights.
    """
    data, separate = posterior.data, _separate(posterior)
    patterns = group_rows([separate, *(equation.member for equation in data.equations)])
    size = len(_places(posterior))
    stored = data.weights.count(separate)
    _limits.check_size(
        "The Gibbs sampler's copy of the data, with a row for each observation,",
        float(stored) * (size + 20 * len(data.owners)) + len(patterns) * size**2,
        "Use fewer rows or terms.",
    )
    return [
        data.weights.take(rows).repeat(rows) if separate[rows[0]] else rows for rows in patterns
    ]


def _separate(posterior: Posterior) -> Mask:
    """Say which rows must be stored one by one, because cross-products cannot stand for them."""
    separate = np.full(len(posterior.data.index), posterior.data.panel is not None)
    for equation in posterior.data.equations:
        separate[equation.member] |= ~equation.outcome.exact
    return separate


def _places(posterior: Posterior) -> Ints:
    """Return the position among the parameters of each column's coefficient."""
    starts = posterior.parameters.coefficient_start
    return np.concatenate([np.arange(*starts[j : j + 2]) for j in posterior.data.owners])


def lay_out(posterior: Posterior) -> Cells:
    """Return the arrays that the kernels work on."""
    data, patterns, separate = posterior.data, stored_rows(posterior), _separate(posterior)
    own = [np.cumsum(equation.member) - 1 for equation in data.equations]
    parts = [_strips(posterior, rows, own, bool(separate[rows[0]])) for rows in patterns]
    starts = _starts(np.diff(posterior.parameters.coefficient_start)[data.owners].tolist())
    gram = np.zeros((len(patterns), starts[-1], starts[-1]))
    for g, part in enumerate(parts):
        where = np.concatenate([np.arange(*starts[s.equation :][:2]) for s in part])
        x = np.hstack([strip.x for strip in part])
        gram[g][np.ix_(where, where)] = x.T @ x
    counts = [len(rows) if separate[rows[0]] else data.weights.count(rows) for rows in patterns]
    return _pack(posterior, parts, np.array(counts, dtype=float), gram, starts)


def _strips(posterior: Posterior, rows: Ints, own: list[Ints], separate: bool) -> list[_Strip]:
    """Return a strip for each equation of one response pattern."""
    data, weights = posterior.data, posterior.data.weights
    members = {a: j for a, j in enumerate(data.owners) if data.equations[j].member[rows[0]]}
    bounds = [posterior.working_bounds(j, own[j][rows]) for j in members.values()]
    if not separate:
        # Only cross-products matter here, and a triangular root has the same ones in few rows.
        parts = [posterior.working_parts(a, own[j][rows]) for a, j in members.items()]
        values = [lower[:, None] for lower, _ in bounds]
        root = triangular_root([*itertools.chain(*parts), *values], weights.take(rows))
        widths = [sum(part.shape[1] for part in design) for design in parts]
        *designs, seen = np.split(root, np.cumsum(widths), axis=1)
        level, none = np.zeros(len(root), dtype=np.int64), np.zeros(0, dtype=np.int64)
        return [
            _Strip(j, x, y, y, level, none)
            for j, x, y in zip(members, designs, seen.T, strict=True)
        ]
    strips, designs = [], [posterior.working_design(a, own[j][rows]) for a, j in members.items()]
    for (a, j), x, (lower, upper) in zip(members.items(), designs, bounds, strict=True):
        outcome, at = data.equations[j].outcome, own[j][rows]
        codes = outcome.values[at] if outcome.levels else np.zeros(len(at))
        if choice := data.equations[j].choice:
            codes = np.append(data.errors_of(j), -1)[choice.chosen(outcome.values[at])]
        latent = np.flatnonzero(~outcome.exact[at])
        strips.append(_Strip(a, x, lower, upper, codes.astype(np.int64), latent))
    return strips


def _starts(sizes: list[int]) -> Ints:
    return np.cumsum([0, *sizes], dtype=np.int64)


def _pack(
    posterior: Posterior, parts: list[list[_Strip]], counts: Floats, gram: Floats, starts: Ints
) -> Cells:
    data, cuts = posterior.data, posterior.parameters.cutpoint_start
    strips = [strip for part in parts for strip in part]
    strip_cell = _starts([len(strip.lower) for strip in strips])
    strip_equation = np.array([strip.equation for strip in strips], dtype=np.int64)
    level = np.concatenate([strip.level for strip in strips])
    levels = np.array([len(data.equations[j].outcome.levels) for j in data.owners])
    equation = np.repeat(strip_equation, np.diff(strip_cell))
    ordered = np.flatnonzero(levels[equation])
    width = levels.max() + 1
    key = equation[ordered] * width + level[ordered]
    order = np.argsort(key, kind="stable")
    return Cells(
        pattern_strip=_starts([len(part) for part in parts]),
        pattern_count=counts,
        gram=gram,
        strip_equation=strip_equation,
        strip_pattern=np.repeat(np.arange(len(parts)), [len(part) for part in parts]),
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
        coefficient_start=starts,
        place=_places(posterior),
        cutpoint_start=np.pad(cuts, (0, len(starts) - len(cuts)), "edge"),
        covariance_start=posterior.parameters.locations,
        choice=np.array([j if data.equations[j].choice else -1 for j in data.owners]),
    )
