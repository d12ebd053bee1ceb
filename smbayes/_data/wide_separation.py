"""Newton's method as a test for separation, where dummies make the design very wide.

Given a matrix A, either some b has ``A @ b >= 0`` and not all 0, or positive weights sum A's rows
to 0 (Stiemke 1915). Minimising ``sum(log(1 + exp(-A @ b)))`` finds whichever exists. Let w hold the
rows' slopes at some b, and let s be Newton's step. Then ``w * (1 - (1 - w) * (A @ s))`` sums the
rows to 0 exactly, and is positive once the steps are short. If they stay long, s tends to a
separating direction. Both answers are checked, so failure costs only time.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from smbayes._data.factored import Factored, cross, sums
from smbayes._typing import Floats

_ROUNDS = 30


def newton_direction(matrix: Factored, tolerance: float) -> tuple[bool, Floats | None]:
    """Return whether the question is settled, and any separating direction, of length 1."""
    sizes, axes = np.linalg.eigh(cross(matrix, np.ones(len(matrix))))
    felt = sizes > 1e-13 * len(matrix)
    if not felt.any() or sizes[felt][0] < 1e-8 * len(matrix):
        return False, None
    basis = axes[:, felt] / np.sqrt(sizes[felt])
    matrix, index = replace(matrix, mapping=matrix.mapping @ basis), np.zeros(len(matrix))
    for _ in range(_ROUNDS):
        slopes = special.expit(-index)
        curvature = cross(matrix, slopes * (1 - slopes))
        root, failed = linalg.lapack.dpotrf(curvature)
        if failed:
            break
        step = linalg.cho_solve((root, False), sums(matrix, slopes), check_finite=False)
        change = matrix @ step
        if change.max() < 0.5:
            # Rows whose weights have vanished could hide a direction that only they feel.
            return bool(linalg.lapack.dpocon(root, 1.0)[0] > 1e-8), None
        length = np.linalg.norm(direction := basis @ step)
        if change.min() > -0.01 * tolerance * length and change.max() > 100 * tolerance * length:
            return True, direction / length
        index += change
    return False, None
