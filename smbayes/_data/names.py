"""Resolving the names in an expression to columns, and to the caller's variables."""

import ast
import builtins
import numbers
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.columns import Use
from smbayes._data.expressions import PROVIDED, Expression, Factor, Module, is_provided
from smbayes._data.table import Table
from smbayes._errors import InputError, caller, listing, suggest
from smbayes._formula.terms import called
from smbayes._outcomes.registry import KINDS

# An expression that calls one of these on a column deals with its missing values itself.
_GUARDS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)

_STATA = {"i": "Write C({}).", "c": "Write {} alone."}
_STATA |= dict.fromkeys("LlDdFf", "Make it a column first, with data.groupby(unit)['{}'].shift().")


def caller_scope() -> Mapping[str, Any]:
    """Return the variables visible where the user called into the package."""
    frame, _ = caller()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def resolve(code: str, table: Table, scope: Mapping[str, Any]) -> Expression:
    """Return the expression, with each name found in the table or else in the scope."""
    binder = _Binder(table, scope)
    bound = ast.unparse(binder.visit(ast.parse(code, mode="eval").body))
    columns = dict.fromkeys(name for name, _ in binder.references)
    namespace = {
        name: Module(value.__name__) if isinstance(value, ModuleType) else value
        for name, value in binder.namespace.items()
        if not is_provided(name, value)
    }
    required = [name for name in columns if name not in binder.guarded]
    return Expression(code, bound, binder.references, required, namespace)


class _Binder(ast.NodeTransformer):
    """Replace each column by a private name, so that a column `C` and `C()` can coexist."""

    def __init__(self, table: Table, scope: Mapping[str, Any]) -> None:
        self.table = table
        self.scope = ChainMap({"C": Factor}, scope, PROVIDED, vars(builtins))  # type: ignore[arg-type]
        self.references: list[tuple[str, Use]] = []
        self.guarded: set[str] = set()
        self.namespace: dict[str, Any] = {}
        self._local: set[str] = set()

    def _column(self, node: ast.AST) -> str | None:
        """Return the column that this node names, if it does."""
        if called(node) == "Q":
            assert isinstance(node, ast.Call)
            name = self._constant(node.args[0]) if len(node.args) == 1 else None
            if not isinstance(name, str):
                raise InputError('Q() takes a name in quotes, as in Q("my column").')
            if name not in self.table.names and not self._has_rows(self.scope.get(name)):
                raise self.table.unknown(name)
        elif isinstance(node, ast.Name) and node.id not in self._local:
            name = node.id
        elif isinstance(node, ast.Attribute | ast.Subscript):
            return self._column_of_frame(node)
        else:
            return None
        if name in self.table.names:
            return self.table[name].name
        if self._has_rows(self.scope.get(name)):
            return self.table.adopt(name, self.scope[name]).name
        return None

    def _column_of_frame(self, node: ast.Attribute | ast.Subscript) -> str | None:
        """Resolve `df.x` and `df["x"]`."""
        prefix, name = getattr(node.value, "id", ""), getattr(node, "attr", "")
        known = prefix in self.table.names or hasattr(self.scope.get(prefix), name)
        if prefix in _STATA and name in self.table.names and not known:
            raise InputError(f"{prefix}.{name} is Stata's notation. {_STATA[prefix].format(name)}")
        if not isinstance(node.value, ast.Name) or node.value.id in self.table.names:
            return None
        frame = self.scope.get(node.value.id)
        key = node.attr if isinstance(node, ast.Attribute) else self._constant(node.slice)
        if not (isinstance(frame, pd.DataFrame) and isinstance(key, str) and key in frame):
            return None
        if frame is self.table.frame:
            return self.table[key].name
        return self.table.adopt(ast.unparse(node), frame[key]).name

    def _constant(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Name) and node.id not in self.table.names:
            return self.scope.get(node.id)
        return node.value if isinstance(node, ast.Constant) else None

    def _has_rows(self, value: Any) -> bool:
        sized = isinstance(value, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray | list)
        return sized and getattr(value, "ndim", 1) > 0 and len(value) == self.table.size

    def _used(self, node: ast.expr, use: Use) -> ast.expr:
        name = self._column(node)
        if name is None:
            return super().visit(node)
        if (name, use) not in self.references:
            self.references.append((name, use))
        return ast.Name(f"_column{self.references.index((name, use))}", ast.Load())

    def visit(self, node: ast.AST) -> Any:
        return self._used(node, "plain") if isinstance(node, ast.expr) else super().visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._local:
            return node
        value = self.scope.get(node.id)
        # Outside a call, `type` or `min` is a misspelt column and not Python's function.
        if node.id not in self.scope or (
            value is vars(builtins).get(node.id, node) and value not in (int, float, str, bool)
        ):
            raise self.table.unknown(node.id)
        self.namespace[node.id] = value
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = called(node)
        method = node.func.attr if isinstance(node.func, ast.Attribute) else name
        if method in _GUARDS:
            subjects = [getattr(node.func, "value", node), *node.args[:1]]
            self.guarded.update(filter(None, map(self._column, subjects)))
        if name is None:
            node.func = self.visit(node.func)
        elif name not in self._local:
            self.namespace[name] = self._function(name)
        first: Use = "plain"
        if name == "C":
            options = [part for rest in node.args[1:] + node.keywords for part in ast.walk(rest)]
            quoted = any(isinstance(self._constant(part), str) for part in options)
            column = self._column(node.args[0]) if node.args else None
            first = (
                "text" if quoted and column and self.table[column].kind == "number" else "factor"
            )
        node.args = [self._used(a, "plain" if i else first) for i, a in enumerate(node.args)]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _function(self, name: str) -> Any:
        # A variable of the caller's that shares the name, such as I = np.eye(3), is passed over.
        for layer in self.scope.maps:
            if callable(layer.get(name)):
                return layer[name]
        if name in KINDS:
            raise InputError(f"{name}() belongs around the whole outcome, before '~'.")
        if name in ("latent", "het"):
            raise InputError(f"{name}() can only be a term, after '~'.")
        if name == "alt":
            raise InputError(
                "alt() can only be a factor of a term in an mprobit() or mnlogit() equation."
            )
        hint = suggest(name, [*KINDS, *PROVIDED, "offset", "latent", "het"])
        if name == "poly":  # np.poly is another function
            hint = " Write the powers out, as in x + I(x ** 2)."
        elif name in ("factor", "ln") or callable(vars(np).get(name)):
            hint = f" Write {({'factor': 'C', 'ln': 'np.log'}).get(name, f'np.{name}')}()."
        raise InputError(f"there is no function '{name}'.{hint}")

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        dotted = ast.unparse(node)
        if dotted in self.table.names:
            raise InputError(f"the name of column '{dotted}' has a dot, so write Q(\"{dotted}\").")
        if isinstance(node.value, ast.Name):
            name = node.value.id
            for module in (layer.get(name) for layer in self.scope.maps):
                if isinstance(module, ModuleType) and (
                    name not in self.table.names or hasattr(module, node.attr)
                ):
                    self.namespace[name] = module
                    return node
        node.value = self._used(node.value, "text" if node.attr == "str" else "plain")
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        use: Use = "number" if isinstance(node.op, _ARITHMETIC) else "plain"
        return ast.BinOp(self._used(node.left, use), node.op, self._used(node.right, use))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return self._call("_logical_not", self.visit(node.operand))
        use: Use = "plain" if isinstance(node.op, ast.Invert) else "number"
        return ast.UnaryOp(node.op, self._used(node.operand, use))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return self._join([self.visit(value) for value in node.values], node.op)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        parts = []
        for left, op, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(op, ast.Is | ast.IsNot) or ast.unparse(right) in ("None", "np.nan"):
                raise InputError("test for a missing value with x.isna() or x.notna().")
            self._check_comparable(left, right)
            self._check_comparable(right, left)
            # A copy, since the middle of a chain is bound twice.
            left, right = (ast.parse(ast.unparse(s), mode="eval").body for s in (left, right))
            left, right = self._used(left, "compare"), self._used(right, "compare")
            if isinstance(op, ast.In | ast.NotIn):
                found = self._call("_isin", left, right)
                parts.append(found if isinstance(op, ast.In) else self._call("_logical_not", found))
            else:
                parts.append(ast.Compare(left, [op], [right]))
        return self._join(parts, ast.And())

    def _check_comparable(self, node: ast.expr, other: ast.expr) -> None:
        """Refuse text against a number, which is unequal on every row without complaint."""
        name = self._column(node)
        if name is None:
            return
        column = self.table[name]
        levels = [] if column.labels is None else list(column.labels.categories)
        for value in map(self._constant, getattr(other, "elts", [other])):
            if isinstance(value, str) and column.numbers is not None:
                raise InputError(
                    f"column '{name}' is read as numbers, so it cannot be compared with the text "
                    f"{value!r}. Compare it with a number."
                )
            words = column.numbers is None and all(isinstance(level, str) for level in levels)
            if isinstance(value, numbers.Number) and words:
                raise InputError(
                    f"column '{name}' holds {listing(levels)}, so it cannot be compared with the "
                    f"number {value}. Compare it with one of those."
                )

    def visit_Lambda(self, node: ast.expr) -> ast.expr:
        for part in ast.walk(node):
            if isinstance(part, ast.arg):
                self._local.add(part.arg)
            elif isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
                self._local.add(part.id)
        self.generic_visit(node)
        return node

    visit_ListComp = visit_GeneratorExp = visit_Lambda

    def _call(self, name: str, *args: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(name, ast.Load()), list(args), [])

    def _join(self, parts: list[ast.expr], op: ast.boolop) -> ast.expr:
        joined, *rest = parts
        for part in rest:
            function = "_logical_and" if isinstance(op, ast.And) else "_logical_or"
            joined = self._call(function, joined, part)
        return joined
