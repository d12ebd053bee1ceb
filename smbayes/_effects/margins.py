"""Marginal effects: which changes to make, and on which rows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from smbayes._data.weights import Weights
from smbayes._effects import changes, typical, wording
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.contrasts import Contrast, Slope
from smbayes._effects.fixed_effects import absorbed_columns, partial_notes
from smbayes._effects.identified import identified_changes
from smbayes._effects.margin_plan import Plan
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.steps import Steps
from smbayes._effects.subsets import choose_rows
from smbayes._errors import InputError, Note, check_choice, issue, listing
from smbayes._typing import Floats


@dataclass(frozen=True)
class Options:
    """The arguments of `get_margeff` that say where and how to differentiate."""

    at: str
    method: str
    atexog: Any
    dummy: bool
    count: bool
    by: str | None
    subset: Any

    def __post_init__(self) -> None:
        check_choice("at", self.at, ["overall", *typical.SUMMARIES, "all"])
        check_choice("method", self.method, ["dydx", "eyex", "dyex", "eydx"])
        if self.by is not None:
            check_choice("by", self.by, ["variable", "column"])
        if (self.dummy or self.count) and ("ex" in self.method or self.at in ("median", "zero")):
            raise InputError(
                f"dummy= and count= cannot be combined with method={self.method!r} and "
                f"at={self.at!r}. Use 'dydx' or 'eydx', at 'overall', 'mean' or 'all'."
            )


def uses_columns(query: Query, options: Options) -> bool:
    """Say whether margins are by design column: as asked, or because `atexog` sets such columns."""
    if options.by is not None or options.atexog is None:
        return options.by == "column"
    if not isinstance(options.atexog, Mapping):
        return True
    names = {typical.column_name(query, key) for key in options.atexog} - set(
        query.dependencies.templates
    )
    return bool(names & set(query.spec.equations[query.targets[0]].coding.names))


def plan(context: EffectsContext, query: Query, options: Options) -> Plan:
    """Work out the changes, and the rows to make them on."""
    columns, stated = uses_columns(query, options), options.atexog
    if isinstance(stated, Mapping) and not columns:
        query = query.holding(*(typical.column_name(query, key) for key in stated))
    elif stated is not None and not columns:
        raise InputError("atexog as an array sets design columns. Pass by='column', or a dict.")
    several = len(query.modelled) > 1 or bool(query.steps)
    several = several or context.rows().absorbs  # whose idle rows have no effect to average
    probes = [lambda scenario: (query, scenario)] if several or options.subset is not None else []
    where, words, notes = choose_rows(context, query, options.subset)
    sample, steps = context.sample(where, words, probes), None
    if columns:
        matrices = {j: _design(context, j, sample.scenario) for j in query.modelled}
        sample = replace(sample, scenario=sample.scenario.with_matrices(matrices))
        found = changes.by_column(query, sample.scenario, options.dummy, options.count)
    else:
        found, steps, lost = variable_changes(context, query, sample, options.dummy, options.count)
        notes += lost
        if options.by is None:
            _warn_of_spans(query, found)
    found = [change for change in found if change.name not in context.spec.means]
    found += changes.by_latent(query) if "ex" not in options.method else []
    if stated is not None and not isinstance(stated, Mapping):
        sample = typical.set_matrix(query, sample, stated)
    if options.at in typical.SUMMARIES:
        if loose := [
            c for c in typical.switches(query) if not (isinstance(stated, Mapping) and c in stated)
        ]:
            raise InputError(
                f"{listing(loose)} decides which equation applies, so at={options.at!r} has no "
                "typical row. Fix it with atexog=, name one equation, or use at='overall'."
            )
        row = typical.one_row(query, sample, options.at)
        sample = replace(sample, scenario=row, weights=Weights(1, np.array([sample.count])))
    if isinstance(stated, Mapping):
        sample = replace(
            sample, scenario=typical.set_values(context, query, sample.scenario, stated)
        )
    infinite, own = slope_notes(steps, found, sample.scenario, options.method)
    notes += own
    issue(notes)
    texts = wording.reduced_form(query) + [note.text for note in notes]
    return Plan(query, found, sample, options.method, texts, infinite)


def variable_changes(
    context: EffectsContext,
    query: Query,
    sample: Sample,
    dummy: bool,
    count: bool,
    wanted: Collection[str] | None = None,
) -> tuple[list[Slope | Contrast], Steps, list[Note]]:
    """Return the changes of every variable or of those `wanted`, their terms' shapes, and notes.

    Which variables are dummies is judged on the sample, or if some are `wanted` on every row.
    """
    context.refuse_cross_row(query.modelled, wanted and [*wanted, *query.followed])
    whole = context.estimation_scenario()
    steps = Steps(query, whole, {j: context.covered([j]) for j in query.modelled})
    sample.scenario.flat = steps.flat
    judged = sample.scenario if wanted is None else whole
    found, lost = changes.by_variable(query, judged, whole, steps, dummy, count, wanted)
    found, unknown = identified_changes(query, sample.scenario, found)
    if held := absorbed_columns(query) & {name for change in found for name in change.sources}:
        found = [change for change in found if held.isdisjoint(change.sources)]
        lost.append(Note(f"There is no row for {listing(sorted(held))}, which is absorbed."))
    changed = [name for change in found for name in change.sources]
    return found, steps, lost + unknown + partial_notes(context, query, changed)


def slope_notes(
    steps: Steps | None, found: list[Slope | Contrast], scenario: Scenario, method: str
) -> tuple[list[str], list[Note]]:
    """Return the derivatives that are infinite on these rows, and what must be said of any."""
    infinite, notes = [], []
    for name in [c.name for c in found if isinstance(c, Slope) and c.source is None]:
        own = steps.notes(name, scenario, "ex" in method) if steps else []
        infinite += [name] if any(note.category is ValueWarning for note in own) else []
        notes += own
    return infinite, notes


def _design(context: EffectsContext, j: int, scenario: Scenario) -> Floats:
    equation = context.rows().equations[j]
    own = (
        equation.member.all()
        and scenario.size == len(equation.member)
        and not (equation.direct or equation.het or equation.absorbed)
    )
    return (
        equation.design.matrix.T
        if own and not context.rows().missing_regressors
        else scenario.design(j)[0]
    )


def _warn_of_spans(query: Query, found: list[Slope | Contrast]) -> None:
    """Warn of variables in several design columns, whose margins differ from statsmodels'."""
    equations = [query.spec.equations[j] for j in query.modelled]
    designs = [(e.coding, e.coding.by_column()[: len(e.coding.names) - e.het]) for e in equations]
    wide = [
        change.name
        for change in found
        if any(sum(change.name in c.sources(t) for t in terms) > 1 for c, terms in designs)
    ]
    if wide:
        ending = "s" if len(wide) == 1 else ""
        text = (
            f"{listing(wide)} span{ending} several columns of the design, and get"
            f"{ending} one effect through them all. statsmodels would treat the "
            "columns as unrelated. Pass by='variable' to confirm, or by='column' for its numbers."
        )
        issue([Note(text, SpecificationWarning)])
