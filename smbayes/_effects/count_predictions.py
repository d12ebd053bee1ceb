"""A count's variance and the probabilities of its values, which follow from its mean."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smbayes import _limits
from smbayes._effects.averaging import Estimand
from smbayes._effects.prediction import RowPredictions
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._errors import InputError, Unavailable
from smbayes._outcomes.count_tails import log_probability
from smbayes._typing import Floats

FROM_THE_MEAN = ("prob", "var")
_MOST_VALUES = 1000  # unless they are stated


@dataclass(frozen=True)
class CountPredictions(RowPredictions):
    """The probability of each of `counts`, or without any the variance. The query is the mean."""

    counts: tuple[int, ...] = ()

    @property
    def outputs(self) -> list[Any]:
        """The counts, or one None."""
        return list(self.counts) or [None]

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of a probability, or of a variance."""
        return 0.0, 1.0 if self.counts else np.inf

    def describe(self, *, averaged: bool) -> str:
        """Name the quantity."""
        words = "the probability of each value" if self.counts else "the variance"
        return super().describe(averaged=averaged).replace("the mean", words, 1)

    @property
    def _estimand(self) -> Estimand:
        means, counts = super()._estimand, np.array(self.counts, dtype=float)[:, None, None]

        def values(rows: Scenario, theta: ParameterValues) -> Floats:
            mean, alpha = (
                np.array(means.compute(rows, theta)),
                theta.alphas.get(self.query.targets[0]),
            )
            alpha = None if alpha is None else alpha[:, None]
            if not self.counts:
                return mean if alpha is None else mean + alpha * mean**2
            return np.exp(log_probability(counts, np.log(mean), alpha))

        size = len(self.outputs)
        return replace(means, compute=values, cost=4 * size * means.cost, nodes=size)


def from_the_mean(means: RowPredictions, which: str, y_values: Any) -> CountPredictions:
    """Return "prob" or "var", where the count given the rows has its own distribution."""
    query = means.query
    info = query.spec.equations[query.targets[0]]
    if info.kind.quasi:
        raise InputError(
            f"Only the mean of '{info.label}' is modelled, since it is not a whole number. So "
            f"there is no which={which!r}."
        )
    if not query.simple or query.events or (query.spec.is_panel and query.spec.averaged):
        raise InputError(
            f"which={which!r} is for a count whose index is known. With random intercepts, "
            "regimes, regressors that respond or given=, ask for a probability as in "
            f"event='{info.modelled[0]} == 0', or use simulate()."
        )
    counts = () if which == "var" else _read_counts(means, y_values)
    _limits.check_size("The predictions", 4 * len(counts) * len(means.index), "Pass y_values=.")
    return CountPredictions(means.context, query, means.scenario, means.index, counts)


def _read_counts(means: RowPredictions, given: Any) -> tuple[int, ...]:
    if given is None:
        remedy = "Pass the counts that you want, as in y_values=range(10)."
        try:
            largest = means.context.rows().equations[means.query.targets[0]].outcome.values.max()
        except Unavailable:
            raise Unavailable(f"The largest count went with the data. {remedy}") from None
        if largest >= _MOST_VALUES:
            raise InputError(f"The counts run up to {largest:,.0f}. {remedy}")
        return tuple(range(int(largest) + 1))
    values = np.atleast_1d(given)
    valid = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not valid or not (np.isfinite(values) & (values >= 0)).all() or (values % 1).any():
        raise InputError(f"y_values must be whole numbers from 0 up, not {given!r}.")
    if len(set(values)) < len(values):
        raise InputError("y_values holds a count twice. Give each once.")
    return tuple(map(int, values))
