"""The split of a difference in the matches' outcomes into influence and sorting.

There are two sets of matches, g, and two settings of a regressor, h. With ``m[g, h]`` the mean
outcome of the matches g at the setting h::

    total     = m[1, 1] - m[0, 0]
    influence = mean over g of m[g, 1] - m[g, 0]
    sorting   = mean over h of m[1, h] - m[0, h]
"""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.columns import Column
from smbayes._effects.scenario import Scenario
from smbayes._errors import InputError, Note, counted, issue, listing, show, suggest
from smbayes._families.matching.pairs import OUTCOME, VALUE, Forward, Pairs, given_match
from smbayes._families.matching.replicating import replicated
from smbayes._tables.effect_rows import Layout
from smbayes._tables.effects import Effects
from smbayes._typing import Floats, Ints, Mask

# Yields each set of matches in some replications: its pairs, their weights and their errors.
Matcher = Callable[[Floats, int, Generator], Iterator[tuple[Ints, Floats, Floats]]]

_PARTS = ["total", "influence", "sorting", "sorting on regressors", "sorting on unobservables"]
_MOST_UNKNOWN = 0.1  # of the pairs, that may lack the outcome's regressors
_MEANING = (
    "Influence changes {0} in the outcome's equation, and holds the matches. Sorting holds {0}, "
    "and changes the matches. Each is the mean over both things that can be held, so they add up "
    "to the total. Sorting on regressors is what would be left of sorting if rho were 0."
)


def decompose(forward: Forward, variable: Any, values: Any, groups: Any) -> Effects:
    """Return the table of `MatchingResults.decompose`."""
    pairs, infos = forward.pairs(outcome=True), forward.context.spec.equations
    known = list(dict.fromkeys(name for info in infos for name in info.inputs))
    if not isinstance(variable, str) or variable not in known:
        hint = suggest(str(variable), known) or f" It has {listing(known, 12)}."
        raise InputError(f"{variable!r} is no variable of the model.{hint}")
    if values is not None and groups is not None:
        raise InputError("Pass either values= or groups=, not both.")
    forward.context.refuse_cross_row([VALUE, OUTCOME], [variable])
    choose = _between_values if groups is None else _between_groups
    settings, matcher, words, notes = choose(
        forward, pairs, pairs.scenario.column(variable), values if groups is None else groups
    )
    usable = _usable(forward, pairs, settings, notes)

    def measure(params: Floats, count: int, rng: Generator) -> Floats:
        indices, sums = np.array([forward.index(OUTCOME, own, params) for own in settings]), []
        for rows, weights, errors in matcher(params, count, rng):
            weights, index = weights * usable[rows], np.nan_to_num(indices.take(rows, axis=1))
            means = (forward.mean(index, params, own) @ weights for own in (errors, None))
            sums.append(np.r_[weights.sum(), *means])
        return np.array(sums)

    found, how = replicated(forward, measure, _parts, len(pairs.index) * (2 - (groups is not None)))
    label, name = forward.names[OUTCOME], repr(variable)
    if variable not in infos[OUTCOME].inputs:
        notes.append(f"{name} is not in the outcome's equation, so it has no influence there.")
    facts = [("From:", words[0]), ("Mean there:", f"{found.mean[-2]:.4g}")]
    facts += [("Matches:", f"{pairs.matched.sum():,}")]
    facts += [("To:", words[1]), ("Mean there:", f"{found.mean[-1]:.4g}")]
    return Effects(
        f"Sorting and influence in the {'mean' if forward.continuous else 'probability'} of "
        f"{label} among matches, by {variable}",
        pd.Index(_PARTS),
        found.take(list(range(len(_PARTS)))),
        facts,
        [notes[0], _MEANING.format(name), *notes[1:], *how],
        layout=Layout(label, int(pairs.matched.sum())),
    )


def _parts(sums: Floats) -> Floats:
    """Return the parts, and then the two means whose difference is the total."""
    means, plain = np.split(sums[:, :, 1:] / sums[:, :, :1], 2, axis=2)
    influence = (means[:, :, 1] - means[:, :, 0]).mean(axis=1)
    sorting, seen = ((own[:, 1] - own[:, 0]).mean(axis=1) for own in (means, plain))
    low, high = means[:, 0, 0], means[:, 1, 1]
    found = np.column_stack([high - low, influence, sorting, seen, sorting - seen, low, high])
    rounding = 1e-12 * abs(found).max(axis=1, keepdims=True)
    return np.where(abs(found) < rounding, 0.0, found)


def _usable(forward: Forward, pairs: Pairs, settings: list[Scenario], notes: list[str]) -> Mask:
    """Return the pairs whose outcome can be predicted at both settings."""
    scope = np.all([forward.in_scope(own) for own in settings], axis=0)
    known = np.isfinite([forward.index(OUTCOME, own, forward.inference.mean) for own in settings])
    unknown, label = int((scope & ~known.all(axis=0)).sum()), forward.data.labels[OUTCOME]
    text = f"The terms of '{label}' have no value on {unknown:,} of {counted(scope.sum(), 'pair')}"
    if not unknown < _MOST_UNKNOWN * scope.sum():
        raise InputError(
            f"{text}. Sorting is about the matches that could have been, so they are needed on the "
            "pairs that did not match too. Fill them in and refit, or check the stated values."
        )
    if unknown:
        notes.append(f"{text}, which stay in the markets but are left out of the means.")
        issue([Note(notes[-1], ValueWarning)])
    return np.asarray(scope & known.all(axis=0))


def _two(forward: Forward, name: str, given: Any, argument: str) -> Column:
    """Return two stated values as a column."""
    if np.ndim(given) != 1 or len(given) != 2 or len(set(given)) < 2 or pd.isna(list(given)).any():
        raise InputError(f"{argument} must hold two different values of {name!r}, not {given!r}.")
    stated = forward.context.column_of(name, pd.Series(list(given)))
    if stated.numbers is not None and not np.isfinite(stated.numbers).all():
        raise InputError(f"{argument} must be finite, not {given!r}.")
    return stated


def _set(pairs: Pairs, stated: Column) -> list[Scenario]:
    own = (stated.subset(slice(at, at + 1)) for at in range(2))
    return [pairs.scenario.changed({stated.name: value}) for value in own]


def _usual(column: Column, pairs: Pairs) -> list[Any]:
    """Return a variable's only two values, or else its quartiles among the matches."""
    seen = np.asarray(column.labels if column.numbers is None else column.numbers)
    if len(distinct := pd.unique(seen[~column.missing])) == 2:
        return sorted(distinct.tolist())
    if column.numbers is not None:
        ends = np.nanquantile(seen[pairs.matched], [0.25, 0.75], method="nearest")
        if ends[0] < ends[1]:
            return list(ends.tolist())
    raise InputError(f"State two values of {column.name!r} to compare, as values=(first, second).")


def _between_values(
    forward: Forward, pairs: Pairs, column: Column, values: Any
) -> tuple[list[Scenario], Matcher, list[str], list[str]]:
    """Compare the matches of one agent, or else of one pair, that is given either of two values."""
    values, name = _usual(column, pairs) if values is None else values, column.name
    stated, side = _two(forward, name, values, "values"), _side_of(column, pairs)
    settings = _set(pairs, stated)
    if not np.isfinite([forward.index(VALUE, s, forward.inference.mean) for s in settings]).all():
        raise InputError(f"A pair's value is undefined where {name!r} is one of {values!r}.")
    who = "pair" if side is None else "agent"
    notes = [
        f"One {who} at a time is given either value of {name!r}. All other regressors and the "
        "capacities are held, and its market finds the stable matching anew."
    ]
    if stated.numbers is not None:
        low, high = np.nanmin(column.keys), np.nanmax(column.keys)
        if stated.numbers.min() < low or stated.numbers.max() > high:
            notes.append(f"A value is outside the data's range, {show(low)} to {show(high)}.")
    size, matches = len(pairs.index), int(pairs.matched.sum())

    def one_pair(params: Floats, count: int, rng: Generator) -> Iterator[Any]:
        index = forward.index(VALUE, pairs.scenario, params)
        cutoffs = pairs.cutoffs(index + rng.standard_normal((count, size)))
        places = rng.integers(cutoffs.size, size=min(3 * matches, size) * count)
        rows, uniforms = places % size, rng.random(len(places))
        for own in settings:
            gaps = forward.index(VALUE, own, params)[rows] - cutoffs.take(places)
            yield rows, *given_match(gaps, uniforms)

    matcher = one_pair if side is None else _one_agent(forward, pairs, settings, side)
    return settings, matcher, [f"{name} = {_short(value)}" for value in values], notes


def _side_of(column: Column, pairs: Pairs) -> Ints | None:
    """Return each pair's agent on the side whose own the variable is, if it is either's."""
    known = ~column.missing
    for side in sorted(pairs.agents, key=lambda agents: len(np.unique(agents))):
        if pd.Series(column.keys[known]).groupby(side[known]).nunique().max() == 1:
            return np.asarray(side)
    return None


def _one_agent(forward: Forward, pairs: Pairs, settings: list[Scenario], side: Ints) -> Matcher:
    """Return the matcher that changes one agent of each market, picked at random."""
    agents, first = np.unique(side, return_index=True)
    agents, sizes = agents[np.argsort(pairs.market[first])], np.bincount(pairs.market[first])

    def matcher(params: Floats, count: int, rng: Generator) -> Iterator[Any]:
        picked = agents[sizes.cumsum() - 1 - rng.integers(sizes, size=(count, len(sizes)))]
        places = np.flatnonzero(picked.take(pairs.market, axis=1) == side)
        rows, uniforms = places % len(side), rng.random(len(places))
        values = rng.standard_normal((count, len(side)))
        errors = values.take(places)
        values += forward.index(VALUE, pairs.scenario, params)
        for own in settings:
            index = forward.index(VALUE, own, params)[rows]
            values.put(places, index + errors)
            chances, drawn = given_match(index - pairs.cutoffs(values).take(places), uniforms)
            yield rows, chances * sizes[pairs.market[rows]], drawn

    return matcher


def _between_groups(
    forward: Forward, pairs: Pairs, column: Column, groups: Any
) -> tuple[list[Scenario], Matcher, list[str], list[str]]:
    """Compare the matches that have two values, or that are on either side of a threshold."""
    name = column.name
    notes = ["These are two groups of the matches that the markets give as they are."]
    members: list[Any]
    if threshold := isinstance(groups, Real) and not isinstance(groups, bool):
        if column.numbers is None:
            raise InputError(f"{name!r} is no number, so groups must hold two of its values.")
        members = [column.numbers <= float(groups), column.numbers > float(groups)]
        words = [f"{name} {sign} {_short(groups)}" for sign in ("<=", ">")]
    else:
        stated = _two(forward, name, groups, "groups")
        members = [column.keys == key for key in stated.keys]
        words = [f"{name} = {_short(value)}" for value in groups]
    for own, text in zip(members, words, strict=True):
        if not (own & pairs.matched).any():
            raise InputError(f"No match has {text}. Check groups=.")
    if threshold:
        settings = [_moved(pairs, column, *own) for own in (members[::-1], members)]
        notes[0] += f" To change groups, a match takes the {name!r} of its rank in the other."
    else:
        settings = _set(pairs, stated)

    def matcher(params: Floats, count: int, rng: Generator) -> Iterator[Any]:
        errors = rng.standard_normal((count, len(pairs.index)))
        values = forward.index(VALUE, pairs.scenario, params) + errors
        matched = values > pairs.cutoffs(values)
        for own in members:
            places = np.flatnonzero(matched & own)
            yield places % len(own), np.ones(len(places)), errors.take(places)

    return settings, matcher, words, notes


def _moved(pairs: Pairs, column: Column, source: Mask, target: Mask) -> Scenario:
    """Give the pairs of one group the values at their ranks among another group's matches."""
    values = column.keys.copy()
    own, other = (np.sort(values[group & pairs.matched]) for group in (source, target))
    ranks = sum(np.searchsorted(own, values[source], end) for end in ("left", "right"))
    values[source] = np.quantile(other, ranks / (2 * len(own)), method="inverted_cdf")
    return pairs.scenario.changed({column.name: Column(column.name, column.kind, values)})


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
