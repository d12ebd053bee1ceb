"""The package's error, and the wording that its messages share."""

import difflib
import importlib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np

_WEIGHTS = (
    " A system takes a survey's weights as sampling_weights=, and counts of identical rows as "
    "freq_weights=. Do not pass the first as the second, which would make the errors far too small."
)


class InputError(ValueError):
    """A fault in a formula, an argument's value or the data."""

    __module__ = "smbayes"


class Unavailable(InputError, AttributeError):
    """A member that this fit does not have. `hasattr` is False for it."""


@dataclass(frozen=True)
class Note:
    """A sentence for the summary. With a category it is also issued as a warning."""

    text: str
    category: type[Warning] | None = None

    def about(self, label: str) -> "Note":
        """Return the note with the name of its equation in front."""
        return Note(f"Equation '{label}': {self.text}", self.category)


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and how far up the stack it is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "smbayes":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


_held: ContextVar[list[Note] | None] = ContextVar("held", default=None)


def issue(notes: Iterable[Note]) -> None:
    """Issue the notes that are warnings, pointing at the user's line."""
    for note in (note for note in notes if note.category is not None):
        if (held := _held.get()) is not None:
            held.append(note)
        else:
            warnings.warn(note.text, note.category, stacklevel=caller()[1])


@contextmanager
def holding_warnings() -> Iterator[list[Note]]:
    """Collect our warnings and issue none. Unlike Python's filters, this keeps to its thread."""
    held: list[Note] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def in_equation(label: str) -> Iterator[None]:
    """Put the equation's name in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Equation '{label}': {error}") from error.__cause__


def suggest(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the known name nearest to `name`, or nothing."""
    plain = {_plain(candidate): candidate for candidate in known}
    near = difflib.get_close_matches(_plain(name), plain, n=1)
    return f" Did you mean {plain[near[0]]!r}?" if near else ""


def _plain(name: str) -> str:
    # A byte-order mark appears as itself, or as three letters when read as Latin-1.
    return name.replace("\ufeff", "").replace("\xef\xbb\xbf", "").strip().lower()


def show(value: Any) -> str:
    """Write a data value as a user would type it."""
    value = value.item() if isinstance(value, np.generic) else value
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


def word(level: Any) -> str:
    """Write an alternative, or any other label, as it stands in names."""
    return level if isinstance(level, str) else show(level)


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Write values as "1, 2 and 3", cut short after `most`."""
    items = list(values)
    words = [show(value) for value in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(number: float, noun: str = "row") -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def no_parameter(name: Any, names: list[str]) -> InputError:
    """Return the error for a name that is not among a fit's parameters."""
    hint = suggest(str(name), names) or f" They are {listing(names, 12)}."
    return InputError(f"There is no parameter {name!r}.{hint}")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not among the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name}={value!r} is not available. The choices are {listing(choices, 20)}."
            + suggest(str(value), choices)
        )


def check_keywords(function: str, given: Mapping[str, Any], known: Iterable[str]) -> None:
    """Raise a `TypeError` for the first unknown keyword, with the nearest known one."""
    known = list(known)
    for name in given:
        if name not in known:
            hint = suggest(name, known)
            if re.search(r"wei?ght|wgt|^[pais]?wt?s?$|svy|survey", name.lower()):
                hint = hint if name.lower().startswith(("freq", "fw")) else _WEIGHTS
            elif "freq_weights" in hint and not name.lower().startswith("f"):
                hint = _WEIGHTS
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}.{hint}")


def optional(module: str, extra: str) -> Any:
    """Import a package that is not always installed."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f'This needs {module}: pip install "smbayes[{extra}]".') from error
