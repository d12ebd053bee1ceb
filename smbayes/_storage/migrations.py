"""Bringing the JSON of an older file up to the current version, before any object is built.

A step describes files that exist, so it names no class and never changes.
"""

from collections.abc import Callable, Iterator
from typing import Any

Json = Any


def migrate(content: Json, version: int) -> Json:
    """Return the content of a file of this version in the current one. It is changed in place."""
    for step in _STEPS[version - 1 :]:
        step(content)
    _add_fields(content, _NEW_IN_3)
    return content


def _records(content: Json) -> Iterator[tuple[str, dict[str, Json]]]:
    """Yield the tag and the fields of every record."""
    waiting = [content]
    while waiting:
        item = waiting.pop()
        if isinstance(item, dict):
            if isinstance(item.get("value"), dict) and isinstance(item.get("type"), str):
                yield item["type"], item["value"]
            waiting += item.values()
        elif isinstance(item, list):
            waiting += item


def _add_fields(content: Json, added: dict[str, dict[str, Json]]) -> None:
    for tag, fields in _records(content):
        for name, value in added.get(tag, {}).items():
            fields.setdefault(name, value)


def _to_version_2(content: Json) -> None:
    """Add latent terms, direct effects, choices, panels, other errors and imputation, as absent."""
    none, empty = {"type": "tuple", "value": []}, {"type": "dict", "value": []}
    added: dict[str, dict[str, Json]] = {
        "Dataset": {"errors": "normal", "panel": None, "means": empty, "gaps": none},
        "Equation": {"ties": none, "direct": None, "choice": None},
        "Outline": {"layout": None, "rivals": [], "groups": None, "means": empty, "averaged": True},
        "Recipe": {"ties": none, "products": none, "choice": None, "extras": empty},
        "Maximum": {"hidden": None},
    }
    _add_fields(content, added)


# The attributes of patsy's transforms, which versions 1 and 2 stored under patsy's own names.
_PATSY_STATES = {
    "center": {"_sum": "sum", "_count": "count"},
    "standardize": {"current_n": "count", "current_mean": "mean", "current_M2": "squares"},
    "b-spline": {"_degree": "degree", "_all_knots": "knots"},
    "cubic spline": {
        "_name": "name",
        "_cyclic": "cyclic",
        "_all_knots": "knots",
        "_constraints": "constraints",
    },
    "tensor product": {"_constraints": "constraints"},
}


# The fields that version 3 adds. A file of any version may lack them.
_NEW_IN_3: dict[str, dict[str, Json]] = {
    "Absorbed": {"coding": None},
    "AbsorbedFactor": {"links": None},
    "Alias": {"effects": None, "tolerance": 0.0},
    "Coding": {"aliases": []},
    "Column": {"stored": False},
    "Dataset": {"unstated": [], "survey": None},
    "Equation": {"widening": None, "het": None, "absorbed": None},
    "Recipe": {"het": 0, "absorbed": [], "rank": 0},
    "Fit": {
        "sandwich": None,
        "clusters": None,
        "use_t": False,
        "first_stage": None,
        "design_df": None,
        "replicates": None,
        "clustering": None,
        "effects": [],
    },
    "Gap": {"prior_scale": 1.0},
    "Maximum": {"flat": None, "steps": None},
    "Outline": {"survey": None, "constraints": None, "effects": []},
}


def _to_version_3(content: Json) -> None:
    """List the blocks, and name what transforms have learnt. No prior was widened yet."""
    _to_version_2(content)  # some files of version 2 lack some of its fields
    for tag, fields in _records(content):
        if tag == "Expression" and fields["memory"]:
            fields["memory"] = list(map(_named_state, fields["memory"]))
        elif tag == "Outline":
            layout = fields.pop("layout")
            fields["blocks"] = [layout] if layout and layout["value"]["kind"] else []


def _named_state(state: Json) -> Json:
    values = dict(state["value"])
    for transform, names in _PATSY_STATES.items():
        if values.keys() == names.keys():
            return [
                transform,
                {"type": "dict", "value": [[names[k], v] for k, v in values.items()]},
            ]
    return ["own", state]


_STEPS: list[Callable[[Json], None]] = [_to_version_2, _to_version_3]
