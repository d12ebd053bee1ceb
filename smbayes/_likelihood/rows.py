"""The likelihood of every row, given what is added to its indices, with any missing values out.

These are the middle layers of `nested`. A row is one *record*, or one for each of its
`Completions`. A record's likelihood is the error law's over its tile's `RowDensity`.

A share y stands for an event that happens with the probability y, and for its opposite. Those two
*sides* are integrated apart, and their logs weighted by y and 1 - y. Only so is the
quasi-likelihood that of the share's mean given the regressors that are seen.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smbayes._likelihood.completions import Completions
from smbayes._likelihood.error_laws import NormalLaw
from smbayes._likelihood.imputed import completed_records
from smbayes._likelihood.patterns import RowCopies, build_patterns
from smbayes._likelihood.rectangles import Accuracy
from smbayes._likelihood.reduced_form import Gradients, ReducedFormValues
from smbayes._likelihood.row_density import RowDensity, RowState, build_densities, no_gradients
from smbayes._posterior.imputation import Imputation
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints

_CELLS = 2**14  # nodes of records handled at once
_LEAST = -1e200


@dataclass(frozen=True)
class RowInputs:
    """Some parameter points, and the nodes of any integral over units.

    Attributes
    ----------
    reach : ndarray or None
        (points, m, m): the indices gain ``reach @ v``.
    nodes : ndarray or None
        (points, m, nodes, units) values of v.
    """

    solved: ReducedFormValues
    law: NormalLaw
    accuracy: Accuracy
    reach: Floats | None = None
    nodes: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of points and of nodes."""
        return len(self.solved.cov), 1 if self.nodes is None else self.nodes.shape[2]


@dataclass(frozen=True)
class _Piece:
    """Some of the nodes, each tile's state at them, and any imputed regressors' log density."""

    part: slice
    states: list[RowState]
    prior: Floats


class Rows:
    """Some of a system's rows. Arrays are (points, nodes, rows) or (points, nodes, records)."""

    def __init__(
        self, posterior: Posterior, rows: Ints, term: Ints, completions: Completions | None
    ) -> None:
        """Take the term, a row or a unit, that each of the system's rows belongs to."""
        self.completions, self._sides = completions, []
        records = completed_records(posterior, completions) if completions else RowCopies(rows)
        self.patterns, self.size = build_patterns(posterior, records), len(records.source)
        self._row, self._term = np.searchsorted(rows, records.source), term[records.source]
        for weights, own in _sides(posterior) if completions else [(np.ones(len(term)), posterior)]:
            densities = build_densities(own, self.patterns)
            self._sides.append((weights[rows], [*itertools.chain(*densities)]))
        self.factors = [factor for density in self._sides[0][1] for factor in density.factors]
        self._units = [self._term[density.tile.rows] for density in self._sides[0][1]]
        if completions:
            imputation, self._places = posterior.parameters.blocks.find(Imputation)
            self._regressions = imputation.on(completions.source, completions.values)

    def seconds(self, law: NormalLaw) -> float:
        """Return the nominal time for all the records at one node."""
        total = 0.0
        for density in (density for _, own in self._sides for density in own):
            row = sum(f.seconds + 1e-8 * f.bounded**2 * (law.nodes - 1) for f in density.factors)
            total += len(density.tile.rows) * (row + (2e-8 if self.completions else 4e-9))
        return total

    def _pieces(self, inputs: RowInputs) -> Iterator[_Piece]:
        """Yield the records at a few of the nodes at a time, so that they stay in the cache."""
        (points, count), reach, nodes = inputs.shape, inputs.reach, inputs.nodes
        states, prior = [density.state(inputs.solved) for density in self._sides[0][1]], np.zeros(0)
        if self.completions:
            prior = self._regressions.log_density(inputs.solved.locations[:, self._places])[:, None]
        if reach is None or nodes is None:
            yield _Piece(slice(None), states, prior)
            return
        largest = max(len(units) for units in self._units)
        step = -(-_CELLS // (points * largest * inputs.law.nodes))
        for part in (slice(at, at + step) for at in range(0, count, step)):
            some, moved = nodes[:, :, part], []
            lower = (-reach @ some.reshape(*reach.shape[:2], -1)).reshape(some.shape)
            for density, state, units in zip(self._sides[0][1], states, self._units, strict=True):
                gaps = [lower[:, a].take(units, axis=2) for a in density.members]
                for gap, own in zip(gaps, state.gaps, strict=True):
                    gap += own
                moved.append(replace(state, gaps=gaps))
            yield _Piece(part, moved, prior)

    def _records(
        self, densities: list[RowDensity], piece: _Piece, inputs: RowInputs
    ) -> tuple[Floats, Any]:
        """Return the records' log densities, and how far they are upper bounds, or else None."""
        out, faint = np.empty((*piece.states[0].gaps[0].shape[:2], self.size)), None
        for density, state in zip(densities, piece.states, strict=True):
            logs, capped = inputs.law.logs(density, state, inputs.accuracy)
            out[:, :, rows := _span(density.tile.rows)] = logs
            if np.ndim(capped) and capped.any():
                faint = np.zeros(out.shape) if faint is None else faint
                faint[:, :, rows] = capped
        if self.completions:  # a combination of levels that no row has can be imputed nowhere
            return np.fmax(out, _LEAST) + piece.prior, faint
        return out, faint

    def logs(self, inputs: RowInputs) -> Iterator[tuple[slice, Floats, Any]]:
        """Yield some nodes, the rows' log likelihoods, and how far they are bounds or else None."""
        for piece in self._pieces(inputs):
            if not (completions := self.completions):
                yield piece.part, *self._records(self._sides[0][1], piece, inputs)
                continue
            total, bounds = np.zeros(()), []
            for weights, densities in self._sides:
                logs, faint = self._records(densities, piece, inputs)
                own, shares = completions.integrate(logs)
                total = total + weights * own
                if faint is not None:
                    bounds.append(np.add.reduceat(shares * faint, completions.starts, axis=2))
            yield piece.part, total, sum(bounds) if bounds else None

    def _weighted(
        self, inputs: RowInputs, weights: Floats, counts: Any
    ) -> Iterator[tuple[list[RowDensity], _Piece, Floats]]:
        """Share out the weights of the terms' nodes among their records, on each side."""
        for piece in self._pieces(inputs):
            for side, densities in self._sides:
                each = weights[:, piece.part].take(self._term, axis=2) * (side * counts)[self._row]
                if self.completions:
                    logs = self._records(densities, piece, inputs)[0]
                    each *= self.completions.integrate(logs)[1]
                yield densities, piece, each

    def shares(self, inputs: RowInputs, weights: Floats) -> Floats:
        """Return the records' (points, records) probabilities, given those of the terms' nodes."""
        return np.asarray(sum(each.sum(axis=1) for *_, each in self._weighted(inputs, weights, 1)))

    def gradients(self, inputs: RowInputs, weights: Floats, counts: Any) -> Gradients:
        """Return the derivatives of a weighted sum of `logs`, with `root` for the reach.

        `weights` is (points, nodes, terms), and each row is in its term `counts` times.
        """
        solved, total = inputs.solved, no_gradients(inputs.solved)
        sums = np.zeros((len(weights), self.size))
        for densities, piece, each in self._weighted(inputs, weights, counts):
            sums += each.sum(axis=1)
            for density, state, units in zip(densities, piece.states, self._units, strict=True):
                own = each[:, :, _span(density.tile.rows)]
                found = inputs.law.gradient(density, state, own, inputs.accuracy)
                density.pull_back(solved, found, total)
                if inputs.nodes is not None:
                    nodes = inputs.nodes[:, :, piece.part].take(units, axis=3)
                    for a, own in found.gaps.items():
                        total.root[:, density.members[a]] -= np.einsum("pnr,pknr->pk", own, nodes)
        if self.completions:
            working = solved.locations[:, self._places]
            total.locations[:, self._places] += self._regressions.gradient(working, sums)
        return total


def _span(rows: Ints) -> Ints | slice:
    """Return rising positions as a slice, if they have no gaps."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


def _sides(posterior: Posterior) -> Iterator[tuple[Floats, Posterior]]:
    """Yield the rows' weights and the model, with each share at 0 or at 1 in turn."""
    data = posterior.data
    shares = [j for j, equation in enumerate(data.equations) if equation.outcome.kind.is_share]
    for sides in itertools.product((0.0, 1.0), repeat=len(shares)):
        weights, equations = np.ones(len(data.index)), list(data.equations)
        for j, side in zip(shares, sides, strict=True):
            outcome, values = equations[j].outcome, np.zeros(len(weights))
            values[equations[j].member] = outcome.values
            weights *= values if side else 1 - values
            settled = np.where(outcome.values % 1 > 0, side, outcome.values)
            equations[j] = replace(equations[j], outcome=replace(outcome, values=settled))
        yield weights, replace(posterior, data=replace(data, equations=equations))
