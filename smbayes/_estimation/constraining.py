"""Reading `constraints=`, and what constraints change in the checks on a model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.bounds import index_bounds
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.instruments import untainted
from smbayes._data.separation import Separation, separate
from smbayes._errors import InputError, Note, listing
from smbayes._posterior.constraints import Constraints, Echelon, Verdict, written
from smbayes._posterior.log_scales import LogScales
from smbayes._posterior.parameters import EquationParameters, Parameters
from smbayes._posterior.subspace import refusal
from smbayes._samplers.control import Run
from smbayes._samplers.options import RunOptions
from smbayes._typing import Floats

Report = Callable[[Floats], Floats]


def read_constraints(given: Any, data: Dataset, cov: Any) -> tuple[Constraints, list[Note]]:
    """Return the constraints, less those that the earlier ones imply, and a note on any such."""
    from smbayes._tables.hypotheses import constraints as parse  # slow to import

    parameters = Parameters(data, cov)
    names = parameters.names
    matrix, values = parse(given, names, "constraints=")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any()):
        raise InputError("constraints= must restrict some parameter, with finite numbers.")
    echelon, kept, notes = Echelon(len(names)), list[int](), []
    for at, (row, value) in enumerate(zip(matrix, values, strict=True)):
        if (verdict := echelon.add(row, value)) is Verdict.NEW:
            kept.append(at)
            continue
        text = written(row, value, names)
        sources = listing(written(matrix[i], values[i], names) for i in _sources(matrix, kept, row))
        if verdict is Verdict.CONTRADICTORY:
            raise InputError(
                f"constraints: '{text}' contradicts {sources or 'itself'}. Remove or change one."
            )
        cause = f"follows from {sources}" if sources else "always holds"
        notes.append(Note(f"The constraint '{text}' {cause}, so it is not counted."))
    matrix, values = matrix[kept], values[kept]
    found = Constraints.of(names, matrix, values)
    for equation, block in zip(data.equations, parameters.equations, strict=True):
        _check_estimable(equation, matrix[:, block.reported], found.texts)
    if isinstance(given[0] if isinstance(given, list) else given, str):
        notes += _fraction_notes(matrix, found.texts, parameters)
    return replace(found, spares_null=_spares_null(matrix, values, data, parameters)), notes


def _sources(matrix: Floats, kept: list[int], row: Floats) -> list[int]:
    """Return those of the independent rows `kept` of which this one is a combination."""

    def needed(at: int) -> bool:
        others = Echelon(len(row), ((matrix[i], 0.0) for i in kept if i != at))
        return others.verdict(row, 0.0) is Verdict.NEW

    return list(filter(needed, kept))


def _check_estimable(equation: Equation, matrix: Floats, texts: list[str]) -> None:
    """Refuse a constraint on coefficients that have absorbed an omitted column's.

    Without that column it would restrict the model, where the user may have meant it to identify.
    """
    design, size = equation.design, matrix.shape[1]
    changes = []
    for alias in () if equation.choice else design.coding.aliases:
        width = len(alias.slopes)
        sizes = abs(alias.slopes) * abs(design.matrix[:, :width]).max(axis=0)
        changes.append(change := np.zeros(size))
        change[:width] = alias.slopes * (sizes > 1e-8 * sizes.max(initial=0))
        change[len(equation.coefficient_names) :] = -(alias.constant or 0.0)
    # A term that is omitted whole leaves only a note, which names the terms that span it.
    whole = [n.text for n in design.notes if "omitted, being" in n.text or "all of '" in n.text]
    for at, term in enumerate([] if equation.choice else design.coding.by_column()):
        changes += [np.eye(size)[at]] if any(repr(term.label) in text for text in whole) else []
    for change in changes:
        for i in np.flatnonzero(abs(matrix @ change) > 1e-8 * abs(matrix) @ abs(change)):
            raise refusal(
                texts[i],
                "Those terms are collinear with one that is omitted, and constraints cannot "
                "identify collinear columns. Remove a term, or write the constraint into the "
                "formula, as in I(a + b) for a = b.",
            )


def _fraction_notes(matrix: Floats, texts: list[str], parameters: Parameters) -> list[Note]:
    """Warn where a cutpoint such as 1/2 is set against a coefficient, as a number would be."""
    block, notes = parameters.equations[0], []
    for row, text in zip(matrix, texts, strict=True):
        cuts = [parameters.names[at] for at in block.reported[block.coefficients :] if row[at]]
        if cuts and cuts[0].replace("/", "").isdecimal() and row[: block.coefficients].any():
            words = f"In the constraint '{text}', '{cuts[0]}' is a cutpoint."
            notes.append(Note(f"{words} Write a fraction as a decimal.", ValueWarning))
    return notes


def _spares_null(matrix: Floats, values: Floats, data: Dataset, parameters: Parameters) -> bool:
    """Say whether the constraints hold at zero slopes and correlations, whatever the rest are."""
    rest = np.eye(matrix.shape[1])
    rest[len(rest) - len(parameters.structure.pairs) :] = 0
    if parameters.blocks.has(LogScales):
        rest[parameters.blocks.find(LogScales)[1]] = 0
    for equation, block in zip(data.equations, parameters.equations, strict=True):
        own, constant = block.reported[: block.coefficients], equation.basis.constant
        rest[own] = 0
        if equation.choice:
            rest[own, own] = np.equal(equation.choice.terms, "Intercept")
        elif constant is not None:
            rest[own[0], own[: len(constant)]] = constant * (abs(constant) > 1e-10)
    return not values.any() and bool(
        (abs(rest @ matrix.T) <= 1e-8 * abs(rest) @ abs(matrix.T)).all()
    )


def without_fixed(data: Dataset, parameters: Parameters, constraints: Constraints) -> Dataset:
    """Return the data as the checks of identification must see them.

    An exogenous column whose coefficient is fixed becomes zeros, and goes into the offset.
    """
    equations = []
    for j, (equation, block) in enumerate(zip(data.equations, parameters.equations, strict=True)):
        own = [] if equation.choice else untainted(data, j, equation.sources)
        named = ((i, parameters.names[block.reported[i]]) for i in own)
        fixed = {i: constraints.fixed[name] for i, name in named if name in constraints.fixed}
        design = equation.design
        if fixed:
            matrix, offset = design.matrix.copy(), design.offset
            if any(fixed.values()):
                offset = matrix[:, list(fixed)] @ list(fixed.values()) + (
                    0 if offset is None else offset
                )
            matrix[:, list(fixed)] = 0
            design = replace(design, matrix=matrix, offset=offset)
        equations.append(replace(equation, design=design))
    return replace(data, equations=equations)


def remaining_separations(
    found: list[Separation | None], data: Dataset, parameters: Parameters, constraints: Constraints
) -> list[Separation | None]:
    """Return the separations that the constraints leave open.

    Only the parameters of separated equations can run off, so the others are held.
    """
    blocks = parameters.equations
    moving = [at for block, own in zip(blocks, found, strict=True) if own for at in block.reported]
    matrix = constraints.over(parameters.names)[:, moving]
    basis = np.zeros((len(parameters.names), len(moving)))
    free = Echelon(len(moving), ((row, 0.0) for row in matrix)).solution()[1]
    basis[moving, : free.shape[1]] = free
    return [
        own and _separation_along(equation, block, basis, own)
        for equation, block, own in zip(data.equations, blocks, found, strict=True)
    ]


def _separation_along(
    equation: Equation, block: EquationParameters, basis: Floats, unconstrained: Separation
) -> Separation | None:
    bounds = index_bounds(equation)
    directions = np.linalg.solve(bounds.inverse, basis[block.reported[: len(bounds.centre)]])
    if not directions.any():
        return None
    directions = linalg.orth(directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300))
    if (width := directions.shape[1]) == len(directions):
        return unconstrained
    matrix = bounds.design(np.arange(len(bounds.source))) @ directions
    return separate(replace(bounds, matrix=matrix, centre=np.zeros(width), inverse=np.eye(width)))


def sample_unfixed(
    sample: Callable[[Report, list[str], RunOptions], Run],
    report: Report,
    names: list[str],
    options: RunOptions,
    constraints: Constraints,
) -> Run:
    """Judge a sampler on the parameters that can move, and then put back the fixed ones.

    Those take the best of the others' diagnostics, so that they are never the worst.
    """
    moving = ~constraints.is_fixed(names)
    values = np.array([constraints.fixed.get(name, 0.0) for name in names])

    def filled(own: Floats, rest: Any) -> Floats:
        whole = np.empty((*own.shape[:-1], len(names)))
        whole[...] = rest
        whole[..., moving] = own
        return whole

    if callback := options.callback:
        options = replace(options, callback=lambda means: callback(filled(means, values)))
    shown = [name for name, moves in zip(names, moving, strict=True) if moves]
    run = sample(lambda points: report(points)[:, moving], shown, options)
    ess, rhat = filled(run.ess, run.ess.max()), filled(run.rhat, run.rhat.min())
    return replace(run, draws=filled(run.draws, values), ess=ess, rhat=rhat)
