"""Python expressions on columns, which remember what their transforms have learnt."""

import ast
import builtins
import functools
import importlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from smbayes import _limits
from smbayes._data.columns import Use
from smbayes._data.table import Columns
from smbayes._errors import InputError
from smbayes._typing import Ints, Mask


@dataclass(frozen=True)
class Factor:
    """What `C()` returns: values to be coded as dummies."""

    data: Any
    contrast: Any = None
    levels: Any = None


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

    @property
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

    def evaluate(self, table: Columns, rows: Ints, weights: Ints | None = None) -> Any:
        """Return the value on these rows."""
        return self.learn(table, rows, weights)[0]

    def learn(self, table: Columns, rows: Ints, weights: Ints | None) -> tuple[Any, "Expression"]:
        """Return the value, and the expression with its transforms fixed by these rows."""
        names = {
            f"_column{number}": table[name].take(rows, use)
            for number, (name, use) in enumerate(self.references)
        }
        memory, calls = list(self.memory or []), itertools.count()
        code, used = _compiled(self.bound)
        for name in used:
            value = self.namespace.get(name, PROVIDED.get(name))
            if kind := getattr(value, "__patsy_stateful_transform__", None):
                names[name] = _transform(kind, memory, calls, weights)
            elif isinstance(value, Module):
                names[name] = importlib.import_module(value.name)
            elif name in self.namespace or name in PROVIDED:
                names[name] = value
        try:
            with np.errstate(all="ignore"):
                value = eval(code, names)
        except Exception as error:
            raise InputError(
                f"'{self.code}' cannot be evaluated: {type(error).__name__}: {error}"
            ) from error
        inner = value.data if isinstance(value, Factor) else value
        if self.references and np.shape(inner)[:1] != (len(rows),):
            raise InputError(f"'{self.code}' must give one value for each row, but does not.")
        return value, replace(self, memory=memory)


def is_provided(name: str, value: Any) -> bool:
    """Say whether an expression would find this value under this name without being told."""
    return value is PROVIDED.get(name, vars(builtins).get(name, PROVIDED))


@functools.lru_cache(4096)
def _compiled(bound: str) -> tuple[Any, list[str]]:
    names = {node.id for node in ast.walk(ast.parse(bound)) if isinstance(node, ast.Name)}
    return compile(bound, "<formula>", "eval"), sorted(names)


def _transform(
    kind: type, memory: list[dict[str, Any]], calls: Iterator[int], weights: Ints | None
) -> Callable[..., Any]:
    """Wrap one of patsy's stateful transforms. A call that is not in `memory` adds its state."""

    def call(*args: Any, **options: Any) -> Any:
        number, transform = next(calls), kind()
        if number == len(memory):
            df = options.get("df", args[1] if len(args) > 1 else None)
            if isinstance(df, int | float) and df > _limits.COLUMNS:
                raise ValueError(f"df={df} is above the limit of {_limits.COLUMNS:,} columns.")
            transform.memorize_chunk(*(_repeated(arg, weights) for arg in args), **options)
            transform.memorize_finish()
            memory.append(_narrowed(vars(transform)))
        vars(transform).update(memory[number])
        return transform.transform(*args, **options)

    return call


def _repeated(values: Any, weights: Ints | None) -> Any:
    if weights is None or np.shape(values)[:1] != weights.shape:
        return values
    return np.repeat(np.asarray(values), weights, axis=0)


def _narrowed(state: Mapping[str, Any]) -> dict[str, Any]:
    """Round extended precision, which patsy sums in and not every machine can read."""
    wide = [name for name, value in state.items() if getattr(value, "dtype", 0) == np.longdouble]
    return dict(state) | {name: state[name].astype(float) for name in wide}
