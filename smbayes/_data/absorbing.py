"""Reading `absorb()`: the rows that its effects leave no use for, and the projection."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.absorbed import (
    SPANNED,
    Absorbed,
    AbsorbedFactor,
    Projector,
    dummies_rank,
    level_codes,
)
from smbayes._data.basis import Collinear, orthonormalise, triangular_root
from smbayes._data.binding import BoundEquation
from smbayes._data.coding import Coding, Term
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.estimable import with_links, with_omitted
from smbayes._data.level_equations import Dummies
from smbayes._data.redundancy import without_columns
from smbayes._data.samples import Samples
from smbayes._data.weights import Weights
from smbayes._errors import InputError, Note, counted, in_equation, listing
from smbayes._typing import Floats, Ints, Mask

SINGLETON, PERFECT = "singletons of absorb()", "levels of absorb() that fit perfectly"
Codes = list[list[Ints]]  # by equation and factor, on every row of the table


def without_idle_rows(
    bound: list[BoundEquation], samples: Samples, weights: Weights
) -> tuple[Samples, Codes]:
    """Leave out the rows that their own level's effect fits exactly, until none is left.

    An infinite effect takes a row out of its equation only, and so does a singleton. But a
    singleton whose outcome another equation uses leaves the system, since its error is unknown.
    """
    member, table = [own.copy() for own in samples.member], samples.table
    codes: Codes = [[] for _ in bound]
    for item, inside, own in zip(bound, member, codes, strict=True):
        modelled = {name for other in bound for name in other.outcome.modelled}
        for parts in item.absorbed if inside.any() else []:
            names = [part.columns[0] for part in parts]
            if outcomes := modelled & {*names}:
                raise InputError(
                    f"Equation '{item.label}': absorb() cannot hold the outcome "
                    f"{listing(outcomes)}. Write it as a term of its own."
                )
            own.append(np.zeros(table.size, dtype=np.int64))
            own[-1][inside] = level_codes([table[name] for name in names], inside)
    reasons = np.zeros((len(bound), table.size), dtype=np.int8)
    while True:
        before = sum(map(np.count_nonzero, member))
        for j, item in ((j, item) for j, item in enumerate(bound) if codes[j]):
            rows = np.flatnonzero(member[j])
            with in_equation(item.label):
                why, exact = _idle(item, samples, rows, codes[j], weights)
            member[j][rows[why > 0]], reasons[j, rows] = False, why
            for k, other in enumerate(bound):
                if j in samples.selectors[k] or {*item.outcome.modelled} & {*other.input_columns}:
                    gone = rows[(why > 0) & exact & member[k][rows]]
                    member[k][gone], reasons[k, gone] = False, 1
        # Fewer rows can change another equation, or a discrete outcome's bounds, and nothing else.
        if sum(map(np.count_nonzero, member)) == before or (len(bound) == 1 and exact.all()):
            break
    dropped, notes, kept = dict(samples.dropped), [], np.logical_or.reduce(member)
    for code, reason in enumerate((SINGLETON, PERFECT), 1):
        if count := int((~kept & (reasons.max(axis=0) == code)).sum()):
            dropped[reason] = count
        for item, causes in zip(bound, reasons, strict=True):
            if count := int((kept & (causes == code)).sum()):
                text = f"it leaves out {counted(count)} that other equations keep ({reason})."
                notes.append(Note(text).about(item.label))
    return replace(samples, member=member, dropped=dropped, notes=notes), codes


def _idle(
    item: BoundEquation, samples: Samples, rows: Ints, codes: list[Ints], weights: Weights
) -> tuple[Ints, Mask]:
    """Return 1 for a singleton and 2 for a row of a perfect level, and where outcomes are exact."""
    why = np.zeros(len(rows), dtype=np.int64)
    if len(rows) < 2:
        return why, why > 0
    outcome = item.outcome.read(samples.table, rows)
    if outcome.kind.has_alternatives:
        raise InputError("absorb() is not for an unordered choice. Use C() terms.")
    counts, codes = weights.take(rows).frequencies, [own[rows] for own in codes]
    bounded = [np.isfinite(end) for end in (outcome.lower, outcome.upper)]
    while True:
        before = np.count_nonzero(why)
        for own in codes:
            left = why == 0
            if (lone := np.bincount(own, counts * left) == 1).any():
                why[left & lone[own]] = 1
            for side in (side for side in bounded if not side.all()):
                why[(why == 0) & (np.bincount(own, side & left) == 0)[own]] = 2
        if np.count_nonzero(why) == before:
            break
    if why.all():
        raise InputError(
            "no row is left, since every level of absorb() has one row, or an outcome that its "
            "effect fits perfectly. Absorb a coarser factor."
        )
    return why, outcome.exact


def read_absorbed(item: BoundEquation, samples: Samples, j: int, every: list[Ints]) -> Absorbed:
    """Return an equation's factors on its rows. `with_projection` completes the record."""
    rows, factors, codes = np.flatnonzero(samples.member[j]), [], []
    for parts, own in zip(item.absorbed, every, strict=True):
        own = own[rows]
        codes.append((np.cumsum(np.bincount(own) > 0) - 1)[own])
        examples = np.zeros(int(codes[-1].max()) + 1, dtype=np.int64)
        examples[codes[-1]] = rows
        factors.append(
            AbsorbedFactor([samples.table[p.columns[0]].subset(examples) for p in parts])
        )
    return Absorbed(factors, codes, 0, np.zeros((0, 0)), np.zeros(0))


def with_projection(data: Dataset) -> Dataset:
    """Take each equation's absorbed effects out of its design and of a linear outcome."""
    equations, notes = list(data.equations), list(data.notes)
    for j, equation in ((j, e) for j, e in enumerate(equations) if e.absorbed):
        with in_equation(equation.label):
            equations[j], remarks = _projected(equation)
            stays = {
                name for part in equations[j].design.coding.expressions for name in part.columns
            }
            for k in equation.endogenous:
                read = {n for part in equation.design.coding.expressions for n in part.columns}
                for name in (read - stays) & {*equations[k].modelled}:
                    raise InputError(
                        f"the outcome '{name}' is collinear with the absorbed effects, so it has "
                        "no effect to estimate. Remove the term, or absorb less."
                    )
        notes += [note.about(equation.label) for note in remarks]
    return replace(data, equations=equations, notes=notes) if data.absorbs else data


def _projected(equation: Equation) -> tuple[Equation, list[Note]]:
    absorbed, design, outcome = equation.absorbed, equation.design, equation.outcome
    assert absorbed is not None
    dummies: Dummies = absorbed.dummies
    project = Projector(dummies, np.array(equation.weights.multiplier))
    terms = design.coding.by_column()
    places = [at for at, term in enumerate(terms) if term.codes]
    matrix = np.empty((len(design.matrix), len(places)), order="F")
    slopes = np.empty((len(places), dummies.size))
    for new, at in enumerate(places):
        matrix[:, new], slopes[new] = project(design.matrix[:, at])
    ordered, notes = outcome.kind.has_cutpoints, []
    stays, basis = list(range(len(places))), None
    try:  # as a rule every column stays, and one factorisation is enough
        basis = orthonormalise(
            matrix, [design.names[at] for at in places], equation.weights, centred=ordered
        )
    except Collinear:
        stays = _independent(matrix, equation.weights)
    if len(stays) < len(places):
        names = [design.names[at] for at in np.delete(places, stays)]
        text = (
            f"{listing(names, 6)} {'is' if len(names) == 1 else 'are'} omitted, being collinear "
            "with the absorbed effects on the rows of the sample. The effects, and any other "
            "terms involved, now include what is omitted. Remove it, or absorb less."
        )
        notes.append(Note(text, SpecificationWarning))
        matrix, slopes = np.asfortranarray(matrix[:, stays]), slopes[stays]
    if not stays:
        raise InputError(
            "no coefficient is left to estimate beside the absorbed effects. Add a regressor "
            "that varies within their levels, or write them as C() terms."
        )
    kept = [places[at] for at in stays]
    coding = without_columns(design.coding, kept)
    rank, base = dummies_rank(absorbed.codes, project.equations), np.zeros(dummies.size)
    if equation.count() <= rank + len(stays):
        raise InputError(
            f"{rank:,} effects and {counted(len(stays), 'coefficient')} leave none of the "
            f"{counted(equation.count())} to spare. Absorb fewer or coarser factors."
        )
    if outcome.kind.always_exact:
        left, base = project(equation.bounds()[0])
        left = left if design.offset is None else left + design.offset
        outcome = replace(outcome, lower=left, upper=left)
    sizes = listing((f"{f.name} ({counted(f.size, 'level')})" for f in absorbed.factors), 20)
    text = f"the effects of {sizes.replace(chr(39), '')} are absorbed, with the intercept"
    if ordered:
        text = text.removesuffix(", with the intercept") + ", and give the index a mean of 0"
    notes.append(Note(f"{text}. They count as {counted(rank, 'parameter')}."))
    factors = with_links(absorbed, project, rank)
    absorbed = replace(absorbed, factors=factors, rank=rank, slopes=slopes, base=base)
    if len(kept) < len(places) or design.coding.aliases:
        absorbed = replace(absorbed, coding=with_omitted(design, absorbed, project, kept, matrix))
    return replace(
        equation,
        design=replace(design, coding=coding, matrix=matrix),
        basis=basis or orthonormalise(matrix, coding.names, equation.weights, centred=ordered),
        outcome=outcome,
        absorbed=absorbed,
    ), notes


def _independent(matrix: Floats, weights: Weights) -> list[int]:
    """Return the columns that those before them do not reproduce."""
    if not matrix.size:
        return []
    root, stays = triangular_root([matrix], weights), list[int]()
    basis = np.zeros((0, len(root)))
    for at, column in enumerate(root.T):
        left = column - basis @ column @ basis
        left -= basis @ left @ basis
        if np.linalg.norm(left) > SPANNED * np.linalg.norm(column):
            basis = np.vstack([basis, left / np.linalg.norm(left)])
            stays.append(at)
    return stays


def with_intercepts(data: Dataset) -> Dataset:
    """Return the data as they were given, with an intercept in place of any absorbed effects."""
    equations = list(data.equations)
    for j, equation in ((j, e.as_written()) for j, e in enumerate(equations) if e.absorbed):
        design, ordered = equation.design, equation.outcome.kind.has_cutpoints
        if not ordered:
            one = Coding(["Intercept"], {}, {}, [Term("Intercept", [], [], [0])], [])
            matrix = np.column_stack([design.matrix, np.ones(len(design.matrix))])
            design = replace(design, coding=design.coding.joined(one), matrix=matrix)
        basis = orthonormalise(design.matrix, design.names, equation.weights, centred=ordered)
        equations[j] = replace(equation, design=design, basis=basis, widening=None)
    return replace(data, equations=equations) if data.absorbs else data
