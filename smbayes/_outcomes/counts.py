"""Counts, whose mean is the exponential of the index."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smbayes._errors import InputError, Note, counted, listing
from smbayes._outcomes.continuous import BETWEEN, LOW
from smbayes._outcomes.kind import Expectation, LatentOutcome, Outcome, OutcomeKind, OutcomeSource
from smbayes._outcomes.links import Counting
from smbayes._outcomes.values import as_numbers
from smbayes._typing import Floats, Ints, Mask


class Poisson(OutcomeKind):
    """A count whose variance is its mean. Its states are 0 and more."""

    name, title, noun = "poisson", "Poisson", "Poisson"
    discrete = is_count = True
    link, ratio = Counting(), "rate ratio"
    predictions = ("mean", "linear", "conditional")
    statistics = ("resid_response", "resid", "resid_pearson", "resid_dev")

    def read(self, source: OutcomeSource) -> Outcome:
        """Return the counts. Their bounds are rough ones on the index, about the count's log."""
        name = source.name
        values = as_numbers(name, source.values(), may_be_discrete=False)
        if (negative := values < 0).any():
            raise InputError(
                f"a count cannot be negative, but '{name}' holds "
                f"{listing(np.unique(values[negative]), 4)} on {counted(negative.sum())}. If those "
                "are codes for no answer, set them to missing."
            )
        logs = np.log(np.where(values > 0, values, values[values > 0].min() / np.e))
        bounds = np.where(values > 0, logs - 0.5, -np.inf), logs + 0.5
        if not (parts := values % 1 > 0).any():
            return Outcome(self, values, *bounds)
        text = f"'{name}' is not a whole number on {counted(parts.sum())}"
        if self.has_alpha:
            raise InputError(
                f"{text}, so it is no count. poisson({name}) models the mean of such an outcome. "
                "For a rate, model the count, with the term offset(np.log(exposure))."
            )
        note = Note(f"{text}, so only its mean is modelled, by Poisson quasi-likelihood.")
        return Outcome(QuasiPoisson(), values, *bounds, notes=(note,))

    def states(self, outcome: Outcome, levels: Sequence[Any]) -> list[Any]:
        """Return those of a Tobit at 0."""
        return [LOW, BETWEEN]

    def edges(self, states: Sequence[Any], cutpoints: Floats, limits: Sequence[Any]) -> list[Any]:
        """Return the one edge, 0."""
        return [0.0]

    def proxy(self, outcome: Outcome) -> Floats:
        """Return about the log of each count."""
        return outcome.upper - 0.5

    def expectation(self, which: str, latent: LatentOutcome) -> Expectation:
        """Return the mean."""
        return Expectation([latent.partial_mean(1)])

    def range(self, which: str, levels: Sequence[Any]) -> tuple[float, float]:
        """Return the range of a mean."""
        return 0.0, np.inf

    def observe(
        self, latent: Floats, states: Sequence[Any], edges: Sequence[Any]
    ) -> tuple[Ints, Any]:
        """Return the count, which is its own latent outcome."""
        return (latent[0] > 0).astype(np.int64), latent[0]

    def describe(
        self, outcome: Outcome, levels: Sequence[Any], count: Callable[[Mask], int]
    ) -> list[str]:
        """Count the zeros, and give the largest value."""
        return [counted(count(outcome.values == 0), "zero"), f"largest {outcome.values.max():,.7g}"]

    def describe_prediction(self, which: str, subject: str) -> str:
        """Name the mean."""
        return f"the mean of {subject}"


class QuasiPoisson(Poisson):
    """What `poisson` makes of values that are not whole (Gourieroux, Monfort and Trognon 1984)."""

    name, title, noun = "quasi-poisson", "Quasi-Poisson", "quasi-Poisson"
    quasi = True

    def dispersion(self, values: Floats, weights: Floats) -> float:
        """Return the variance over the mean."""
        mean = np.average(values, weights=weights)
        return float(np.average((values - mean) ** 2, weights=weights) / mean)


class NegativeBinomial(Poisson):
    """A count whose variance is ``mean + alpha * mean ** 2``: NB2 (Cameron and Trivedi 1986)."""

    name, title, noun = "negbin", "Negative Binomial", "negative binomial"
    has_alpha = True
