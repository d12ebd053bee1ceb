"""Means, spreads, tail probabilities and intervals of some quantities."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smbayes._errors import InputError
from smbayes._results.table import Block, figures
from smbayes._typing import Floats


@dataclass(frozen=True)
class Inference:
    """What (chains, draws, quantities) posterior draws say about each quantity."""

    draws: Floats

    @property
    def _flat(self) -> Floats:
        return self.draws.reshape(-1, self.draws.shape[2])

    @cached_property
    def mean(self) -> Floats:
        """The posterior means."""
        return np.asarray(self._flat.mean(axis=0))

    @cached_property
    def sd(self) -> Floats:
        """The posterior standard deviations."""
        return np.asarray(self._flat.std(axis=0, ddof=1))

    @cached_property
    def cov(self) -> Floats:
        """The posterior covariance."""
        return np.atleast_2d(np.cov(self._flat, rowvar=False))

    @cached_property
    def tail(self) -> Floats:
        """Twice the smaller probability on either side of 0, never less than one draw's worth."""
        fewer = np.minimum((self._flat <= 0).sum(axis=0), (self._flat >= 0).sum(axis=0))
        return np.minimum(2 * np.maximum(fewer, 1) / len(self._flat), 1.0)

    def interval(self, alpha: Any) -> Floats:
        """Return equal-tailed intervals, one to a row."""
        if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
            raise InputError(f"alpha must be between 0 and 1, as 0.05 is for 95%, not {alpha!r}.")
        return np.quantile(self._flat, [float(alpha) / 2, 1 - float(alpha) / 2], axis=0).T

    def take(self, positions: list[int]) -> "Inference":
        """Return the inference on some of the quantities."""
        return Inference(self.draws[:, :, positions])

    def block(self, caption: str, names: list[str], alpha: float, positive: Any = ()) -> Block:
        """Return a table. Quantities named in `positive` have no tail probability at 0."""
        rows = []
        for i, (low, high) in enumerate(self.interval(alpha)):
            mean, sd, *ends = figures([self.mean[i], self.sd[i], low, high], self.sd[i])
            tail = "" if names[i] in positive else self._tail_text(self.tail[i])
            rows.append([names[i], mean, sd, tail, *ends])
        ends = [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"]
        return Block(caption, ["", "mean", "s.d.", "P(tail)", *ends], rows)

    def _tail_text(self, tail: float) -> str:
        floor = 2 / len(self._flat)
        if tail < 0.001 or tail <= floor:
            return f"<{np.ceil(1000 * tail) / 1000:.3f}"
        return f"{tail:.3f}"
