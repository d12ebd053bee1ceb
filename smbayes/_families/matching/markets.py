"""The rows of a matching model: every pair that could have matched."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.columns import Column
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.panel import read_panel, unit_column
from smbayes._data.table import Table
from smbayes._errors import InputError, Note, counted, issue, show
from smbayes._families.reading import labels_of, read
from smbayes._formula.grammar import EquationSpec
from smbayes._typing import Ints, Mask


def read_markets(
    specs: list[EquationSpec], table: Table, sides: Any, market: Any, subset: Any, missing: str
) -> tuple[Dataset, dict[str, Any]]:
    """Return the two equations, with each row's `market` and its two `agents`.

    The options also hold the markets' `labels`, and the `names` of any columns that gave all those.
    """
    pairs = read(specs[:1], table, subset, "drop")
    nameless = np.logical_and(*(unit_column(side, table, "sides")[1] for side in sides))
    if count := (table.select(subset) & ~pairs.kept & ~nameless).sum():  # an empty row is no pair
        reason = " or ".join(why for why in pairs.dropped if why != "outside subset")
        raise InputError(
            f"On {counted(count)}, {reason}. Every pair bears on the others of its market, so "
            "none can be dropped. Fill in the values, or leave out whole markets with subset=."
        )
    labels = None if market is None else labels_of(market, table, pairs, "market")
    names = [labels_of(side, table, pairs, "sides") for side in sides]
    markets, index, agents = _numbered(labels, names)
    matched = pairs.equations[0].outcome.values == 1
    notes = _check(agents, matched, markets, names)
    whole = pd.Series(np.zeros(table.size)) if market is None else unit_column(market, table)[0]
    if count := len(set(whole[pairs.kept]) & set(whole[~pairs.kept & ~nameless])):
        text = (
            f"subset= leaves out part of {counted(count, 'market')}. Every agent bears on the "
            "others' matches, so that biases the estimates. Keep whole markets."
        )
        notes.append(Note(text, SpecificationWarning))
    chosen = pairs.kept.copy()
    chosen[pairs.kept] = matched
    outcomes = read(specs[1:], table, chosen, missing)
    (equation,) = outcomes.equations
    if not (equation.outcome.kind.always_exact or equation.outcome.kind.binary):
        raise InputError(f"The outcome '{specs[1].outcome}' must be continuous or binary.")
    if count := matched.sum() - outcomes.nobs:
        text = f"{counted(count, 'pair')} outside its sample stay in the matching."
        notes.append(Note(text).about(equation.label))
    equations = [*pairs.equations, replace(equation, member=outcomes.kept[pairs.kept])]
    columns = {
        name: _on_every_pair(column, table, pairs, equations[1])
        for name, column in outcomes.columns.items()
    }
    notes = pairs.notes + outcomes.notes + notes
    data = replace(pairs, equations=equations, columns=columns | pairs.columns, notes=notes)
    given = [*sides] if market is None else [*sides, market]
    named = {"names": given} if all(isinstance(name, str) for name in given) else {}
    return data, {"market": markets, "agents": agents, "labels": index} | named


def _on_every_pair(column: Column, table: Table, pairs: Dataset, outcome: Equation) -> Column:
    """Extend a column of the outcome's equation to the pairs that could have matched."""
    if column.name in table.names and not column.stored and column.name not in outcome.modelled:
        return table[column.name].subset(np.flatnonzero(pairs.kept))
    spread = column.subset(np.maximum(outcome.member.cumsum() - 1, 0))
    return spread.overwrite(~outcome.member, zero=False)


def _numbered(market: pd.Series | None, sides: list[pd.Series]) -> tuple[Ints, pd.Index, Ints]:
    """Return each pair's market, the markets' labels, and the pair's two agents."""
    markets, labels = np.zeros(len(sides[0]), dtype=np.int64), pd.Index([0])
    if market is not None:
        panel = read_panel(market)
        markets, labels = panel.codes.astype(np.int64), panel.units
    codes = [pd.factorize(markets * len(own) + pd.factorize(own)[0])[0] for own in sides]
    return markets, labels, np.array([codes[0], codes[1] + codes[0].max() + 1], dtype=np.int64)


def read_new_markets(table: Table, names: list[str] | None, match: str) -> tuple[Ints, Ints, Mask]:
    """Return each new pair's market and agents, and whether it is a match."""
    if names is None:
        raise InputError(
            "New markets need the names of the columns for the agents and the market, which this "
            "fit does not have. Refit with sides= and market= as names."
        )
    matched = table[match].numbers if match in table.names else None
    if matched is None or not np.isin(matched, (0, 1)).all():
        raise InputError(
            f"The new pairs need a column '{match}' of 0 and 1. It states the capacities: each "
            "agent has room for as many matches as it has there."
        )
    columns = []
    for name in names:
        values, missing = unit_column(name, table, "the new pairs")
        if missing.any():
            raise InputError(f"'{name}' is missing on {counted(missing.sum())}. Fill it in.")
        columns.append(values)
    markets, _, agents = _numbered(columns[2] if len(columns) > 2 else None, columns[:2])
    issue(_check(agents, matched == 1, markets, columns[:2]))
    return markets, agents, matched == 1


def _check(agents: Ints, matched: Mask, markets: Ints, names: list[pd.Series]) -> list[Note]:
    """Refuse pairs that no stable matching gives, and warn of any that are absent."""

    def first(rows: Mask) -> str:
        return " with ".join(show(own.iloc[rows.argmax()]) for own in names)

    if (twice := pd.Index(agents[0] * (agents.max() + 1) + agents[1]).duplicated()).any():
        raise InputError(
            f"{counted(twice.sum())} repeat a pair of their market, the first {first(twice)}. Keep "
            "one row for each pair, and name the markets with market=."
        )
    single = np.bincount(agents[:, matched].ravel(), minlength=agents.max() + 1) == 0
    if (both := single[agents].all(axis=0)).any():
        raise InputError(
            f"In {counted(both.sum(), 'pair')}, the first {first(both)}, neither has any match. "
            "The model has no outside option, so they would match each other. Leave out the agents "
            "of one side that have no match."
        )
    sizes = [np.bincount(markets[np.unique(side, return_index=True)[1]]) for side in agents]
    absent = int(sizes[0] @ sizes[1]) - len(matched)
    text = (
        f"{counted(absent, 'pair')} of agents in the same market have no row, and are taken as "
        "unable to match. If they could have, add their rows: a sample of the pairs biases the "
        "estimates."
    )
    return [Note(text, SpecificationWarning)] if absent else []
