"""Parameter blocks: the parameters beyond coefficients, cutpoints and the errors' covariance.

`het()` terms, dispersions, random intercepts, t errors, mixture errors and imputation each add one
block. A block maps its reported values to unbounded *working* values, and has a prior on those. The
blocks follow the cutpoints, in the working vector and in the reported one alike (see `parameters`).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from smbayes._errors import Note
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._typing import Floats


@dataclass(frozen=True)
class BlockLayout:
    """Where a block stands among the reported parameters, and which errors it bears on.

    Attributes
    ----------
    kind : str
        The block's own `kind`.
    start, size : int
        Its first position among the reported parameters, and how many it has there.
    members : list of int
        The errors that have parameters of their own.
    pairs : list of tuple
        The errors of each correlation between random intercepts.
    layers : list of list
        Each random intercept in turn, followed by the earlier ones that it is regressed on.
    """

    kind: str
    start: int
    size: int
    members: list[int]
    pairs: list[tuple[int, int]]
    layers: list[list[int]]

    @property
    def places(self) -> slice:
        """Its positions among the reported parameters."""
        return slice(self.start, self.start + self.size)


class ParameterBlock:
    """Some parameters with a map to unbounded working values, and a prior on those.

    Arrays are (points, size).

    Attributes
    ----------
    kind : str
        Its name in saved files.
    shapes_errors : bool
        Whether the errors are then not normal, so that `_effects.components` must know it.
    caption, remark, spread : str
        What a summary puts above it and in the notes, and what it then calls a sigma.
    flat : str
        What a warning says if the likelihood is flat in these parameters.
    ranges : tuple
        For each bounded parameter, the start of its name and its two bounds.
    names : list of str
        The reported names. A block that has none is estimated, but not reported.
    starts : ndarray
        (starts, size) working values for the mode search to begin from.
    prior_lines : list of tuple
        What a printed prior says of it, unless its prior can be stated.
    notes : list of Note
        Any warnings about its model.
    """

    kind: ClassVar[str]
    shapes_errors: ClassVar[bool] = False
    caption: ClassVar[str] = ""
    remark: ClassVar[str] = ""
    spread: ClassVar[str] = ""
    flat: ClassVar[str] = ""
    ranges: ClassVar[tuple[tuple[str, float, float], ...]] = ()

    def __init__(self) -> None:
        self.names: list[str] = []
        self.members: list[int] = []
        self.starts: Floats = np.zeros((1, 0))
        self.prior_lines: list[tuple[str, str]] = []
        self.notes: list[Note] = []

    @property
    def size(self) -> int:
        """The number of working parameters."""
        return int(self.starts.shape[1])

    def layout(self, start: int) -> BlockLayout:
        """Return the layout, given its first reported position."""
        return BlockLayout(self.kind, start, len(self.names), self.members, [], [])

    def at_limit(self, params: dict[str, float]) -> list[str]:
        """Return the parameters that have run to a limit which only keeps the likelihood finite."""
        return []

    def own(self, error: int) -> dict[str, int]:
        """Return the positions in the block of the parameters of one error, by short name."""
        return {}

    def report(self, working: Floats) -> Floats:
        """Return the reported values."""
        return working

    def to_working(self, reported: Floats) -> Floats:
        """Return the working values, which are NaN for impossible ones."""
        return reported

    def log_prior(self, working: Floats) -> Floats:
        """Return the normalised log prior of the working values."""
        return np.zeros(len(working))


Block = TypeVar("Block", bound=ParameterBlock)


class BlockList:
    """A model's blocks, one after another from the position `start`.

    Attributes
    ----------
    span : slice
        All their places among the working parameters.
    layouts : list of BlockLayout
        Those of the blocks that are reported.
    names : list of str
        The reported names.
    """

    def __init__(self, blocks: Sequence[ParameterBlock], start: int) -> None:
        self._blocks, self._places = list(blocks), []
        self.layouts: list[BlockLayout] = []
        self.names: list[str] = []
        end = start
        for block in blocks:
            self._places.append(slice(end, end := end + block.size))
            if block.names:
                self.layouts.append(block.layout(start + len(self.names)))
            self.names += block.names
        self.span, self.size = slice(start, end), end - start

    def __iter__(self) -> Iterator[ParameterBlock]:
        return iter(self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)

    def placed(self) -> Iterator[tuple[ParameterBlock, slice]]:
        """Yield each block with its places among the working parameters."""
        return zip(self._blocks, self._places, strict=True)

    def has(self, kind: type[ParameterBlock]) -> bool:
        """Say whether there is a block of this class."""
        return any(isinstance(block, kind) for block in self)

    def find(self, kind: type[Block]) -> tuple[Block, slice]:
        """Return the block of a class that the model must have, with those places."""
        return next((block, at) for block, at in self.placed() if isinstance(block, kind))

    def own(self, error: int) -> dict[str, int]:
        """Return the reported positions of one error's parameters in all blocks, by short name."""
        pairs = zip((block for block in self if block.names), self.layouts, strict=True)
        return {n: own.start + at for block, own in pairs for n, at in block.own(error).items()}

    @property
    def starts(self) -> Floats:
        """(starts, size) values: all blocks at their first start, then one block varied per row."""
        rows = [np.concatenate([np.zeros(0), *(block.starts[0] for block in self)])]
        for block, at in self.placed():
            for start in block.starts[1:]:
                rows.append(rows[0].copy())
                rows[-1][at.start - self.span.start : at.stop - self.span.start] = start
        return np.array(rows)

    def report(self, working: Floats) -> tuple[Floats, Floats]:
        """Return the reported values and the unreported ones, given all the working parameters."""
        shown, hidden = [working[:, :0]], [working[:, :0]]
        for block, at in self.placed():
            (shown if block.names else hidden).append(block.report(working[:, at]))
        return np.hstack(shown), np.hstack(hidden)

    def to_working(self, shown: Floats, hidden: Floats | None) -> Floats:
        """Undo `report`. Without `hidden`, the unreported blocks stand at their starts."""
        parts = [shown[:, :0]]
        for block in self:
            if block.names:
                parts.append(block.to_working(shown[:, : block.size]))
                shown = shown[:, block.size :]
            elif hidden is None:
                parts.append(np.tile(block.starts[0], (len(shown), 1)))
            else:
                parts.append(block.to_working(hidden[:, : block.size]))
                hidden = hidden[:, block.size :]
        return np.hstack(parts)


def log_normal(values: Floats, sd: float) -> Floats:
    """Return the log density of rows of independent normals about 0."""
    return np.asarray((-0.5 * (values / sd) ** 2 - math.log(sd) - LOG_ROOT_2PI).sum(axis=1))
