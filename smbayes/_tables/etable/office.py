"""A grid as the bytes of a Word or Excel file."""

import io
from typing import Any

from smbayes._errors import optional
from smbayes._tables.etable.grid import Cell, Grid, Row

_FONT, _MINUS = "Times New Roman", "\N{MINUS SIGN}"
_LINE, _PAD = 468, 16  # points between a page's margins, and beside a cell's text
_MARGIN = 5.4  # points within a cell's edge


def _lines(grid: Grid) -> list[tuple[Row, bool]]:
    """Return every row, and whether a rule runs under it."""
    groups = [grid.head, *grid.sections]
    return [(row, at == len(rows)) for rows in groups for at, row in enumerate(rows, 1)]


def _letters(grid: Grid) -> list[int]:
    """Return the length of each column's longest text, the labels' included."""
    sizes = [1, *(max(sum(pair), 1) for pair in grid.ends)]
    for row in (row for row, _ in _lines(grid) if row.cells):
        at = 0
        for cell in (Cell(row.label), *row.cells):
            for place in range(at, at := at + cell.span):
                sizes[place] = max(sizes[place], len(str(cell)) // cell.span)
    return sizes


def _saved(file: Any) -> bytes:
    file.save(stream := io.BytesIO())
    return stream.getvalue()


def word(grid: Grid) -> bytes:
    """Return a document with the title, a table ruled as journals rule them, and the note."""
    docx = optional("docx", "tables")
    points, document, letters = docx.shared.Pt, docx.Document(), _letters(grid)
    document.core_properties.author = document.core_properties.comments = ""
    size = 10 if 5 * sum(letters) + _PAD * len(letters) < _LINE else 8
    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = _FONT, points(size)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = points(1), 1
    page.left_margin = page.right_margin = points(72)
    widths = [size / 2 * count + _PAD for count in letters]
    line = _LINE
    if sum(widths) > 1.15 * line:
        page.orientation, line = docx.enum.section.WD_ORIENT.LANDSCAPE, 648
        page.page_width, page.page_height = page.page_height, page.page_width
    scale = min(max(sum(widths), 0.7 * line), line) / sum(widths)
    if grid.title:
        title = document.add_paragraph()
        title.add_run(grid.title).bold = True
        title.alignment, title.paragraph_format.space_after = 1, points(6)
        title.paragraph_format.keep_with_next = True
    table = document.add_table(0, len(widths))
    table.alignment, table.autofit = 1, False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = points(scale * width)
    shifts = [(before - after + 1) * size / 5 for before, after in grid.ends]
    spreads = [not row.label for row, _ in _lines(grid)] + [True]
    for number, (row, ruled) in enumerate(_lines(grid)):
        added, heading = table.add_row(), number < len(grid.head)
        if heading:  # repeated on each page
            added._tr.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))
        places, at = added.cells, 0
        for cell in (Cell(row.label, span=1 if row.cells else len(widths)), *row.cells):
            place = places[at].merge(places[at + cell.span - 1]) if cell.span > 1 else places[at]
            _write(paragraph := place.paragraphs[0], cell, centred=at > 0, italic=not row.cells)
            form = paragraph.paragraph_format
            # A page does not end between an estimate and its spread, or under a heading.
            form.keep_with_next = not row.cells or heading or spreads[number + 1]
            if cell.has_point:  # Word sets a cell's number at a decimal tab, without a tab
                paragraph.alignment = 0
                stop = points(max(scale * widths[at] / 2 - _MARGIN + shifts[at - 1], 1))
                form.tab_stops.add_tab_stop(stop, docx.enum.text.WD_TAB_ALIGNMENT.DECIMAL)
            under = ruled or (heading and cell.span > 1)
            _rule(docx, place, ["top"] * (number == 0) + ["bottom"] * under)
            at += cell.span
    note = document.add_paragraph()
    note.add_run("Notes: ").italic = True
    note.add_run(grid.note)
    for run in note.runs:
        run.font.size = points(size - 1)
    form = note.paragraph_format
    form.left_indent = form.right_indent = points((line - scale * sum(widths)) / 2)
    form.space_before = points(4)
    return _saved(document)


def _write(paragraph: Any, cell: Cell, centred: bool, italic: bool) -> None:
    paragraph.alignment = int(centred)
    paragraph.add_run(cell.text.replace("-", _MINUS) if cell.number else cell.text).italic = italic
    if cell.stars:
        paragraph.add_run(cell.stars).font.superscript = True


def _rule(docx: Any, place: Any, sides: list[str]) -> None:
    """Draw some sides of a cell, for which python-docx has no member."""
    edges = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
    borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{edges}</w:tcBorders>"
    if sides:
        place._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))


def excel(grid: Grid) -> bytes:
    """Return a workbook whose cells hold the table's text, so that none is read as a formula."""
    openpyxl = optional("openpyxl", "tables")
    book, styles, width = openpyxl.Workbook(), openpyxl.styles, grid.width + 1
    sheet, rule, letters = book.active, styles.Side(style="thin"), _letters(grid)
    lines = [(Row(grid.title, []), True)] if grid.title else []
    lines += [*_lines(grid), *((Row(note, []), False) for note in grid.notes)]
    for number, (row, ruled) in enumerate(lines, 1):
        at = 1
        for cell in (Cell(row.label, span=1 if row.cells else width), *row.cells):
            place = sheet.cell(number, at, str(cell) or None)
            place.data_type, place.number_format = "s" if str(cell) else "n", "@"
            place.alignment = styles.Alignment(
                "center" if at > 1 else "left", "top", wrap_text=True
            )
            place.border = styles.Border(bottom=rule if ruled else None)
            if cell.span > 1:
                sheet.merge_cells(None, number, at, number, at + cell.span - 1)
            at += cell.span
        if not row.cells:  # Excel does not fit the height of merged cells
            sheet.row_dimensions[number].height = 15 * (
                1 + len(row.label) // (sum(letters) + 2 * width)
            )
    for at, count in enumerate(letters, 1):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(at)].width = count + 3
    return _saved(book)
