"""The formulas that the named constructors and array classes stand for."""

import ast
import keyword
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.exposure import with_exposure
from smbayes._data.names import caller_scope
from smbayes._data.outcomes import OutcomeReader
from smbayes._data.table import Table
from smbayes._errors import InputError, in_equation, listing, show
from smbayes._formula.grammar import EquationSpec, OutcomeSpec, parse
from smbayes._formula.terms import Terms
from smbayes._models.system import GeneratedFormula
from smbayes._outcomes.kind import OutcomeKind
from smbayes._outcomes.registry import PROBIT


class _Default(int):
    """A default that can be told from the same number typed by the user."""


ZERO = _Default(0)


def one_equation(kind: OutcomeKind, formula: str, **arguments: Any) -> GeneratedFormula:
    """Give the formula's one outcome this kind, and any limits or offset."""
    return _completed(GeneratedFormula([_only(formula, "formula")], formula), kind, **arguments)


def with_base(generated: GeneratedFormula, base: Any) -> GeneratedFormula:
    """Give a choice its base, unless that is None."""
    if base is None:
        return generated
    spec, level = generated.specs[0], base.item() if isinstance(base, np.generic) else base
    if "base" in spec.outcome.arguments:
        raise InputError("The base is given both in the formula and as base=. Remove one.")
    if not isinstance(level, str | int | float):
        raise InputError(f"base must be one alternative, as a string or a number, not {base!r}.")
    outcome = replace(spec.outcome, arguments={**spec.outcome.arguments, "base": repr(level)})
    return replace(generated, specs=[replace(spec, outcome=outcome)])


def _only(formula: str, argument: str, after: str | None = None) -> EquationSpec:
    specs = parse(formula) if after is None else parse([after, formula])[1:]
    if len(specs) > 1:
        raise InputError(f"{argument} must be one equation. For {len(specs)}, use smb.system().")
    return specs[0]


def _completed(
    generated: GeneratedFormula,
    kind: OutcomeKind,
    lower: Any = ZERO,
    upper: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> GeneratedFormula:
    spec, variables = generated.specs[0], {}
    if spec.outcome.kind not in (None, kind):
        raise InputError(
            f"The outcome '{spec.outcome}' cannot be fitted as {kind}. Remove "
            f"{spec.outcome.kind}(), or use smb.system()."
        )
    arguments = dict(spec.outcome.arguments)
    for side, limit, default in (("lower", lower, ZERO), ("upper", upper, None)):
        if limit is default:
            continue
        if side in arguments:
            raise InputError(f"The {side} limit is given both in the formula and as {side}=.")
        if np.ndim(limit):
            arguments[side], variables[f"_{side}"] = f"_{side}", _as_array(side, limit)
        else:
            arguments[side] = _limit_code(side, limit)
    terms = spec.terms
    for name, given, code in (("offset", offset, "{}"), ("exposure", exposure, "np.log({})")):
        if isinstance(given, str):
            terms = replace(terms, offsets=(*terms.offsets, code.format(_quoted(given))))
        elif given is not None:
            _as_array(name, given)
    offset = None if isinstance(offset, str) else offset
    if exposure is not None and not isinstance(exposure, str):
        offset = with_exposure(kind, offset, exposure)
    if offset is not None:
        variables["_offset"] = _as_array("offset", offset)
        terms = replace(terms, offsets=(*terms.offsets, "_offset"))
    spec = replace(spec, outcome=replace(spec.outcome, kind=kind, arguments=arguments), terms=terms)
    return replace(generated, specs=[spec], variables=variables)


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def _as_array(name: str, values: Any) -> Any:
    if np.ndim(values) != 1:
        raise InputError(f"{name} must have one value for each row.")
    return values if isinstance(values, pd.Series) else np.asarray(values)


def _limit_code(side: str, limit: Any) -> str:
    if limit is None or limit == (np.inf if side == "upper" else -np.inf):
        return "None"
    if isinstance(limit, str):
        return repr(limit)
    if not isinstance(limit, numbers.Real) or not np.isfinite(value := float(limit)):
        raise InputError(f"{side} must be a number, a column's name or None, not {limit!r}.")
    return repr(int(value) if value.is_integer() else value)


def with_selection(formula: str, selection: str, data: Any) -> GeneratedFormula:
    """Put the selection equation first, and restrict the outcome to the rows that it selects."""
    first = _only(selection, "selection")
    second = _only(formula, "formula", after=selection)
    if first.outcome.kind and not first.outcome.kind.has_zero:
        raise InputError(
            f"The selection outcome '{first.outcome}' must be binary or tobit(). For another rule, "
            "use smb.system() with an 'if' condition."
        )
    first = replace(first, outcome=replace(first.outcome, kind=first.outcome.kind or PROBIT))
    with in_equation(first.label or first.outcome.values[0]):
        event = _selected(first.outcome, Table(data))
    condition = event if second.condition is None else f"{event} and ({second.condition})"
    specs = [first, replace(second, condition=condition)]
    return GeneratedFormula(specs, " | ".join(map(str, specs)))


def _selected(outcome: OutcomeSpec, table: Table) -> str:
    """Return the condition that holds on the selected rows."""
    code = outcome.values[0]
    tree = ast.parse(code, mode="eval").body
    value = code if isinstance(tree, ast.Name | ast.Call) else f"({code})"
    if outcome.censored:
        limit = ast.parse(outcome.arguments.get("lower", "0"), mode="eval").body
        if getattr(limit, "value", 0) is None:
            raise InputError("a tobit() selection outcome needs a lower limit.")
        named = isinstance(getattr(limit, "value", 0), str)
        return f"{value} > " + (f"Q({ast.unparse(limit)})" if named else ast.unparse(limit))
    if isinstance(tree, ast.Compare):
        return code
    reader = OutcomeReader(outcome, table, caller_scope())
    column = table[reader.modelled[0]]
    if column.kind == "category" and code in (
        column.name,
        f"Q({column.name!r})",
        f'Q("{column.name}")',
    ):
        assert column.labels is not None
        return f"{value} == {show(column.labels.remove_unused_categories().categories[-1])}"
    if column.kind == "text" and isinstance(tree, ast.Name):
        reader.read(table, np.flatnonzero(reader.present(table)))  # raises, with the remedy
    return f"{value} == 1"


def from_arrays(
    kind: OutcomeKind, endog: Any, exog: Any, **arguments: Any
) -> tuple[GeneratedFormula, pd.DataFrame]:
    """Return a formula and a frame for an outcome and a design matrix, with statsmodels' names."""
    endog, exog = (a.to_pandas() if hasattr(a, "to_pandas") else a for a in (endog, exog))
    labelled = any(isinstance(a, pd.Series | pd.DataFrame) for a in (endog, exog))
    outcome, frame = _frame("endog", endog), _frame("exog", exog)
    if outcome.shape[1] != 1:
        raise InputError(f"endog must be one column, not {outcome.shape[1]}.")
    if len(outcome) != len(frame):
        raise InputError(f"endog has {len(outcome):,} rows, but exog has {len(frame):,}.")
    if not isinstance(exog, pd.Series | pd.DataFrame):
        frame.index = outcome.index
    if len(set(names := list(frame.columns))) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"exog has several columns called {listing(twice)}. Rename them.")
    name, values = outcome.columns[0], outcome.iloc[:, 0]
    if name in names:
        raise InputError(f"'{name}' names both endog and a column of exog. Remove or rename it.")
    aligned = isinstance(endog, pd.Series | pd.DataFrame)
    frame[name] = Table(frame).align("endog", values if aligned else values.array).array
    codes = {f"Q({column!r})": column for column in names}
    terms = Terms(" + ".join(["0", *names]), tuple((code,) for code in codes), aliases=codes)
    spec = EquationSpec(name, OutcomeSpec(None, {"y": _quoted(name)}), terms, None)
    return _completed(GeneratedFormula([spec], None, labelled=labelled), kind, **arguments), frame


def _frame(argument: str, values: Any) -> pd.DataFrame:
    if values is None or np.ndim(values) not in (1, 2):
        raise InputError(
            f"{argument} must be an array or a frame with a row for each observation. For a "
            "formula, use from_formula()."
        )
    frame = pd.DataFrame(values, copy=False).copy(deep=False)
    if hasattr(values, "design_info"):
        frame.columns = values.design_info.column_names
    elif not isinstance(values, pd.DataFrame) and getattr(values, "name", None) is None:
        frame.columns = ["y"] * frame.shape[1] if argument == "endog" else _default_names(frame)
    frame.columns = [str(name) for name in frame.columns]
    if argument == "exog":  # a boolean is a 0/1 column here, and not a factor
        flags = {name: float for name, dtype in frame.dtypes.items() if dtype.kind == "b"}
        frame = frame.astype(flags) if flags and frame.columns.is_unique else frame
    return frame


def _default_names(frame: pd.DataFrame) -> list[str]:
    constant = [i for i in frame if (frame[i] == frame[i].iloc[:1].sum()).all()][:1]
    names = [f"x{i + 1}" for i in range(frame.shape[1] - len(constant))]
    for i in constant:
        names.insert(i, "const")
    return names
