"""The mean of a count or a truncated outcome, jointly with an event that its error bears on."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from smbayes._effects.errors import Errors
from smbayes._effects.events import Piece
from smbayes._effects.levels import Level
from smbayes._effects.marginal import Marginal
from smbayes._likelihood.rectangles import Accuracy
from smbayes._outcomes import count_tails
from smbayes._outcomes.kind import Terms
from smbayes._outcomes.links import Counting

# Evenly spaced, since under a strong correlation the event's chance is nearly a step in the error.
_NODES = np.linspace(-6.4, 6.4, 41)
_LOG_WEIGHTS = -0.5 * _NODES**2 - np.log(np.exp(-0.5 * _NODES**2).sum())


def linked_mean(
    j: int,
    errors: Errors,
    marginal: Marginal,
    piece: Piece | None,
    level: Level | None,
    accuracy: Accuracy,
) -> Terms:
    """Return ``E[y 1(event)]``, or that of a level. The event may confine y to a `piece`."""
    assert marginal.link is not None

    def shown(values: Any) -> Any:
        return level.of(values) if level else values

    if (np.abs(errors.cov[:, j, j]) < 1e-12).all():  # the error is at nodes already
        return [(errors.log_mass(accuracy), shown(marginal.value_at(errors.mean(j))))]
    links = [errors.cov[:, j, k] for k, _, _ in errors.intervals]
    if not level and not any(own.any() for own in [*links, *(b[:, j] for b, _ in errors.known)]):
        return [(errors.log_mass(accuracy), marginal.link.mean(marginal.place))]
    others = replace(errors, intervals=tuple(own for own in errors.intervals if own[0] != j))
    low, high = next((own[1:] for own in errors.intervals if own[0] == j), (None, None))
    if not isinstance(marginal.link, Counting):
        nodes = zip(_NODES, _LOG_WEIGHTS, strict=True)
        pairs = (others.at_nodes(j, low, high, np.full(1, x), weight) for x, weight in nodes)
        return [(own.log_mass(accuracy), shown(marginal.value_at(error))) for own, error in pairs]
    # A count is the number of whole numbers that it exceeds.
    least, place = 0 if piece is None else math.floor(piece.low or 0) + 1, marginal.place
    steps: Any = count_tails.summation(least, place.index, place.alpha)
    if piece and piece.high is not None:
        steps = ((marginal.error_at(k), 1.0) for k in range(least, math.floor(piece.high)))
    terms = [(others.within(j, z, high).log_mass(accuracy), weight) for z, weight in steps]
    return [(errors.log_mass(accuracy), least), *terms] if least else terms
