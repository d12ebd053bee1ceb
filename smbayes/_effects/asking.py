"""From a user's `equation`, `which`, `event`, `given` and `levels` to queries."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._effects.branches import Tree
from smbayes._effects.context import EffectsContext
from smbayes._effects.event_reading import read_event
from smbayes._effects.levels import level_of
from smbayes._effects.query import Query, ask, outcomes_meant
from smbayes._effects.system_spec import SystemSpec
from smbayes._errors import InputError, Note, Unavailable, issue
from smbayes._posterior.error_distributions import StudentT

_TRIED_ROWS = 500


@dataclass(frozen=True)
class Request:
    """The arguments that say what to predict, as in `Results.predict`.

    Attributes
    ----------
    carried : bool
        Whether outcomes respond when `endogenous` is None.
    """

    equation: Any
    which: str
    endogenous: str | None
    event: Any = None
    given: Any = None
    levels: bool = False
    carried: bool = False

    def queries(self, context: EffectsContext, in_view: list[int]) -> dict[str, Query]:
        """Return a query for each outcome that is meant, by its name."""
        spec = context.spec
        if self.levels not in (True, False):
            raise InputError(f"levels must be True or False, not {self.levels!r}.")
        if self.which == "joint":
            raise InputError("For a joint probability, pass event='a == 1 and b == 1'.")
        if self.event is not None:
            found = {self.event: self._of_event(context)}
        elif (parts := hurdle(spec, self.equation)) is not None:
            found = {self.equation: self._of_hurdle(context, *parts)}
        else:
            found = self._of_outcomes(context, outcomes_meant(spec, in_view, self.equation))
        if self.given is not None:
            if self.which == "linear":
                raise InputError("An index does not depend on given=. Use which='mean'.")
            provided = read_event(context, "given", self.given)
            found = {name: replace(q, provided=provided).check() for name, q in found.items()}
        for query in found.values():
            _check_identified(context, query)
        self._warn(found)
        return found

    def query(self, context: EffectsContext, in_view: list[int]) -> Query:
        """Return the query, where a call must be about only one outcome."""
        if self.event is None and self.equation is None and len(in_view) > 1:
            name = list(outcomes_meant(context.spec, in_view, None))[-1]
            raise InputError(f"Name an outcome, as in equation={name!r}.")
        return next(iter(self.queries(context, in_view).values()))

    def _ask(self, context: EffectsContext, targets: list[int], which: str) -> Query:
        return ask(
            context.spec, context.dependencies, targets, which, self.endogenous, self.carried
        )

    def _of_event(self, context: EffectsContext) -> Query:
        if self.equation is not None or self.which not in ("mean", "prob") or self.levels:
            raise InputError(
                "event= asks for a probability, so remove equation=, which= and levels=. For an "
                "outcome's mean under a condition, use given=."
            )
        event = read_event(context, "event", self.event)
        query = self._ask(context, event.equations[-1:], "mean")
        carried = any(self._ask(context, own, "mean").carried for own in event.owners.values())
        return replace(query, event=event, carried=carried).check()

    def _of_hurdle(self, context: EffectsContext, event: int, amount: int) -> Query:
        """Ask about a two-part model's column itself, with its zeros and in its own units."""
        if self.which == "linear":
            labels = context.spec.labels
            raise InputError(
                f"Each part has an index. Name {labels[event]!r} or {labels[amount]!r}."
            )
        if self.which == "prob" and not self.levels:
            return self._ask(context, [event], "mean")
        query = self._ask(context, [amount], "overall" if self.which == "mean" else self.which)
        plain = context.spec.equations[amount].values[0].plain
        return query if plain and not self.levels else in_levels(context, query)

    def _of_outcomes(
        self, context: EffectsContext, subjects: dict[str, list[int]]
    ) -> dict[str, Query]:
        equations, several = context.spec.equations, len(subjects) > 1
        if self.which == "prob" and several:
            kept = {n: t for n, t in subjects.items() if "prob" in equations[t[0]].kind.predictions}
            subjects = kept or subjects
        found = {name: self._ask(context, own, self.which) for name, own in subjects.items()}
        if self.levels:
            logged = [name for name, query in found.items() if is_logged(query)]
            found |= {name: in_levels(context, found[name]) for name in logged or found}
        return found

    def _warn(self, found: dict[str, Query]) -> None:
        notes, queries = [], list(found.values())
        equations = [query.spec.equations[j] for query in queries for j in query.targets]
        limited = any(info.selectors or info.kind.has_limits for info in equations)
        if self.which == "conditional" and self.given is None and not limited:
            text = (
                "Nothing selects or censors this outcome, so which='conditional' is its plain "
                "mean. To condition on another outcome, pass given='a == 1'."
            )
            notes.append(Note(text, SpecificationWarning))
        for query in queries:
            if query.which == "overall" and query.level is None and is_logged(query):
                text = (
                    f"which='overall' counts the unselected as 0 on the log scale of "
                    f"'{query.name}'. For the mean of the amount itself, pass levels=True."
                )
                notes.append(Note(text, SpecificationWarning))
        issue(notes)


def hurdle(spec: SystemSpec, name: Any) -> tuple[int, int] | None:
    """Return the two equations of a column with a two-part model: its event's and its amount's."""
    owners = spec.owners(name) if isinstance(name, str) and name not in spec.labels else []
    for event, amount in itertools.permutations(owners, 2) if len(owners) == 2 else ():
        info = spec.equations[amount]
        if (
            spec.equations[event].kind.binary
            and event in info.selectors
            and not info.kind.seen_as_state
        ):
            return event, amount
    return None


def is_logged(query: Query) -> bool:
    """Say whether the outcome is a log."""
    j = query.targets[0]
    return level_of(query.spec.equations[j], query.dependencies.inverses[j]) is not None


def in_levels(context: EffectsContext, query: Query) -> Query:
    """Return the query about a logged outcome's level, or raise if that has no mean."""
    info = context.spec.equations[j := query.targets[0]]
    context.require_distribution()
    if (level := level_of(info, context.dependencies.inverses[j])) is None:
        raise InputError(
            f"The outcome '{info.values[0].code}' has no log to undo. If the column holds logs, "
            "write the outcome as np.log(amount) and refit. For other outcomes, use simulate()."
        )
    if query.which in ("linear", "prob"):
        raise InputError(f"levels=True is for means. Remove it, or which={query.which!r}.")
    if context.spec.block(StudentT):
        raise InputError(
            "With Student's t errors in the log, the level has no finite mean. Use errors='normal' "
            "or 'mixture'."
        )
    return replace(query, level=level)


def _check_identified(context: EffectsContext, query: Query) -> None:
    """Raise if the answer needs the correlation of two outcomes that are never seen together."""
    spec = context.spec
    groups = [own for event in query.events for own in event.owners.values()]
    groups += [] if query.event else [query.targets]
    for first, second in itertools.combinations({frozenset(own) for own in groups}, 2):
        for j, k in itertools.product(first, second):
            if (
                j != k
                and (min(j, k), max(j, k)) not in spec.pairs
                and _unknown(context, query, j, k)
            ):
                raise InputError(
                    f"'{spec.labels[j]}' and '{spec.labels[k]}' are never seen together, so their "
                    "correlation is unknown. Ask about one of them or their common column, or add "
                    "the condition that selects one of them."
                )


def _unknown(context: EffectsContext, query: Query, j: int, k: int) -> bool:
    """Say whether two equations share no row, and yet meet on a branch that counts."""
    try:
        if (context.covered([j]) & context.covered([k])).any():
            return False
    except Unavailable:
        loose = query.event.unconditional if query.event else []
        loose = loose if query.event or query.where_selected else query.targets
        separate = all(query.tests(i) and i not in loose for i in (j, k))
        return all(context.spec.equations[i].condition for i in (j, k)) and not separate
    scenario = context.estimation_scenario()
    scenario = scenario.take(np.arange(0, scenario.size, 1 + scenario.size // _TRIED_ROWS))
    with np.errstate(all="ignore"):
        tree = Tree(query, scenario, context.spec.values_at(context.inference.mean[None]), None)
        for branch in tree:
            present = set(branch.outcomes)
            for i in [] if query.event else query.targets:
                if not query.where_selected or (branch.active & tree.applies(i, branch)).any():
                    present.add(i)
            counts = all(event.holds(branch.outcomes) for event in query.events)
            seen = all(branch.outcomes.get(i, (None, False))[1] for i in (j, k))
            if {j, k} <= present and (counts or seen):
                return True
    return False
