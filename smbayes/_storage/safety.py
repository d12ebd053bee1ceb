"""Which of a saved formula's expressions can be evaluated without trusting the file."""

import ast
import builtins
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from smbayes._data.expressions import PROVIDED, Expression, Module
from smbayes._errors import InputError

MODULES = {"numpy", "pandas", "math", "scipy.special", "patsy"}
_BUILTINS = set("abs bool float int len list max min pow range round sorted str sum tuple".split())
# Attributes that only compute, whichever of our modules, arrays or frames they are asked of.
_ATTRIBUTES = set(
    """
    arange array asarray astype between cat clip codes contains cumsum cut day dayofweek days diff
    digitize dt e endswith eq fillna float32 float64 ge gt inf int32 int64 isin isna isnull le len
    linspace lower lt map mask max mean median min month nan nan_to_num ne notna notnull pi qcut
    quantile quarter rank replace round select shift startswith std str strip sum to_numpy upper
    values var where year
    """.split()
)
_ATTRIBUTES |= {
    n for module in (np, special) for n, v in vars(module).items() if isinstance(v, np.ufunc)
}
_ATTRIBUTES |= set(PROVIDED) - {"np", "Q"}
_NODES = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Attribute, ast.Call, ast.keyword, ast.BinOp),
    *(ast.UnaryOp, ast.Compare, ast.IfExp, ast.Subscript, ast.Slice, ast.List, ast.Tuple, ast.Dict),
    *(ast.Set, ast.Lambda, ast.arguments, ast.arg, ast.ListComp, ast.comprehension),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)


def check_expression(expression: Expression, given: Mapping[str, Any]) -> None:
    """Raise unless an expression only computes, or calls what the user has passed to `load`."""
    tree = ast.parse(expression.bound, mode="eval")
    nodes = list(ast.walk(tree))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    # A name that is rebound somewhere could stand for anything.
    passed = {name for name in expression.namespace if name in given} - local
    known = _BUILTINS | set(expression.namespace) | (set(PROVIDED) - {"Q"})
    faults = [
        m.name
        for n, m in expression.namespace.items()
        if isinstance(m, Module) and n not in given and m.name not in MODULES
    ]
    faults += sorted(local & set(vars(builtins)) - _BUILTINS)
    for node in nodes:
        if not isinstance(node, _NODES):
            faults.append(type(node).__name__)
        elif isinstance(node, ast.Name):
            own = node.id in known | local or re.fullmatch(r"_column\d+", node.id)
            faults += [] if own and not node.id.startswith("__") else [node.id]
        elif isinstance(node, ast.Attribute) and not _is_safe(node, passed):
            faults.append(ast.unparse(node).split(".")[-1])
    if faults:
        raise InputError(
            f"The saved term '{expression.code}' uses '{faults[0]}', which could run any code. If "
            "you trust the file, pass trust=True to load()."
        )


def _is_safe(node: ast.Attribute, passed: set[str]) -> bool:
    root: ast.expr = node
    while isinstance(root, ast.Attribute):
        root = root.value
    own = isinstance(root, ast.Name) and root.id in passed
    return node.attr in _ATTRIBUTES or (own and not node.attr.startswith("_"))
