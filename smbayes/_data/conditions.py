"""An equation's `if` condition, in three-valued logic."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smbayes._data.expressions import Expression
from smbayes._data.table import Table
from smbayes._errors import InputError
from smbayes._typing import Floats, Mask

# With these codes "and" is a minimum, "or" a maximum and "not" is one minus.
FALSE, UNKNOWN, TRUE = 0.0, 0.5, 1.0


class Condition:
    """Comparisons joined by `and`, `or` and `not`, or by `&`, `|` and `~`."""

    def __init__(self, code: str, table: Table, scope: Mapping[str, Any]) -> None:
        self.code = code
        self.atoms: list[Expression] = []
        self._tree = self._read(ast.parse(code, mode="eval").body, table, scope)
        self.columns = list(dict.fromkeys(name for atom in self.atoms for name in atom.columns))
        if not self.columns:
            raise InputError(f"the condition '{code}' names no column of the data.")

    def _read(self, node: ast.expr, table: Table, scope: Mapping[str, Any]) -> Any:
        """Return a tree whose nodes are (operation, children) and whose leaves are atoms."""
        operation: Callable[..., Floats]
        if isinstance(node, ast.BoolOp):
            operation, children = _all if isinstance(node.op, ast.And) else _any, node.values
        elif _is_bitwise(node):
            assert isinstance(node, ast.BinOp)
            operation = _all if isinstance(node.op, ast.BitAnd) else _any
            children = [node.left, node.right]
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            operation, children = _negate, [node.operand]
        elif isinstance(node, ast.Compare) and any(map(_is_bitwise, node.comparators)):
            raise InputError(
                f"in '{self.code}', '&' and '|' bind before the comparisons. Write 'and' and 'or'."
            )
        elif isinstance(node, ast.Compare) and len(node.ops) > 1:
            sides = [node.left, *node.comparators]
            links = zip(sides, node.ops, sides[1:], strict=False)
            operation, children = _all, [ast.Compare(a, [op], [b]) for a, op, b in links]
        else:
            self.atoms.append(Expression(ast.unparse(node), table, scope))
            return self.atoms[-1]
        return operation, [self._read(child, table, scope) for child in children]

    def truth(self, table: Table, within: Mask) -> Floats:
        """Return `TRUE`, `FALSE` or `UNKNOWN` for each row; unknown outside `within`."""

        def value(node: Any) -> Floats:
            if isinstance(node, Expression):
                return atom_truth(node, table, within)
            return node[0](*map(value, node[1]))

        return value(self._tree)


def atom_truth(atom: Expression, table: Table, within: Mask) -> Floats:
    """Evaluate one comparison, which is unknown where a column that it needs is missing."""
    truth = np.full(table.size, UNKNOWN)
    rows = np.flatnonzero(within & ~atom.missing(table))
    if len(rows):
        values = np.asarray(atom.evaluate(table, rows))
        if values.ndim > 1 or values.dtype.kind not in "biuf" or not np.isin(values, (0, 1)).all():
            raise InputError(
                f"the condition '{atom.code}' is not true or false. Write a comparison, as in "
                f"'{atom.code} > 0'."
            )
        truth[rows] = values
    return truth


def _is_bitwise(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _all(*parts: Floats) -> Floats:
    return np.minimum.reduce(parts)


def _any(*parts: Floats) -> Floats:
    return np.maximum.reduce(parts)


def _negate(part: Floats) -> Floats:
    return 1 - part
