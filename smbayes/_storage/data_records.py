"""The checks on each saved record of `_data`, taken alone. `consistency` applies them."""

import ast
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smbayes import _limits
from smbayes._data.absorbed import AbsorbedFactor
from smbayes._data.basis import Basis
from smbayes._data.choice import Choice
from smbayes._data.coding import Coding
from smbayes._data.columns import Column
from smbayes._data.conditions import Condition
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.endogenous_terms import BINARY, LATENT, LINEAR_LOOP, EndogenousTerm
from smbayes._data.expressions import Expression
from smbayes._data.survey import SurveyDesign
from smbayes._formula.terms import called
from smbayes._storage.fields import has_type, require, within
from smbayes._storage.terms import SavedExpression


def _expression(expression: Expression) -> None:
    require(set(expression.required) <= set(expression.columns), "a term's columns")


def _column(column: Column) -> None:
    numbers, labels = column.numbers, column.labels
    require((numbers is not None) == (column.kind in ("number", "boolean")), "a column's kind")
    require(numbers is not None or labels is not None, "a column's values")
    require(numbers is None or numbers.ndim in (1, 2), "a column's shape")
    require(numbers is None or labels is None or len(numbers) == len(labels), "a column's length")
    require(any(column.dtype is kind for kind in (np.float32, np.float64, np.int64)), "a dtype")


def _coding(coding: Coding) -> None:
    places = []
    for term in coding.terms:
        widths = []
        for code, contrast in zip(term.codes, term.contrasts, strict=True):
            require(code in coding.factors and bool(coding.factors[code].references), "a factor")
            if code in coding.levels:
                matrix = isinstance(contrast, np.ndarray) and contrast.dtype.kind in "fiub"
                rows, width = contrast.shape if matrix else (-1, 0)
                require(rows == len(coding.levels[code]), "a factor's levels and its contrasts")
            else:
                require(type(width := contrast) is int and width >= 0, "a factor's columns")
                require(_may_have_width(coding.factors[code], width), "a spline's knots")
            widths.append(width)
        require(math.prod(widths) == len(term.positions), "a term's columns")
        places += [at for at in term.positions if at is not None]
    require(sorted(places) == list(range(len(coding.names))), "the terms and their names")
    for alias in coding.aliases:
        require(within([alias.term], len(coding.terms)), "an omitted column")
        require(
            within([alias.column], len(coding.terms[alias.term].positions)), "an omitted column"
        )
        require(alias.slopes.ndim == 1 and len(alias.slopes) <= len(places), "an omitted column")
    require(coding.levels.keys() <= coding.factors.keys(), "the factors and their levels")
    for levels in coding.levels.values():
        require(len(set(levels)) == len(levels), "a factor's levels")


def _may_have_width(factor: Expression, width: int) -> bool:
    """Say whether a spline's knots give this many columns."""
    state = factor.memory[-1] if factor.memory else {}
    if "_all_knots" not in state or not factor.bound.startswith(("bs(", "cr(", "cc(")):
        return True
    tree = ast.parse(factor.bound, mode="eval").body
    if not isinstance(tree, ast.Call) or called(tree) in (None, *factor.namespace):
        return True
    spare = len(state["_all_knots"]) - width
    if called(tree) != "bs":
        constraints = state["_constraints"]
        return bool(spare == state["_cyclic"] + (0 if constraints is None else len(constraints)))
    stated = len(tree.args) > 4 or any(k.arg in ("include_intercept", None) for k in tree.keywords)
    return spare - state["_degree"] in ((1, 2) if stated else (2,))


def _condition(condition: Condition) -> None:
    waiting = [condition.tree]
    while waiting:
        if isinstance(node := waiting.pop(), int):
            require(within([node], len(condition.atoms)), "a condition's parts")
        else:
            operation, parts = node
            require(operation in ("and", "or", "not") and len(parts) > 0, "a condition's parts")
            waiting += parts


def _basis(basis: Basis) -> None:
    (size,) = basis.centre.shape
    require(basis.triangle.shape == basis.inverse.shape == (size, size), "a design's basis")
    require(basis.constant is None or basis.constant.shape == (size,), "a design's basis")


def _choice(choice: Choice) -> None:
    others, _, size = choice.maps.shape
    require(0 < others == len(choice.levels) - 1 < _limits.ALTERNATIVES, "a choice's alternatives")
    require(size == len(choice.names) == len(choice.terms), "a choice's coefficients")
    require(within([choice.base], others + 1), "a choice's base")


def _endogenous_term(term: EndogenousTerm) -> None:
    require(term.kind in (LATENT, LINEAR_LOOP, BINARY), "an endogenous term")


def _absorbed_factor(factor: AbsorbedFactor) -> None:
    shapes = {np.shape(column.keys) for column in factor.levels}
    require(len(shapes) == 1 and shapes == {(factor.size,)} != {(0,)}, "an absorbed factor")
    if (links := factor.links) is not None:
        require(links.shape[1:] == (factor.size,), "the absorbed levels' links")


def _survey(design: SurveyDesign) -> None:
    vectors = design.psus, design.strata, design.fractions
    require(all(v.ndim == 1 and v.size for v in vectors), "a survey's design")
    for codes, count in ((design.psus, len(design.strata)), (design.strata, len(design.fractions))):
        require(codes.min() >= 0 and codes.max() < count, "a survey's design")
    require(design.strata.max() == len(design.fractions) - 1, "a survey's design")
    require(0 < design.facts.strata < design.facts.psus <= len(design.strata), "a survey's design")


def _equation(equation: Equation) -> None:
    outcome, design, choice = equation.outcome, equation.design, equation.choice
    rows, width = int(equation.member.sum()), len(design.names)
    require(outcome.kind.has_alternatives == bool(choice), "a kind")
    require(outcome.kind.has_cutpoints == (len(outcome.levels) > 1), "an outcome's levels")
    limits = [limit for limit in outcome.limits if not has_type(limit, float) and limit.ndim]
    shapes = {part.shape for part in (outcome.values, outcome.lower, outcome.upper, *limits)}
    require(shapes == {(len(outcome.values),)}, "an outcome's rows")
    vectors = design.offset, equation.weights.counts, equation.weights.sampling
    require(all(v is None or v.shape == (rows,) for v in vectors), "an equation's rows")
    require(rows > 0 and design.matrix.shape == (rows, width), "a design's shape")
    require(len(equation.basis.centre) == (len(choice.names) if choice else width), "a basis")
    require(not choice or choice.maps.shape[1] == width, "a choice's coefficients")
    require(bool(equation.values and equation.modelled), "an outcome")
    require((equation.weights.frequencies > 0).all(), "the weights")
    require(equation.widening is None or equation.widening.ndim == 2, "a default prior")
    size = len(equation.coefficient_names)
    require(
        within([t.position for t in equation.endogenous_terms if t.kind != BINARY], size),
        "an endogenous term",
    )
    if het := equation.het:
        columns = len(het.design.names)
        require(het.design.matrix.shape == (rows, columns), "the terms of het()")
        require(len(het.basis.centre) == columns > 0 and not choice, "the terms of het()")
    if direct := equation.direct:
        columns = len(direct.coding.names)
        require(direct.matrix.shape == (rows, columns), "the direct effects")
        require(len(direct.products) == columns, "the direct effects")
        require(within([at for pair in direct.products for at in pair], size), "the direct effects")


def _dataset(data: Dataset) -> None:
    rows, count = len(data.index), len(data.equations)
    require(0 < count <= _limits.EQUATIONS, "the equations")
    require(data.kept.ndim == 1 and data.kept.sum() == rows, "the rows and their labels")
    codes = data.panel.codes if data.panel else None
    vectors = [
        data.weights.counts,
        data.weights.sampling,
        data.survey.psus if data.survey else None,
        codes,
        *(regressor.rows for regressor in data.missing_regressors),
    ]
    vectors += [equation.member for equation in data.equations]
    require(all(v is None or v.shape == (rows,) for v in vectors), "the number of rows")
    require(all(len(column) == rows for column in data.columns.values()), "a column's length")
    require((data.weights.frequencies > 0).all(), "the weights")
    weighted = data.survey is not None or data.precision is not None
    require(data.weights.sampling is None or weighted, "the weights")
    require(data.errors in ("normal", "t", "mixture"), "the errors' distribution")
    require(
        {*data.filled, *(regressor.name for regressor in data.missing_regressors)}
        <= data.columns.keys(),
        "the columns",
    )
    require(
        all(
            regressor.states is None or len(regressor.states) == 2
            for regressor in data.missing_regressors
        ),
        "an imputation",
    )
    require(within([j for found in data.unstated for j in found[:2]], count), "the equations")
    if data.survey:
        _survey(data.survey)
    if data.panel:
        seen = np.unique(data.panel.codes)
        require(np.array_equal(seen, np.arange(len(data.panel.units))), "the panel's units")
    for equation in data.equations:
        require(within([*equation.sources, *equation.selectors], count), "an equation's sources")
        require(equation.weights.is_unit == data.weights.is_unit, "the weights")


DATA_RULES: dict[type, Callable[[Any], None]] = {
    AbsorbedFactor: _absorbed_factor,
    Basis: _basis,
    Choice: _choice,
    Coding: _coding,
    Column: _column,
    Condition: _condition,
    Dataset: _dataset,
    Equation: _equation,
    Expression: _expression,
    SavedExpression: _expression,
    EndogenousTerm: _endogenous_term,
}
