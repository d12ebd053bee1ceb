"""What fixed effects keep a table of effects from saying."""

from collections.abc import Collection

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from smbayes._data.absorbed import netting
from smbayes._effects.context import EffectsContext
from smbayes._effects.query import Query
from smbayes._errors import InputError, Note, listing


def absorbed_columns(query: Query) -> set[str]:
    """Return the columns whose absorbed effects enter a query."""
    factors = (factor for j in query.modelled for factor in query.spec.equations[j].absorbed)
    return {name for factor in factors for name in factor.columns}


def refuse_absorbed(query: Query, changed: Collection[str]) -> None:
    """Raise for a difference between absorbed effects, which would seem to have no error."""
    if names := sorted(absorbed_columns(query) & {*changed}):
        raise InputError(
            f"The effects of {listing(names)} are absorbed, so a change in it has no standard "
            f"error. Write C({names[0]}) in place of absorbing it, or read fixed_effects."
        )


def prediction_notes(query: Query) -> list[Note]:
    """Warn that average predictions lack most of their error after `absorb()`."""
    text = (
        "These averages leave out the absorbed effects' own sampling error, which is most of "
        "theirs. Do not report their errors, or compare them between groups or absorbed levels. "
        "For that, write the effects as C() terms."
    )
    return [Note(text, ValueWarning)] if absorbed_columns(query) else []


def partial_notes(context: EffectsContext, query: Query, changed: Collection[str]) -> list[Note]:
    """Warn of variables that are left only in interactions, as effects or dummies span them."""
    notes, whole = [], None
    for j in query.modelled:
        coding, equation = query.spec.equations[j].coding, context.rows().equations[j]
        alone = [term for term in coding.terms if len(coding.sources(term)) == 1]
        factors = [t.codes[0] for t in alone if len(t.codes) == 1 and t.codes[0] in coding.levels]
        inside = {name for term in coding.terms for name in coding.sources(term)}
        inside -= {name for term in alone for name in coding.sources(term)}
        for name in sorted(inside & {*changed}):
            whole = whole or context.estimation_scenario()
            x, takers = whole.columns[name].keys[equation.member], []
            for code in factors:
                levels = whole.value(j, coding.factors[code], True)[equation.member]
                _, first, own = np.unique(levels, return_index=True, return_inverse=True)
                takers += [f"'{code}', whose dummies"] if (x == x[first][own]).all() else []
            if equation.absorbed:
                net = netting(equation.absorbed.codes, equation.weights)
                takers += [] if net(x[:, None].astype(float)).any() else ["absorb(), whose effects"]
            for words in takers:
                text = (
                    f"'{name}' does not vary within the levels of {words} take its own effect. Its "
                    "margin is only the part that acts through its interactions, and the whole is "
                    "not identified."
                )
                notes.append(Note(text, SpecificationWarning))
    return notes
