"""Where each part of each fit stands in a table: under which columns, and in which panel."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from smbayes._tables.etable.column import Column, Part
from smbayes._tables.etable.grid import Cell, Row
from smbayes._tables.table import one_line

JOINT = "Other parameters"


@dataclass(frozen=True, eq=False)
class Slot:
    """A part, under `span` columns from `start`. A table without panels has the one panel ""."""

    column: Column
    part: Part
    panel: str
    start: int
    span: int = 1

    @property
    def is_joint(self) -> bool:
        """Whether it holds what belongs to a whole fit."""
        return self.part is self.column.joint


class Placement:
    """The slots of a table.

    Attributes
    ----------
    fits : list of Slot
        The joint slot of each fit, which spans all its columns.
    panels : list of str
        In order, with that of the joint slots last.
    """

    def __init__(self, columns: list[Column], side_by_side: bool) -> None:
        stacked = not side_by_side and any(len(column.parts) > 1 for column in columns)
        self.slots: list[Slot] = []
        self.fits: list[Slot] = []
        self.width = 0
        for column in columns:
            span = len(column.parts) if side_by_side else 1
            for at, part in enumerate(column.parts):
                panel = (part.label or JOINT) if stacked else ""
                self.slots.append(Slot(column, part, panel, self.width + at * side_by_side))
            self.fits.append(Slot(column, column.joint, JOINT if stacked else "", self.width, span))
            self.width += span
        self.slots += self.fits
        panels = dict.fromkeys(slot.panel for slot in self.slots)
        self.panels, self.stacked = sorted(panels, key=JOINT.__eq__), stacked

    def row(self, label: str, cells: Mapping[int, Cell]) -> Row:
        """Return a row from its cells by their first column, with blanks between them."""
        found, at = [], 0
        while at < self.width:
            found.append(cells.get(at, Cell()))
            at += found[-1].span
        return Row(one_line(label), found)

    def numbers(self, fits: Iterable[Slot]) -> list[int]:
        """Return the numbers that head some fits' columns."""
        return [at + 1 for fit in fits for at in range(fit.start, fit.start + fit.span)]
