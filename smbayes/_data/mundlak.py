"""Mundlak's (1978) correlated random effects: the units' means of regressors, as regressors.

A random intercept that is related to the regressors is written as ``xbar' gamma + u``, where xbar
holds the unit's means and u is independent of the regressors.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.basis import orthonormalise, triangular_root
from smbayes._data.coding import Coding, Term
from smbayes._data.columns import Column
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.expressions import Expression
from smbayes._data.instruments import span, untainted
from smbayes._data.lagged_outcomes import lagged_outcome_notes
from smbayes._data.panel import unit_means
from smbayes._errors import InputError, Note, listing, suggest
from smbayes._typing import Floats


def with_means(data: Dataset, wanted: Any, frame: pd.DataFrame) -> Dataset:
    """Add the means of every exogenous regressor, or of those made from the variables named."""
    if data.panel is None:
        raise InputError("mundlak= adds each unit's means, so it needs groups=.")
    if any(equation.choice or equation.direct for equation in data.equations):
        raise InputError(
            "mundlak= cannot be combined with a choice or direct=. Add the means as columns, with "
            "data.groupby(unit)[x].transform('mean')."
        )
    chosen = [_candidates(data, j, wanted) for j in range(len(data.equations))]
    _check_complete(data, chosen)
    # A regressor's mean is over the rows of every equation that has it, and no others.
    pooled: dict[str, Floats] = {}
    for equation, places in zip(data.equations, chosen, strict=True):
        for at in places:
            column = pooled.setdefault(equation.design.names[at], np.full(len(data.index), np.nan))
            column[equation.member] = equation.design.matrix[:, at]
    codes, size = data.panel.codes, len(data.panel.units)
    means = {name: unit_means(v, codes, size, data.weights)[codes] for name, v in pooled.items()}
    equations = []
    added: dict[str, str] = {}
    averaged: list[str] = []
    for equation, places in zip(data.equations, chosen, strict=True):
        names = [equation.design.names[at] for at in places]
        own = _adding(equation, {name: means[name][equation.member] for name in names})
        equations.append(_extended(equation, own))
        coding = equation.design.coding
        terms = [
            term for term, name in zip(coding.by_column(), coding.names, strict=True) if name in own
        ]
        averaged += [name for term in terms for name in sorted(coding.sources(term))]
        added |= {f"mean({name})": name for name in own}
    if not added:
        raise InputError(
            "mundlak= has nothing to add: no such regressor varies both within and between units. "
            "Remove it."
        )
    if clash := set(added) & set(data.columns):
        raise InputError(f"mundlak= would add {listing(clash)}, which is a column. Rename that.")
    columns = {key: Column(key, "number", means[name]) for key, name in added.items()}
    note = Note("mean(x) is a unit's mean of x (Mundlak 1978). Margins hold the means fixed.")
    own_columns = [name for name in dict.fromkeys(averaged) if not data.columns[name].stored]
    lagged = lagged_outcome_notes(data, frame, own_columns)
    return replace(
        data,
        equations=equations,
        columns=data.columns | columns,
        means=added,
        notes=[*data.notes, note, *lagged],
    )


def _check_complete(data: Dataset, chosen: list[list[int]]) -> None:
    """Refuse the mean of an imputed regressor, which would tie its unit's rows together."""
    imputed = {regressor.name for regressor in data.missing_regressors}
    for equation, places in zip(data.equations, chosen, strict=True):
        coding = equation.design.coding
        if names := imputed & {n for at in places for n in coding.sources(coding.by_column()[at])}:
            raise InputError(
                f"mundlak= needs each unit's mean of {listing(sorted(names))}, which has missing "
                "values. Name only complete variables, as in mundlak=['z'], or use missing='drop'."
            )


def _candidates(data: Dataset, j: int, wanted: Any) -> list[int]:
    coding = data.equations[j].design.coding
    exogenous = untainted(data, j, list(range(len(data.equations))))
    if wanted is True or wanted is np.True_:
        return exogenous
    names = [wanted] if isinstance(wanted, str) else wanted
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        raise InputError(f"mundlak must be True, or a list of variables, not {wanted!r}.")
    modelled = {name for equation in data.equations for name in equation.modelled}
    factors = (f for e in data.equations for f in e.design.coding.factors.values())
    known = {name for factor in factors for name in factor.columns} - modelled
    for name in set(names) - known:
        raise InputError(
            f"mundlak names {name!r}, which is not an exogenous regressor.{suggest(name, known)}"
        )
    return [at for at in exogenous if coding.sources(coding.by_column()[at]) & set(names)]


def _adding(equation: Equation, means: dict[str, Floats]) -> dict[str, Floats]:
    """Return the means that the equation's columns do not span already."""
    matrix, width = equation.design.matrix, len(equation.design.names) + 1
    parts = [np.ones((len(matrix), 1)), matrix, *(values[:, None] for values in means.values())]
    root, kept = triangular_root(parts), {}
    basis = span(root[:, :width])
    for name, column in zip(means, root[:, width:].T, strict=True):
        left = column - basis @ (basis.T @ column)
        spread, level = np.linalg.norm(column[1:]), abs(column[0])
        if np.linalg.norm(left) > 1e-6 * spread + 1e-10 * level:
            kept[name], basis = means[name], np.column_stack([basis, left / np.linalg.norm(left)])
    return kept


def _extended(equation: Equation, means: dict[str, Floats]) -> Equation:
    if not means:
        return equation
    keys, design = [f"mean({name})" for name in means], equation.design
    factors = {key: Expression(key, "_column0", [(key, "plain")], [key], {}) for key in keys}
    terms = [Term(key, [key], [1], [at]) for at, key in enumerate(keys)]
    coding = design.coding.joined(Coding(keys, factors, {}, terms, []))
    matrix = np.column_stack([design.matrix, *means.values()])
    ordered = bool(equation.outcome.levels)
    moved = {term: replace(term, position=term.position + len(keys)) for term in equation.latent}
    return replace(
        equation,
        design=replace(design, coding=coding, matrix=matrix),
        basis=orthonormalise(matrix, coding.names, equation.weights, centred=ordered),
        endogenous_terms=tuple(moved.get(term, term) for term in equation.endogenous_terms),
    )
