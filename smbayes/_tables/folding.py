"""Folding sets of dummies in a summary into one line each."""

from collections.abc import Sequence
from typing import Any

from smbayes._errors import counted
from smbayes._tables import names
from smbayes._tables.table import Block


def folded(blocks: Sequence[Block], indicate: Any, equations: Sequence[str] = ()) -> list[Block]:
    """Return the blocks with a line for each set. The first blocks are those of `equations`."""
    if indicate is None:
        return list(blocks)
    labels = [*equations, *[""] * (len(blocks) - len(equations))]
    spelt = [
        [names.spellings(row[0], label) | _unprefixed(row[0], label) for row in block.rows]
        for block, label in zip(blocks, labels, strict=True)
    ]
    every = [row[0] for block in blocks for row in block.rows]
    sets = names.indicated(indicate, every, {n for own in spelt for row in own for n in row})
    return [_folded(*item, sets) for item in zip(blocks, spelt, strict=True)]


def _unprefixed(name: str, label: str) -> set[str]:
    """Return the spellings of "x" for "label.x", which is how a family's summary names it."""
    short = name.removeprefix(f"{label}.")
    return names.spellings(short) if label else set()


def _folded(block: Block, spelt: list[set[str]], sets: dict[str, set[str]]) -> Block:
    owners = [next((label for label in sets if sets[label] & own), None) for own in spelt]
    rows = []
    for at, (row, label) in enumerate(zip(block.rows, owners, strict=True)):
        if label is None:
            rows.append(row)
        elif at == owners.index(label):
            text = f"{label} ({counted(owners.count(label), 'coefficient')})"
            rows.append([text, "Yes", *[""] * (len(row) - 2)])
    return Block(block.caption, block.columns, rows)
