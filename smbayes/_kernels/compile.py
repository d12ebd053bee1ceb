"""The decorators that compile kernels, and their cache."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Without "nnan" and "ninf": infinite bounds are everywhere.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_STAMP = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # numba watches only the defining file. With this in its name, the cache also follows callees.
    function.__qualname__ += f"_{_STAMP}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no writable folder
        return cast(Function, numba.njit(**_OPTIONS)(function))


def routine(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing.

    It does without reference counting, which would cost more than most of these functions do.
    """
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that may allocate."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small `routine` into the loops that call it."""
    options = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def part(function: Function) -> Function:
    """Compile a function as a part of its one caller.

    A callee is optimised again inside each caller, so a deep chain of calls compiles slowly.
    """
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


class _Announcer(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        if not _Announcer.said and started.data["dispatcher"].__module__.startswith("smbayes"):
            _Announcer.said = True
            print("smbayes is compiling its samplers. Later fits reuse them.", file=sys.stderr)

    def on_end(self, _ended: Any) -> None:
        pass


def announcing() -> AbstractContextManager[Any]:
    """Return a context in which the first compilation, but no load from the cache, is announced."""
    return event.install_listener("numba:compile", _Announcer())
