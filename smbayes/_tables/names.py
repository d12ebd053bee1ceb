"""Choosing and labelling the rows of a table by their names."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from smbayes._errors import InputError, listing, suggest

Pattern = str | re.Pattern[str]
_LEVEL = re.compile(r"\[.*?\](?=:|$)")
_FACTOR = re.compile(r"C\(\s*([^,()]+?)\s*(,.*)?\)")


def term(name: str) -> str:
    """Return a coefficient's term: "C(g):x" for "C(g)[T.2]:x"."""
    return _LEVEL.sub("", name)


def _factors(name: str) -> list[str]:
    """Split an interaction at the colons that stand outside any brackets."""
    parts, depth = [""], 0
    for symbol in name:
        depth += (symbol in "([") - (symbol in ")]")
        if symbol == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += symbol
    return parts


def is_dummy(name: str) -> bool:
    """Say whether a coefficient is that of a level of a factor, or of several factors."""
    return all(re.search(r"\[T\.|^C\(.*\)\[", part) for part in _factors(name))


def spellings(name: str, equation: str = "") -> set[str]:
    """Return what a row answers to: its name and its term, with or without its equation."""
    found = {name, own := term(name)}
    # However a factor was coded, C(g) finds it.
    if coded := _FACTOR.fullmatch(own):
        found.add(f"C({coded[1]})")
    elif own.isidentifier() and is_dummy(name):
        found.add(f"C({own})")
    return found | {f"{equation}.{each}" for each in found if equation}


def patterns(argument: str, given: Any) -> list[Pattern]:
    """Return an argument that names rows as a list."""
    found = [given] if isinstance(given, str | re.Pattern) else given
    is_list = isinstance(found, Collection) and not isinstance(found, Mapping)
    if not is_list or not all(isinstance(each, str | re.Pattern) for each in found):
        raise InputError(f"{argument} takes a name or a list of names, not {given!r}.")
    return list(found)


def matching(argument: str, pattern: Pattern, known: Collection[str]) -> set[str]:
    """Return the spellings that a name, a name with * or a compiled expression stands for."""
    if isinstance(pattern, re.Pattern):
        found = set(filter(pattern.search, known))
    elif pattern in known:
        found = {pattern}
    else:
        found = set(filter(re.compile(re.escape(pattern).replace(r"\*", ".*")).fullmatch, known))
    if not found:
        terms = sorted(set(map(term, known)), key=lambda name: ("." in name, name))
        hint = suggest(str(pattern), terms) or f" There are {listing(terms, 12)}."
        raise InputError(
            f"{argument}: no row is named {pattern!r}.{hint} A * stands for any characters."
        )
    return found


def chosen(argument: str, given: Any, known: Collection[str]) -> set[str]:
    """Return the spellings that any of an argument's names stands for."""
    return {n for each in patterns(argument, given) for n in matching(argument, each, known)}


def indicated(
    given: Any, names: Collection[str], known: Collection[str], absorbed: Collection[str] = ()
) -> dict[str, set[str]]:
    """Return the spellings of each set that `indicate` asks for, by the label of its line."""
    if given is None or given is False:
        return {}
    if given is True:
        return {term(name): {term(name)} for name in names if is_dummy(name)}
    if not isinstance(given, Mapping):
        given = {getattr(each, "pattern", each): each for each in patterns("indicate", given)}
    sets = {str(label): chosen("indicate", each, known) for label, each in given.items()}
    # One fit may absorb `year` where another lists C(year).
    return {
        label: own | {re.sub(r"(\w+)$", r"C(\1)", name) for name in own & {*absorbed}}
        for label, own in sets.items()
    }


def labelled(name: str, labels: Mapping[str, str]) -> str:
    """Return a row's label. That of a level or an interaction is built from its variables'."""
    if name in labels:
        return labels[name]
    parts = _factors(name)
    words = [_factor_label(part, labels) for part in parts]
    return name if words == parts else " \N{MULTIPLICATION SIGN} ".join(words)


def _factor_label(name: str, labels: Mapping[str, str]) -> str:
    own = term(name)
    coded = _FACTOR.fullmatch(own)
    label = labels.get(name) or labels.get(own) or (labels.get(coded[1]) if coded else None)
    if label is None or name in labels:
        return label or name
    level = name[len(own) :]
    # Only treatment coding makes a coefficient that of one level.
    plain = not coded or not coded[2] or "Treatment" in coded[2] or "levels" in coded[2]
    if is_dummy(name) and plain and "][" not in level:
        return f"{label} = {level[1:-1].removeprefix('T.')}"
    return f"{label} {level}" if level else name
