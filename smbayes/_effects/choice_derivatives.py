"""The derivatives of a choice's probabilities by its utilities, in closed form."""

import itertools
from dataclasses import replace

import numpy as np

from smbayes._effects.expectation import expect
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.rectangles import Accuracy, Rectangles
from smbayes._typing import Floats


def is_plain_choice(query: Query) -> bool:
    """Say whether the answer is the probabilities of a choice that involves no other equation."""
    alone = len(query.modelled) == 1 and not query.steps and query.given is None
    choice = query.spec.equations[query.targets[0]].choice
    return bool(choice) and alone and query.spec.is_normal and query.which != "linear"


def by_utilities(query: Query, scenario: Scenario, theta: ParameterValues) -> dict[int, Floats]:
    """Return the (alternatives, points, rows) derivatives by the index of each error.

    Probability flows between two alternatives at the density of their being tied for best. With the
    utilities ``u`` and their indices ``v``, for ``a != b``::

        dP_a / dv_b = -density(u_b - u_a = 0) * Pr(u_c < u_a for every other c | u_b = u_a)

    The probabilities sum to 1, which gives ``dP_a / dv_a``. In a logit that flow is ``P_a P_b``.
    """
    choice, errors = (
        query.spec.equations[query.targets[0]].choice,
        query.spec.errors_of(query.targets[0]),
    )
    assert choice is not None
    indices, size = expect(replace(query, which="linear"), scenario, theta), len(choice.levels)
    if query.spec.equations[query.targets[0]].kind.extreme_value:
        shares = np.exp(choice.log_shares(indices))
        others, own = np.delete(np.arange(size), choice.base), np.eye(size)[:, :, None, None]
        return {a: shares * (own[b] - shares[b]) for a, b in zip(errors, others, strict=True)}
    utilities = np.insert(np.eye(size - 1), choice.base, 0, axis=0)
    known, out = np.nan_to_num(indices), np.zeros((size, size, *indices.shape[1:]))
    for a, b in itertools.combinations(range(size), 2):
        contrasts = utilities[[b, *sorted(set(range(size)) - {a, b})]] - utilities[a]
        cov = contrasts @ theta.cov[:, errors][:, :, errors] @ contrasts.T
        sd = np.sqrt(cov.diagonal(0, 1, 2))
        limits = -np.tensordot(contrasts, known, 1) / sd.T[:, :, None]
        log = -0.5 * limits[0] ** 2 - LOG_ROOT_2PI
        if size > 2:
            rectangles = Rectangles(
                [None] * (size - 1), list(limits), cov / sd[:, :, None] / sd[:, None]
            )
            log += rectangles.given(0, limits[0]).log_probability(Accuracy.ABSOLUTE)
        out[a, b] = out[b, a] = -np.exp(log) / sd[:, :1]
    out[range(size), range(size)] = -out.sum(axis=1)
    return dict(zip(errors, np.delete(out, choice.base, axis=0) + 0 * indices.sum(0), strict=True))
