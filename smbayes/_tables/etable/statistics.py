"""The rows under the estimates: statistics of fit, and the user's own."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from smbayes._errors import InputError, Unavailable, check_choice, listing
from smbayes._tables.etable.cells import entry
from smbayes._tables.etable.grid import Cell, Row
from smbayes._tables.etable.options import Options
from smbayes._tables.etable.slots import Placement, Slot

LABELS = {
    "model": "Model",
    "nobs": "Observations",
    "groups": "Groups",
    "clusters": "Clusters",
    "first_stage_f": "First-stage F",
    "exogeneity_p": "Exogeneity test (p-value)",
    "overid_p": "Overidentification test (p-value)",
    "anderson_rubin_p": "Anderson-Rubin test (p-value)",
    "rsquared": "R-squared",
    "rsquared_adj": "Adjusted R-squared",
    "rsquared_within": "Within R-squared",
    "prsquared": "Pseudo R-squared",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "dic": "DIC",
    "ess": "Least effective sample size",
}
OF_LIKELIHOOD = ("prsquared", "llf", "aic", "bic")
_COUNTS = ("nobs", "groups", "clusters", "ess")


class Statistics:
    """The statistics that `stats` asks for, or those that are usual for each fit.

    Attributes
    ----------
    values : dict
        For each statistic, its value in each slot that has one.
    """

    def __init__(self, placement: Placement, options: Options) -> None:
        self._placement, self._options = placement, options
        self.values: dict[str, dict[Slot, Any]] = {}
        asked = [options.stats] if isinstance(options.stats, str) else options.stats
        if not isinstance(asked, list | tuple | None):
            raise InputError(f"stats must be a list of some of {listing(LABELS, 20)}.")
        for name in LABELS if asked is None else asked:
            check_choice("stats", name, LABELS)
            if name == "model":
                models = {slot: slot.part.model for slot in placement.slots if slot.part.model}
                self.values[name] = models if asked or len(set(models.values())) > 1 else {}
            else:
                slots = [slot for slot in placement.slots if asked or name in slot.column.usual]
                found = {slot: _value(slot, name) for slot in slots}
                self.values[name] = {slot: v for slot, v in found.items() if math.isfinite(v)}
            if asked and not self.values[name]:
                raise InputError(
                    f"stats: no column has {name!r}, so leave it out. An equation of a system has "
                    "no pseudo R-squared of its own, and only a linear one has an R-squared. "
                    "The tests of instruments need smb.iv, whose results say why they lack one."
                )

    def rows(self, slots: Iterable[Slot]) -> list[Row]:
        """Return the statistics of some slots. A system's likelihood gets rows of its own."""
        slots, lines = list(slots), dict[str, dict[int, Cell]]()
        for name, values in self.values.items():
            for slot in (slot for slot in slots if slot in values):
                label = LABELS[name]
                if slot.column.system and name in OF_LIKELIHOOD:
                    label = f"System {label if label.isupper() else label[0].lower() + label[1:]}"
                value, labels = values[slot], self._options.labels
                cell = entry(labels.get(value, value), self._options.digits, slot.span)
                if name in _COUNTS:
                    cell = Cell(f"{value:,.0f}", "", slot.span, True)
                lines.setdefault(labels.get(label, label), {})[slot.start] = cell
        return [self._placement.row(label, cells) for label, cells in lines.items()]


def _value(slot: Slot, name: str) -> float:
    try:
        return float(slot.part.statistics[name]()) if name in slot.part.statistics else math.nan
    except Unavailable:  # as after remove_data
        return math.nan


def own_rows(placement: Placement, options: Options, names: list[Any]) -> list[Row]:
    """Return the user's rows, each with a value for each fit or for each column."""
    rows, fits = [], placement.fits
    for label, values in options.rows.items():
        if isinstance(values, Mapping):
            if unknown := [name for name in values if name not in names]:
                raise InputError(
                    f"rows: {label!r} names {listing(unknown)}, but the fits are {listing(names)}."
                )
            values = [values.get(name) for name in names]
        is_list = isinstance(values, Collection) and not isinstance(values, str)
        if not is_list or len(values) not in (len(fits), placement.width):
            also = f" or of the {placement.width} columns" if placement.width > len(fits) else ""
            raise InputError(
                f"rows: {label!r} needs a list with a value for each of the {len(fits)} "
                f"fits{also}. None leaves a cell blank."
            )
        places = [(fit.start, fit.span) for fit in fits]
        places = places if len(values) == len(fits) else [(at, 1) for at in range(placement.width)]
        cells = {
            at: entry(value, options.digits, span)
            for (at, span), value in zip(places, values, strict=True)
        }
        rows.append(placement.row(str(label), cells))
    return rows
