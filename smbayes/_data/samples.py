"""Which rows each equation covers, and which rows leave the system.

An equation covers the rows on which its condition holds and its outcome is present. A row leaves
the system if no equation covers it, or if one that does lacks a regressor. An equation whose
outcome decides the rows of another is that one's *selector*, or its *parent*.
"""

import graphlib
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.binding import BoundEquation
from smbayes._data.conditions import TRUE, UNKNOWN, atom_truth
from smbayes._data.missing_regressors import imputable
from smbayes._data.table import Table
from smbayes._errors import InputError, Note, counted, in_equation, listing, show
from smbayes._typing import Ints, Mask

_BEYOND_DOUBT = 1e-12  # the chance of so many zeros in a row


@dataclass(frozen=True)
class Samples:
    """The settled samples.

    Attributes
    ----------
    member : list of ndarray
        For each equation, a mask over the table's rows.
    table : Table
        The table as regressors see it, with 0 filled in where a parent is 0.
    dropped : dict
        The number of rows that left the system, by reason.
    selectors : list of set
        For each equation, the equations whose outcome decides which rows it covers.
    filled : list of str
        The columns in which 0 was filled in.
    unstated : list of tuple
        As in `Dataset`.
    """

    member: list[Mask]
    table: Table
    dropped: dict[str, int]
    selectors: list[set[int]]
    filled: list[str]
    notes: list[Note]
    unstated: list[tuple[int, int, str]]


def settle(
    equations: list[BoundEquation],
    table: Table,
    exclusions: Mapping[str, Mask],
    *,
    missing: str,
    together: bool,
) -> Samples:
    """Work out the samples, among the rows that `exclusions` (reason to mask) leave.

    With `together`, a row that lacks one outcome leaves every equation.
    """
    return _Settler(equations, table, exclusions, missing).run(together)


def _in_order(needs: Mapping[int, Iterable[int]], labels: list[str]) -> list[int]:
    """Return the equations so that each follows those it needs. A loop is an error."""
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        loop = " -> ".join(f"'{labels[j]}'" for j in error.args[1])
        raise InputError(
            f"The equations' conditions form a feedback loop, {loop}. An outcome cannot decide its "
            "own selection, since the unselected have none. Remove one of the conditions."
        ) from None


class _Settler:
    def __init__(
        self,
        equations: list[BoundEquation],
        table: Table,
        exclusions: Mapping[str, Mask],
        missing: str,
    ) -> None:
        self.equations = equations
        self.table = table
        self.drop_missing = missing in ("drop", "impute")
        self.imputed = imputable(equations) if missing == "impute" else []
        self.kept = np.ones(table.size, dtype=bool)
        self.dropped: dict[str, int] = {}
        for reason, mask in exclusions.items():
            self._drop(mask, reason)
        self.member: dict[int, Mask] = {}
        self.lacking: dict[int, Mask] = {}  # the condition holds, but the outcome is missing
        self.beyond: dict[int, Mask] = {}  # the same, but truncation leaves it out
        self.undecided = np.zeros(table.size, dtype=bool)
        self.selectors: list[set[int]] = [set() for _ in equations]
        self.notes: list[Note] = []
        self.unstated: list[tuple[int, int, str]] = []
        self._states: dict[int, Ints | None] = {}
        self._filled: list[tuple[str, str, Mask]] = []

    def run(self, together: bool) -> Samples:
        numbers = range(len(self.equations))
        needs = {
            j: {k for name in equation.condition_columns for k in self._sources(j, name)}
            for j, equation in enumerate(self.equations)
        }
        for j in _in_order(needs, [equation.label for equation in self.equations]):
            with in_equation(self.equations[j].label):
                self._cover(j)
            self.selectors[j] |= needs[j]
        for j, equation in enumerate(self.equations if together else []):
            what = f"'{equation.outcome.values[0].code}'"
            self._drop_missing(self.lacking[j], what, equation.label)
            self._drop(self.beyond[j], f"{what} is at or beyond a limit")
        if together:
            self.member = {j: member & self.kept for j, member in self.member.items()}
        for j in numbers:
            self._check_truncation(j)
        for j, k in itertools.combinations(numbers, 2):
            self._check_regimes(j, k)
        for j, k in itertools.permutations(numbers, 2):
            self._check_nesting(j, k)
        table = self._fill_zeros()
        self._drop_incomplete(table)
        self._note_what_is_kept()
        member = [self.member[j] & self.kept for j in numbers]
        filled = sorted({name for name, _, _ in self._filled})
        return Samples(
            member, table, self.dropped, self.selectors, filled, self.notes, self.unstated
        )

    def _drop(self, mask: Mask, reason: str) -> None:
        if count := int((mask & self.kept).sum()):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
            self.kept = self.kept & ~mask

    def _drop_missing(self, mask: Mask, what: str, label: str) -> None:
        if not self.drop_missing and (count := (mask & self.kept).sum()):
            raise InputError(
                f"Equation '{label}': {what} is missing on {counted(count)}. Fill in those "
                "values, or pass missing='drop' to leave the rows out."
            )
        self._drop(mask, f"{what} is missing")

    def _owners(self, name: str) -> list[int]:
        return [k for k, other in enumerate(self.equations) if name in other.outcome.modelled]

    def _sources(self, j: int, name: str) -> list[int]:
        """Return the equations through whose samples equation j's condition sees a column."""
        owners = self._owners(name)
        if j not in owners:
            return owners
        return [k for k in owners if name not in self.equations[k].condition_columns]

    def _covered(self, owners: list[int]) -> Mask:
        return np.logical_or.reduce([self.member[k] for k in owners])

    def states(self, j: int) -> Ints | None:
        """Return equation j's discrete state on every row of the table, -1 outside its sample."""
        if j not in self._states:
            with in_equation(self.equations[j].label):
                found = self.equations[j].outcome.states(self.table, np.flatnonzero(self.member[j]))
            states = np.full(self.table.size, -1)
            if found is not None:
                states[self.member[j]] = found
            self._states[j] = None if found is None else states
        return self._states[j]

    def _zeros(self, j: int) -> Mask | None:
        """Return where a binary or zero-censored outcome is 0; None for any other kind."""
        states = self.states(j)
        kind = self.equations[j].spec.outcome.kind
        if states is None or states.max() > 1 or (kind and not kind.has_zero):
            return None
        return np.asarray(states == 0)

    def _seen_by(self, j: int) -> Table:
        """Return the table with other outcomes missing outside their equations' samples."""
        hidden = {
            name: self.table[name].overwrite(~self._covered(sources), zero=False)
            for name in self.equations[j].condition_columns
            if (sources := self._sources(j, name))
        }
        return self.table.replacing(hidden)

    def _cover(self, j: int) -> None:
        equation = self.equations[j]
        applies = self.kept
        if equation.condition and applies.any():
            truth = equation.condition.truth(self._seen_by(j), applies)
            applies = truth == TRUE
            self.undecided |= truth == UNKNOWN
            if not applies.any():
                raise InputError(
                    f"the condition '{equation.condition.code}' holds on none of the "
                    f"{counted(self.kept.sum())}. {self._describe(equation.condition.columns[0])}"
                )
        present = equation.outcome.present(self.table)
        self.beyond[j] = equation.outcome.beyond(self.table, applies & present)
        self.member[j], self.lacking[j] = applies & present & ~self.beyond[j], applies & ~present
        if applies.any() and not self.member[j].any():
            raise InputError(
                f"the outcome '{equation.spec.outcome}' is missing on all {counted(applies.sum())} "
                "that the equation applies to. Check the column and the condition."
            )

    def _describe(self, name: str) -> str:
        values = self.table[name].take(np.flatnonzero(self.kept), "factor").dropna().unique()
        return f"Column '{name}' holds {listing(sorted(values, key=str)) or 'no value'}."

    def _check_regimes(self, j: int, k: int) -> None:
        first, second = self.equations[j], self.equations[k]
        columns = [{c for v in eq.outcome.values for c in v.columns} for eq in (first, second)]
        both = self.member[j] & self.member[k]
        if first.outcome.modelled != second.outcome.modelled or columns[0] != columns[1]:
            return
        # A hurdle is no overlap: one equation models an event that holds on all the other's rows.
        for event, other in ((j, k), (k, j)):
            if not self.equations[event].spec.outcome.censored:
                states = self.states(event)
                if states is not None and len(np.unique(states[both])) == 1:
                    self.selectors[other].add(event)
                    return
        if both.any():
            raise InputError(
                f"Equations '{first.label}' and '{second.label}' both model "
                f"'{first.outcome.modelled[0]}' on {counted(both.sum())}. Regimes must not "
                "overlap: give them 'if' conditions that exclude each other. For supply and "
                "demand, solve one of them for the price: 'q ~ p + income | p ~ q + cost'."
            )

    def _check_nesting(self, j: int, k: int) -> None:
        """Record that k selects the rows of j, or warn that it seems to."""
        zeros = self._zeros(k)
        if zeros is None or not zeros.any() or not (self.member[j] & self.member[k]).any():
            return
        child, parent = self.equations[j], self.equations[k]
        inside = zeros & self.member[j]
        if not inside.any():
            self.selectors[j].add(k)
        elif len(child.outcome.values) == 1:
            column = self.table[child.outcome.modelled[0]]
            if column.zero is None or child.outcome.modelled == parent.outcome.modelled:
                return
            is_zero = column.is_zero()
            # Among rare events, a few zeros in a row are chance.
            others = self.member[j] & self.member[k] & ~zeros
            chance = is_zero[others].mean() if others.any() else 1
            if not chance and self._zeros(j) is not None and not child.spec.outcome.censored:
                return  # the condition would leave it constant: if anything, it selects the other
            if is_zero[inside].all() and chance ** inside.sum() < 0.05:
                event = parent.outcome.values[0].code
                event = event if event.isidentifier() else f"({event})"
                test = "> 0" if parent.spec.outcome.censored else "== 1"
                clause = f"{'and' if child.condition else 'if'} {event} {test}"
                text = (
                    f"'{column.name}' is 0 on all {counted(inside.sum())} where '{parent.label}' "
                    f"is 0. If it is not observed there, add '{clause}' to the equation."
                )
                self.notes.append(Note(text, SpecificationWarning).about(child.label))
                if chance ** inside.sum() < _BEYOND_DOUBT:
                    self.unstated.append((j, k, clause))

    def _check_truncation(self, j: int) -> None:
        """Refuse a condition on the equation's own outcome that no other equation models."""
        equation = self.equations[j]
        for atom in equation.condition.atoms if equation.condition else []:
            if not set(atom.required) & set(equation.outcome.modelled):
                continue
            holds = atom_truth(atom, self._seen_by(j), self.kept) == TRUE
            others = [k for k in self.member if k != j and self._decides(k, holds, j)]
            if not others and self._is_its_limit(j, holds):
                continue
            if not others:
                raise InputError(
                    f"Equation '{equation.label}': the condition '{atom.code}' is on its own "
                    "outcome. That truncates the sample and biases the estimates. Model the event "
                    f"in an equation of its own, as in 'probit({atom.code}) ~ z | ...', or use "
                    "tobit() or truncreg()."
                )
            self.selectors[j].update(k for k in others if j not in self.selectors[k])

    def _is_its_limit(self, j: int, holds: Mask) -> bool:
        """Say whether a condition leaves out only rows that truncation does."""
        outcome = self.equations[j].outcome
        seen = self.kept & outcome.present(self.table)
        truncated = outcome.spec.kind is not None and outcome.spec.kind.truncated
        return truncated and bool((holds | outcome.beyond(self.table, seen))[seen].all())

    def _decides(self, k: int, holds: Mask, j: int) -> bool:
        """Say whether equation k covers j's rows, and its state tells whether an event holds."""
        states = self.states(k)
        if states is None or (self.member[j] & ~self.member[k]).any():
            return False
        # A missing outcome says nothing against the state: it may be missing at random.
        known = self.member[k] & self.equations[j].outcome.present(self.table)
        yes, no = (set(np.unique(states[known & side])) for side in (holds, ~holds))
        return not yes & no and len(yes) < len(np.unique(states[self.member[k]]))

    def _fill_zeros(self) -> Table:
        """Set an outcome that is a regressor to 0 on the rows where its parent is 0.

        For example, a loan that was never applied for counts as not approved.
        """
        filled = {}
        for name in dict.fromkeys(c for equation in self.equations for c in equation.input_columns):
            owners, column = self._owners(name), self.table[name]
            if not owners or column.zero is None or not all(map(self._zero_is_zero, owners)):
                continue
            users = [j for j, other in enumerate(self.equations) if name in other.input_columns]
            for k, parent in enumerate(self.equations):
                zeros = self._zeros(k)
                if zeros is None or (zeros & self._covered(owners)).any():
                    continue
                rows = zeros & self._covered(users)
                if (wrong := rows & ~column.missing & ~column.is_zero()).any():
                    values = column.take(np.flatnonzero(wrong), "factor").unique()
                    raise InputError(
                        f"Equation '{self.equations[owners[0]].label}': '{name}' holds "
                        f"{listing(values)} on {counted(wrong.sum())} where '{parent.label}' is 0, "
                        f"and is a regressor there. Set it to {show(column.zero)} or missing."
                    )
                if rows.any():
                    column = filled[name] = column.overwrite(rows, zero=True)
                    self._filled.append((name, parent.label, rows))
        return self.table.replacing(filled)

    def _zero_is_zero(self, j: int) -> bool:
        """Say whether the outcome is binary or zero-censored, and 0 where its column is."""
        zeros = self._zeros(j)
        at_zero = self.member[j] & self.table[self.equations[j].outcome.modelled[0]].is_zero()
        return zeros is not None and bool(at_zero.any() and zeros[at_zero].all())

    def _drop_incomplete(self, table: Table) -> None:
        for j, equation in enumerate(self.equations):
            for name in dict.fromkeys(name for item in equation.inputs for name in item.required):
                lacking = self.member[j] & table[name].missing & (name not in self.imputed)
                self._drop_missing(lacking, f"'{name}'", equation.label)
            for name, k in equation.latent.items():
                unexplained = self.member[j] & self._unexplained(k)
                self._drop_missing(unexplained, f"the outcome of {name}", equation.label)
        nowhere = ~self._covered(list(self.member))
        for j, equation in enumerate(self.equations):
            what = f"'{equation.outcome.values[0].code}'"
            self._drop_missing(nowhere & self.lacking[j], what, equation.label)
            self._drop(nowhere & self.beyond[j], f"{what} is at or beyond a limit")
        for equation in self.equations:
            for name in equation.condition_columns:
                unknown = nowhere & self.undecided & self.table[name].missing
                self._drop_missing(unknown, f"'{name}'", equation.label)
        self._drop(nowhere, "no equation's condition holds")

    def _unexplained(self, j: int) -> Mask:
        """Return the rows on which an outcome is missing, and no selection says why."""
        unexplained = self.lacking[j] & self.kept
        for k in self.selectors[j] if self.equations[j].condition is None else []:
            if (zeros := self._zeros(k)) is not None:
                unexplained = unexplained & ~zeros
        return unexplained

    def _note_what_is_kept(self) -> None:
        for name, parent, rows in self._filled:
            self.notes.append(
                Note(
                    f"As a regressor, '{name}' counts as 0 on the "
                    f"{counted((rows & self.kept).sum())} where '{parent}' is 0."
                )
            )
        for j, equation in enumerate(self.equations):
            if count := self._unexplained(j).sum():
                text = (
                    f"the outcome is missing on {counted(count)}, taken as missing at random given "
                    "the other outcomes. They stay in the other equations."
                )
                self.notes.append(Note(text).about(equation.label))
            if count := (self.beyond[j] & self.kept).sum():
                text = (
                    f"the outcome is at or beyond a limit on {counted(count)}, which are left out. "
                    "They stay in the other equations."
                )
                self.notes.append(Note(text).about(equation.label))
            for name in equation.condition_columns:
                unknown = self.kept & self.table[name].missing & ~self.member[j]
                if not self._owners(name) and (count := unknown.sum()):
                    text = f"'{name}' is missing on {counted(count)}, so the condition fails there."
                    self.notes.append(Note(text).about(equation.label))
