"""The note under a table, which says what each column's numbers and stars are."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping

from smbayes._tables import names
from smbayes._tables.etable.cells import MISSING
from smbayes._tables.etable.coefficients import Shown
from smbayes._tables.etable.column import Column
from smbayes._tables.etable.options import Options
from smbayes._tables.etable.slots import Placement
from smbayes._tables.etable.statistics import OF_LIKELIHOOD, Statistics

# A name follows one of these words, so a variable called "selected" leaves "selected rows" alone.
_BEFORE = "|".join(f"(?<={w} )" for w in "of when with where and at by from [:,.]".split())
_NAMED = re.compile(rf"(?:{_BEFORE})('?)\w+(\([^()]*\))?(\[[^]]*\])?\1")
_QUOTED = "\N{LEFT DOUBLE QUOTATION MARK}{}\N{RIGHT DOUBLE QUOTATION MARK}"
_TAIL = "twice the smaller posterior probability on either side of 0"


def notes(
    placement: Placement, shown: Shown, statistics: Statistics, options: Options
) -> list[str]:
    """Return the sentences. One that is not true of every column names those that it is about."""

    def about(say: Callable[[Column], Iterable[str]]) -> list[str]:
        found: dict[str, list] = {}
        for fit in placement.fits:
            for text in dict.fromkeys(say(fit.column)):
                found.setdefault(_in_words(text, options.labels), []).append(fit)
        return [
            text[0].upper() + text[1:]
            if len(fits) == len(placement.fits)
            else f"{_columns(placement.numbers(fits)).capitalize()}: {text}"
            for text, fits in found.items()
        ]

    maximised = [slot.column for name in OF_LIKELIHOOD for slot in statistics.values.get(name, {})]
    found = about(
        lambda c: [] if c.converged else ["the fit has NOT CONVERGED. Do not rely on it."]
    )
    found += about(lambda c: [f"{c.method.estimates}, with {c.method.spreads} in parentheses."])
    found += about(lambda c: c.remarks)
    if any(column.method.posterior and column.maximised for column in maximised):
        found.append("Statistics of the likelihood are at its maximum, also for a posterior.")
    if any(not math.isfinite(each.spread) for _, each in shown):
        found.append(f"{MISSING}: the figure does not exist, so do not rely on that estimate.")
    starred = options.levels and any(each.tested for _, each in shown)
    return found + (_stars(placement, shown, options.levels) if starred else [])


def _in_words(text: str, labels: Mapping[str, str]) -> str:
    """Put labels in place of the variables that a sentence names."""

    def label(found: re.Match[str]) -> str:
        words = names.labelled(name := found[0].strip("'"), labels)
        return found[0] if words == name else _QUOTED.format(words)

    return _NAMED.sub(label, text)


def _stars(placement: Placement, shown: Shown, levels: list[float]) -> list[str]:
    legend = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, 1))
    sampled = [fit for fit in placement.fits if fit.column.method.posterior]
    if len(sampled) == len(placement.fits):
        legend += f", where p is {_TAIL}"
    elif sampled:
        where = _columns(placement.numbers(sampled))
        legend += f", where p is {_TAIL} in {where}, and the two-sided p-value elsewhere"
    found = [f"{legend}." if sampled else f"{legend}, in two-sided tests."]
    if any(each.tested and each.floor >= levels[-1] for _, each in shown):
        found.append(
            "Where no draw lies beyond 0 and the draws are too few to show so small a p, it comes "
            "from a normal approximation."
        )
    untested = dict.fromkeys(slot.column.untested for slot, each in shown if not each.tested)
    return found + [f"{words} have no stars." for words in untested]


def _columns(numbers: list[int]) -> str:
    """Write "column (1)", or "columns (1) to (3) and (5)"."""
    words = []
    for _, group in itertools.groupby(enumerate(numbers), lambda item: item[1] - item[0]):
        run = [f"({number})" for _, number in group]
        words += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    listed = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
    return f"column{'s' if len(numbers) > 1 else ''} {listed}"
