"""The names that our two `api` modules take from statsmodels', which are slow to import."""

from importlib import import_module
from typing import Any


def borrowed(source: str, name: str, module: str) -> Any:
    """Return statsmodels' object, or raise the error of a `module` that lacks it."""
    public = not name.startswith("_") or name in ("__version__", "__version_info__")
    if public and hasattr(theirs := import_module(source), name):
        return getattr(theirs, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}, and nor has {source}")


def offered(source: str, own: list[str]) -> list[str]:
    """Return our names together with statsmodels'."""
    return sorted({*own, *import_module(source).__all__})
