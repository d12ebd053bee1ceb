"""Regressors that a model must solve for: latent outcomes, and outcomes in a feedback loop.

These are the *endogenous terms*. An observed outcome that is a regressor outside any loop is not
one of them, since the likelihood takes it at its observed value like any other column.
"""

import ast
import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from smbayes import _limits
from smbayes._data import graph
from smbayes._data.table import Columns
from smbayes._errors import InputError, counted, in_equation, listing
from smbayes._typing import Floats

if TYPE_CHECKING:
    from smbayes._data.dataset import Equation

LATENT, LINEAR_LOOP, BINARY = "latent", "linear", "binary"


@dataclass(frozen=True)
class EndogenousTerm:
    """The outcome of equation `source`, as a regressor of another.

    Attributes
    ----------
    kind : str
        `LATENT` for its latent value. In a loop, `LINEAR_LOOP` for a continuous outcome and
        `BINARY`
        for an observed binary one.
    position : int
        Its coefficient's place in the equation. A binary one may enter any terms, and has -1.
    """

    kind: str
    source: int
    name: str
    position: int


def feedback_loops(
    endogenous_terms: "list[tuple[EndogenousTerm, ...]]", *, binary: bool
) -> list[list[int]]:
    """Return the loops among observed binary outcomes, or else all the others."""
    sources = [[t.source for t in own if (t.kind == BINARY) == binary] for own in endogenous_terms]
    return graph.loops(dict(enumerate(sources)))


def with_endogenous_terms(
    equations: "list[Equation]", latent: list[dict[str, int]], table: Columns
) -> "list[Equation]":
    """Give each equation its endogenous terms, and refuse any loop that has no likelihood.

    `latent` holds, for each equation, the source of each `latent()` term by the term's name.
    """
    endogenous_terms = [_latent_endogenous_terms(equations, j, own) for j, own in enumerate(latent)]
    needs = {j: [*e.endogenous, *e.selectors, *latent[j].values()] for j, e in enumerate(equations)}
    if any(equation.choice for equation in equations) and (
        any(endogenous_terms) or graph.loops(needs)
    ):
        raise InputError(
            "A system with an unordered choice cannot have latent() terms or a feedback loop. "
            "Use the observed outcomes, in one direction."
        )
    for loop in graph.loops(needs):
        _check_rows(equations, loop)
        if curved := [equations[j] for j in loop if equations[j].curved]:
            raise InputError(
                f"{_named(equations, loop)}, which cannot run through {_curve(curved[0])}. Use "
                "probit, ordered probit, Tobit or linear equations there, or remove a link."
            )
        observed = [(j, k) for j in loop for k in sorted(equations[j].endogenous) if k in loop]
        coarse = [(j, k) for j, k in observed if not equations[k].outcome.kind.always_exact]
        if coarse:
            _check_binary(equations, loop, coarse[0], any(latent[j] for j in loop))
            _check_latent_users(equations, loop, latent)
        for j, k in observed:
            name = equations[k].modelled[0]
            with in_equation(equations[j].label):
                endogenous_terms[j].append(
                    EndogenousTerm(BINARY, k, name, -1) if coarse else _linear_term(equations, j, k)
                )
    completed = [
        replace(e, endogenous_terms=tuple(own))
        for e, own in zip(equations, endogenous_terms, strict=True)
    ]
    for j, equation in enumerate(completed):
        if any(term.kind == BINARY for term in equation.endogenous_terms):
            with in_equation(equation.label):
                _check_states(completed, j, table)
    return completed


def _latent_endogenous_terms(
    equations: "list[Equation]", j: int, sources: dict[str, int]
) -> list[EndogenousTerm]:
    user, endogenous_terms = equations[j], []
    for position, (name, k) in enumerate(sources.items(), len(user.design.names)):
        source = equations[k]
        if user.curved or source.curved:
            raise InputError(
                f"Equation '{user.label}': {name} joins two normal errors of constant variance, so "
                f"it is not for {_curve(user if user.curved else source)}. Use the outcome."
            )
        if outside := (user.member & ~source.member).sum():
            raise InputError(
                f"Equation '{user.label}': {name} exists only on the rows of its own equation, and "
                f"{counted(outside)} here are outside those. Restrict this one with 'if'."
            )
        if k in user.endogenous and source.outcome.kind.always_exact:
            raise InputError(
                f"Equation '{user.label}': '{source.label}' is continuous, so it is its own latent "
                f"value. Write the outcome itself in place of {name}."
            )
        endogenous_terms.append(EndogenousTerm(LATENT, k, name, position))
    return endogenous_terms


def _curve(equation: "Equation") -> str:
    what = "het() of" if equation.het else f"{equation.outcome.kind.noun} equation"
    return f"the {what} '{equation.label}'"


def _named(equations: "list[Equation]", loop: list[int]) -> str:
    return f"The equations {listing(equations[j].label for j in loop)} form a feedback loop"


def _check_rows(equations: "list[Equation]", loop: list[int]) -> None:
    for j, k in itertools.permutations(loop, 2):
        user, source = equations[j], equations[k]
        if k in user.selectors:
            raise InputError(
                f"{_named(equations, loop)}, in which '{source.label}' decides the rows of "
                f"'{user.label}'. An outcome cannot affect its own selection, since the unselected "
                "have none. Remove one of the links."
            )
    for j, k in itertools.permutations(loop, 2):
        if outside := (equations[j].member & ~equations[k].member).sum():
            raise InputError(
                f"{_named(equations, loop)}, so they must cover the same rows, but "
                f"'{equations[k].label}' lacks {counted(outside)} of '{equations[j].label}'. Give "
                "them the same 'if' condition, or use subset=."
            )


def _check_binary(
    equations: "list[Equation]", loop: list[int], link: tuple[int, int], latent: bool
) -> None:
    user, source = (equations[j].label for j in link)
    if latent or not all(equations[j].outcome.kind.binary for j in loop):
        raise InputError(
            f"{_named(equations, loop)} in which '{user}' uses the observed value of the discrete "
            f"or censored '{source}'. Such equations can have no solution or several, so they have "
            "no likelihood. A loop must run through continuous and latent values only, as with "
            f"latent({source}), or through observed binary outcomes only, with no latent() term."
        )
    if len(loop) > _limits.BINARY_LOOP:
        raise InputError(
            f"{_named(equations, loop)} of {len(loop)} binary outcomes, above the limit of "
            f"{_limits.BINARY_LOOP}. Use latent() terms, or remove links."
        )


def _check_latent_users(
    equations: "list[Equation]", loop: list[int], latent: list[dict[str, int]]
) -> None:
    for user, sources in zip(equations, latent, strict=True):
        for name in (name for name, k in sources.items() if k in loop):
            raise InputError(
                f"{_named(equations, loop)} of observed binary outcomes, whose latent values are "
                f"not normal. In equation '{user.label}', write the outcome in place of {name}."
            )


def _spelling(code: str) -> str:
    return ast.dump(ast.parse(code.strip(), mode="eval"))


def own_column(user: "Equation", source: "Equation") -> int | None:
    """Return the design column that is another's outcome, if it enters in no other way."""
    coding, name = user.design.coding, source.modelled[0]
    places = [at for at, term in enumerate(coding.by_column()) if name in coding.sources(term)]
    if len(places) != 1 or any(name in e.columns for e in [*coding.offsets, *user.limits.values()]):
        return None
    codes = coding.by_column()[places[0]].codes
    same = len(codes) == 1 and _spelling(codes[0]) == _spelling(source.values[0].code)
    return places[0] if same and codes[0] not in coding.levels else None


def _linear_term(equations: "list[Equation]", j: int, k: int) -> EndogenousTerm:
    user, source = equations[j], equations[k]
    if (position := own_column(user, source)) is None:
        raise InputError(
            f"'{source.modelled[0]}' is in a feedback loop, so it must enter only as the term "
            f"{source.values[0].code}, just as its own equation has it. With squares, interactions "
            "or other transforms the loop can have no solution or several."
        )
    return EndogenousTerm(LINEAR_LOOP, k, user.design.names[position], position)


def designs_by_state(
    equations: "list[Equation]", j: int, table: Columns
) -> dict[tuple[int, ...], tuple[Floats, Floats]]:
    """Return equation j's design and offset for each state of the loop's outcomes that it uses.

    A state has a 0 or 1 for each of its endogenous terms, in their order.
    """
    user = equations[j]
    rows, found = np.flatnonzero(user.member), {}
    sources = [equations[term.source] for term in user.endogenous_terms]
    for states in itertools.product((0, 1), repeat=len(sources)):
        columns = {}
        for source, state in zip(sources, states, strict=True):
            row = np.flatnonzero(source.member)[np.argmax(source.outcome.values == state)]
            columns[source.modelled[0]] = table[source.modelled[0]].subset(np.full(table.size, row))
        found[states] = user.design.coding.evaluate(table.replacing(columns), rows)
    return found


def _check_states(equations: "list[Equation]", j: int, table: Columns) -> None:
    """Refuse terms that use more of an outcome than whether its event happened."""
    user = equations[j]
    values = np.column_stack(
        [equations[term.source].outcome.values for term in user.endogenous_terms]
    )
    offset = np.zeros(len(values)) if user.design.offset is None else user.design.offset
    for states, (matrix, shift) in designs_by_state(equations, j, table).items():
        rows = (values == states).all(axis=1)
        same = np.allclose(matrix[rows], user.design.matrix[rows], rtol=1e-9, atol=0)
        if not (same and np.allclose(shift[rows], offset[rows]) and np.isfinite(matrix).all()):
            events = listing(equations[term.source].outcome.event for term in user.endogenous_terms)
            raise InputError(
                f"in a loop of binary outcomes, the terms may depend only on whether {events}, and "
                "must have a value either way on every row. Write them with that event, and drop "
                "interactions that have empty cells."
            )
