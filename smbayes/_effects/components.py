"""Errors that are not normal, as a finite mixture of normal ones.

Two normals are such a mixture already. A Student's t error is a normal one over ``sqrt(lambda)``,
for a gamma ``lambda`` with shape and rate ``df / 2``, so each quadrature node is a component.

A random intercept merges with a normal error, but not with one that a link or `het()` reshapes. So
it then has nodes too.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from smbayes._effects.query import Query
from smbayes._effects.system_spec import ParameterValues, SystemSpec
from smbayes._likelihood.integrated import hermite
from smbayes._likelihood.student import gamma_nodes
from smbayes._posterior.error_distributions import StudentT, TwoNormals, two_normals
from smbayes._posterior.random_intercepts import RandomIntercepts, layered_root
from smbayes._typing import Floats

T_NODES = 20
_INTERCEPT_NODES = {1: (7.2, 33), 2: (6.3, 19)}  # the reach, and the number along each direction


def shapes(spec: SystemSpec, theta: ParameterValues) -> tuple[Floats, Floats, Floats]:
    """Return the components' weights, and the errors' means and s.d.s in units of their sigmas.

    The weights are (components, points), and the other two (components, points, m).
    """
    size = theta.cov.shape[1]
    if layout := spec.block(TwoNormals):
        return two_normals(theta.blocks[layout.kind], layout.members, size)
    half = theta.blocks[StudentT.kind][:, 0] / 2
    values, logs = gamma_nodes(half, T_NODES)
    sds = np.sqrt(half / values.T)[:, :, None] * np.ones(size)
    return np.exp(logs)[:, None] * np.ones(len(half)), 0 * sds, sds


def components(
    spec: SystemSpec, theta: ParameterValues, known: tuple[int, float] | None
) -> Iterator[tuple[Floats, ParameterValues, Any]]:
    """Yield each component's (points, 1) weight, its normal parameters, and a score or None.

    `known` is an error and a number ``z``: that error is fixed at its quantile ``Phi(z)``. Bayes'
    rule then updates the weights, and the score is the error's value, standardised within the
    component.
    """
    if spec.is_normal:
        yield np.ones((1, 1)), theta, None
        return
    (weights, means, sds), sigmas = shapes(spec, theta), np.sqrt(theta.cov.diagonal(0, 1, 2))
    between = 0.0 if theta.intercepts is None else theta.intercepts  # which stays normal
    covs = (theta.cov - between) * sds[..., None] * sds[..., None, :] + between
    scores: Any = [None] * len(weights)
    if known is not None:
        k = known[0]
        mean, sd = means[:, :, k], np.sqrt(covs[:, :, k, k]) / sigmas[:, k]
        scores = (_quantile(weights, mean, sd, known[1]) - mean) / sd
        weights = weights * np.exp(-0.5 * scores**2) / sd
        weights, scores = weights / weights.sum(axis=0), scores[:, :, None]
    for weight, mean, cov, score in zip(weights, means, covs, scores, strict=True):
        yield (
            weight[:, None],
            replace(
                theta, cov=cov, shift=mean * sigmas + (0 if theta.shift is None else theta.shift)
            ),
            score,
        )


def nonadditive_intercepts(query: Query) -> list[int]:
    """Return the equations whose random intercepts need nodes."""
    spec = query.spec
    return [
        j
        for j in query.modelled
        if spec.is_panel and spec.averaged and spec.equations[j].nonadditive
    ]


@functools.cache
def intercept_rule(size: int) -> tuple[Floats, Floats]:
    """Return (nodes, size) standard normal nodes and their weights.

    Even spacing suits a logit with a large sigma_u, and a long reach a count's exponential mean.
    """
    if size not in _INTERCEPT_NODES:
        nodes, logs = hermite((7 if size == 3 else 4,) * size)
        return nodes, np.exp(logs)
    reach, count = _INTERCEPT_NODES[size]
    nodes = np.array([*itertools.product(np.linspace(-reach, reach, count), repeat=size)])
    nodes = nodes[np.linalg.norm(nodes, axis=1) <= 1.001 * reach]
    weights = np.exp(-0.5 * (nodes**2).sum(axis=1))
    return nodes, weights / weights.sum()


def over_intercepts(
    query: Query, theta: ParameterValues
) -> Iterator[tuple[float, ParameterValues]]:
    """Yield a weight and the parameters given each node of the `nonadditive_intercepts`.

    Other intercepts stay in the covariance, net of their regression on those.
    """
    nonadditive, layout = nonadditive_intercepts(query), query.spec.block(RandomIntercepts)
    if not nonadditive or layout is None or theta.intercepts is None:
        yield 1.0, theta
        return
    root = layered_root(theta.intercepts, layout.layers)
    basis, triangle = np.linalg.qr(root[:, nonadditive].mT)
    loadings = root @ basis * np.where(triangle.diagonal(0, 1, 2) < 0, -1, 1)[:, None]
    left = root @ root.mT - loadings @ loadings.mT
    left[:, nonadditive] = left[:, :, nonadditive] = 0
    cov = theta.cov - theta.intercepts + left
    for node, weight in zip(*intercept_rule(len(nonadditive)), strict=True):
        yield weight, replace(theta, cov=cov, intercepts=left, shift=loadings @ node)


def _quantile(weights: Floats, means: Floats, sds: Floats, score: float) -> Floats:
    """Return the quantile ``Phi(score)`` of a mixture of normals, by bisection."""
    ends = means + sds * score
    low, high = ends.min(axis=0), ends.max(axis=0)
    for _ in range(60):
        middle = (low + high) / 2
        under = (weights * special.ndtr((middle - means) / sds)).sum(axis=0) < special.ndtr(score)
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return np.asarray(low)
