"""The check that a family's saved options and latent draws fit its data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from smbayes import _limits
from smbayes._data.dataset import Equation
from smbayes._estimation.families import FamilySpec, SummaryInfo
from smbayes._storage.fields import has_type, require, within
from smbayes._typing import Floats, Ints

Latent = Mapping[str, np.ndarray]


def check_family(
    name: str, family_spec: FamilySpec | None, summary_info: SummaryInfo, latent: Any
) -> None:
    """Raise a `ValueError` unless the parts agree."""
    require(summary_info.family == name and has_type(latent, dict[str, Floats]), "the family")
    if family_spec is not None:
        # Dynamic selection keeps an outcome only where it is seen.
        equations = family_spec.data.equations[: -1 if name == "dynamic_selection" else None]
        require(has_outcomes(equations), "an outcome's rows")
        FAMILIES[name](family_spec, summary_info, latent)


def has_outcomes(equations: list[Equation]) -> bool:
    """Say whether each equation has an outcome for each of its rows."""
    return all(len(own.outcome.values) == len(own.design.matrix) for own in equations)


def _positions(values: Any, shape: tuple[int, ...], low: int, high: int) -> bool:
    fits = has_type(values, Ints) and values.shape == shape
    return bool(fits and low <= values.min() and values.max() < high)


def _numbers(values: Any, size: int) -> bool:
    return has_type(values, Floats) and values.shape == (size,)


def _draws(latent: Latent, summary_info: SummaryInfo, name: str, size: int) -> None:
    count = len(latent["params"])
    fits = latent["params"].shape[1:] == (len(summary_info.names),) and latent[name].shape == (
        count,
        size,
    )
    require(count > 0 and fits, "the latent draws")


def _classes(family_spec: FamilySpec) -> int:
    require(within([family_spec.options["k"] - 1], _limits.CLASSES), "the number of classes")
    return int(family_spec.options["k"])


def _clubs(family_spec: FamilySpec, summary_info: SummaryInfo, latent: Latent) -> None:
    options, rows, clubs = family_spec.options, len(family_spec.data.index), _classes(family_spec)
    periods, panel = len(options["labels"]), family_spec.data.panel
    require(isinstance(options["labels"], pd.Index) and periods <= _limits.PERIODS, "the periods")
    require(panel is not None and _positions(options["period"], (rows,), 0, periods), "the periods")
    paths, shares = latent["paths"].shape, latent["shares"].shape
    require(paths[0] > 0 and paths[1:] == (clubs, periods), "the latent draws")
    require(len(shares) == 2 and shares[0] == clubs, "the latent draws")
    by_unit = panel is not None and options["variance"] == "unit"
    require(
        not by_unit or latent["sigmas"].shape == family_spec.data.independent[0].shape, "the sigmas"
    )
    pooling = options.get("pooling", 1.0)
    require(isinstance(pooling, float) and 0 < pooling < np.inf, "the sigmas' prior")
    require(by_unit or "pooling" not in options, "the sigmas' prior")
    if "points" in latent:  # earlier releases kept no joint draws
        equations, units = family_spec.data.equations, len(family_spec.data.independent[0])
        width = clubs * (clubs + 5) + sum(len(own.design.names) - 1 for own in equations)
        width += (clubs - 1) * (len(equations) - 1)
        sigmas = {"unit": units, "club": clubs, "common": 1}[options["variance"]]
        sizes = {"points": width, "scales": sigmas + 1, "last": units}
        fits = all(latent[name].shape == (paths[0], size) for name, size in sizes.items())
        require(fits and latent["levels"].shape == shares[1:], "the latent draws")
        valid = np.isin(latent["last"], range(clubs)).all() and (latent["scales"] > 0).all()
        require(bool(valid), "the latent draws")


def _dynamic_selection(family_spec: FamilySpec, summary_info: SummaryInfo, latent: Latent) -> None:
    options, rows = family_spec.options, len(family_spec.data.index)
    steps = len(options["labels"])
    require(isinstance(options["labels"], pd.Index), "the periods")
    require(_numbers(options["values"], steps), "the periods")
    require(_positions(options["rows"], (steps,), -1, rows), "the periods")
    require(options["rows"][0] < 0 and (options["rows"] >= 0).sum() == rows, "the periods")
    require(not np.isnan(options["values"][options["rows"] < 0]).any(), "the periods")
    require(len(np.unique(options["rows"])) == rows + 1, "the periods")
    events = family_spec.data.equations[:-1]
    inside, slopes = options["inside"], options.get("slopes", [])
    inside = inside if isinstance(inside, list) else [inside]  # once there was a single selection
    require(has_type(inside, list[bool]) and len(inside) == len(events), "the selections")
    require(isinstance(options.get("exclusive", False), bool), "the selections")
    if "slopes" in options:
        require(has_type(slopes, list[Floats]) and len(slopes) == len(events), "the selections")
        for own, event in zip(slopes, events, strict=True):
            fits = own.ndim == 2 and len(own) == rows and np.isfinite(own).all()
            require(fits and own.shape[1] <= len(event.design.names), "the selections")
    if unseen := int(np.isnan(options["values"]).sum()):
        _draws(latent, summary_info, "unseen", unseen)


def _matching(family_spec: FamilySpec, summary_info: SummaryInfo, latent: Latent) -> None:
    options, rows = family_spec.options, len(family_spec.data.index)
    require(_positions(options["market"], (rows,), 0, rows), "the markets")
    require(_positions(options["agents"], (2, rows), 0, 2 * rows), "the agents")
    (one, other), markets = map(np.unique, options["agents"]), np.unique(options["market"])
    require(np.array_equal(np.r_[one, other], np.arange(len(one) + len(other))), "the agents")
    labels, names = options.get("labels", pd.Index(markets)), options.get("names", ["", ""])
    require(isinstance(labels, pd.Index) and len(labels) == len(markets), "the markets")
    require(markets[-1] + 1 == len(markets), "the markets")
    require(has_type(names, list[str]) and len(names) in (2, 3), "the agents' columns")
    require(family_spec.data.equations[0].member.all(), "the pairs")


def _merton(family_spec: FamilySpec, summary_info: SummaryInfo, latent: Latent) -> None:
    options, rows = family_spec.options, len(family_spec.data.index)
    names = ("equity", "debt", "maturity", "rate", "years")
    require(all(_numbers(options[name], rows) for name in names), "the firm's series")
    require(isinstance(options["labels"], pd.Index) and len(options["labels"]) == rows, "the dates")
    if "places" in options:  # which files of format 2 lack
        fits = _positions(options["places"], (rows,), 0, rows)
        require(fits and len(np.unique(options["places"])) == rows, "the order of the dates")
    _draws(latent, summary_info, "assets", rows)


def _mixture(family_spec: FamilySpec, summary_info: SummaryInfo, latent: Latent) -> None:
    _classes(family_spec)


FAMILIES: dict[str, Callable[[FamilySpec, SummaryInfo, Latent], None]] = {
    "clubs": _clubs,
    "dynamic_selection": _dynamic_selection,
    "matching": _matching,
    "merton": _merton,
    "mixture": _mixture,
}
