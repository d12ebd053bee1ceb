"""A response pattern's sum of log probabilities at many points, where its rows have dummies."""

import numpy as np

from smbayes._kernels import dummy_batches as kernels
from smbayes._likelihood.patterns import ConditionalMoments, ResponsePattern
from smbayes._likelihood.rectangles import TINY, Accuracy, path_rules
from smbayes._typing import Floats, Mask

_FEWEST, _MOST = 24, 128  # points at once
_VECTOR = 16  # points that the loops take in one step


def suits(pattern: ResponsePattern, moments: ConditionalMoments, accuracy: Accuracy) -> bool:
    """Say whether `batch_totals` can serve, and would be faster."""
    if pattern.mapping is None or len(moments.corr) < _FEWEST or moments.offset.size:
        return False
    sized = pattern.bounded == 1 or (pattern.bounded == 2 and accuracy is Accuracy.BOUND)
    simple = not pattern.two_sided and not pattern.tiles[0].cuts
    return sized and simple and all((tile.weights == 1).all() for tile in pattern.tiles)


def batch_totals(pattern: ResponsePattern, moments: ConditionalMoments) -> tuple[Floats, Mask]:
    """Return each point's sum, and whether it is only an upper bound."""
    points = len(moments.corr)
    padded = np.minimum(np.arange(-(-points // _VECTOR) * _VECTOR), points - 1)
    step = -(-len(padded) // (_VECTOR * -(-points // _MOST))) * _VECTOR
    total, least = np.zeros(len(padded)), np.ones(len(padded))
    for part in (slice(at, at + step) for at in range(0, len(padded), step)):
        loadings = moments.stored[padded[part], pattern.exact :].transpose(1, 2, 0).copy()
        rho = moments.corr[padded[part], 0, -1]
        for tile in pattern.tiles:
            if pattern.bounded == 1:
                kernels.add_log_cdfs(loadings[0], *tile.terms, total[part])
            else:
                kernels.add_log_bivariates(
                    loadings, *tile.terms, rho, path_rules(), TINY, least[part], total[part]
                )
    return total[:points], least[:points] <= TINY
