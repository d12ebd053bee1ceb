"""The terms of a selection equation that hold the outcome, seen or not.

While a design is built, a column of stand-in values takes the outcome's place in them.
"""

import ast
from dataclasses import dataclass, replace

import numpy as np

from smbayes._data.columns import Column
from smbayes._data.dataset import Dataset
from smbayes._data.table import Columns
from smbayes._errors import InputError
from smbayes._formula.grammar import EquationSpec
from smbayes._formula.terms import called
from smbayes._typing import Floats

STAND_IN = "_outcome_"


@dataclass(frozen=True)
class Selection:
    """A selection equation, ready to be read.

    Attributes
    ----------
    inside : bool
        Whether the outcome by itself was its only such term. That is then left out of `spec`.
    written : dict
        Otherwise, each factor that holds the stand-in, with the code that it replaces.
    """

    spec: EquationSpec
    inside: bool
    written: dict[str, str]

    def as_written(self, text: str) -> str:
        """Return a name or a message with the user's own codes in it."""
        for code in sorted(self.written, key=len, reverse=True):
            text = text.replace(code, self.written[code])
        return text


class _Substitute(ast.NodeTransformer):
    """Put the stand-in wherever the outcome is written, or its label."""

    def __init__(self, outcome: EquationSpec) -> None:
        self._names = {ast.unparse(ast.parse(outcome.outcome.values[0].strip())), outcome.label}

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.expr) and ast.unparse(node) in self._names:
            return ast.Name(STAND_IN, ast.Load())
        return self.generic_visit(node)

    def tree(self, code: str) -> ast.AST:
        return self.visit(ast.parse(code, mode="eval").body)


def _degree(node: ast.AST) -> int:
    """Return 0 for an expression without the stand-in, 1 if it is linear in that, or else more."""
    if not any(isinstance(part, ast.Name) and part.id == STAND_IN for part in ast.walk(node)):
        return 0
    match node:
        case ast.Name():
            return 1
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _degree(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left), _degree(right))
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left) + _degree(right)
        case ast.BinOp(left, ast.Div(), right):
            return _degree(left) + 2 * _degree(right)
        case ast.Call(args=[inner], keywords=[]) if called(node) == "I":
            return _degree(inner)
    return 2


def read_selection(selection: EquationSpec, outcome: EquationSpec) -> Selection:
    """Find the outcome, or `latent()` of it, in a selection's terms. Refuse any nonlinear use."""
    terms, substitute, name = selection.terms, _Substitute(outcome), outcome.outcome.values[0]
    if any(ast.unparse(substitute.tree(code)) != STAND_IN for code in terms.latent):
        raise InputError("In selection=, latent() can only name the outcome.")
    if any(_degree(substitute.tree(code)) for code in terms.offsets):
        raise InputError(f"In selection=, offset() cannot hold '{name}'. Make it a term.")
    products = []
    written: dict[str, str] = {}
    for product in (*terms.products, *((code,) for code in terms.latent)):
        trees = {code: substitute.tree(code) for code in product}
        if sum(map(_degree, trees.values())) > 1:
            raise InputError(
                f"In selection=, the term '{':'.join(product)}' uses the outcome's column, but is "
                f"not linear in '{name}'. The outcome may be added to other columns, or multiplied "
                f"or divided by them, as in I({name} - previous) or {name}:age. Store its last "
                "observed value as a column of its own."
            )
        new = {code: ast.unparse(tree) for code, tree in trees.items() if _degree(tree)}
        written |= {own: code for code, own in new.items()}
        products.append(tuple(new.get(code, code) for code in product))
    products = list(dict.fromkeys(products))
    inside = [own for own in products if written.keys() & own] == [(STAND_IN,)]
    kept = tuple(own for own in products if not (inside and own == (STAND_IN,)))
    spec = replace(selection, terms=replace(terms, products=kept, latent=()))
    return Selection(spec, inside, {} if inside else written)


def with_values(columns: dict[str, Column], values: Floats) -> Columns:
    """Return some columns with these values of the outcome."""
    return Columns(columns | {STAND_IN: Column(STAND_IN, "number", values)}, len(values))


def slopes_of(data: Dataset, step: float) -> Floats:
    """Return the (rows, columns) slopes of a design in the outcome, from the first that has any."""
    design, values = data.equations[0].design, data.columns[STAND_IN].keys
    moved = design.coding.evaluate(with_values(data.columns, values + step), np.arange(len(values)))
    slopes = (moved[0] - design.matrix) / step
    if not np.isfinite(slopes).all():
        raise InputError(
            f"Equation '{data.labels[0]}': a term with the outcome is collinear with the others "
            "where the outcome is seen. Remove one of them."
        )
    return np.ascontiguousarray(slopes[:, slopes.any(axis=0).argmax() :])
