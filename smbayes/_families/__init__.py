"""Models with latent classes or states. Each is imported when it is first used.

A *family* is such a model with a sampler of its own. Its `FamilySpec`, the family
specification, holds the formula, the checked rows, the stated prior and the options. Its
`SummaryInfo` holds the parameters' names and the words of the summary.
"""

import importlib
from typing import Any

from smbayes._estimation.families import FittedFamily
from smbayes._results.restoring import restore
from smbayes._storage.fields import require

MODULES = {
    "clubs": "clubs.model",
    "dynamic_selection": "dynamic_selection.model",
    "matching": "matching.model",
    "merton": "merton.model",
    "mixture": "mixture.model",
}


def module(name: str) -> Any:
    """Return a family's module, which has a constructor of that name and its class, `MODEL`."""
    return importlib.import_module(f"{__name__}.{MODULES[name]}")


@restore.register
def _restore(fitted: FittedFamily, like: Any = None) -> Any:
    family = module(fitted.summary_info.family).MODEL
    model = family(fitted.family_spec) if fitted.family_spec else None
    same = model is None or len(model._summary_info.names) == len(fitted.summary_info.names)
    require(same, "the parameters of the data and of the fit")
    return family._results(fitted, model)
