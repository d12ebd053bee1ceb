"""Refusing the changes of variables whose effects `absorb()` leaves unidentified."""

from collections.abc import Collection

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.columns import Column
from smbayes._effects.contrasts import Contrast, Slope
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import EquationInfo
from smbayes._errors import InputError, Note, listing


def _absorbing(query: Query) -> dict[int, EquationInfo]:
    return {j: info for j in query.modelled if (info := query.spec.equations[j]).absorbed}


def _levels(info: EquationInfo) -> set[str]:
    return {name for factor in info.absorbed for name in factor.columns}


def _cause(query: Query, before: Scenario, after: Scenario) -> str | None:
    """Say why some row that had an identified answer has none after a change."""
    for j in _absorbing(query):
        earlier = before.unidentified(j)
        for cause, rows in after.unidentified(j).items():
            if (rows & ~earlier.get(cause, np.False_)).any():
                return cause
    return None


def check_setting(
    query: Query, before: Scenario, after: Scenario, names: Collection[str] = ()
) -> None:
    """Raise if setting some variables takes a row outside what the fit can predict."""
    for j, info in _absorbing(query).items():
        if j in after.held and (stated := sorted(_levels(info) & {*names})):
            raise InputError(
                f"On a typical row the absorbed effects are at their mean, so {listing(stated)} "
                "cannot be set. Leave the other variables as observed."
            )
    if cause := _cause(query, before, after):
        raise InputError(
            f"With these values the answer is not identified: {cause}. Leave such variables as "
            "observed, and compare groups of rows with over= or subset=."
        )


def _is_touched(info: EquationInfo, sources: frozenset[str]) -> bool:
    """Say whether some variables enter the levels, an omitted column or what reproduces one."""
    coding, terms = info.coding, info.coding.by_column()
    tied = [coding.terms[alias.term] for alias in coding.aliases]
    tied += [terms[at] for alias in coding.aliases for at in np.flatnonzero(alias.slopes)]
    return not sources.isdisjoint(_levels(info).union(*map(coding.sources, tied)))


def _obstacle(query: Query, rows: Scenario, change: Slope | Contrast) -> str | None:
    infos = _absorbing(query).values()
    if not any(_is_touched(info, change.sources) for info in infos):
        return None
    if isinstance(change, Contrast):
        return _cause(query, rows, change.after(rows)) or _cause(query, rows, change.before(rows))
    if any(change.name in _levels(info) for info in infos):
        return "so does the absorbed level, by an effect that has no slope"
    values = rows.numbers(change.name)
    step = 0.01 * (np.nanstd(values) or 1.0)
    moved = rows.changed({change.name: Column(change.name, "number", values + step)})
    return _cause(query, rows, moved)


def identified_changes(
    query: Query, rows: Scenario, found: list[Slope | Contrast]
) -> tuple[list[Slope | Contrast], list[Note]]:
    """Leave out the margins that are not identified, with a warning. Raise if that is all."""
    kept, lost = [], dict[str, list[str]]()
    for change in found:
        if cause := _obstacle(query, rows, change):
            lost.setdefault(cause, []).append(change.name)
        else:
            kept.append(change)
    texts = [
        f"The margin of {listing(names, 4)} is not identified: if it changes, {cause}."
        for cause, names in lost.items()
    ]
    if texts and not kept:
        raise InputError(f"{texts[0]} Absorb less, or use groups= with mundlak=True.")
    return kept, [Note(f"{text} It is left out.", SpecificationWarning) for text in texts]
