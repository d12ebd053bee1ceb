"""Collinearity that involves sets of dummies, and the columns to omit for it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.basis import redundancy_floor, triangular_root
from smbayes._data.coding import Alias, Coding, Term
from smbayes._data.design import Design
from smbayes._data.weights import Weights
from smbayes._errors import Note, listing
from smbayes._typing import Floats


def without_redundant(
    design: Design, weights: Weights, *, ordered: bool, kept: Collection[str] = ()
) -> Design:
    """Omit each column that dummies help to reproduce. Other collinearity is left to be refused.

    The finest sets of dummies come first, so whatever they span goes, and never one of them in its
    place. Terms with a factor in `kept` are not looked at.
    """
    coding, terms = design.coding, design.coding.by_column()
    root = triangular_root([np.broadcast_to(1.0, (len(design.matrix), 1)), design.compact], weights)
    root /= root[0, 0]
    floor = redundancy_floor(root)
    # Position -1 is the constant that cutpoints stand for.
    columns, basis = root[:, [*range(1, len(terms) + 1), 0]], np.zeros(root.shape)
    triangle = np.zeros(root.shape)
    chosen: list[int] = []
    omitted: dict[int, Floats] = {}
    spanning: dict[int, list[str]] = {}
    for at in ([-1] if ordered else []) + _order(coding, kept):
        count, left, along = len(chosen), columns[:, at].copy(), np.zeros(len(chosen))
        for _ in range(2):
            step = basis[:count] @ left
            along, left = along + step, left - step @ basis[:count]
        if at < 0 or np.linalg.norm(left) > floor[at]:
            basis[count] = left / np.linalg.norm(left)
            triangle[: count + 1, count] = [*along, np.linalg.norm(left)]
            chosen.append(at)
            continue
        slopes = np.zeros(len(terms) + 1)
        slopes[chosen] = np.linalg.solve(triangle[:count, :count], along)
        shares = abs(slopes) * np.linalg.norm(columns, axis=0)
        slopes[shares <= 1e-7 * shares.max(initial=0)] = 0
        sources = [terms[i] for i in np.flatnonzero(slopes[:-1]) if terms[i].codes]
        if sources and any(_is_coded(term, coding) for term in [*sources, terms[at]]):
            omitted[at], spanning[at] = slopes, list(dict.fromkeys(t.label for t in sources))
    return _omitting(design, omitted, spanning) if omitted else design


def _is_coded(term: Term, coding: Coding) -> bool:
    return any(code in coding.levels for code in term.codes)


def _is_dummies(term: Term, coding: Coding) -> bool:
    return bool(term.codes) and all(code in coding.levels for code in term.codes)


def _order(coding: Coding, kept: Collection[str]) -> list[int]:
    """Return the columns: the intercept, dummies, slopes by level, and then the rest.

    Within a kind the widest term comes first, but an interaction follows its own parts.
    """

    def width(term: Term) -> int:
        return len(term.positions) if _is_coded(term, coding) else 0

    def rank(term: Term) -> tuple[bool, bool, int, int]:
        wider = max(width(other) for other in coding.terms if {*term.codes} <= {*other.codes})
        return not term.codes, _is_dummies(term, coding), width(term) or (wider > 0) * wider, wider

    def waits(term: Term) -> bool:
        parts = (other for other in left if {*other.codes} < {*term.codes})
        return any(_is_dummies(p, coding) or not _is_dummies(term, coding) for p in parts)

    left = [term for term in coding.terms if not {*term.codes} & {*kept}]
    left.sort(key=rank, reverse=True)
    places: list[int] = []
    while left:
        term = left.pop(
            next(at for at, term in enumerate(left) if not term.codes or not waits(term))
        )
        places += [at for at in term.positions if at is not None]
    return places


def _omitting(design: Design, omitted: dict[int, Floats], spanning: dict[int, list[str]]) -> Design:
    coding = design.coding
    stays = [at for at in range(len(coding.names)) if at not in omitted]
    places = {at: new for new, at in enumerate(stays)}
    terms: list[Term] = []
    aliases, notes = [], []
    for term in coding.terms:
        gone = [at for at in term.positions if at in omitted]
        left = [at for at in term.positions if at in places]
        if gone:
            others = [o for at in gone for o in spanning[at] if o != term.label]
            notes.append(_note(term, coding, [coding.names[at] for at in gone], others, bool(left)))
        if left or not gone:
            aliases += [
                Alias(len(terms), column, omitted[at][stays], float(omitted[at][-1]))
                for column, at in enumerate(term.positions)
                if at in omitted
            ]
            terms.append(replace(term, positions=[places.get(at) for at in term.positions]))  # type: ignore[arg-type]
    coding = _with_terms(coding, stays, terms, aliases)
    matrix = np.asfortranarray(design.matrix[:, stays])
    return replace(design, coding=coding, matrix=matrix, notes=(*design.notes, *notes))


def _with_terms(
    coding: Coding, stays: list[int], terms: list[Term], aliases: list[Alias]
) -> Coding:
    codes = {code for term in terms for code in term.codes}
    return replace(
        coding,
        names=[coding.names[at] for at in stays],
        factors={code: factor for code, factor in coding.factors.items() if code in codes},
        levels={code: levels for code, levels in coding.levels.items() if code in codes},
        terms=terms,
        aliases=aliases,
    )


def _note(term: Term, coding: Coding, names: list[str], others: list[str], partly: bool) -> Note:
    sources = listing(dict.fromkeys(others)) or "the term's other columns"
    if _is_dummies(term, coding) and (partly or len(term.positions) > 1):
        what = listing(names, 4) if partly else f"all of '{term.label}'"
        return Note(f"redundant dummies are omitted: {what}, given {sources}.")
    text = (
        f"{listing(names, 4)} {'is' if len(names) == 1 else 'are'} omitted, being collinear with "
        f"{sources} on the rows of the sample. Its effect cannot be told from theirs, which now "
        "include it. Remove the term, or else those dummies."
    )
    return Note(text, SpecificationWarning)


def without_columns(coding: Coding, stays: list[int]) -> Coding:
    """Return the coding of only some columns. New rows are not checked against the others."""
    places, terms, aliases = {at: new for new, at in enumerate(stays)}, list[Term](), []
    for number, term in enumerate(coding.terms):
        if not any(at in places for at in term.positions):
            continue
        earlier = {alias.column for alias in coding.aliases if alias.term == number}
        aliases += [
            Alias(len(terms), column, np.zeros(0), None)
            for column, at in enumerate(term.positions)
            if column in earlier or (at is not None and at not in places)
        ]
        terms.append(replace(term, positions=[places.get(at) for at in term.positions]))  # type: ignore[arg-type]
    return _with_terms(coding, stays, terms, aliases)
