"""The ways in which the equations before an outcome can turn out.

Each discrete state is a branch, whose probability is exact. A continuous value that later equations
use is integrated by Gauss-Hermite quadrature, or on Sobol points if there are many or they jump.

By iterated expectations, the prediction for an outcome ``y`` is::

    E[y] = sum over branches b and nodes n of weight_n * E[y 1(errors in R_b) | node n]

where the rectangle ``R_b`` holds the errors that give branch b's states. `Tree` lists the branches,
`Errors` holds each one's rectangle and nodes, and `expectation` adds up the terms.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from smbayes._data.columns import Column
from smbayes._data.conditions import TRUE, UNKNOWN
from smbayes._data.endogenous_terms import BINARY, LINEAR_LOOP
from smbayes._effects import feedback
from smbayes._effects.dependencies import STATE
from smbayes._effects.errors import Errors
from smbayes._effects.events import Piece
from smbayes._effects.inversion import OUTCOME, undo
from smbayes._effects.marginal import Marginal, limits, marginal
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues, SystemSpec
from smbayes._likelihood.rectangles import sobol_net
from smbayes._outcomes.continuous import BETWEEN, LOW
from smbayes._typing import Floats

_NODES = {1: 16, 2: 6, 3: 4}  # for each dimension, by their number
_SOBOL_POWER = 8
_EVEN = {1: (6.5, 87), 2: (4.8, 17)}  # the reach and number of evenly spaced nodes
# An addition to one of `SystemSpec.indices_of`, given the scenario in which its regressors stand.
IndexShift = Callable[[int, Scenario, int], Any]


@dataclass(frozen=True)
class Branch:
    """One way for the equations so far to turn out.

    Attributes
    ----------
    world, seen : Scenario
        The columns as regressors see them, and as the equations' conditions do. They differ where,
        for example, an unobserved outcome is 0 as a regressor but missing in a condition.
    errors : Errors
        The rectangle that the states so far confine the errors to, and any quadrature nodes.
    active, lacking : ndarray or bool
        Where the branch can happen, and where an input that it needs is missing.
    present, nonzero : dict
        Where a column that is read from the data lies in its equation's sample, and where each
        equation applies and is not 0.
    drawn : int
        How many dimensions of the quadrature rule are in use.
    last : dict
        For each equation of a binary loop, the scenario that holds the loop's last state.
    outcomes : dict
        How each equation has turned out, as `Event` takes it.
    """

    world: Scenario
    seen: Scenario
    errors: Errors
    active: Any
    lacking: Any
    present: dict[str, Any]
    nonzero: dict[int, Any]
    drawn: int = 0
    last: dict[int, Scenario] = field(default_factory=dict)
    outcomes: dict[int, tuple[Piece, bool]] = field(default_factory=dict)


def node_count(query: Query) -> int:
    """Return the most quadrature nodes of a branch."""
    return math.prod(np.broadcast_shapes(*(x.shape for x, _ in _rule_of(query))))


def _rule_of(query: Query) -> list[tuple[Floats, Any]]:
    return _rule(sum(query.need(k) != STATE for k in query.steps), query.rough, query.sharp)


@functools.cache
def _rule(size: int, rough: bool, sharp: bool) -> list[tuple[Floats, Any]]:
    """Return standard normal nodes and their log weights, for each of `size` dimensions.

    A Gauss-Hermite product rule gives each dimension its own axis. Sobol points share one axis, and
    the first dimension carries their weight. A last axis of length 1 stands for the rows. For a
    `sharp` integrand the nodes are evenly spaced, which leaves the smallest gaps for their number.
    """
    if size and (rough or size not in (_EVEN if sharp else _NODES)):
        net = sobol_net(size, _SOBOL_POWER)
        # Each point is moved to the middle of its stratum.
        nodes = special.ndtri((np.argsort(np.argsort(net)) + 0.5) / net.shape[1])
        share = np.full((net.shape[1], 1), -math.log(net.shape[1]))
        return [(x[:, None] / x.std(), 0.0 if i else share) for i, x in enumerate(nodes)]
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES.get(size, 1))
    if sharp:
        nodes = _EVEN[size][0] * np.linspace(-1, 1, _EVEN[size][1])
        weights = np.exp(-0.5 * nodes**2)
    shapes = [(-1, *[1] * (size - i)) for i in range(size)]
    return [(nodes.reshape(s), np.log(weights / weights.sum()).reshape(s)) for s in shapes]


def applies(j: int, seen: Scenario, present: dict[str, Any], nonzero: dict[int, Any]) -> Any:
    """Return where an equation's condition holds, and its parents are not 0."""
    info, holds = seen.spec.equations[j], np.True_
    if info.condition:
        truths = []
        for atom in info.condition.atoms:
            masks = (present.get(name, True) for name in atom.required)
            truths.append(
                np.where(functools.reduce(np.logical_and, masks, True), seen.truth(atom), UNKNOWN)
            )
        holds = info.condition.combine(truths) == TRUE
    return functools.reduce(np.logical_and, (nonzero[k] for k in info.parents), holds)


def is_zero(k: int, scenario: Scenario) -> tuple[Any, Any]:
    """Return where the data have a binary or censored outcome at its lowest, and above that."""
    info, example = scenario.spec.equations[k], scenario.dependencies.examples[k].subset(slice(1))
    outcome = info.values[0]

    def read(table: Any) -> np.ndarray:
        values = np.full(table.size, np.nan, dtype=object)
        if len(rows := np.flatnonzero(~outcome.missing(table))):
            values[rows] = np.asarray(outcome.evaluate(table, rows))
        return values

    lowest = scenario.changed({info.modelled[0]: example})
    found, zero = (s.flatten(outcome.columns, read) for s in (scenario, lowest))
    at_zero = found == zero if info.categorical else found.astype(float) <= zero.astype(float)
    return at_zero, ~at_zero & (found == found)


def blank(scenario: Scenario, k: int, *, zero: bool) -> Column:
    """Return an equation's modelled column as missing, or as 0."""
    return (
        scenario.dependencies.examples[k]
        .subset(slice(1))
        .overwrite(np.ones(1, dtype=bool), zero=zero)
    )


def edges(j: int, scenario: Scenario, theta: ParameterValues, axes: int) -> list[Any]:
    """Return the thresholds between an equation's states, with None at both ends.

    The outcome is in state ``s`` when its latent value lies between elements ``s`` and ``s + 1``.
    """
    info = scenario.spec.equations[j]
    cutpoints = theta.cutpoints[j].T.reshape(-1, len(theta.cov), *[1] * (axes + 1))
    return [None, *info.kind.edges(info.states, cutpoints, limits(j, scenario)), None]


def choosing(errors: Errors, spec: SystemSpec, j: int, state: int, indices: Floats) -> Errors:
    """Add the event that the alternative `state` has the highest utility.

    With its contrasts ``C`` the event is ``C (indices + errors) < 0``. The `indices` have a first
    axis for the alternatives other than the base.
    """
    choice = spec.equations[j].choice
    assert choice is not None
    if spec.equations[j].kind.extreme_value:
        return replace(errors, log_weight=errors.log_weight + choice.log_shares(indices)[state])
    contrasts = choice.contrasts(state)
    return errors.below(spec.errors_of(j), contrasts, -np.tensordot(contrasts, indices, 1))


def to_column(k: int, scenario: Scenario, outcome: Any) -> Floats:
    """Return the modelled column that gives a continuous outcome these values.

    For the outcome ``np.log(wage)`` that is ``exp(outcome)``.
    """
    formula, outcome = scenario.dependencies.inverses[k], outcome + np.zeros(scenario.size)
    assert formula is not None
    if formula.bound.isidentifier():
        return outcome
    return scenario.changed({OUTCOME: outcome}).flatten(formula.columns, lambda t: undo(formula, t))


def _ends(piece: Piece, cuts: list[Any]) -> tuple[Any, Any]:
    """Return the ends of a piece, given those of the states."""
    low, high = cuts[piece.state : piece.state + 2]
    return low if piece.low is None else piece.low, high if piece.high is None else piece.high


class Tree:
    """The branches of a query, for some rows and parameter points.

    Iterating walks `Query.steps` depth first. Each equation splits a branch into one in which it
    does not apply, and one for each state of its outcome.

    With latent regressors or a linear loop, indices and errors are those of the reduced form:
    ``A index`` and ``A errors``, where ``A`` is `feedback.multipliers`.

    Attributes
    ----------
    axes : int
        The number of axes of quadrature nodes, which lie between the points and the rows.
    """

    def __init__(
        self,
        query: Query,
        scenario: Scenario,
        theta: ParameterValues,
        index_shift: IndexShift | None,
    ) -> None:
        self._query, self._scenario, self._theta, self._index_shift = (
            query,
            scenario,
            theta,
            index_shift,
        )
        self._rule = _rule_of(query)
        self.axes = self._rule[0][0].ndim - 1 if self._rule else 0
        self._multipliers: Floats | None = None
        if any(term.kind != BINARY for j in query.modelled for term in query.endogenous_terms[j]):
            self._multipliers = feedback.multipliers(query.endogenous_terms, theta)

    def __iter__(self) -> Iterator[Branch]:
        query, scenario, spec = self._query, self._scenario, self._query.spec
        world = seen = scenario
        for name in query.followed:
            zero = name in spec.filled
            world = world.setting(
                name, zero, partial(blank, scenario, spec.owners(name)[0], zero=zero)
            )
        for name in query.decided:
            seen = seen.setting(
                name, False, partial(blank, scenario, spec.owners(name)[0], zero=False)
            )
        cov, solved = self._theta.cov, self._multipliers
        errors = Errors(cov if solved is None else solved @ cov @ solved.mT, self.axes)
        return self._grow(Branch(world, seen, errors, np.True_, np.False_, {}, {}), query.steps)

    def applies(self, j: int, branch: Branch) -> Any:
        """Return where an equation applies, as far as the query cares."""
        tested = self._query.tests(j)
        return applies(j, branch.seen, branch.present, branch.nonzero) if tested else np.True_

    def index(self, j: int, branch: Branch) -> tuple[Floats, Any]:
        """Return an equation's index with 0 for NaN, and where it or a limit is missing.

        A choice has one for each of its errors, along a first axis.
        """
        query = self._query
        if query.spec.equations[j].choice:
            parts = (self._own_index(a, branch.world) for a in query.spec.errors_of(j))
            index = np.array(np.broadcast_arrays(*parts))
            return np.nan_to_num(index), np.isnan(index).any(axis=0)
        if self._multipliers is None or j in branch.last or not query.endogenous_terms[j]:
            index = self._own_index(j, branch.last.get(j, branch.world))
        else:
            weights = self._multipliers[:, j].T.reshape(
                -1, len(self._multipliers), *[1] * (self.axes + 1)
            )
            index = sum(
                (
                    weights[k] * self._own_index(k, branch.world)
                    for k in {j, *query.solved_sources(j)}
                ),
                np.zeros(()),
            )
        info, bare = (
            self._query.spec.equations[j],
            self._query.which == "linear" and j in self._query.targets,
        )
        if any(limit.columns for limit in info.limits.values()) and not bare:
            low, high = limits(j, branch.world)
            sound = (-np.inf if low is None else low) < (np.inf if high is None else high)
            index = np.where(sound, index, np.nan)
        if not np.isnan(index.sum()):
            return index, np.False_
        return np.nan_to_num(index), np.isnan(index)

    def marginal(self, j: int, branch: Branch) -> tuple[Marginal, Any]:
        """Return how an outcome follows from its error, and where an input is missing."""
        (index, lacking), shift = self.index(j, branch), self._index_shift
        scaled = shift and self._query.spec.equations[j].het
        lift = shift(~j, branch.world, self.axes) if shift and scaled else 0.0
        return marginal(j, branch.world, self._theta, index, self.axes, lift), lacking

    def _own_index(self, a: int, world: Scenario) -> Floats:
        """Return the index that goes with an error, without the regressors that are solved for."""
        query, theta, j = self._query, self._theta, self._query.spec.error_owners[a]
        solved = [term.position for term in query.endogenous_terms[j] if term.kind == LINEAR_LOOP]
        index = world.index(j, theta.coefficients[a], self.axes, solved)
        if theta.shift is not None and not (query.which == "linear" and j in query.targets):
            index = index + theta.shift[:, a].reshape(-1, *[1] * (self.axes + 1))
        return index + self._index_shift(a, world, self.axes) if self._index_shift else index

    def _last_states(self, branch: Branch, j: int) -> Iterator[Branch]:
        """Branch on the last state of a binary loop. Its outcomes are then ordinary probits."""
        query, whole = self._query, self._query.spec.loop(j)
        users = [k for k in query.targets + query.branched if k in whole]
        loop = sorted({i for k in users for i in query.solved_sources(k)})
        worlds = list(feedback.last_states(loop, branch.world))
        chances = feedback.last_state_chances(loop, worlds, self._own_index, self._theta)
        inside = branch.active & self.applies(j, branch)
        lacking = branch.lacking | (np.isnan(chances[0]) & inside)
        for world, chance in zip(worlds, np.nan_to_num(chances, nan=1 / len(worlds)), strict=True):
            errors = replace(branch.errors, log_weight=branch.errors.log_weight + np.log(chance))
            last = branch.last | dict.fromkeys(whole, world)
            yield replace(branch, errors=errors, lacking=lacking, last=last)

    def _grow(self, branch: Branch, steps: list[int]) -> Iterator[Branch]:
        """Yield the complete branches that follow from this one through the remaining steps."""
        if not branch.active.any():
            return
        query = self._query
        for j in [k for k in steps[:1] if k in query.branched] if steps else query.targets:
            if j not in branch.last and any(
                term.kind == BINARY for term in query.endogenous_terms[j]
            ):
                for child in self._last_states(branch, j):
                    yield from self._grow(child, steps)
                return
        if not steps:
            yield branch
            return
        for child in self._children(branch, steps[0]):
            yield from self._grow(child, steps[1:])

    def _children(self, branch: Branch, k: int) -> Iterator[Branch]:
        """Split a branch on equation k, keeping only what `Query.given` allows."""
        query, info = self._query, self._query.spec.equations[k]
        name, inside = info.modelled[0], self.applies(k, branch)
        if name not in query.decided and k in self._selectors:
            present = branch.present | {name: branch.present.get(name, False) | inside}
            above = is_zero(k, self._scenario)[1] if k in self._parents else True
            branch = replace(branch, present=present, nonzero=branch.nonzero | {k: inside & above})
        if k not in query.branched:
            yield branch
            return
        wanted = query.given if query.given and query.given[0] == k else None
        if wanted is None:
            outside = branch.active & ~inside
            yield from self._unselected(
                replace(branch, active=outside, nonzero={k: False} | branch.nonzero), k
            )
        if not (active := branch.active & inside).any():
            return
        own, lacking = self.marginal(k, branch)
        branch = replace(branch, active=active, lacking=branch.lacking | (lacking & active))
        if wanted and query.error is not None:
            yield replace(
                branch, errors=branch.errors.knowing(k, query.error * branch.errors.sd(k))
            )
        elif wanted and wanted[1] is None and name not in query.followed + query.decided:
            yield branch
        else:
            cuts = edges(k, branch.world, self._theta, self.axes)
            for piece in query.pieces(k):
                if wanted is None or wanted[1] in (piece.state, None):
                    child = self._enter(branch, k, piece.state, own, *_ends(piece, cuts))
                    yield replace(child, outcomes=branch.outcomes | {k: (piece, True)})

    def _unselected(self, branch: Branch, k: int) -> Iterator[Branch]:
        """Split a branch on which k does not apply, if the event counts its outcome even so."""
        query = self._query
        if not (query.event and k in query.event.unconditional and branch.active.any()):
            yield branch
            return
        own, lacking = self.marginal(k, branch)
        cuts = edges(k, branch.world, self._theta, self.axes)
        branch = replace(branch, lacking=branch.lacking | (lacking & branch.active))
        for piece in query.pieces(k):
            if query.spec.equations[k].choice:
                errors = choosing(branch.errors, query.spec, k, piece.state, own.index)
            else:
                errors = branch.errors.within(k, *map(own.error_at, _ends(piece, cuts)))
            yield replace(branch, errors=errors, outcomes=branch.outcomes | {k: (piece, False)})

    @functools.cached_property
    def _selectors(self) -> set[int]:
        equations = self._query.spec.equations
        return {
            k for j, info in enumerate(equations) if self._query.tests(j) for k in info.selectors
        }

    @functools.cached_property
    def _parents(self) -> set[int]:
        equations = self._query.spec.equations
        return {k for j, info in enumerate(equations) if self._query.tests(j) for k in info.parents}

    def _enter(self, branch: Branch, k: int, at: int, own: Marginal, low: Any, high: Any) -> Branch:
        """Return the branch in which equation k takes the state at position `at`.

        Its latent outcome is confined between `low` and `high`. If later equations need the
        outcome's value there, the error is put at quadrature nodes within its interval.
        """
        query, info, drawn = self._query, self._query.spec.equations[k], branch.drawn
        name, state = info.modelled[0], info.states[at]
        bounds = [own.error_at(low), own.error_at(high)]
        example, value = partial(query.dependencies.examples[k].subset, slice(at, at + 1)), None
        if query.need(k) != STATE and state == BETWEEN:
            errors, error = branch.errors.at_nodes(k, bounds[0], bounds[1], *self._rule[drawn])
            value, drawn = to_column(k, branch.world, own.value_at(error)), drawn + 1
        elif info.choice:
            errors = choosing(branch.errors, query.spec, k, at, own.index)
        else:
            errors = branch.errors.within(k, *bounds)
            if query.need(k) != STATE:
                value = to_column(k, branch.world, high if state == LOW else low)
        scenarios = []
        for scenario, names, needs in (
            (branch.world, query.followed, query.dependencies.as_regressor),
            (branch.seen, query.decided, query.dependencies.as_condition),
        ):
            if name in names and (needs[name] == STATE or value is None):
                scenario = scenario.setting(name, (k, at), example)
            elif name in names:
                scenario = scenario.changed({name: value})
            scenarios.append(scenario)
        nonzero = {k: np.bool_(at > 0)} | branch.nonzero
        return replace(
            branch,
            world=scenarios[0],
            seen=scenarios[1],
            errors=errors,
            nonzero=nonzero,
            drawn=drawn,
        )
