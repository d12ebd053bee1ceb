"""Python expressions on columns, which remember what their transforms have learnt."""

import ast
import builtins
import functools
import importlib
import math
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from smbayes import _limits
from smbayes._data import splines
from smbayes._data.columns import Use
from smbayes._data.table import Columns
from smbayes._data.weights import Weights
from smbayes._errors import InputError
from smbayes._typing import Ints, Mask


@dataclass(frozen=True)
class Factor:
    """What `C()` returns: values to be coded as dummies."""

    data: Any
    contrast: Any = None
    levels: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.levels, Sized) and len(self.levels) > _limits.DECLARED_LEVELS:
            raise InputError(
                f"its {len(self.levels):,} levels are above the limit of "
                f"{_limits.DECLARED_LEVELS:,}. List only those that the data can hold."
            )


@dataclass(frozen=True)
class Module:
    """A module by its name, which unlike the module can be pickled and saved."""

    name: str


def _isin(values: Any, choices: Any) -> Any:
    return pd.Series(values).isin(list(choices))


# What every formula may use, and what the rewriting of `in`, `and`, `or` and `not` calls.
PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
PROVIDED |= {"np": np, "C": Factor, "_isin": _isin}
PROVIDED |= {f"_{f.__name__}": f for f in (np.logical_and, np.logical_or, np.logical_not)}


@dataclass(frozen=True)
class Expression:
    """An expression whose names are resolved to columns, variables and functions.

    Attributes
    ----------
    code, bound : str
        As written, and with each of the `references` to a column replaced by `_column<i>`.
    required : list of str
        The columns in which a missing value makes the expression missing.
    namespace : dict
        The caller's variables and functions that it uses.
    memory : list or None
        The state of each transform such as `center`, once that is learnt.
    """

    code: str
    bound: str
    references: list[tuple[str, Use]]
    required: list[str]
    namespace: dict[str, Any]
    memory: list[dict[str, Any]] | None = None

    @functools.cached_property
    def columns(self) -> list[str]:
        """The columns read, in order of appearance."""
        return list(dict.fromkeys(name for name, _ in self.references))

    @property
    def plain(self) -> bool:
        """Whether it is just a column's name."""
        return self.bound == "_column0"

    def missing(self, table: Columns) -> Mask:
        """Return the rows on which a required column is missing."""
        missing = np.zeros(table.size, dtype=bool)
        for name in self.required:
            missing |= table[name].missing
        return missing

    def evaluate(self, table: Columns, rows: Ints) -> Any:
        """Return the value on these rows."""
        return self.learn(table, rows)[0]

    def learn(
        self, table: Columns, rows: Ints, weights: Weights | None = None
    ) -> tuple[Any, "Expression"]:
        """Return the value, and the expression with its transforms fixed by these rows."""
        columns = {
            f"_column{number}": table[name].take(rows, use)
            for number, (name, use) in enumerate(self.references)
        }
        transforms = Transforms(self.memory, weights)
        try:
            if self.memory is None:
                self.least_width(len(rows))
            with np.errstate(all="ignore"):
                value = self._compute(columns, len(rows), transforms)
        except Exception as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            raise InputError(f"'{self.code}' cannot be evaluated: {kind}{error}") from error
        inner = value.data if isinstance(value, Factor) else value
        if self.references and np.shape(inner)[:1] != (len(rows),):
            raise InputError(f"'{self.code}' must give one value for each row, but does not.")
        return value, replace(self, memory=transforms.memory)

    def least_width(self, rows: int) -> int:
        """Return the columns that its text asks of a spline, or 1. Refuse any beyond the limits."""
        return splines.written_width(_parsed(self.bound), self._lookup, rows)

    def _lookup(self, name: str) -> Any:
        return self.namespace.get(name, PROVIDED.get(name))

    def _compute(self, columns: dict[str, Any], rows: int, transforms: "Transforms") -> Any:
        """Run the user's own text as Python. An expression from a file overrides this."""
        code, used = _compiled(self.bound)
        names = dict(columns)
        for name in used:
            value = self._lookup(name)
            if kind := getattr(value, "__patsy_stateful_transform__", None):
                names[name] = functools.partial(transforms.apply, kind)
            elif isinstance(value, Module):
                names[name] = importlib.import_module(value.name)
            elif name in self.namespace or name in PROVIDED:
                names[name] = value
        return eval(code, names)


def check_widths(
    products: Iterable[tuple[str, ...]], factors: Mapping[str, Expression], rows: int
) -> None:
    """Refuse terms whose splines are together beyond the limits, before any is built."""
    widths = {}
    for code, factor in factors.items():
        try:
            widths[code] = factor.least_width(rows)
        except InputError as error:
            raise InputError(f"'{code}' cannot be evaluated: {error}") from None
    if any(width > 1 for width in widths.values()):
        total = sum(math.prod(widths[code] for code in codes) for codes in products)
        splines.check_width("the terms", total, rows)


def is_provided(name: str, value: Any) -> bool:
    """Say whether an expression would find this value under this name without being told."""
    return value is PROVIDED.get(name, vars(builtins).get(name, PROVIDED))


@functools.lru_cache(4096)
def _parsed(bound: str) -> ast.expr:
    return ast.parse(bound, mode="eval").body


@functools.lru_cache(4096)
def _compiled(bound: str) -> tuple[Any, list[str]]:
    names = {node.id for node in ast.walk(_parsed(bound)) if isinstance(node, ast.Name)}
    return compile(bound, "<formula>", "eval"), sorted(names)


class Transforms:
    """The calls of patsy's stateful transforms in one evaluation, and the state of each."""

    def __init__(self, memory: list[dict[str, Any]] | None, weights: Weights | None) -> None:
        self.memory, self._weights, self._calls = list(memory or []), weights, 0

    @property
    def upcoming(self) -> dict[str, Any] | None:
        """The state that the next call will use, unless it has yet to be learnt."""
        return self.memory[self._calls] if self._calls < len(self.memory) else None

    def apply(self, kind: type, /, *args: Any, **options: Any) -> Any:
        """Call a transform. A call that is not in `memory` adds its state."""
        transform, weights = kind(), self._weights
        if self.upcoming is None:
            rows = (*np.shape(args[0] if args else options.get("x", 0)), 1)[0]
            if (
                weights
                and weights.counts is not None
                and isinstance(options.get("constraints"), str)
            ):
                rows = weights.nobs  # since centring builds the basis on the repeated rows
            splines.check_call(kind, args, options, rows)
            transform.memorize_chunk(*(_repeated(arg, weights) for arg in args), **options)
            transform.memorize_finish()
            self.memory.append(_narrowed(vars(transform)))
        vars(transform).update(self.memory[self._calls])
        self._calls += 1
        return transform.transform(*args, **options)


def _repeated(values: Any, weights: Weights | None) -> Any:
    if weights is None or weights.counts is None or np.shape(values)[:1] != (weights.size,):
        return values
    _limits.check_size(
        "its values, repeated by their frequency weights,",
        float(weights.nobs) * math.prod(np.shape(values)[1:]),
        "Store the transformed values as columns of the data.",
    )
    return weights.repeat(np.asarray(values))


def _narrowed(state: Mapping[str, Any]) -> dict[str, Any]:
    """Round extended precision, which patsy sums in and not every machine can read."""
    wide = [name for name, value in state.items() if getattr(value, "dtype", 0) == np.longdouble]
    return dict(state) | {name: state[name].astype(float) for name in wide}
