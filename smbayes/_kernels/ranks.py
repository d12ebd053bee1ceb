"""Normal scores of ranks, in linear time for draws of any ordinary shape."""

import numpy as np

from smbayes._kernels.compile import kernel, routine
from smbayes._typing import Floats, Ints


@routine
def _shell_sort(values: Floats, order: Ints, start: int, end: int) -> None:
    gap = end - start
    while gap > 1:
        gap = gap // 3 + 1 if gap > 12 else 1
        for i in range(start + gap, end):
            value, place, j = values[i], order[i], i
            while j - gap >= start and values[j - gap] > value:
                values[j], order[j] = values[j - gap], order[j - gap]
                j -= gap
            values[j], order[j] = value, place


@routine
def _score(ranked: Floats, order: Ints, scores: Floats, out: Floats) -> None:
    start = 0
    for end in range(1, len(ranked) + 1):
        if end == len(ranked) or ranked[end] != ranked[start]:
            for i in range(start, end):
                out[order[i]] = scores[start + end - 1]
            start = end


@kernel
def normal_scores(values: Floats, scores: Floats, bulk: Floats, folded: Floats) -> None:
    """Score the ranks of an even number of values, and of their distances from the median.

    `scores[2 r]` is the score of rank r, counting from 0. Ties take their average rank.
    """
    size = len(values)
    ranked, spare = np.empty(size), np.empty(size)
    order, bucket, ends = (
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size + 1, np.int64),
    )
    centre, spread = 0.0, 1e-300
    for i in range(size):
        centre += values[i] / size
        ends[i + 1] = 0
    for i in range(size):
        spread += abs(values[i] - centre) / size
    for i in range(size):  # a rough distribution function fills the buckets evenly
        z = (values[i] - centre) / spread
        share = 0.5 + 0.5 * z / np.sqrt(2 + z * z)
        bucket[i] = int(share * (size - 1)) if 0 < share <= 1 else 0
    ends[0] = 0
    for i in range(size):
        ends[bucket[i] + 1] += 1
    for i in range(size):
        ends[i + 1] += ends[i]
    for i in range(size):
        place = ends[bucket[i]]
        ranked[place], order[place] = values[i], i
        ends[bucket[i]] += 1
    start = 0
    for i in range(size):
        if ends[i] - start > 8:
            _shell_sort(ranked, order, start, ends[i])
            start = ends[i]
    _shell_sort(ranked, order, start, size)
    _score(ranked, order, scores, bulk)
    left, right = size // 2 - 1, size // 2
    median = (ranked[left] + ranked[right]) / 2
    for i in range(size):
        low = right == size or (left >= 0 and median - ranked[left] < ranked[right] - median)
        place = left if low else right
        spare[i], bucket[i] = abs(ranked[place] - median), order[place]
        left, right = left - low, right + 1 - low
    _score(spare, bucket, scores, folded)
