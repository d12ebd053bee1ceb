"""The chains of dynamic selection: where they start, and the proposal that is tailored for them."""

import numpy as np
from numpy.random import Generator

from smbayes._data.bounds import binary_bounds
from smbayes._families.base import Chains
from smbayes._families.dynamic_selection.layout import Layout
from smbayes._families.priors import within
from smbayes._kernels import dynamic_selection as kernels
from smbayes._kernels import dynamic_selection_spells as records
from smbayes._kernels.dynamic_selection_gibbs import INTEGRATED
from smbayes._posterior.index_fit import fit_index
from smbayes._typing import Floats
from smbayes._workers import Workers

_PILOT, _TRIAL = 40, 30  # sweeps before the proposal is made, and to try it
_MOST_PROPOSED = 40  # parameters
_TRIES, _GIBBS_SHARE = 2, 0.2
_STRIDES = 1.0, 0.5, 0.2, 0.08, 0.03
_MOVED = 0.45  # the share of sweeps in which a stride's proposals must be accepted


class SpellChains(Chains):
    """Gibbs sweeps and, as far as a trial finds them accepted, tailored proposals."""

    burn, efficiency = 100, 0.4

    def __init__(self, layout: Layout, generators: list[Generator], workers: Workers) -> None:
        self._layout, spells, rng = layout, layout.spells, generators[0]
        first, *states = _starts(layout, [rng, *generators])
        none, flat = np.zeros(0), np.zeros((0, 0))
        plain = records.Proposal(np.zeros(0, np.int64), none, flat, flat, flat, 1.0, 0, 1.0)
        pilot = Chains(kernels.sweep, (spells, plain), [first], [rng], self._cost(plain))
        centre = layout.to_free(pilot.advance(_PILOT, 1, workers)[0, _PILOT // 2 :]).mean(axis=0)
        with np.errstate(all="ignore"):
            proposal = _tailor(layout, centre, workers) or plain
        for stride in _STRIDES if proposal.tries else ():
            arrays = spells, proposal._replace(stride=stride)
            pilot = Chains(kernels.sweep, arrays, [first], [rng], self._cost(proposal))
            if np.diff(pilot.advance(_TRIAL, 1, workers)[0, :, 0]).astype(bool).mean() > _MOVED:
                whole = len(proposal.places) == sum(map(len, layout.blocks.values()))
                proposal = arrays[1]._replace(gibbs=_GIBBS_SHARE if whole else 1.0)
                break
        else:
            proposal = plain
        arrays = spells, proposal
        super().__init__(kernels.sweep, arrays, states, generators, self._cost(proposal))

    def _cost(self, proposal: records.Proposal) -> float:
        layout, count = self._layout, len(self._layout.marks)
        widths, slices = np.diff(layout.edges), 1 + (not layout.walks) + count * layout.correlated
        gibbs = 5e-8 * (count + slices) + 1e-10 * float(widths @ widths)
        each = proposal.gibbs * gibbs + proposal.tries * 2e-8 * (1 + count) + 2e-9 * widths.sum()
        return float(1e-5 + len(layout.values) * each)


def _probit_start(layout: Layout, j: int) -> Floats:
    """Return a probit's maximum on the interpolated path."""
    probits = layout.spells.selection
    rows, own = np.flatnonzero(probits.sign[j]), slice(*probits.edges[j : j + 2])
    design, slopes = probits.design[own].T.copy(), layout.working_slopes[j]
    design[:, design.shape[1] - len(slopes) :] += (slopes * layout.filled).T
    bounds = binary_bounds(design[rows], probits.sign[j, rows] > 0, probits.offset[j, rows])
    ridge = float(probits.prior.precision.diagonal()[own].min())
    return fit_index(bounds, np.ones(len(rows)), False, ridge=ridge).slopes


def _starts(layout: Layout, generators: list[Generator]) -> list[records.State]:
    """Return states about the fits to the interpolated path."""
    spells, states, count = layout.spells, [], len(layout.marks)
    first = np.concatenate([_probit_start(layout, j) for j in range(count)])
    design, moves, before = spells.outcome.design.copy(), spells.outcome, np.roll(layout.filled, 1)
    design[-1] += moves.slope * before * spells.moves
    slopes = design @ (layout.filled - moves.fixed * before - moves.offset) / len(layout.place)
    for rng in generators:
        sigma = within(spells.spread.sigma, layout.sigma * rng.lognormal(0, 0.2))
        rhos = rng.uniform(-0.5, 0.5, count) * layout.correlated
        noise = sigma * rng.standard_normal(len(before)) * spells.unseen
        states.append(records.State(np.r_[first, slopes, sigma, rhos], layout.filled + noise))
    return states


def _tailor(layout: Layout, anchor: Floats, workers: Workers) -> records.Proposal | None:
    """Return the normal approximation to the posterior, with the path integrated out, as a t.

    It is for all but the outcome's later coefficients, such as many dummies, and is given those.
    There is none if Newton's method from the anchor finds no maximum. Derivatives are differences
    over about a standard deviation, with the same random numbers at every point.
    """
    (first, end), size = layout.edges[-2:], sum(map(len, layout.blocks.values()))
    rest = np.arange(first + INTEGRATED, end - (not layout.walks))
    places = np.setdiff1d(np.arange(size), rest).astype(np.int64)
    if len(places) > _MOST_PROPOSED:
        return None

    def height(free: Floats) -> float:
        logs, prior = layout.integrate(layout.from_free(free), guide.copy(), 2, 0)
        return float(logs.sum() + prior)

    def heights(moves: Floats) -> Floats:
        return np.array(workers.map(height, list(anchor + moves)))

    steps = np.full(len(anchor), layout.known[layout.place].sum() ** -0.5)
    steps[first:end] *= np.exp(anchor[end])
    for _ in range(6):
        guide = layout.guide(layout.from_free(anchor))
        moves, middle = np.diag(steps)[places], height(anchor)
        ahead, behind = heights(moves) - middle, heights(-moves) - middle
        bends, (a, b) = np.diag(-ahead - behind), np.tril_indices(len(places), -1)
        both = heights(moves[a] + moves[b]) + heights(-moves[a] - moves[b]) - 2 * middle
        bends[a, b] = bends[b, a] = -(both + bends[a, a] + bends[b, b]) / 2
        if not np.isfinite(bends).all() or np.linalg.eigvalsh(bends)[0] <= 0:
            return None
        newton = np.linalg.solve(bends, (ahead - behind) / 2)
        distance = float(np.sqrt(newton @ bends @ newton))
        slopes, precision = np.zeros_like(moves), bends / np.outer(steps[places], steps[places])
        if distance < 1:
            for at, move in zip(rest, np.diag(steps)[rest], strict=True):
                cross = heights(moves + move) - height(anchor + move) - ahead
                slopes[:, at] = steps[places] * np.linalg.solve(bends, cross) / steps[at]
        anchor = anchor + min(1, 3 / distance) * newton @ moves
        if distance < 1 and np.isfinite(slopes).all():
            root, guide = np.linalg.cholesky(precision), layout.guide(layout.from_free(anchor))
            return records.Proposal(places, anchor, slopes, root, guide, 1.0, _TRIES, 0.0)
        steps[places] = precision.diagonal() ** -0.5
    return None
