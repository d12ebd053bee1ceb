"""Evaluating an effect at every row and parameter point, and averaging it over the rows.

The (points, rows) array is never held whole: it is reduced in pieces that fit in the cache. Costs
are in nominal seconds, which are counted and not timed, so a short cut does not depend on the
machine.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues, SystemSpec
from smbayes._tables.inference import Inference
from smbayes._tables.replicated import Replicated
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers

CELLS = 2**16
_KEPT_BYTES = 2**24
_MANY_ROWS = 20_000  # beyond which a sample of rows is so much quicker that less time is allowed
_BUDGET = 4.0  # nominal seconds, beyond which rows are sampled
_NOISE = 0.03  # the share of a posterior variance that sampling rows may add
_DRIFT = 0.25  # and of the Monte Carlo variance of a posterior mean or s.d.
_STRETCHES = (100, 30, 10)
_SMALL = 1e-3  # the step of a derivative, as a share of a draw's distance from the mean
_FEWEST_ROWS, _MOST_ROWS, _FEWEST_DRAWS, _BLOCKS = 128, 1024, 400, 40


@dataclass(frozen=True)
class Gradient:
    """The averages at one point with their (quantities, parameters) Jacobian, and nominal seconds.

    `compute` takes the rows, their shares, the point, a small step for each parameter, and workers.
    """

    compute: Callable[[Scenario, Floats, Floats, Floats, Workers], tuple[Floats, Floats]]
    cost: float


@dataclass(frozen=True)
class Estimand:
    """Some quantities that are functions of a row and the parameters, with their cost.

    Attributes
    ----------
    compute : callable
        Returns each quantity as an array that broadcasts to (points, rows).
    cost : float
        Nominal seconds for one point and row.
    nodes : int
        The quadrature nodes for one point and row, which multiply the size of the working arrays.
    rough : bool
        Whether the integrand jumps, so that a sum over nodes is a step function of the parameters.
    copies : int
        How many levels of a factor are evaluated together, as further points.
    strata : callable or None
        Given the rows and a point, returns a number that is alike on rows whose quantities are.
    parts, order
        The estimands that this one is `joined` from. Each is averaged in its own way.
    """

    compute: Callable[[Scenario, ParameterValues], Iterable[Floats]]
    cost: float
    nodes: int
    rough: bool = False
    copies: int = 1
    gradient: Gradient | None = None
    strata: Callable[[Scenario, Floats], Floats] | None = None
    parts: tuple["Estimand", ...] = ()
    order: Ints | None = None

    @property
    def fewest(self) -> int:
        """The first number of rows to sample. A level's effect moves much alike on all of them."""
        return _FEWEST_ROWS if self.copies == 1 else _FEWEST_ROWS // 4

    def stretched(self, inference: Inference, spec: SystemSpec) -> tuple[Floats, float]:
        """Return the points to evaluate at, and the factor by which their steps were lengthened.

        For a rough estimand the delta method's own steps carry few nodes across a jump, and would
        measure only noise. They are multiplied by the largest of `_STRETCHES` that leaves the
        parameters valid, and `shrunk` undoes that. Otherwise the factor is 1.
        """
        points = inference.points()
        for factor in _STRETCHES if self.rough and not inference.has_draws else ():
            wider = points[0] + factor * (points - points[0])
            theta = spec.values_at(wider)
            signs = all((np.sign(v) == np.sign(v[0])).all() for v in theta.blocks.values())
            ordered = all((np.diff(cuts, axis=1) > 0).all() for cuts in theta.cutpoints)
            if signs and ordered and (np.linalg.eigvalsh(theta.cov) > 0).all():
                return wider, factor
        return points, 1

    def pieces(self, scenario: Scenario, points: Floats) -> Iterator[Iterator[Floats]]:
        """Yield the quantities for a few points at a time, each as a (points, rows) array."""
        step = max(CELLS * min(self.nodes, 3) // (scenario.size * self.nodes * self.copies), 1)
        for at in range(0, len(points), step):
            some = points[at : at + step]
            with np.errstate(all="ignore"):
                values = list(self.compute(scenario, scenario.spec.values_at(some)))
            shape = len(some), scenario.size
            yield (v if np.shape(v) == shape else np.broadcast_to(v, shape) for v in values)

    def chunks(self, size: int, points: int) -> list[slice]:
        """Split rows, so that a piece has a few points and enough rows to be worth its overhead."""
        step = max(CELLS // (self.nodes * min(points * self.copies, 16)), 16)
        return [slice(at, at + step) for at in range(0, size, step)]

    def affordable(self, inference: Inference, rows: int) -> Inference:
        """Return the inference, with its draws thinned if so many rows would take too long."""
        return _thinned(inference, self.cost * rows)


def by_row(
    estimand: Estimand,
    scenario: Scenario,
    points: Floats,
    reduce: Callable[[Floats, Scenario], Floats],
    workers: Workers,
) -> Floats:
    """Reduce (quantities, points, rows) values for a few rows at a time, and join the rows."""
    step = max(min(2**21 // len(points), estimand.chunks(scenario.size, len(points))[0].stop), 1)
    workers.stage("Predictions", scenario.size)

    def work(start: int) -> Floats:
        some = scenario.take(slice(start, start + step))
        values = np.concatenate([np.array(list(p)) for p in estimand.pieces(some, points)], axis=1)
        workers.advance(some.size)
        return reduce(values, some)

    return np.concatenate(workers.map(work, list(range(0, scenario.size, step))), axis=-1)


def over_points(values: Floats, _rows: Scenario) -> Floats:
    """Reduce (quantities, points, rows) values to their means."""
    return np.asarray(values.mean(axis=1))


def joined(parts: tuple[Estimand, ...], order: Ints, nodes: int, rough: bool) -> Estimand:
    """Return the estimand whose quantities are those of the parts, taken in this order."""

    def compute(scenario: Scenario, theta: ParameterValues) -> list[Floats]:
        found = [values for part in parts for values in part.compute(scenario, theta)]
        return [found[at] for at in order]

    return Estimand(compute, sum(p.cost for p in parts), nodes, rough, parts=parts, order=order)


def shared_draws(
    inference: Inference, work: list[tuple[Estimand, int]]
) -> tuple[Inference, list[str]]:
    """Return the draws that every (estimand, rows) average can afford, and any note on them."""
    costs = (
        sum(part.cost * min(rows, 2 * part.fewest) for part in estimand.parts or [estimand])
        for estimand, rows in work
    )
    used = _thinned(inference, max(costs))
    if used is inference:
        return used, []
    if isinstance(used, Replicated):
        return used, [f"To save time, the first {used.size:,} replicates are used."]
    return used, [f"To save time, {len(used.points()):,} evenly spaced draws are used."]


def _thinned(inference: Inference, seconds: float) -> Inference:
    """Return the inference with no more draws than can be afforded, at so many seconds each."""
    if not seconds:
        return inference
    return inference.thinned(max(_FEWEST_DRAWS, int(_BUDGET / seconds)))


def average(
    estimand: Estimand,
    scenario: Scenario,
    shares: Floats,
    inference: Inference,
    workers: Workers,
    total: int = 0,
) -> tuple[Floats, list[str]]:
    """Return the (points, quantities) weighted averages over rows, and a note on any short cut.

    The (rows,) `shares` sum to 1. The delta method needs only a gradient, if the estimand has one.
    Draws and replicates take every row if they can afford to, and otherwise `_estimated`. The
    averages of one table share that budget, by the `total` of their rows.
    """
    (points, stretch), found, sizes = estimand.stretched(inference, scenario.spec), [], set()
    total = max(total, scenario.size)
    budget = (_BUDGET if total < _MANY_ROWS else _BUDGET / 16) * scenario.size / total
    rows = int(budget / (estimand.cost * len(points)))
    # Once glibc has freed a block this large, it keeps smaller ones instead of paging each in anew.
    np.empty(_KEPT_BYTES, dtype=np.uint8)
    for part in estimand.parts or [estimand]:
        if not inference.has_draws and part.gradient:
            steps = abs(points - points[0]).max(axis=0)
            centre, slopes = part.gradient.compute(scenario, shares, points[0], steps, workers)
            found.append(centre + (points - points[0]) @ slopes.T)
        elif (
            inference.has_draws
            and rows < scenario.size
            and (own := _estimated(part, scenario, shares, inference, rows, workers))
        ):
            found.append(own[0])
            sizes.add(own[1])
        else:
            found.append(shrunk(_exact(part, scenario, shares, points, workers), stretch))
    values = np.hstack(found)[:, estimand.order] if estimand.parts else found[0]
    if not sizes:
        return values, []
    count = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
    exact, each = "posterior mean", "draw"
    if isinstance(inference, Replicated):
        exact, each = "estimates", "replicate"
    return values, [
        f"The average is exact at the {exact}. Each {each}'s difference from that "
        f"is taken on {count} sampled rows, adding under {_NOISE / 2:.1%} to the s.d."
    ]


def _estimated(
    estimand: Estimand,
    scenario: Scenario,
    shares: Floats,
    inference: Inference,
    affordable: int,
    workers: Workers,
) -> tuple[Floats, int] | None:
    """Return each draw's averages from sampled rows and the number of those, or None if too many.

    The average at the point ``t`` is ``tau(t) = sum_i w_i h_i(t)``. The posterior mean ``t0``
    serves as a control variate::

        tau(t) ~ tau(t0) + mean over sampled rows i of [h_i(t) - h_i(t0)]

    The first term is exact, and each block of draws has a fresh sample of rows. The sample grows
    until `_excess` allows its noise. Once the gradient over all rows is cheap, or cheaper than
    a larger sample, the whole linear term is exact, and the sample estimates only what is left.
    """
    points, mean, gradient = inference.points(), inference.mean, estimand.gradient
    rows, each = estimand.fewest, estimand.cost * len(points)
    if estimand.copies == 1:
        rows = min(max(affordable // 8, rows), _MOST_ROWS)
    order = np.argsort(estimand.strata(scenario, mean)) if estimand.strata else None
    control, linear, taken, halves = None, False, 0, np.zeros(())
    while True:
        saved = each * (rows - estimand.fewest / 2)
        if gradient and not linear and gradient.cost < max(saved, _BUDGET / 80):
            sd = np.where(np.isnan(inference.sd), np.ptp(points, axis=0), inference.sd)
            centre, slopes = gradient.compute(scenario, shares, mean, _SMALL * sd, workers)
            control, linear, rows = centre + (points - mean) @ slopes.T, True, estimand.fewest // 4
            taken = 0
        if rows * (1 + linear) >= scenario.size / 2:
            return None
        if control is None:
            control = _exact(estimand, scenario, shares, mean[None], workers)
        more = range(taken, rows)
        found = _sampled(estimand, scenario, shares, order, inference, more, linear, workers)
        halves, taken = (taken * halves + len(more) * found) / rows if taken else found, rows
        values = control + halves.mean(axis=0)
        if (excess := _excess(values, (halves[0] - halves[1]) / 2)) <= 1:
            return values, rows
        rows = 2 * int(rows * max(0.65 * excess, 1))


def _excess(values: Floats, noise: Floats) -> float:
    """Return the variance of (points, quantities) noise as a multiple of what is allowed.

    It may add `_NOISE` to any posterior variance. The draws of a block share their rows, so their
    noise also moves the mean and the s.d., by at most `_DRIFT` of what independent draws leave.
    """
    spread = np.var(values, axis=0) + 1e-18 * np.nan_to_num(abs(values[0])).max() ** 2 + 1e-300
    scores = (values - values.mean(axis=0)) / np.sqrt(spread)
    blocks = np.add.reduceat(
        [noise, 2**0.5 * scores * noise], range(0, len(noise), _block(len(noise))), 1
    )
    drift = (blocks**2).sum(axis=1).max(axis=0) / len(noise)
    return float(np.nan_to_num(np.fmax(noise.var(axis=0) / _NOISE, drift / _DRIFT) / spread).max())


def _block(points: int) -> int:
    return max(points // _BLOCKS, 8)


def shrunk(values: Floats, stretch: float) -> Floats:
    """Take (points, quantities) values at stretched points back to the inference's own points."""
    return values if stretch == 1 else values[0] + (values - values[0]) / stretch


def _sums(estimand: Estimand, scenario: Scenario, shares: Floats, points: Floats) -> Floats:
    """Return each point's sums of the quantities over the rows, weighted by `shares`."""
    pieces = estimand.pieces(scenario, points)
    return np.concatenate([np.stack([v @ shares for v in piece], axis=1) for piece in pieces])


def _exact(
    estimand: Estimand, scenario: Scenario, shares: Floats, points: Floats, workers: Workers
) -> Floats:
    """Return the (points, quantities) averages over every row, computed on threads."""
    chunks = estimand.chunks(scenario.size, len(points))
    seconds = estimand.cost * len(points) * scenario.size / len(chunks)
    blocks = np.array_split(np.arange(len(points)), min(1 + int(seconds / 0.1), len(points)))
    tasks = list(itertools.product(blocks, chunks))
    workers.stage("Effects", len(tasks))

    def work(task: tuple[Ints, slice]) -> Floats:
        workers.advance(1)
        return _sums(estimand, scenario.take(task[1]), shares[task[1]], points[task[0]])

    totals = []
    for at in range(0, len(tasks), step := len(chunks) * max(64 // len(chunks), 1)):
        found = workers.map(work, tasks[at : at + step])
        totals += [
            np.sum(found[i : i + len(chunks)], axis=0) for i in range(0, len(found), len(chunks))
        ]
    return np.concatenate(totals)


def _sampled(
    estimand: Estimand,
    scenario: Scenario,
    shares: Floats,
    order: Ints | None,
    inference: Inference,
    rows: range,
    linear: bool,
    workers: Workers,
) -> Floats:
    """Return two independent estimates of ``tau(draw) - tau(posterior mean)``.

    They have the shape (2, points, quantities). `rows` numbers the rows that are added to the
    sample. Each estimate uses half, drawn with probabilities `shares`, so their difference measures
    the noise of sampling. With `linear` they leave out the linear term, which is the change over a
    small part of the way to the draw.
    """
    points, half, mean = inference.points(), len(rows) // 2, inference.mean
    cumulative = np.cumsum(shares if order is None else shares[order])
    block = _block(len(points))
    halves = np.repeat(np.eye(2), half, axis=0) / half
    workers.stage("Effects", len(points))

    def work(start: int) -> Floats:
        # One row from each of many strata, so that sorted data help and cannot harm.
        rng = np.random.default_rng(start + rows.start * len(points))
        spots = (np.arange(half) + rng.random((2, half))) / half
        chosen = np.minimum(np.searchsorted(cumulative, spots.ravel()), scenario.size - 1)
        draws = points[start : start + block]
        some = np.vstack([mean, draws, *([mean + _SMALL * (draws - mean)] if linear else [])])
        found = _sums(
            estimand, scenario.take(chosen if order is None else order[chosen]), halves, some
        )
        workers.advance(len(draws))
        whole, near = np.split(found[1:] - found[0], [len(draws)])
        return whole - near / _SMALL if linear else whole

    return np.concatenate(workers.map(work, list(range(0, len(points), block)))).transpose(2, 0, 1)
