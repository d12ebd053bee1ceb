"""Words for the rows that an average is taken over."""

from smbayes._data.dataset import Dataset
from smbayes._errors import counted
from smbayes._typing import Mask


def count_rows(data: Dataset, where: Mask, kind: str = "") -> str:
    """Write "1,200 treated rows", or observations where there are frequency weights."""
    return counted(data.weights.count(where), f"{kind} {data.weights.noun}".strip())


def some_rows(data: Dataset, where: Mask, kind: str = "", clause: str = "") -> str:
    """Name some of the estimation rows, which are of a kind or meet a clause."""
    how = "" if data.weights.sampling is None else ", with their sampling weights"
    if where.all():
        return f"all {count_rows(data, where)} of the fit{how}"
    return f"the {count_rows(data, where, kind)}{clause}, of {data.nobs:,} in the fit{how}"


def is_selected(data: Dataset, equations: list[int]) -> bool:
    """Say whether other outcomes keep some rows out of all these equations."""
    own = [data.equations[j] for j in equations]
    return any(e.selectors for e in own) and not own_mask(data, equations).all()


def own_mask(data: Dataset, equations: list[int]) -> Mask:
    """Return the rows that any of these equations covers."""
    where = data.equations[equations[0]].member
    for j in equations[1:]:
        where = where | data.equations[j].member
    return where


def own_rows(data: Dataset, equations: list[int]) -> str:
    """Name the rows that any of these equations covers."""
    first = data.equations[equations[0]]
    clause = f" where {first.modelled[0]} is modelled"
    if len(equations) == 1 and first.condition:
        clause = f" where {first.condition.code}"
    kind = "selected" if is_selected(data, equations) else ""
    return some_rows(data, own_mask(data, equations), kind, clause)
