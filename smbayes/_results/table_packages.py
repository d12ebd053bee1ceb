"""What summary_col, stargazer and maketables are shown of a fit.

They read a result's ordinary members, and have no hook that works whatever the order of imports.
Users' programs read the same members and rely on their values. So a member that would mislead in a
table asks who is reading it, and only those packages get a blank.
"""

from typing import Any

import numpy as np

from smbayes._errors import Unavailable
from smbayes._estimation.fitted import FittedModel
from smbayes._tables.readers import reader
from smbayes._typing import Floats


def unstarred(tail: Floats, fitted: FittedModel) -> Floats:
    """Return tail probabilities from which a table package gives a sigma no stars.

    A parameter that constraints fix has none for any reader.
    """
    tail = tail.copy()
    tail[fitted.fixed] = np.nan
    if package := reader():
        # stargazer prints no p-values, and gives NaN three stars.
        tail[fitted.untested + fitted.fixed] = 1.0 if package == "stargazer" else np.nan
    return tail


def withhold(member: str, misleading: bool) -> None:
    """Make a statistic absent for a table package, which then leaves its cell blank."""
    if misleading and reader():
        raise Unavailable(f"{member} would not describe this column of a table.")


class Probit:
    """A model under the class name for which maketables shows a pseudo R-squared."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)
