"""From the columns of several fits to a grid of text."""

from typing import Any

from smbayes._tables.etable.coefficients import Coefficients
from smbayes._tables.etable.column import Column
from smbayes._tables.etable.grid import Cell, Grid, Row
from smbayes._tables.etable.notes import notes
from smbayes._tables.etable.options import Options
from smbayes._tables.etable.slots import JOINT, Placement
from smbayes._tables.etable.statistics import Statistics, own_rows
from smbayes._tables.table import one_line


def lay_out(columns: list[Column], names: list[Any] | None, options: Options) -> Grid:
    """Return the table of some fits, which have `names` if they came as a dict."""
    placement = Placement(columns, options.side_by_side)
    coefficients, statistics = Coefficients(placement, options), Statistics(placement, options)
    sections, foot = [], []
    if placement.stacked:
        for panel in placement.panels:
            slots = [s for s in placement.slots if s.panel == panel and not s.is_joint]
            if rows := coefficients.rows(panel):
                rows += coefficients.indicators(slots) + statistics.rows(slots)
                sections.append([Row(_heading(panel, options), []), *rows])
    else:
        sections, foot = [coefficients.rows("")], coefficients.indicators(placement.slots)
    foot += own_rows(placement, options, names or list(range(1, len(columns) + 1)))
    foot += statistics.rows(placement.fits if placement.stacked else placement.slots)
    if not all(column.converged for column in columns):
        cells = {
            fit.start: Cell("Yes" if fit.column.converged else "NO", span=fit.span)
            for fit in placement.fits
        }
        foot.append(placement.row("Converged", cells))
    found = notes(placement, coefficients.shown, statistics, options)
    head = _head(placement, names, options)
    sections += [foot] if foot else []
    sentences = [*options.notes, *map(one_line, found)]
    return Grid(options.title, _keys(placement, names), head, sections, sentences)


def _heading(label: str, options: Options) -> str:
    """Return the heading of an outcome, or of one of its levels such as "health=2"."""
    name, equals, level = label.partition("=")
    if label not in options.labels and equals and name in options.labels:
        return one_line(f"{options.labels[name]} = {level}")
    return one_line(options.labels.get(label, label))


def _head(placement: Placement, names: list[Any] | None, options: Options) -> list[Row]:
    """Return the rows of the fits' names, their outcomes unless panels show those, and numbers."""
    lines = []
    if names:
        named = zip(placement.fits, names, strict=True)
        lines.append({fit.start: Cell(one_line(str(name)), span=fit.span) for fit, name in named})
    parts = [slot for slot in placement.slots if slot.part.label not in ("", JOINT)]
    if parts and not placement.stacked:
        lines.append({slot.start: Cell(_heading(slot.part.label, options)) for slot in parts})
    lines.append({at: Cell(f"({at + 1})") for at in range(placement.width)})
    return [placement.row("", cells) for cells in lines]


def _keys(placement: Placement, names: list[Any] | None) -> list[str]:
    if not names:
        return [f"({at + 1})" for at in range(placement.width)]
    return [
        f"{name}: {part.label}" if fit.span > 1 else str(name)
        for name, fit in zip(names, placement.fits, strict=True)
        for part in fit.column.parts[: fit.span]
    ]
