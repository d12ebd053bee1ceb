"""A question about an outcome's expectation, and the equations that answering it involves.

A query holds no rows and no parameters. It settles, for each other outcome that the target uses as
a regressor or in a condition, whether that is read from the data or integrated out through its own
equation. Take a wage equation with a union dummy, which has a probit of its own. If the dummy is
read from the data, the wage's mean is just its index. If it is followed, the mean sums over both
states of the probit, so anything that moves the probit moves the wage.
"""

import graphlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smbayes._data import graph
from smbayes._data.endogenous_terms import LATENT, EndogenousTerm
from smbayes._effects.dependencies import HIDDEN, JUMPS, STATE, OutcomeDependencies
from smbayes._effects.events import Event, Piece, pieces
from smbayes._effects.levels import Level
from smbayes._effects.system_spec import SystemSpec
from smbayes._errors import InputError, check_choice, listing

WHICH = ["mean", "linear", "prob", "conditional", "overall"]


@dataclass(frozen=True)
class Query:
    """What is wanted of one equation, or of several regimes of one outcome.

    Attributes
    ----------
    targets : list of int
        The equation, or the regimes.
    which : str
        The kind of prediction, as in `Results.predict`.
    carried : bool
        Whether outcomes that are regressors come from their equations, and not from the data. This
        is ``endogenous="system"``.
    held : frozenset of str
        Modelled columns that regressors read from the data all the same.
    forced : frozenset of str
        Those of them that conditions read from the data too.
    given : tuple or None
        An equation and the position of a state, or None for any. The expectation is conditional on
        that equation applying and taking that state.
    error : float or None
        That equation's error in standard deviations, on which the expectation is conditional too.
    event : Event or None
        The answer is then this event's probability, and `targets` is one of its equations.
    provided : Event or None
        An event that the answer is conditional on. This is the user's `given`.
    level : Level or None
        The function of a logged outcome whose mean is wanted.
    apart : bool
        Whether each regime's part of the answer is kept apart, as outputs of its own.
    """

    spec: SystemSpec
    dependencies: OutcomeDependencies
    targets: list[int]
    which: str
    carried: bool
    held: frozenset[str] = frozenset()
    forced: frozenset[str] = frozenset()
    given: tuple[int, int | None] | None = None
    error: Any = None
    event: Event | None = None
    provided: Event | None = None
    level: Level | None = None
    apart: bool = False

    @property
    def events(self) -> list[Event]:
        """The conditions on outcomes that it involves."""
        return [event for event in (self.event, self.provided) if event is not None]

    @cached_property
    def watched(self) -> list[int]:
        """The equations that those name. Their outcomes always come from the model."""
        return list(dict.fromkeys(k for event in self.events for k in event.equations))

    @cached_property
    def watched_columns(self) -> set[str]:
        """The columns that those equations model, and with them that of the targets."""
        named = self.watched + self.targets if self.events else []
        return {self.spec.equations[k].modelled[0] for k in named}

    @cached_property
    def switches(self) -> set[str]:
        """The columns that choose among the regimes of those outcomes.

        Under a condition the regime is drawn, so its regressors must be those of the same draw.
        """
        equations, chain = self.spec.equations, list[int]()
        groups = [own for event in self.events for own in [self.targets, *event.owners.values()]]
        chain += [k for own in groups if len(own) > 1 for j in own for k in equations[j].selectors]
        for j in chain:
            chain += [k for k in equations[j].selectors if k not in chain]
        return {equations[k].modelled[0] for k in chain}

    def pieces(self, k: int) -> list[Piece]:
        """Return the parts of an outcome's range that have a branch each."""
        cuts = (cut for event in self.events for cut in event.cuts.get(k, []))
        return pieces(self.spec.equations[k], cuts)

    @property
    def prediction(self) -> str:
        """What is asked of the kind of outcome."""
        return "mean" if self.which == "overall" else self.which

    @property
    def where_selected(self) -> bool:
        """Whether an equation adds to the answer only where it applies."""
        selected = bool(self.spec.equations[self.targets[0]].selectors)
        return len(self.targets) > 1 or (selected and self.which in ("conditional", "overall"))

    def holding(self, *names: str, force: bool = False) -> "Query":
        """Return the query with these columns read from the data.

        Conditions follow them too. Unless `force` is set, those that decide the one equation's own
        selection do not: a conditional mean still conditions on that event.
        """
        equations, chain = self.spec.equations, list(self.targets)
        if force or len(chain) > 1 or self.which != "conditional":
            chain = []
        for j in chain:
            chain += [k for k in equations[j].selectors if k not in chain]
        free = {equations[k].modelled[0] for k in chain}
        return replace(self, held=self.held | set(names), forced=self.forced | (set(names) - free))

    @property
    def outputs(self) -> list:
        """The levels that have a probability or a utility each, or else one None."""
        info = self.spec.equations[self.targets[0]]
        if self.which == "linear":
            return info.choice.others if info.choice else [None]
        return [None] if self.event else info.kind.outputs(self.prediction, info.levels)

    @property
    def name(self) -> str:
        """The equation's label, the column that the regimes model, or the event's probability."""
        if self.event:
            return f"P({self.event.condition.code})"
        info = self.spec.equations[self.targets[0]]
        return info.label if len(self.targets) == 1 else info.modelled[0]

    def follows(self, name: str) -> bool:
        """Say whether regressors take a column from its equations."""
        need = self.dependencies.as_regressor.get(name, HIDDEN)
        modelled = self.carried or name in self.watched_columns or name in self.switches
        return modelled and need != HIDDEN and name not in self.held

    def decides(self, name: str) -> bool:
        """Say whether conditions take a column from its equations."""
        modelled = self.carried or self.which in ("conditional", "overall") or bool(self.events)
        return modelled and name in self.dependencies.as_condition and name not in self.forced

    @cached_property
    def endogenous_terms(self) -> dict[int, list[EndogenousTerm]]:
        """Each equation's endogenous terms that are solved for, and not read from the data."""
        equations = self.spec.equations
        return {
            j: [
                t
                for t in info.endogenous_terms
                if t.kind == LATENT or self.follows(equations[t.source].modelled[0])
            ]
            for j, info in enumerate(equations)
        }

    def solved_sources(self, j: int) -> list[int]:
        """Return the equations that j's solved terms lead to, however remotely.

        In a loop, j is one of them.
        """
        if not self.endogenous_terms[j]:
            return []
        return graph.ancestors(
            {k: [t.source for t in own] for k, own in self.endogenous_terms.items()}, j
        )

    @cached_property
    def _plan(self) -> tuple[list[int], set[int], set[int]]:
        """The `steps`, the equations that are evaluated, and those whose sample matters.

        They are found by walking back from the targets, through the regressors that are followed
        and through the selection equations.
        """
        equations = self.spec.equations
        needs: dict[int, set[int]] = {}
        modelled, tested = set(), set()

        def observed_sources(j: int) -> list[int]:
            looped = [term.source for term in equations[j].endogenous_terms if term.kind != LATENT]
            return [k for k in equations[j].endogenous if k not in looped]

        def visit(j: int, by_model: bool, test: bool) -> None:
            own = needs.setdefault(j, set())
            if by_model and j not in modelled:
                modelled.add(j)
                for k in (k for i in [j, *self.solved_sources(j)] for k in observed_sources(i)):
                    if self.follows(name := equations[k].modelled[0]):
                        own.add(k)
                        zero = name in self.spec.filled
                        visit(k, True, zero or len(self.spec.owners(name)) > 1)
            if test and j not in tested:
                tested.add(j)
                for k in equations[j].selectors:
                    own.add(k)
                    visit(k, self.decides(equations[k].modelled[0]), self._is_selected(k))

        for j in self.targets:
            visit(j, True, self.where_selected)
        for event in self.events:
            for k in event.equations:
                visit(k, True, k not in event.unconditional and self._is_selected(k))
        if self.given:
            visit(self.given[0], True, self._is_selected(self.given[0]))
        for j in modelled:  # a binary loop is solved once, for all its members that matter
            peers = modelled & set(self.spec.loop(j, binary=True))
            needs[j] = needs[j].union(*(needs[k] for k in peers))
        order = graphlib.TopologicalSorter(needs).static_order()
        # With an event, a target may have to turn out before another equation does.
        early = set(self.watched).union(*needs.values()) if self.events else set()
        return [k for k in order if k not in self.targets or k in early], modelled, tested

    def _is_selected(self, k: int) -> bool:
        """Say whether an equation's sample matters. An exogenous `if` alone does not."""
        info = self.spec.equations[k]
        owners = self.spec.owners(info.modelled[0])
        return bool(info.selectors) or (len(owners) > 1 and info.condition is not None)

    @property
    def steps(self) -> list[int]:
        """The other equations involved, each after those that it depends on."""
        return self._plan[0]

    @cached_property
    def branched(self) -> list[int]:
        """The steps whose outcomes come from their equations."""
        return [k for k in self.steps if k in self._plan[1]]

    @cached_property
    def modelled(self) -> list[int]:
        """The equations whose indices matter, the targets first."""
        own = self.targets + self.branched
        return list(dict.fromkeys(own + [k for j in own for k in self.solved_sources(j)]))

    @property
    def simple(self) -> bool:
        """Whether the answer needs only one index, which is linear in its parameters."""
        info = self.spec.equations[self.targets[0]]
        alone = len(self.modelled) == 1 and not self.steps and self.level is None
        return alone and not (info.products or info.choice or info.het)

    def tests(self, j: int) -> bool:
        """Say whether it matters where an equation applies."""
        return j in self._plan[2]

    @cached_property
    def followed(self) -> list[str]:
        """The columns that some regressor takes from their equations."""
        equations = self.spec.equations
        names = (equations[k].modelled[0] for j in self.modelled for k in equations[j].endogenous)
        return [name for name in dict.fromkeys(names) if self.follows(name)]

    @cached_property
    def decided(self) -> list[str]:
        """The columns that some condition takes from their equations."""
        equations = self.spec.equations
        names = [equations[k].modelled[0] for j in self._plan[2] for k in equations[j].selectors]
        return [name for name in dict.fromkeys(names) if self.decides(name)]

    def need(self, k: int) -> int:
        """Return how much must be known of an equation's outcome: `STATE`, `VALUE` or more."""
        name = self.spec.equations[k].modelled[0]
        if self.spec.equations[k].categorical or k not in self._plan[1]:
            return STATE
        as_regressor = self.dependencies.as_regressor[name] if name in self.followed else STATE
        return max(
            as_regressor, self.dependencies.as_condition[name] if name in self.decided else STATE
        )

    @property
    def rough(self) -> bool:
        """Whether something jumps with the value of a continuous outcome, as a count does."""
        counts = (k for k in self.steps if self.spec.equations[k].kind.is_count)
        return JUMPS in map(self.need, self.steps) or any(self.need(k) != STATE for k in counts)

    @property
    def sharp(self) -> bool:
        """Whether a condition cuts a continuous outcome that has another as a regressor.

        The better that regressor predicts it, the closer the integrand is to a step.
        """
        equations = self.spec.equations
        cut = (k for event in self.events for k, own in event.cuts.items() if own)
        sources = (
            i for k in cut for j in [k, *self.solved_sources(k)] for i in equations[j].endogenous
        )
        return any(i in self.steps and self.need(i) != STATE for i in sources)

    @property
    def columns(self) -> list[str]:
        """The data columns that the answer depends on."""
        names = []
        for j in dict.fromkeys(self.steps + self.modelled):
            info, branched = self.spec.equations[j], j in self.branched
            if j in self.modelled:
                names += [name for name in info.inputs if name not in self.followed]
                names += [name for factor in info.absorbed for name in factor.columns]
            if branched or j in self.targets:
                limits = [name for limit in info.limits.values() for name in limit.columns]
                names += limits if self.which != "linear" or j not in self.targets else []
            if j in self.steps and (not branched or self.need(j) != STATE):
                names += info.values[0].columns[branched:]
            if self.tests(j) and info.condition:
                names += [name for name in info.condition.columns if name not in self.decided]
        return list(dict.fromkeys(names))

    @property
    def outside_indices(self) -> set[str]:
        """The data columns that may matter other than through an index: in limits or conditions."""
        equations = self.spec.equations
        parts = [limit for j in self.modelled for limit in equations[j].limits.values()]
        tests = [own for j in self._plan[2] if (own := equations[j].condition)]
        return {name for part in parts for name in part.columns} | {
            name for test in tests for name in test.columns
        }

    def check(self) -> "Query":
        """Return the query, or raise an error if it has no answer."""
        for info in (self.spec.equations[j] for j in self.targets):
            check_choice("which", self.which, dict.fromkeys([*WHICH, *info.kind.predictions]))
            if self.prediction not in info.kind.predictions:
                raise InputError(
                    f"Equation '{info.label}' has no categories or censoring, so "
                    f"which={self.which!r} has no meaning. Use 'mean', or name another equation."
                )
        if hidden := [
            name for name in self.decided if self.dependencies.as_condition[name] == HIDDEN
        ]:
            raise InputError(
                f"The conditions on {listing(hidden)} need more than its equation tells, so the "
                "chance of selection is unknown. Write them with the event that it models."
            )
        return self

    def bounds(self) -> tuple[float, float]:
        """Return the least and the greatest value of the answer, with any limits left aside."""
        info = self.spec.equations[self.targets[0]]
        if self.which == "linear":
            return -np.inf, np.inf
        low, high = (0.0, 1.0) if self.event else info.kind.range(self.prediction, info.levels)
        if self.level:
            low, high = sorted(self.level.of(np.array([low, high])))
        return (min(low, 0.0), max(high, 0.0)) if self.which == "overall" else (low, high)


def ask(
    spec: SystemSpec,
    dependencies: OutcomeDependencies,
    targets: list[int],
    which: str,
    endogenous: str | None,
    default: bool,
) -> Query:
    """Return the query for a user's arguments. Regimes and loops are carried unless told not to."""
    if endogenous is not None:
        check_choice("endogenous", endogenous, ["given", "system"])
    default = default or len(targets) > 1 or bool(spec.loop(targets[0]))
    carried = default if endogenous is None else endogenous == "system"
    if which == "overall" and not any(spec.equations[j].selectors for j in targets):
        which = "mean"
    return Query(spec, dependencies, targets, which, carried).check()


def outcomes_meant(spec: SystemSpec, in_view: list[int], equation: Any) -> dict[str, list[int]]:
    """Return the equations behind each outcome that `equation=` names, or else each in view."""
    if equation is not None:
        return {equation: spec.find(equation)}
    names = [spec.labels[j] for j in in_view] + (spec.shared if len(in_view) > 1 else [])
    return {name: spec.find(name) for name in names}


def one_outcome(spec: SystemSpec, in_view: list[int], equation: Any) -> list[int]:
    """Return the equations behind the outcome, where a call must be about only one."""
    outcomes = outcomes_meant(spec, in_view, equation)
    if len(outcomes) > 1:
        raise InputError(f"Name an outcome, as in equation={list(outcomes)[-1]!r}.")
    return next(iter(outcomes.values()))
