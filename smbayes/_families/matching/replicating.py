"""Averages over simulated markets at each posterior draw, with the simulation's noise in check."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from smbayes._families.matching.pairs import Forward
from smbayes._tables.inference import Inference
from smbayes._typing import Floats

Measure = Callable[[Floats, int, Generator], Floats]  # of parameters and a number of replications

DRAWS = 400
_BATCH, _FIRST = 2**17, 10_000  # simulated pairs: at a time, and at first for each half of a draw
_BUDGET = 2e8  # simulated pairs in all
_SHARE, _TRIFLE = 0.1, 0.005  # noise as a share of the variance, or of the mean, that is left


def replicated(
    forward: Forward, measure: Measure, finish: Callable[[Floats], Floats], size: int
) -> tuple[Inference, list[str]]:
    """Return the inference on some quantities, and notes on how they were simulated.

    `measure` returns sums over replications of `size` pairs, and `finish` turns (draws, ...) such
    sums into the quantities. Each draw's replications come in two halves, whose difference shows
    the noise. They are added until it is a small part of the posterior variance.
    """
    inference = forward.inference.thinned(DRAWS)
    points, rng = inference.points(), forward.generator()
    most = max(int(_BUDGET / (2 * len(points) * size)), 1)
    halves, done, goal = np.zeros(()), 0, -(-_FIRST // size)
    with forward.fitted.fit.workers() as workers, np.errstate(invalid="ignore", divide="ignore"):

        def both(count: int, task: tuple[Floats, Generator]) -> list[Floats]:
            batch = max(_BATCH // size, 1)
            counts = np.diff([*range(0, count, batch), count])
            found = [np.sum([measure(task[0], n, task[1]) for n in counts], 0) for _ in range(2)]
            workers.advance(1)
            return found

        while done < goal:
            workers.stage("Simulating markets", len(points))
            tasks = list(zip(points, rng.spawn(len(points)), strict=True))
            halves, done = halves + workers.map(partial(both, goal - done), tasks), goal
            values = finish(halves.sum(axis=1))
            noise = ((finish(halves[:, 0]) - finish(halves[:, 1])) ** 2).mean(axis=0) / 4
            rest = np.maximum(values.var(axis=0) - noise, 0)
            allowed = np.maximum(_SHARE * rest, (_TRIFLE * values.mean(axis=0)) ** 2) + 1e-24
            if not (excess := np.nan_to_num(noise / allowed, nan=8).max()) <= 1:
                goal = min(int(np.ceil(done * min(1.2 * excess, 8))), most)
    notes = [f"The markets are simulated {2 * done:,} times at each of {len(points):,} draws."]
    if excess > 1.5:
        share = min(np.nanmax(noise / np.maximum(values.var(axis=0), 1e-24)), 1)
        notes[0] += (
            f" The noise of that is up to {share:.0%} of a variance here, so the intervals are too "
            f"wide by up to {(1 - min(share, 0.99)) ** -0.5 - 1:.0%}."
        )
    return inference.of(values), notes
