"""Margins that mean the same in every model, so that they can be averaged."""

from dataclasses import replace
from typing import Any

from smbayes._comparison.codings import Codings, Regressor, nested
from smbayes._comparison.layout import merged
from smbayes._effects.contrasts import Contrast, Slope, between
from smbayes._effects.margin_plan import Plan

Change = Slope | Contrast


def common_plans(plans: list[Plan], codings: Codings, best: int) -> tuple[list[Plan], list[str]]:
    """Return the models' plans for one outcome, and the margins that had to be left out.

    A change between two values of a variable is made in every model that has the variable, however
    it is coded there. Any other margin that a plan then lacks is 0 in that model.
    """
    shared: dict[str, Change] = {}
    for plan in [plans[best], *plans]:
        shared = {c.name: c for c in plan.changes if _values(c) is not None} | shared
    order = merged([change.name for change in plan.changes] for plan in plans)
    made = []
    for plan in plans:
        own = {change.name: change for change in plan.changes}
        reads = {*plan.query.columns, *plan.query.followed}
        for name, change in shared.items():
            if change.sources <= reads and not plan.sample.scenario.matrices:
                own[name] = between(name, plan.query, _values(change))
        made.append(own)
    regressors = [
        [r for j in plan.query.modelled for r in codings.regressors[i][j]]
        for i, plan in enumerate(plans)
    ]
    by_column = bool(plans[0].sample.scenario.matrices)
    left_out = [
        name
        for name in order
        if not all(
            _agrees(made[i][name], regressors[i], own.get(name), theirs, codings, by_column)
            for i in range(len(plans))
            if name in made[i]
            for own, theirs in zip(made, regressors, strict=True)
        )
    ]
    kept = [[own[name] for name in order if name in own and name not in left_out] for own in made]
    return [replace(plan, changes=own) for plan, own in zip(plans, kept, strict=True)], left_out


def _values(change: Change) -> Any:
    return change.values if isinstance(change, Contrast) else None


def _agrees(
    change: Change,
    ours: list[Regressor],
    other: Change | None,
    theirs: list[Regressor],
    codings: Codings,
    by_column: bool,
) -> bool:
    """Say whether another model has the same margin, or truly sets it to 0."""
    variables = codings.variables(change.sources)
    ours, theirs = (
        [r for r in own if (r.variables == variables if by_column else r.variables & variables)]
        for own in (ours, theirs)
    )
    if other is None:
        # A model with the variable's own column has made any change between its values.
        return not theirs if _values(change) is not None else nested(theirs, ours)
    if not by_column and (isinstance(change, Slope) or _values(change) is not None):
        return type(other) is type(change) and not any(map(codings.differs, change.sources))
    if type(other) is not type(change):
        return False
    if not by_column and change.sources == {change.name}:  # a count's change
        return not codings.differs(change.name)
    # The same label can stand for other bins, or another reference level.
    term = change.name if by_column else change.name.rpartition("[")[0]
    if not by_column:
        ours, theirs = ([r for r in own if r.name.startswith(term)] for own in (ours, theirs))
    elif not any(r.coded for r in ours if r.name == term):
        ours, theirs = ([r for r in own if r.name == term] for own in (ours, theirs))
    return nested(ours, theirs) or nested(theirs, ours)
