"""Between objects and JSON with numbered arrays. Only the types listed here are ever built."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools import sm_exceptions

from smbayes._data.basis import Basis
from smbayes._data.choice import Choice
from smbayes._data.coding import Coding, Term
from smbayes._data.columns import Column
from smbayes._data.conditions import Condition
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.design import Design
from smbayes._data.direct import Direct
from smbayes._data.expressions import Expression, Module
from smbayes._data.gaps import Gap
from smbayes._data.outcomes import Outcome
from smbayes._data.panel import Panel
from smbayes._data.ties import Tie
from smbayes._effects.links import Links
from smbayes._effects.outline import Outline, Recipe
from smbayes._errors import InputError, Note
from smbayes._families.records import Card, Setup
from smbayes._models.custom import Density
from smbayes._posterior.extras import Layout
from smbayes._posterior.prior import PriorText
from smbayes._priors import LKJ, InverseWishart, Normal, Prior, TrainedPrior
from smbayes._results.fit import Fit, Maximum
from smbayes._samplers.control import Run
from smbayes._samplers.mixture import Mixture
from smbayes._storage.safety import check_expression

_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Basis, Coding, Term, Column, Condition, Dataset, Equation, Design, Expression, Module),
        *(Outcome, Links, Outline, Recipe, Note, PriorText, LKJ, InverseWishart, Normal, Prior),
        *(TrainedPrior, Fit, Maximum, Run, Mixture, Density, Tie, Direct, Choice, Gap, Panel),
        *(Layout, Setup, Card),
    )
}
_CONTAINERS = {kind.__name__: kind for kind in (tuple, set, frozenset)}
_UFUNCS = {
    n: v for module in (special, np) for n, v in vars(module).items() if isinstance(v, np.ufunc)
}
_CLASSES = {"float32": np.float32, "float64": np.float64, "int64": np.int64}
_CLASSES |= {
    n: v for n, v in vars(sm_exceptions).items() if isinstance(v, type) and issubclass(v, Warning)
}


class _Unknown(Exception):
    """A value that the format has no place for."""


class Encoder:
    """Turns objects into JSON values, and collects their arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._numbers: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        """Return the JSON form. Whatever is not plain is `{"type": ..., "value": ...}`."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if np.isfinite(value) else {"type": "float", "value": str(value)}
        if isinstance(value, list):
            return [self(item) for item in value]
        kind, content = self._tagged(value)
        return {"type": kind, "value": content}

    def _tagged(self, value: Any) -> tuple[str, Any]:
        name = type(value).__name__
        if _RECORDS.get(name) is type(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            content = {key: self(item) for key, item in fields.items() if key != "namespace"}
            if "namespace" in fields:
                content["namespace"] = {
                    key: self._variable(item) for key, item in value.namespace.items()
                }
            return name, content
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            if id(value) not in self._numbers:
                self._numbers[id(value)] = len(self.arrays)
                self.arrays.append(value)
            return "array", self._numbers[id(value)]
        if isinstance(value, Mapping):
            return "dict", [[self(key), self(item)] for key, item in value.items()]
        if name in _CONTAINERS:
            return name, [self(item) for item in value]
        for kind, known in (("class", _CLASSES), ("ufunc", _UFUNCS)):
            if known.get(own := getattr(value, "__name__", "")) is value:
                return kind, own
        return self._pandas(value)

    def _pandas(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, pd.Categorical):
            return "categorical", self(
                [np.array(value.codes), value.categories, bool(value.ordered)]
            )
        if isinstance(value, pd.MultiIndex):
            return "multiindex", self([value.get_level_values(i) for i in range(value.nlevels)])
        if isinstance(value, pd.RangeIndex):
            return "range", self([value.start, value.stop, value.step, value.name])
        if isinstance(value, pd.Index):
            plain = isinstance(value.dtype, np.dtype) and value.dtype.kind != "O"
            return "index", self([np.array(value) if plain else value.tolist(), value.name])
        if isinstance(value, pd.Interval):
            return "interval", self([value.left, value.right, value.closed])
        if isinstance(value, pd.Period):
            return "period", [value.ordinal, value.freqstr]
        if value is pd.NaT or value is pd.NA:
            return "float", "nan"
        for kind in (datetime.datetime, datetime.date, datetime.time):
            if isinstance(value, kind):
                return kind.__name__, value.isoformat()
        if isinstance(value, datetime.timedelta):
            return "timedelta", pd.Timedelta(value).value
        raise _Unknown(type(value).__name__)

    def _variable(self, value: Any) -> Any:
        """Store one of the caller's variables, or else mark it as one that `load` must be given."""
        try:
            return self(value)
        except _Unknown:
            return {"type": "given", "value": None}


def encode(value: Any) -> tuple[Any, list[np.ndarray]]:
    """Return an object's JSON form and its arrays."""
    encoder = Encoder()
    try:
        return encoder(value), encoder.arrays
    except _Unknown as error:
        raise InputError(
            f"The data's index or levels hold a {error}, which cannot be saved. Make them text."
        ) from None


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    **_CONTAINERS,
    "float": float,
    "dict": dict,
    "class": _CLASSES.__getitem__,
    "ufunc": _UFUNCS.__getitem__,
    "categorical": lambda parts: pd.Categorical.from_codes(*parts),
    "multiindex": pd.MultiIndex.from_arrays,
    "range": lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    "index": lambda parts: pd.Index(parts[0], name=parts[1], tupleize_cols=False),
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "datetime": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
}


def decode(
    value: Any, array: Callable[[int], np.ndarray], given: Mapping[str, Any], trust: bool
) -> Any:
    """Rebuild an object. `given` holds the functions and variables that the user has passed."""

    def variable(name: str, item: Any) -> Any:
        if name in given:
            return (
                Module(given[name].__name__) if isinstance(given[name], ModuleType) else given[name]
            )
        if isinstance(item, dict) and item["type"] == "given":
            raise InputError(
                f"The model uses your own '{name}', which a file cannot hold. Pass it, as in "
                f"smb.load(path, functions={{'{name}': {name}}})."
            )
        return build(item)

    def build(item: Any) -> Any:
        if not isinstance(item, dict):
            return [build(part) for part in item] if isinstance(item, list) else item
        kind, content = item["type"], item["value"]
        if kind == "array":
            return array(content)
        if kind not in _RECORDS:
            return _BUILDERS[kind](build(content))
        fields = {key: build(part) for key, part in content.items() if key != "namespace"}
        if "namespace" in content:
            fields["namespace"] = {
                key: variable(key, part) for key, part in content["namespace"].items()
            }
        record = _RECORDS[kind](**fields)
        if isinstance(record, Expression) and not trust:
            check_expression(record, given)
        return record

    return build(value)
