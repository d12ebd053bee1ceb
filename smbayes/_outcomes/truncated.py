"""An outcome whose rows are in the data only if it is between its limits."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from smbayes._errors import InputError, show
from smbayes._outcomes.continuous import BETWEEN, ContinuousKind
from smbayes._outcomes.kind import Outcome, OutcomeSource
from smbayes._outcomes.links import Truncated
from smbayes._outcomes.values import as_numbers
from smbayes._typing import Floats, Mask


class TruncatedNormal(ContinuousKind):
    """``y = y*``, given that ``lower < y* < upper`` (Hausman and Wise 1977)."""

    name, title, noun = "truncreg", "Truncated", "truncated regression"
    options = ("lower", "upper")
    limit_defaults: ClassVar[Mapping[str, str]] = {"lower": "None", "upper": "None"}
    truncated = True
    link = Truncated()
    spread = 2.0  # truncation hides much of the index's range
    predictions = ("mean", "linear", "conditional")
    statistics = ("resid_response",)

    def beyond(self, source: OutcomeSource) -> Mask:
        """Return the rows at or beyond a limit."""
        floor, ceiling = source.bound("lower", -np.inf), source.bound("upper", np.inf)
        if np.isinf(floor).all() and np.isinf(ceiling).all():
            raise InputError(
                f"truncreg() needs a limit, as in truncreg({source.name}, lower=0). Without one it "
                "is a linear regression."
            )
        if np.any(floor >= ceiling):
            raise InputError("the lower limit must be below the upper one.")
        values = as_numbers(source.name, source.unchecked, may_be_discrete=False)
        if (beyond := (values <= floor) | (values >= ceiling)).all():
            raise InputError(
                f"every value of '{source.name}' is at or beyond a limit. They run from "
                f"{show(values.min())} to {show(values.max())}: check the limits."
            )
        return np.asarray(beyond)

    def read(self, source: OutcomeSource) -> Outcome:
        """Return the values, which are all within the limits."""
        values = as_numbers(source.name, source.values(), may_be_discrete=False)
        limits = source.bound("lower", -np.inf), source.bound("upper", np.inf)
        return Outcome(self, values, values, values, limits=limits)

    def states(self, outcome: Outcome, levels: Sequence[Any]) -> list[Any]:
        """Return the one state."""
        return [BETWEEN]

    def edges(self, states: Sequence[Any], cutpoints: Floats, limits: Sequence[Any]) -> list[Any]:
        """Return none, since the link keeps it within its limits."""
        return []

    def is_index(self, which: str, states: Sequence[Any]) -> bool:
        """Say whether the index is asked for. The mean is another thing."""
        return which == "linear"

    def describe(
        self, outcome: Outcome, levels: Sequence[Any], count: Callable[[Mask], int]
    ) -> list[str]:
        """Name the limits."""
        return [
            f"truncated {side}" + ("" if np.ndim(limit) else f" at {limit:.7g}")
            for side, limit in zip(("below", "above"), outcome.limits, strict=True)
            if np.isfinite(limit).any()
        ]

    def describe_prediction(self, which: str, subject: str) -> str:
        """Name the mean."""
        return f"the truncated mean of {subject}"
