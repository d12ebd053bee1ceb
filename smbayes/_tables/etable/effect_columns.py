"""The column of a table of effects."""

import re
from dataclasses import replace
from typing import Any

from smbayes._errors import show
from smbayes._tables.effect_rows import keys
from smbayes._tables.effects import Contents, Effects, contents
from smbayes._tables.etable.column import Column, Estimate, Method, Part, estimates, known
from smbayes._tables.inference import Sampled

# A sentence that tells the user what to type or where to look is not for a paper's reader.
_ADVICE = re.compile(r"""\b[Pp]ass |^(Use|See) |\w=['"]""")
# Without these, a prediction for "city = 1" would share the row of that dummy's effect.
_NAMELESS = {"margin": "Prediction", "contrast": "Difference"}
_SCALES = {
    "eyex": "They are elasticities.",
    "eydx": "They are semi-elasticities: changes in the log of that quantity.",
    "dyex": "They are semi-elasticities: changes with the log of each variable.",
}


def effects_column(table: Effects) -> Column:
    """Return a column with a part for each outcome or level, and a note on what each holds."""
    found = contents(table)
    layout, origin, every = found.layout, found.origin, _estimates(found)
    groups = layout.groups(found.index)
    # Outcomes that are averaged over different rows have their counts in the note.
    counts = known(nobs=layout.nobs or (origin.nobs if groups[0] is None else None))
    parts = [
        Part(
            _label(found, group),
            [each for each, own in zip(every, groups, strict=True) if own == group],
            counts if _label(found, group) else {},
        )
        for group in dict.fromkeys(groups)
    ]
    # The words for two-way clusters hold both counts.
    whole = known(clusters=None if re.search(r"\d groups", origin.spreads) else origin.clusters)
    joint = Part("", [], whole if parts[0].label else whole | counts)
    usual, remarks = ["nobs", "clusters"], [_remark(found)]
    column = Column(parts, joint, _method(found), usual, remarks, origin.converged, complete=False)
    return replace(column, untested="Predictions") if layout.heading == "margin" else column


def _label(found: Contents, group: Any) -> str:
    if group is None:
        return found.layout.outcome
    is_level = found.index.names[0] == "level"
    return f"{found.layout.outcome or 'level'}={show(group)}" if is_level else str(group)


def _estimates(found: Contents) -> list[Estimate]:
    layout, index = found.layout, found.index
    untested = range(len(index)) if layout.heading in ("margin", "share") else ()
    every = estimates(found.inference, layout.labels(index), untested)
    first, last = int(layout.is_grouped(index)), index.nlevels - layout.settings
    if not layout.settings and index.names[-1] and index.get_level_values(-1).dtype.kind == "f":
        last -= 1  # a curve, such as that of marginal treatment effects
    return [
        replace(
            each,
            variable=": ".join(map(str, key[first:last])) or _NAMELESS.get(layout.heading, ""),
            settings=tuple(
                (str(name), value if isinstance(value, str) else show(value))
                for name, value in zip(index.names[last:], key[last:], strict=True)
            ),
        )
        for each, key in zip(every, keys(index), strict=True)
    ]


def _method(found: Contents) -> Method:
    words, spreads = found.origin.estimates, found.origin.spreads
    if isinstance(found.inference, Sampled):
        return Method(words or "posterior means", spreads or "posterior standard deviations", True)
    if found.inference.has_draws:
        return Method(words or "estimates", spreads or "bootstrap standard errors")
    return Method(words or "estimates", f"delta-method {spreads or 'standard errors'}")


def _remark(found: Contents) -> str:
    """Return what the effects are, and whatever the notes of their summary say of them."""
    captions = [text for group, text in found.captions.items() if text != group]
    # The levels of one outcome are all said by the title.
    captions = [] if found.layout.outcome else [text[0].lower() + text[1:] for text in captions]
    remarks = [found.title + (f" on {', and on '.join(captions)}." if captions else ".")]
    remarks.append(_SCALES.get(dict(found.facts).get("Method:", ""), ""))
    for note in found.notes:
        sentences = re.split(r"(?<=\.) (?=[A-Z])", note)
        remarks.append(" ".join(text for text in sentences if not _ADVICE.search(text)))
    text = " ".join(filter(None, remarks))
    return text[0].lower() + text[1:]
