"""A table as cells of plain text."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Cell:
    """Text under `span` columns. A `number` is ours, and anything else may be the user's."""

    text: str = ""
    stars: str = ""
    span: int = 1
    number: bool = False

    def __str__(self) -> str:
        return self.text + self.stars

    @property
    def has_point(self) -> bool:
        """Whether it is a number whose decimal point stands in line with its column's."""
        return self.number and self.span == 1 and "." in self.text

    @property
    def ends(self) -> tuple[int, int]:
        """The lengths of a number before its decimal point, and from there on."""
        before = len(self.text.partition(".")[0])
        return before, len(str(self)) - before


@dataclass(frozen=True)
class Row:
    """A label and its cells. The heading of a panel has no cells."""

    label: str
    cells: list[Cell]

    @property
    def placed(self) -> list[tuple[int, Cell]]:
        """Each cell with its first column."""
        cells = self.cells
        return [(sum(c.span for c in cells[:at]), cell) for at, cell in enumerate(cells)]

    def flat(self, width: int) -> list[str]:
        """Return the label and a text for each column. A wide cell stands in its first."""
        texts = [text for cell in self.cells for text in [str(cell)] + [""] * (cell.span - 1)]
        return [self.label, *(texts or [""] * width)]


@dataclass(frozen=True)
class Grid:
    """Headings, then sections of rows with a rule between them, then notes.

    Attributes
    ----------
    keys : list of str
        One distinct name for each column.
    """

    title: str
    keys: list[str]
    head: list[Row]
    sections: list[list[Row]]
    notes: list[str]

    @property
    def width(self) -> int:
        """The number of columns, less that of the labels."""
        return len(self.keys)

    @property
    def body(self) -> list[Row]:
        """The rows of every section."""
        return [row for section in self.sections for row in section]

    @property
    def ends(self) -> list[list[int]]:
        """The longest `ends` of each column's numbers."""
        found = [[0, 0] for _ in self.keys]
        for at, cell in (item for row in self.body for item in row.placed):
            if cell.has_point:
                found[at] = [max(*sizes) for sizes in zip(found[at], cell.ends, strict=True)]
        return found

    @property
    def note(self) -> str:
        """The notes as one paragraph."""
        return " ".join(self.notes)
