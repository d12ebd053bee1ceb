"""Margins that are computed together: all the derivatives, or the changes from one setting.

A group evaluates some *terms* on each row, and its margins follow from those. It also knows how the
terms depend on an equation's coefficients, given how they depend on its index.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smbayes._effects.averaging import CELLS
from smbayes._effects.branches import node_count
from smbayes._effects.contrasts import Contrast, Slope
from smbayes._effects.derivatives import Derivatives, moves_alone
from smbayes._effects.expectation import cost, expect
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.shifts import shifted
from smbayes._effects.system_spec import ParameterValues
from smbayes._typing import Floats

_FEWEST_LEVELS = 3  # below which shifting the index saves nothing


@dataclass(frozen=True)
class WeightedRows:
    """Rows and their shares. `design` gives a setting's (columns, rows) design times the shares."""

    scenario: Scenario
    shares: Floats
    design: Callable[[Scenario, int], Floats]


@dataclass(frozen=True)
class Slopes:
    """Derivatives, which share those by the indices. Each is its own term."""

    query: Query
    changes: list[Slope]
    relative: bool
    elastic: bool

    @property
    def cost(self) -> float:
        """Nominal seconds for one point and row."""
        alone = sum(bool(c.query) or moves_alone(self.query, c) for c in self.changes)
        return 2 * (alone + len(self.query.modelled)) * cost(self.query) + 2e-9 * len(self.changes)

    def terms(self, scenario: Scenario, theta: ParameterValues) -> list[Floats]:
        """Return each term as an (outputs, points, rows) array."""
        shared, found = Derivatives(self.query, scenario, theta, self.elastic), []
        for change in self.changes:
            own = (
                Derivatives(change.query, scenario, theta, self.elastic) if change.query else shared
            )
            found.append(own.by(change) / own.level if self.relative else own.by(change))
        return found

    def margins(self, terms: list[Floats]) -> list[Floats]:
        """Return the margins, given the terms."""
        return terms

    def scaled(self, terms: list[Floats]) -> Floats:
        """Stack the terms, on a scale on which the margins are linear in them."""
        return np.array(terms)

    def combined(self, scaled: Floats) -> Floats:
        """Apply that linear map to a first axis of terms."""
        return scaled

    def by_coefficients(
        self, j: int, by_index: Floats, rows: WeightedRows, theta: ParameterValues
    ) -> Floats:
        """Return the averaged terms' (terms, outputs, columns) derivatives by j's coefficients.

        `by_index` holds the (terms, outputs, rows) derivatives by its index. A coefficient also
        enters a slope directly.
        """
        found = _times(by_index, rows.design(rows.scenario, j))
        shared = Derivatives(self.query, rows.scenario, theta, self.elastic)
        direct = (shared.by_index(j) / (shared.level if self.relative else 1))[:, 0] * rows.shares
        for own, change in zip(found, self.changes, strict=True):
            for at, column in shared.moving_columns(change, j).items():
                own[:, at] += (direct * known(column)).sum(axis=-1)
        return found


@dataclass(frozen=True)
class Changes:
    """Changes from one setting. The terms are the predictions there and at each other setting."""

    changes: list[Contrast]
    relative: bool

    @property
    def query(self) -> Query:
        """The query that they share."""
        return self.changes[0].query

    @property
    def cost(self) -> float:
        """Nominal seconds for one point and row. Each setting has a design to build."""
        return len(self.changes) * (2 * cost(self.query) + 2e-9)

    def _settings(self, scenario: Scenario) -> Any:
        yield self.changes[0].before(scenario)
        yield from (change.after(scenario) for change in self.changes)

    def terms(self, scenario: Scenario, theta: ParameterValues) -> list[Floats]:
        """Return each term as an (outputs, points, rows) array."""
        return [expect(self.query, setting, theta) for setting in self._settings(scenario)]

    def margins(self, terms: list[Floats]) -> list[Floats]:
        """Return the margins, given the terms."""
        found = (np.log(own / terms[0]) if self.relative else own - terms[0] for own in terms[1:])
        return [
            v if c.factor == 1 else c.factor * v for c, v in zip(self.changes, found, strict=True)
        ]

    def scaled(self, terms: list[Floats]) -> Floats:
        """Stack the terms, on a scale on which the margins are linear in them."""
        return np.log(np.abs(terms)) if self.relative else np.array(terms)

    def combined(self, scaled: Floats) -> Floats:
        """Apply that linear map to a first axis of terms."""
        return ((scaled[1:] - scaled[0]).T * [change.factor for change in self.changes]).T

    def by_coefficients(
        self, j: int, by_index: Floats, rows: WeightedRows, theta: ParameterValues
    ) -> Floats:
        """Return the averaged terms' derivatives by j's coefficients, as `Slopes` does."""
        pairs = zip(by_index, self._settings(rows.scenario), strict=True)
        return np.array([_times(own, rows.design(setting, j)) for own, setting in pairs])


@dataclass(frozen=True)
class Levels(Changes):
    """The levels of a factor that interacts with nothing, so that each only shifts the indices.

    The design is built once, at the reference level, and the levels stand as further points.

    Attributes
    ----------
    moves : dict
        For each equation that has the factor, the (terms, columns) changes in a row of its design.
    """

    moves: dict[int, Floats]

    @property
    def cost(self) -> float:
        """Nominal seconds for one point and row."""
        return (len(self.changes) + 1) * (cost(self.query) + 2e-9)

    def terms(self, scenario: Scenario, theta: ParameterValues) -> list[Floats]:
        """Return each term as an (outputs, points, rows) array."""
        base, points = self.changes[0].before(scenario), len(theta.cov)
        shifts = {
            a: move @ theta.of_index(a).T
            for j, move in self.moves.items()
            for a in scenario.spec.indices_of(j)
        }
        count, found = len(self.changes) + 1, []
        most = max(2 * CELLS // (points * scenario.size * node_count(self.query)), 1)
        for some in np.array_split(np.arange(count), -(-count // most)):
            values = shifted(self.query, base, theta, {a: s[some] for a, s in shifts.items()})[0]
            found += list(values.swapaxes(0, 1))
        return found

    def by_coefficients(
        self, j: int, by_index: Floats, rows: WeightedRows, theta: ParameterValues
    ) -> Floats:
        """Return the averaged terms' derivatives by j's coefficients, as `Slopes` does."""
        found = _times(by_index, rows.design(self.changes[0].before(rows.scenario), j))
        if j in self.moves:
            found += (by_index @ rows.shares)[:, :, None] * self.moves[j][:, None]
        return found


@dataclass(frozen=True)
class Mean(Slopes):
    """The prediction itself, as the one term."""

    @property
    def cost(self) -> float:
        """Nominal seconds for one point and row."""
        return cost(self.query)

    def terms(self, scenario: Scenario, theta: ParameterValues) -> list[Floats]:
        """Return the term as an (outputs, points, rows) array."""
        return [expect(self.query, scenario, theta)]

    def by_coefficients(
        self, j: int, by_index: Floats, rows: WeightedRows, theta: ParameterValues
    ) -> Floats:
        """Return the averaged term's derivatives by j's coefficients, as `Slopes` does."""
        return _times(by_index, rows.design(rows.scenario, j))


Group = Slopes | Changes


def grouped(
    query: Query, changes: list[Slope | Contrast], scenario: Scenario, method: str
) -> list[tuple[list[int], Group]]:
    """Return the groups, each with its margins' places among the changes."""
    places: dict[str | None, list[int]] = {}
    for at, change in enumerate(changes):
        places.setdefault(change.base if isinstance(change, Contrast) else None, []).append(at)
    found: list[tuple[list[int], Group]] = []
    for base, own in places.items():
        members: Any = [changes[at] for at in own]
        if base is None:
            found.append((own, Slopes(query, members, "ey" in method, "ex" in method)))
        elif moves := _moves(members, scenario):
            found.append((own, Levels(members, "ey" in method, moves)))
        else:
            found.append((own, Changes(members, "ey" in method)))
    return found


def _moves(changes: list[Contrast], scenario: Scenario) -> dict[int, Floats]:
    """Return `Levels.moves`, or nothing unless the changes are sure to be shifts of the indices."""
    first = changes[0]
    if len(changes) + 1 < _FEWEST_LEVELS or scenario.matrices:
        return {}
    if any(change.values is None or change.sources != first.sources for change in changes):
        return {}
    if not _is_additive(first.query, *first.sources):
        return {}
    row, moves = scenario.take(slice(1)), {}
    settings = [first.before(row), *(change.after(row) for change in changes)]
    for j in first.query.modelled:
        coding = scenario.spec.equations[j].coding
        move = np.zeros((len(settings), len(coding.names)))
        for at, term in enumerate(coding.terms):
            if coding.sources(term) == first.sources:
                kept = [place for place in term.positions if place is not None]
                move[:, kept] = [np.ravel(setting.block(j, at)) for setting in settings]
                moves[j] = move
    if any(np.isnan(move).any() for move in moves.values()):  # a level that one has not seen
        return {}
    return {j: move - move[0] for j, move in moves.items()}


def _is_additive(query: Query, name: str) -> bool:
    """Say whether a variable acts only through terms that read nothing else."""
    if query.spec.owners(name) or name in query.outside_indices:
        return False
    for info in (query.spec.equations[j] for j in query.modelled):
        coding = info.coding
        reads = [*map(coding.sources, coding.terms)]
        if any(name in own and len(own) > 1 for own in reads):
            return False
        if any(name in offset.columns for offset in coding.offsets):
            return False
        columns = np.array([name in coding.sources(term) for term in coding.by_column()])
        for alias in coding.aliases:
            if name in reads[alias.term] or alias.slopes[columns[: len(alias.slopes)]].any():
                return False
    return True


def known(values: Floats) -> Floats:
    """Put 0 for what is not finite. Where such a regressor matters, the margin itself is NaN."""
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0)


def _times(by_index: Floats, design: Floats) -> Floats:
    flat = by_index.reshape(-1, design.shape[1]) @ design.T
    return flat.reshape(*by_index.shape[:-1], -1)
