"""Covariances that allow for a wrong likelihood, or for clusters of rows.

The sandwich is ``inv(H) M inv(H)``, where ``H`` is minus the Hessian and ``M`` is the meat.
"""

import numpy as np
from scipy import linalg

from smbayes._data.dataset import Dataset
from smbayes._errors import Note
from smbayes._estimation.cov_type import CovType
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._typing import Floats

_STEP = 1e-5
_SET = 4  # the fewest dummies that make a set
REPAIRED = Note(
    "The covariance was not positive semi-definite, as two-way clusters and some HAC kernels "
    "allow, so its negative eigenvalues are set to 0 (Cameron, Gelbach and Miller 2011). The "
    "regressors keep their own errors where those exist, but sets of dummies may not."
)


def meat(cov_type: CovType, data: Dataset, target: LogPosterior, point: Floats) -> Floats:
    """Return the (k, k) covariance of the total score, in free coordinates.

    It is ``sum_g S_g S_g'`` times any small-sample factor, where ``S_g`` sums the centred scores of
    cluster g, or is one observation's. Two ways of clustering add their meats and subtract that of
    their intersections (Cameron, Gelbach and Miller 2011), which can leave negative eigenvalues.
    """
    scores, weights = target.row_scores(point, _STEP), data.independent[1]
    scores -= weights.mean(scores)  # a prior keeps the mean from 0
    return cov_type.terms.covariance(scores, weights, data.nobs, cov_type.size)


def whitened_sandwich(
    middle: Floats, root: Floats, jacobian: Floats, data: Dataset
) -> tuple[Floats, list[Note]]:
    """Return the positive semi-definite S for which the sandwich is ``root @ S @ root.T``.

    ``root @ root.T`` is the inverse Hessian, `middle` is the meat, and `jacobian` holds the
    derivatives of the reported parameters, one to a column. So ``S = root.T @ middle @ root``,
    which is near the identity if the likelihood is right.

    Negative eigenvalues are set to 0, and a note is returned too. The repair keeps the reported
    variances where it can. With sets of dummies, the other parameters' covariance is repaired first
    and by itself, so that the dummies do not inflate it.
    """
    whole = root.T @ middle @ root
    values = linalg.eigvalsh(whole) if len(whole) else np.zeros(1)
    if values[0] > -1e-8 * values[-1]:
        return whole, []
    if not (incidental := _incidental(data)):
        return _with_variances(_positive_part(whole), whole, jacobian.T @ root), [REPAIRED]
    wanted = root.T @ np.delete(jacobian, incidental, axis=1)
    first = linalg.orth(wanted / np.maximum(np.linalg.norm(wanted, axis=0), 1e-300))
    rest = linalg.null_space(first.T)
    # The covariance of the first directions, and then that of the rest given those.
    own = _positive_part(first.T @ whole @ first)
    loadings = rest.T @ whole @ first @ linalg.pinvh(own, rtol=1e-8) if own.size else rest.T @ first
    left = _positive_part(rest.T @ whole @ rest - loadings @ own @ loadings.T)
    through = first + rest @ loadings
    return through @ own @ through.T + rest @ left @ rest.T, [REPAIRED]


def _with_variances(repaired: Floats, whole: Floats, reported: Floats) -> Floats:
    """Rescale a repaired covariance to the reported variances, if they are all positive."""
    rows = reported / np.maximum(np.linalg.norm(reported, axis=1, keepdims=True), 1e-300)
    before, after = ((rows @ cov * rows).sum(axis=1) for cov in (whole, repaired))
    if not (before > 0).all() or len(rows) > len(whole):
        return repaired
    factor = (
        np.eye(len(whole)) + linalg.lstsq(rows, (np.sqrt(before / after) - 1)[:, None] * rows)[0]
    )
    return np.asarray(factor @ repaired @ factor.T)


def _positive_part(matrix: Floats) -> Floats:
    """Drop the negative eigenvalues. If none would be left, their sizes are kept."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 0) if (values > 0).any() else abs(values)
    return np.asarray(vectors * values @ vectors.T)


def _incidental(data: Dataset) -> list[int]:
    """Return the reported places of any sets of dummies, with the constants that go with them."""
    places: list[bool] = []
    for equation in data.equations:
        coding = equation.design.coding
        coded = (term for term in coding.terms if {*term.codes} & {*coding.levels})
        sets = {term.label for term in coded if len(term.positions) >= _SET}
        sets |= {"Intercept"} if sets else set()
        labels = equation.choice.terms if equation.choice else [t.label for t in coding.by_column()]
        places += [label in sets for label in labels]
        places += [False] * (len(equation.coefficient_names) - len(labels))
        places += [bool(sets)] * len(equation.outcome.cutpoint_names)
    return np.flatnonzero(places).tolist()
