"""The gradient of average margins, from a few passes over the rows however many the parameters.

A coefficient acts through its equation's index, so for a term ``g`` and the shares ``w``::

    d sum_i w_i g_i / d beta = sum_i w_i (d g_i / d index) x_i

Only the other parameters take a pass each: cutpoints, sigmas, correlations, and the coefficients of
`het()` and of outcomes that respond.
"""

import numpy as np
from scipy import sparse

from smbayes._effects.branches import node_count
from smbayes._effects.margin_groups import Group, Levels, WeightedRows, known
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._typing import Floats, Ints, Mask
from smbayes._workers import Workers

_ROWS = 4096
_STEP = 3e-4  # of an index, in error standard deviations
# The grid's spacing in those units, and the nodes that carry a row. The error is about 1e-10.
_SPACING, _STENCIL = 0.05, np.arange(-2, 4)


def has_gradient(query: Query) -> bool:
    """Say whether the answer is smooth, with one index to an equation, linear in its parameters."""
    return not query.rough and not any(
        info.choice
        or info.products
        or info.absorbed
        or info.endogenous_terms
        or (info.coding.aliases and query.followed)
        for info in (query.spec.equations[j] for j in query.modelled)
    )


def _steady(query: Query, j: int) -> Mask:
    """Return the columns of a design that are in its index, and the same on every branch."""
    info = query.spec.equations[j]
    same = [info.coding.sources(t).isdisjoint(query.followed) for t in info.coding.by_column()]
    return np.array(same, bool) & (np.arange(len(same)) < info.design_width)


def _others(query: Query) -> Ints:
    """Return the places of the parameters that may matter, but not only through an index."""
    wanted = np.ones(len(query.spec.names), dtype=bool)
    for j, info in enumerate(query.spec.equations):
        if j in query.modelled:
            wanted[_places(query, j)] = False
        else:
            wanted[info.positions[: info.width]] = False
    return np.flatnonzero(wanted)


def _places(query: Query, j: int) -> Ints:
    return np.array(query.spec.equations[j].positions, np.int64)[np.flatnonzero(_steady(query, j))]


def gradient_cost(group: Group, rows: int) -> float:
    """Return nominal seconds for `gradient`."""
    passes = 1 + 2 * (len(group.query.modelled) + len(_others(group.query)))
    return passes * group.cost * (min(rows, 256) if _is_one_curve(group) else rows)


def gradient(
    group: Group, scenario: Scenario, shares: Floats, at: Floats, steps: Floats, workers: Workers
) -> tuple[Floats, Floats]:
    """Return the (margins, outputs) averages at a point, and their derivatives along a last axis.

    `steps` has a small step for each parameter, which is 0 for one that is fixed.
    """
    size = max(_ROWS // node_count(group.query), 256)
    chunks = [slice(start, start + size) for start in range(0, scenario.size, size)]
    curve = group if isinstance(group, Levels) and _is_one_curve(group) else None
    if curve and (nodes := _on_grid(curve, scenario, shares, at, chunks)):
        return _on_rows(group, nodes, at, steps)
    workers.stage("Effects", len(chunks))

    def work(chunk: slice) -> tuple[Floats, Floats]:
        own = shares[chunk]
        rows = WeightedRows(scenario.take(chunk), own, lambda s, j: known(s.design(j)[0]) * own)
        workers.advance(1)
        return _on_rows(group, rows, at, steps)

    totals: list = [0.0, 0.0]
    for start in range(0, len(chunks), 8):
        for found in workers.map(work, chunks[start : start + 8]):
            totals = [total + part for total, part in zip(totals, found, strict=True)]
    return totals[0], totals[1]


def _on_rows(group: Group, rows: WeightedRows, at: Floats, steps: Floats) -> tuple[Floats, Floats]:
    query, scenario = group.query, rows.scenario
    theta = query.spec.values_at(at[None])

    def scaled(where: Scenario, parameters: ParameterValues) -> Floats:
        return group.scaled(group.terms(where, parameters))

    with np.errstate(all="ignore"):
        terms = group.terms(scenario, theta)
        values = np.array([own[:, 0] @ rows.shares for own in group.margins(terms)])
        found = np.zeros((len(terms), len(query.outputs), len(at)))
        for j in query.modelled:
            step = _STEP * np.sqrt(theta.cov[0, j, j])
            ahead, behind = (scaled(scenario.lifted(j, s), theta)[:, :, 0] for s in (step, -step))
            own = group.by_coefficients(j, (ahead - behind) / (2 * step), rows, theta)
            found[:, :, _places(query, j)] = own[:, :, _steady(query, j)]
        for k in (k for k in _others(query) if steps[k] > 0):
            pair = at + np.outer([1, -1], steps * (np.arange(len(at)) == k))
            ends = scaled(scenario, query.spec.values_at(pair))
            found[:, :, k] = (ends[:, :, 0] - ends[:, :, 1]) @ rows.shares / (2 * steps[k])
        return values, group.combined(found)


def _is_one_curve(group: Group) -> bool:
    """Say whether the terms depend on a row only through one index with a normal error."""
    query = group.query
    plain = query.simple and query.spec.is_normal and not query.outside_indices
    return isinstance(group, Levels) and plain


def rest_of_index(group: Levels, scenario: Scenario, at: Floats) -> Floats:
    """Return each row's index at the reference level, in the first equation with the factor."""
    j = next(iter(group.moves))
    coefficients = scenario.spec.values_at(at[None]).coefficients[j]
    parts = (scenario.take(slice(s, s + _ROWS)) for s in range(0, scenario.size, _ROWS))
    return np.concatenate([group.changes[0].before(p).index(j, coefficients)[0] for p in parts])


def _on_grid(
    group: Levels, scenario: Scenario, shares: Floats, at: Floats, chunks: list[slice]
) -> WeightedRows | None:
    """Replace the rows by the nodes of a grid of the index, or return None if that saves little.

    Interpolation gives ``g(u_i) = sum_k L_k(u_i) g(u_k)``, so node k gets the share
    ``sum_i w_i L_k(u_i)``, and likewise its part of the weighted design. Only nodes near some row
    are kept, so outliers cost little.
    """
    j, index = group.query.targets[0], rest_of_index(group, scenario, at)
    spacing = _SPACING * np.sqrt(scenario.spec.values_at(at[None]).cov[0, j, j])
    first = int(np.argsort(index)[len(index) // 2])
    place = (index - index[first]) / spacing
    cells = np.floor(place)
    nodes = np.unique(np.unique(cells)[:, None] + _STENCIL)
    if not np.isfinite(place).all() or len(nodes) > min(scenario.size / 2, _ROWS):
        return None
    totals, design = np.zeros(len(nodes)), np.zeros(())
    for chunk in chunks:
        gaps, weights = place[chunk] - cells[chunk] - _STENCIL[:, None], []
        for own in _STENCIL:
            rest = own != _STENCIL
            weights.append(shares[chunk] * gaps[rest].prod(axis=0) / (own - _STENCIL[rest]).prod())
        near = np.searchsorted(nodes, cells[chunk])[:, None] + _STENCIL
        starts = np.arange(0, near.size + 1, len(_STENCIL))
        shape = len(nodes), len(near)
        carry = sparse.csc_array((np.transpose(weights).ravel(), near.ravel(), starts), shape)
        totals += carry.sum(axis=1)
        design = design + carry @ group.changes[0].before(scenario.take(chunk)).design(j)[0].T
    grid = scenario.take(np.full(len(nodes), first)).lifted(j, nodes * spacing)
    return WeightedRows(grid, totals, lambda _setting, _j: design.T)
