"""Models with latent classes or states. Each is imported when it is first used."""

import importlib
from typing import Any

MODULES = {
    "clubs": "clubs.model",
    "dynamic_selection": "dynamic_selection.model",
    "matching": "matching.model",
    "merton": "merton",
    "mixture": "mixture.model",
}


def module(name: str) -> Any:
    """Return a family's module, which has a constructor of that name and its class, `MODEL`."""
    return importlib.import_module(f"{__name__}.{MODULES[name]}")
