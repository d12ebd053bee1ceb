"""One outcome of a fit, as a model of the marginaleffects package. Importing this needs that.

The package sets variables in a frame, and asks for predictions at parameters of its choosing. Those
come from our own coding of the terms, so splines and centred terms stay as they were fitted.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault

from smbayes._data.columns import Column
from smbayes._effects import wording
from smbayes._effects.context import EffectsContext
from smbayes._effects.expectation import expect
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._errors import InputError, listing, word
from smbayes._typing import Floats

# marginaleffects refuses a frame with any of these columns.
_RESERVED = frozenset(
    "rowid type group estimate std_error p_value s_value conf_low conf_high term contrast "
    "statistic".split()
)


@dataclass(frozen=True)
class _Rows:
    """New rows, whose design is built once for all the parameters that are tried on them."""

    context: EffectsContext
    query: Query
    frame: pl.DataFrame

    def __getitem__(self, rows: slice) -> "_Rows":
        return _Rows(self.context, self.query, self.frame[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return self.frame.shape

    @cached_property
    def scenario(self) -> Scenario:
        query, frame = self.query, self.frame.select(self.query.columns).to_pandas()
        frame = frame if query.columns else pd.DataFrame(index=range(self.frame.height))
        offset = frame.get("_offset")
        return self.context.new_scenario(frame, query.columns, query.modelled, offset)[0]


class Model(ModelAbstract):
    """A query on its equation's rows. `given` is the frame that the model was built from."""

    def __init__(self, context: EffectsContext, query: Query, given: pd.DataFrame | None) -> None:
        spec, inference = context.spec, context.inference
        if context.rows().missing_regressors:
            raise InputError("marginaleffects cannot average over imputed values. Use margins().")
        weights = context.rows().weights
        if not np.array_equal(weights.multiplier, weights.frequencies):
            raise InputError("marginaleffects would average without the weights. Use margins().")
        context.refuse_cross_row(query.modelled)
        if taken := [name for name in query.columns if name in _RESERVED]:
            raise InputError(f"marginaleffects reserves {listing(taken)}. Rename it, and refit.")
        self._context, self._query = context, query
        read = [name for j in query.modelled for name in spec.equations[j].inputs]
        fixed = {"_offset", *spec.means}
        variables = [name for name in query.columns if name in read and name not in fixed]
        vault = ModelVault(
            coef=np.array(inference.mean),
            coefnames=np.array(spec.names),
            vcov=np.array(inference.cov()),
            # It reads a formula only for the names of the variables.
            formula="~ " + " + ".join(["1", *(f"`{name}`" for name in variables)]),
            variable_names=[spec.labels[query.targets[0]], *variables],
            modeldata=_frame(context, query, given),
            package="smbayes",
        )
        super().__init__(None, vault)

    def __repr__(self) -> str:
        words = wording.describe(self._query) + wording.holds_fixed(self._query)
        return f"<marginaleffects model of {words}>"

    def get_vcov(self, vcov: Any = True) -> Floats | None:
        """Return the fit's covariance, or None for `vcov=False`."""
        if not isinstance(vcov, bool):
            raise InputError(f"vcov={vcov!r} is not available here. Pass cov_type= to fit().")
        return self.vault.vcov if vcov else None

    def get_exog(self, newdata: pl.DataFrame) -> _Rows:
        """Return rows for `get_predict`."""
        return _Rows(self._context, self._query, newdata)

    def get_predict(self, params: Floats, newdata: _Rows) -> pl.DataFrame:
        """Return a prediction for each row, and for each level of the outcome as a `group`."""
        theta = self._context.spec.values_at(np.asarray(params, dtype=float)[None])
        values = expect(self._query, newdata.scenario, theta)[:, 0]
        rows = np.arange(values.shape[1], dtype=np.int32)
        found = {"rowid": np.tile(rows, len(values)), "estimate": values.ravel()}
        if len(values) == 1:
            return pl.DataFrame(found)
        groups = np.repeat([word(level) for level in self._query.outputs], len(rows))
        return pl.DataFrame(found | {"group": groups}).sort("group", "rowid")


def _frame(context: EffectsContext, query: Query, given: pd.DataFrame | None) -> pl.DataFrame:
    """Return a row for each of the outcome's observations, with the user's other columns."""
    data, equations = context.rows(), [context.spec.equations[j] for j in query.modelled]
    rows = np.flatnonzero(context.covered(query.targets))
    rows = data.weights.take(rows).repeat(rows)
    columns = {}
    if given is not None and given.index.is_unique and data.index.isin(given.index).all():
        others = given.loc[data.index[rows], ~given.columns.duplicated()]
        columns = {str(name): _series(values) for name, values in others.items()}
    # A number that is a factor has its reference level first, as marginaleffects expects.
    bases = {
        info.coding.factors[code].columns[0]: levels[info.coding.reference(code)]
        for info in equations
        for code, levels in info.coding.levels.items()
        if len(info.coding.factors[code].columns) == 1
    }
    for name, column in data.columns.items():
        if name in query.columns or name not in columns:
            columns[name] = _own(column, rows, bases.get(name))
    outcome = data.equations[query.targets[0]]
    seen = np.full(len(data.index), np.nan)
    seen[outcome.member] = outcome.outcome.values
    columns.setdefault(outcome.label, pl.Series(seen[rows]))
    frame = pl.DataFrame({name: own for name, own in columns.items() if name not in _RESERVED})
    if lacking := [name for name in query.columns if frame[name].null_count()]:
        raise InputError(
            f"This prediction needs {listing(lacking)}, which some rows lack. Use margins()."
        )
    return frame


def _own(column: Column, rows: Any, base: Any) -> pl.Series:
    """Return one of the fit's columns, as a factor if `base` is one of its values."""
    values: Any = column.labels if column.numbers is None else column.numbers
    if values.ndim > 1:
        raise InputError(f"marginaleffects cannot take the matrix '{column.name}'. Use margins().")
    values = pd.Series(values[rows])
    if column.numbers is not None and values.nunique() < 2:
        return _series(values)
    levels = values.astype("category").cat.remove_unused_categories()
    if not (first := [level for level in levels.cat.categories if level == base]):
        return _series(values)
    rest = [level for level in levels.cat.categories if level != base]
    return _series(levels.cat.reorder_categories(first + rest))


def _series(values: pd.Series) -> pl.Series:
    """Return numbers as they are, and anything else as a factor of text."""
    if pd.api.types.is_numeric_dtype(values):
        return pl.from_pandas(values)
    coded = pd.Categorical(
        values.map(str, na_action="ignore") if values.dtype == object else values
    )
    words = [word(level) for level in coded.categories]
    texts = np.array([*words, None], dtype=object)[coded.codes]
    return pl.Series(texts.tolist(), dtype=pl.Enum(list(dict.fromkeys(words))))
