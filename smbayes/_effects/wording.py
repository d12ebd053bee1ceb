"""A query in words, for titles, notes and errors."""

import numpy as np

from smbayes._effects.query import Query
from smbayes._errors import listing, show


def describe(query: Query, *, averaged: bool = False, brief: bool = False) -> str:
    """Return the quantity in words. Beside an average, those must not seem to name its rows.

    With `brief`, neither the regime nor the lack of conditioning on selection is named.
    """
    words = _event_words(query) if query.event else _outcome_words(query, averaged, brief)
    return f"{words}, given {query.provided.condition.code}" if query.provided else words


def unselected(query: Query) -> list[str]:
    """Return the event's outcomes that count where unselected, though nothing names that."""
    equations = query.spec.equations
    seen = query.provided.equations if query.provided else []
    return [
        equations[k].label
        for k in (query.event.unconditional if query.event else [])
        if k not in seen and set(equations[k].selectors) - set(query.watched)
    ]


def _event_words(query: Query) -> str:
    assert query.event is not None
    aside = f" ({', '.join(unselected(query))} selected or not)" if unselected(query) else ""
    return f"the probability that {query.event.condition.code}{aside}"


def _outcome_words(query: Query, averaged: bool, brief: bool) -> str:
    equations = [query.spec.equations[j] for j in query.targets]
    name, kind, code = query.name, equations[0].kind, equations[0].values[0].code
    what = code if kind.has_value else f"the value within {name}'s interval"
    what = query.level.name if query.level else what
    if (
        not brief
        and query.which != "overall"
        and code != name
        and len(query.spec.owners(equations[0].modelled[0])) > 1
        and len(equations) == 1
    ):
        what += f" in equation {name}"
    if query.which == "linear":
        return f"the index of {name}"
    event = query.dependencies.examples[query.targets[0]]
    if kind.binary and event.numbers is None and equations[0].values[0].plain:
        what += f" == {show(np.asarray(event.labels)[-1])}"
    words = kind.describe_prediction(query.prediction, what)
    selected = bool(equations[0].selectors) and len(equations) == 1
    if query.which == "overall":
        return f"{words}, with the unselected counted as 0"
    if query.which != "conditional":
        if selected and not brief and not _selection_is_given(query):
            return f"{words} ({'not given selection' if averaged else 'selected or not'})"
        if len(equations) == 1:
            return words
        switches = {query.spec.equations[k].modelled[0] for i in equations for k in i.selectors}
        stays = switches - {*query.decided, *query.forced} and not brief
        return f"{words} in each row's regime" if stays else f"{words} over its regimes"
    parts = (["selected"] if selected else []) + (["uncensored"] if kind.has_limits else [])
    return f"{words} if {' and '.join(parts)}" if parts else words


def _selection_is_given(query: Query) -> bool:
    j, named = query.targets[0], set(query.provided.equations if query.provided else [])
    return j in named or bool(named & set(query.spec.equations[j].selectors))


def _responding(query: Query) -> list[str]:
    own = query.spec.equations[query.targets[0]].modelled
    fixed = query.watched_columns
    return [name for name in query.followed if name not in own and name not in fixed]


def _latent(query: Query) -> list[str]:
    terms = (term for j in query.modelled for term in query.spec.equations[j].latent)
    return list(dict.fromkeys(term.name for term in terms))


def is_reduced(query: Query) -> bool:
    """Say whether some regressor responds through its own equation."""
    return bool(_responding(query) or _latent(query))


def reduced_form(query: Query, *, optional: bool = True) -> list[str]:
    """Return a sentence on what such a response means, and if `optional` how to stop it."""
    if not is_reduced(query):
        return []
    names, free = _responding(query) + _latent(query), _responding(query)
    one, it = len(names) == 1, "it" if len(names) == 1 else "them"
    text = (
        "These are reduced-form effects, not the equation's own coefficients: "
        f"{listing(names)} {'responds through its' if one else 'respond through their'} own "
        f"equation{'' if one else 's'}, so the effect of any other variable includes its "
        f"effect through {it}."
    )
    if optional and (free := [name for name in free if name not in query.switches]):
        text += f' To hold {listing(free)} as observed, pass endogenous="given".'
    if _latent(query) and optional:
        text += " A latent value is never observed, so it always responds."
    return [text]


def holds_fixed(query: Query) -> str:
    """Return a clause on how any modelled regressors and intercepts are treated."""
    equations = query.spec.equations
    names = [equations[k].modelled[0] for j in query.modelled for k in equations[j].endogenous]
    given = [n for n in dict.fromkeys(names) if n not in query.followed and n not in query.held]
    free = _responding(query) + _latent(query)
    parts = [f"{', '.join(free)} free to respond"] if free else []
    parts += [f"{', '.join(given)} held as observed"] if given else []
    if query.spec.is_panel:
        parts.append(f"the random intercept {'averaged out' if query.spec.averaged else 'at 0'}")
    return f", with {' and '.join(parts)}" if parts else ""
