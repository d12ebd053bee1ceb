"""The public face of a table of several fits."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from smbayes._errors import InputError, listing
from smbayes._tables.etable import office, plain
from smbayes._tables.etable.grid import Grid
from smbayes._tables.etable.tex import tex

_UNFIT_FOR_LABEL = r"[^A-Za-z0-9:._-]"


class EstimatesTable:
    """Several fits side by side. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        # A notebook would set whatever stands between two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.as_html()}</div>'

    def as_text(self) -> str:
        """Return the table as text."""
        return plain.text(self._grid)

    def as_latex(self, label: str | None = None) -> str:
        """Return LaTeX that needs the booktabs package, and no other.

        With a title it is a `table` float. Without one, it can stand inside a float of your own.

        Parameters
        ----------
        label : str, optional
            The label to refer to the float by.
        """
        if label is not None and not self._grid.title:
            raise InputError("A LaTeX label refers to a caption. Pass title= to etable.")
        if label is not None and (not isinstance(label, str) or re.search(_UNFIT_FOR_LABEL, label)):
            raise InputError(
                f"label takes letters, digits and :._- as in 'tab:wages', not {label!r}."
            )
        return tex(self._grid, label)

    def as_html(self) -> str:
        """Return the table as HTML."""
        return plain.html_table(self._grid)

    def as_markdown(self) -> str:
        """Return the table as Markdown."""
        return plain.markdown(self._grid)

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as they are printed.

        Returns
        -------
        DataFrame
            Strings, under the fits' names or numbers. The row of each spread has an empty label.
            `attrs` holds the `title` and the `notes`.
        """
        grid = self._grid
        rows = [row.flat(grid.width) for row in grid.body]
        frame = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], grid.keys)
        frame.attrs.update(title=grid.title, notes=list(grid.notes))
        return frame

    def save(self, path: str | os.PathLike) -> None:
        """Write the table in the format that the file's ending names.

        Parameters
        ----------
        path : str or path
            It ends in .tex, .docx, .xlsx, .html, .md, .csv or .txt. The float in "wages.tex" gets
            the label "tab:wages". Word and Excel need ``pip install "smbayes[tables]"``.
        """
        grid, target = self._grid, Path(path).expanduser()
        label = "tab:" + re.sub(_UNFIT_FOR_LABEL, "-", target.stem)
        writers: dict[str, Callable[[Grid], str | bytes]] = {
            ".tex": lambda grid: tex(grid, label),
            ".docx": office.word,
            ".xlsx": office.excel,
            ".html": plain.html_page,
            ".md": plain.markdown,
            ".csv": plain.csv,
            ".txt": plain.text,
        }
        if (ending := target.suffix.lower()) not in writers:
            raise InputError(
                f"Cannot tell the format of '{path}'. End it in one of {listing(writers)}."
            )
        if not target.parent.is_dir() or target.is_dir():
            raise InputError(f"Cannot save to '{path}': name a file in a folder that exists.")
        content = writers[ending](grid)
        if isinstance(content, str):
            # Excel takes a CSV file for UTF-8 only after a byte-order mark.
            marked = ending == ".csv" and not content.isascii()
            content = (content.rstrip("\n") + "\n").encode("utf-8-sig" if marked else "utf-8")
        target.write_bytes(content)
