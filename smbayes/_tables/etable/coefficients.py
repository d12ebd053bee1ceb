"""The rows of estimates: which are shown, in what order, and which are folded into Yes or No."""

from collections.abc import Iterable

from smbayes._errors import InputError
from smbayes._tables import names
from smbayes._tables.etable.cells import pair
from smbayes._tables.etable.column import Estimate
from smbayes._tables.etable.grid import Cell, Row
from smbayes._tables.etable.options import Options
from smbayes._tables.etable.slots import Placement, Slot

Shown = list[tuple[Slot, Estimate]]
_CONSTANTS = ("Intercept", "const")


class Coefficients:
    """The estimates that `keep`, `drop`, `order` and `indicate` leave.

    Attributes
    ----------
    shown : list of tuple
        Each estimate with its slot, in order.
    """

    def __init__(self, placement: Placement, options: Options) -> None:
        self._placement, self._options = placement, options
        every = [(slot, each) for slot in placement.slots for each in slot.part.estimates]
        known = set[str]().union(*(slot.part.known for slot in placement.slots))
        parts = [slot.part for slot in placement.slots]
        absorbed = [n for p in parts for name in p.absorbed for n in (name, f"{p.label}.{name}")]
        listed = [each.name for _, each in every]
        self._sets = names.indicated(options.indicate, listed, known, absorbed)
        for name in (name for p in parts for name in p.absorbed if options.indicate is True):
            own = names.spellings(f"{name}[T.]")
            if not any(own & wanted for wanted in self._sets.values()):
                self._sets[name] = own
        kept = known if options.keep is None else names.chosen("keep", options.keep, known)
        hidden = set() if options.drop is None else names.chosen("drop", options.drop, known)
        hidden = hidden.union(*self._sets.values())
        first = [] if options.order is None else names.patterns("order", options.order)
        order = [names.matching("order", pattern, known) for pattern in first]

        def rank(item: tuple[Slot, Estimate]) -> tuple[int, bool, bool]:
            own, estimate = _spellings(*item), item[1]
            place = next((at for at, found in enumerate(order) if own & found), len(order))
            return place, estimate.ancillary, names.term(estimate.name) in _CONSTANTS

        left = [i for i in every if _spellings(*i) & kept and not _spellings(*i) & hidden]
        self.shown: Shown = sorted(left, key=rank)
        self._labels = dict(options.labels)
        # A formula's Intercept and an array's const share a row.
        owners = [{slot for slot, each in left if each.name == name} for name in _CONSTANTS]
        if all(owners) and not owners[0] & owners[1]:
            label = next(filter(None, map(self._labels.get, _CONSTANTS)), _CONSTANTS[0])
            self._labels = dict.fromkeys(_CONSTANTS, label) | self._labels
        if not left:
            raise InputError("keep, drop and indicate leave no estimate to show.")

    def rows(self, panel: str) -> list[Row]:
        """Return two rows for each name in a panel. Names that share a label share them."""
        options, lines = self._options, dict[tuple[str, bool], dict[int, tuple[Slot, Estimate]]]()
        for slot, estimate in (item for item in self.shown if item[0].panel == panel):
            label = estimate.label(self._labels)
            line = lines.setdefault((label, slot.span > 1), {})
            if slot.start in line:
                raise InputError(
                    f"{line[slot.start][1].name!r} and {estimate.name!r} are in one fit, and would "
                    f"both be labelled {label!r}. Give each its own label."
                )
            line[slot.start] = slot, estimate
        rows = []
        for (label, _), line in lines.items():
            pairs = {
                at: pair(estimate, options.digits, options.levels, slot.span)
                for at, (slot, estimate) in line.items()
            }
            for side, text in enumerate((label, "")):
                rows.append(self._placement.row(text, {at: c[side] for at, c in pairs.items()}))
        return rows

    def indicators(self, slots: Iterable[Slot]) -> list[Row]:
        """Return whether each part has each set of dummies. What is not known is left blank."""
        slots = [slot for slot in slots if not slot.is_joint]
        rows = []
        for label, wanted in self._sets.items():
            cells = {
                slot.start: Cell("Yes" if slot.part.known & wanted else "No")
                for slot in slots
                if slot.column.complete or slot.part.known & wanted
            }
            rows += (
                [self._placement.row(self._options.labels.get(label, label), cells)]
                if cells
                else []
            )
        return rows


def _spellings(slot: Slot, estimate: Estimate) -> set[str]:
    return slot.part.spellings[estimate.name]
