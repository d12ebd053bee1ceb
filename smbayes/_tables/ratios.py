"""Coefficients as odds ratios and rate ratios."""

from collections.abc import Collection

import numpy as np

from smbayes._errors import InputError
from smbayes._tables.inference import Inference, Sampled
from smbayes._tables.table import Block, figures
from smbayes._typing import Floats

NO_RATIOS = (
    "eform=True is for logits and counts, whose exponentiated coefficients are odds or rate "
    "ratios. For other outcomes use margins()."
)


def check_eform(eform: object) -> bool:
    """Return the argument, if it is True or False."""
    if not isinstance(eform, bool | np.bool_):
        raise InputError(f"eform must be True or False, not {eform!r}.")
    return bool(eform)


@np.errstate(all="ignore")
def ratios(inference: Inference) -> tuple[Floats, Floats]:
    """Return the exponential of each estimate, and its spread over draws or by the delta method."""
    values = np.exp(inference.mean)
    if isinstance(inference, Sampled):
        return values, np.exp(inference.points()).std(axis=0, ddof=1)
    return values, values * inference.sd


@np.errstate(all="ignore")
def ratio_block(plain: Block, inference: Inference, alpha: float, noun: str) -> Block:
    """Return a table of coefficients as ratios. Their tests stay, and so are tests of 1."""
    rows, numbers = [], np.column_stack([*ratios(inference), np.exp(inference.interval(alpha))])
    for row, own in zip(plain.rows, numbers, strict=True):
        cells = figures(list(own), own[1])
        if not row[-1]:  # a constraint has fixed it
            cells[1:] = row[2], "", ""
        rows.append([row[0], *cells[:2], *row[3:-2], *cells[2:]])
    return Block(plain.caption, ["", noun, *plain.columns[2:]], rows)


def ratio_note(nouns: Collection[str], *, posterior: bool, panel: bool) -> str:
    """Say what the ratios are."""
    estimate = "posterior mean" if posterior else "estimate"
    return (
        f"{' and '.join(f'{noun}s' for noun in nouns).capitalize()} are the exponential of each "
        f"coefficient's {estimate}{', for a given random intercept' if panel else ''}, and are "
        "tested against 1. That of an intercept is the baseline."
    )
