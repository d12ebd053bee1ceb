"""The answer to a query, for each parameter point and row.

It is a sum over the branches, divided by the probability of any event that it is conditional on::

    h = sum_b E[y 1(branch b)] / sum_b Pr(branch b)

Each term is kept as a pair ``(log, factor)``, which stands for ``exp(log) * factor``. The largest
log in the denominator is taken out of both sums, so the ratio survives for a very rare event.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from smbayes._data.endogenous_terms import BINARY
from smbayes._effects.branches import Branch, IndexShift, Tree, edges, node_count
from smbayes._effects.components import (
    T_NODES,
    components,
    intercept_rule,
    nonadditive_intercepts,
    over_intercepts,
)
from smbayes._effects.latent import LatentDistribution
from smbayes._effects.marginal import Marginal
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._errors import InputError
from smbayes._likelihood.binary_loop import ROW_SECONDS
from smbayes._likelihood.rectangles import Accuracy
from smbayes._outcomes.count_tails import SUM_TERMS
from smbayes._outcomes.kind import Terms
from smbayes._posterior.error_distributions import StudentT
from smbayes._typing import Floats

_RARE = math.log(1e-5)  # given an event rarer than this, absolute accuracy is not enough


@dataclass
class _Sums:
    """The terms of each output's numerator, and in `mass` those of the denominator.

    `lacking` is where an input is missing, and `dimension` is one more than the largest number of
    intervals on a branch.
    """

    outputs: list[Terms]
    mass: Terms = field(default_factory=list)
    lacking: Any = np.False_
    dimension: int = 0


def cost(query: Query) -> float:
    """Return nominal seconds for one point and row."""
    spec = query.spec
    choices = any(spec.equations[j].choice for j in query.modelled)
    size = sum(j in query.modelled for j in spec.error_owners)
    seconds = _normal_cost(query)
    if choices and not spec.equations[0].kind.extreme_value:
        seconds *= {1: 1, 2: 2, 3: 12}.get(size, 60 * size)
    seconds += _link_cost(query)
    if nonadditive := nonadditive_intercepts(query):
        seconds *= len(intercept_rule(len(nonadditive))[1])
    if spec.is_normal or is_linear(query):
        return seconds
    return seconds * (T_NODES if spec.block(StudentT) else 2)


def _link_cost(query: Query) -> float:
    """Return the time for normal scores, and for a sum over a count or a truncated outcome."""
    kinds = [query.spec.equations[j].kind for j in query.modelled]
    if not query.steps or not any(kind.link for kind in kinds):
        return 0.0
    summed = sum(bool(kind.link and not kind.categorical) for kind in kinds[: len(query.targets)])
    branches = math.prod(len(query.pieces(k)) for k in query.branched)
    return 2e-7 * node_count(query) * math.sqrt(branches) * (1 + SUM_TERMS * summed)


def _normal_cost(query: Query) -> float:
    equations = query.spec.equations
    branches = math.prod(len(query.pieces(k)) for k in query.branched)
    looped = sum(
        any(term.kind == BINARY for term in query.endogenous_terms[k]) for k in query.modelled
    )
    branches *= 2**looped
    nodes, states = node_count(query), max(len(equations[query.targets[0]].states) - 1, 1)
    chain = nodes * ROW_SECONDS.get(min(looped, max(ROW_SECONDS)), 0)
    if nodes > 1:
        return chain + 6e-8 * nodes * states * math.sqrt(branches)
    return chain + 1e-8 * states * branches * len(query.modelled) ** 1.5


def expect(
    query: Query, scenario: Scenario, theta: ParameterValues, index_shift: IndexShift | None = None
) -> Floats:
    """Return the (outputs, points, rows) expectations. They are NaN where an input is missing.

    `index_shift` is added to the indices, which is how derivatives are taken.
    """
    return expect_with_mass(query, scenario, theta, index_shift)[0]


@np.errstate(all="ignore")
def expect_with_mass(
    query: Query, scenario: Scenario, theta: ParameterValues, index_shift: IndexShift | None = None
) -> tuple[Floats, Any]:
    """Return the expectations, and the probability of the event that they are conditional on."""
    if is_linear(query) or (query.spec.is_normal and not nonadditive_intercepts(query)):
        values, mass = _given_normal_errors(query, scenario, theta, index_shift)
    else:
        values, mass = _over_components(query, scenario, theta, index_shift)
    return values * (1 - values) if query.which == "var" else values, mass


def is_linear(query: Query) -> bool:
    """Say whether the answer is an index, so that only the errors' mean of 0 matters."""
    info, alone = query.spec.equations[query.targets[0]], len(query.targets) == 1
    alone = alone and query.level is None
    return alone and not query.steps and info.kind.is_index(query.which, info.states)


def _over_components(
    query: Query, scenario: Scenario, theta: ParameterValues, index_shift: IndexShift | None
) -> tuple[Floats, Floats]:
    """Return the expectations and the event's probability under a mixture of normal errors.

    If component c has the weight ``w_c``, the expectation ``h_c`` and the probability ``p_c``, they
    are ``sum(w_c p_c h_c) / sum(w_c p_c)`` and that denominator.
    """
    known = None if query.given is None or query.error is None else (query.given[0], query.error)
    if known and node_count(query) > 1:
        raise InputError(
            "With errors that are not normal, kind='mte' cannot follow a continuous outcome that "
            "is a regressor. Use another kind."
        )
    if known and nonadditive_intercepts(query):
        raise InputError(
            "kind='mte' is not for a panel with logits, counts, truncation or het(), where the "
            "resistance to treatment has two parts. Use another kind, or leave out groups=."
        )
    total, whole = np.zeros(()), np.zeros(())
    parts: Any = (
        (share * weight, normal, score)
        for share, fixed in over_intercepts(query, theta)
        for weight, normal, score in components(query.spec, fixed, known)
    )
    for weight, normal, score in parts:
        own = query if score is None else replace(query, error=score)
        values, mass = _given_normal_errors(own, scenario, normal, index_shift)
        weight = np.where(np.isnan(values[0]), 0, weight * mass)
        total, whole = total + weight * np.nan_to_num(values), whole + weight
    return total / whole, whole


def _given_normal_errors(
    query: Query, scenario: Scenario, theta: ParameterValues, index_shift: IndexShift | None
) -> tuple[Floats, Any]:
    """Return the expectations and the event's probability under normal errors.

    Rectangle probabilities are first computed to a small absolute error. If the event turns out to
    be rare, they are computed again at a higher accuracy.
    """
    tree, shape = Tree(query, scenario, theta, index_shift), (len(theta.cov), scenario.size)
    nodes = tuple(range(1, 1 + tree.axes))

    def reduce(function: Any, values: Any) -> Any:
        return function(values.reshape((1,) * (tree.axes + 2 - values.ndim) + values.shape), nodes)

    def total(terms: Terms, shift: Any) -> Floats:
        out = np.zeros(shape)
        for log, factor in terms:
            product = np.asarray(np.exp(log - shift) * factor)
            out += reduce(np.sum, product) if nodes else product
        return out

    sums, shift = _collect(query, tree, theta, Accuracy.ABSOLUTE), 0.0
    if sums.mass:
        for accuracy in (Accuracy.SMOOTH, None):
            tops = [reduce(np.max, np.asarray(log)) + np.zeros(shape) for log, _ in sums.mass]
            shift = np.maximum.reduce(tops).reshape(shape[0], *[1] * tree.axes, -1)
            if (
                accuracy is None
                or sums.dimension < 2
                or not (np.isfinite(shift) & (shift < _RARE)).any()
            ):
                break
            sums = _collect(query, tree, theta, accuracy)
    values, mass = np.array([total(terms, shift) for terms in sums.outputs]), np.ones(())
    if _is_ratio(query):
        mass = total(sums.mass, shift)
        values /= mass
        mass = mass * np.exp(shift).reshape(shape if sums.mass else ())
    if sums.lacking.any():
        values = np.where(reduce(np.any, sums.lacking), np.nan, values)
    return values, mass


def _is_ratio(query: Query) -> bool:
    """Say whether the answer is conditional on an event, and so has a denominator."""
    return _among_selected(query) or query.given is not None or query.provided is not None


def _among_selected(query: Query) -> bool:
    """Say whether the denominator counts only the cases in which a target applies."""
    return query.which == "conditional" or (len(query.targets) > 1 and query.which != "overall")


def _collect(query: Query, tree: Tree, theta: ParameterValues, accuracy: Accuracy) -> _Sums:
    """Gather the terms of every target equation on every branch."""
    apart = query.targets if query.apart else query.targets[:1]
    regimes: dict[int, list[Terms]] = {j: [[] for _ in query.outputs] for j in apart}
    sums = _Sums([terms for own in regimes.values() for terms in own])
    for branch in tree:
        sums.lacking = sums.lacking | branch.lacking
        if query.provided and not query.provided.holds(branch.outcomes):
            continue
        if query.event or (query.which == "overall" and _is_ratio(query)):
            sums.dimension = max(sums.dimension, len(branch.errors.intervals))
            happens = query.event is not None and query.event.holds(branch.outcomes)
            if happens or _is_ratio(query):
                log = np.where(branch.active, branch.errors.log_mass(accuracy), -np.inf)
                sums.outputs[0] += [(log, 1.0)] if happens else []
                sums.mass += [(log, 1.0)] if _is_ratio(query) else []
        for j in [] if query.event else query.targets:
            inside = tree.applies(j, branch) if query.where_selected else np.True_
            if not (active := branch.active & inside).any():
                continue
            marginal, lacking = tree.marginal(j, branch)
            sums.lacking = sums.lacking | (lacking & active)
            sums.dimension = max(sums.dimension, len(branch.errors.intervals) + 1)
            cuts = (
                [None, None]
                if query.which == "linear"
                else edges(j, branch.world, theta, tree.axes)
            )
            *outputs, mass = _terms(query, j, branch, marginal, cuts, accuracy)
            own = regimes.get(j, sums.outputs)
            for into, terms in zip([*own, sums.mass], [*outputs, mass], strict=True):
                into += (
                    terms if active.all() else [(np.where(active, a, -np.inf), b) for a, b in terms]
                )
    return sums


def _terms(
    query: Query, j: int, branch: Branch, marginal: Marginal, cuts: list[Any], accuracy: Accuracy
) -> list[Terms]:
    """Return the terms of each output on one branch, and then those of the event's probability."""
    info, errors = query.spec.equations[j], branch.errors
    counted = _is_ratio(query) and query.which != "overall"  # whose mass includes the unselected
    mass = [(errors.log_mass(accuracy), 1.0)] if counted else []
    if query.which == "linear":
        parts = marginal.index if info.choice else [marginal.index]
        return [*([(errors.log_mass(accuracy), part)] for part in parts), mass]
    settled = branch.outcomes[j][0] if j in branch.outcomes else None
    latent = LatentDistribution(
        query.spec, j, errors, marginal, cuts, accuracy, settled, query.level
    )
    found = info.kind.expectation(query.prediction, latent)
    return [*found.outputs, mass if found.given is None else found.given]
