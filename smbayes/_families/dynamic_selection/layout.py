"""The arrays and the prior of dynamic selection, and the order of its parameters."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from smbayes._data.dataset import Equation, group_rows
from smbayes._errors import InputError
from smbayes._estimation.families import FamilySpec
from smbayes._families.dynamic_selection.spells import interpolated
from smbayes._families.priors import Priors, Regression
from smbayes._families.reading import offset_of
from smbayes._kernels import dynamic_selection as kernels
from smbayes._kernels import dynamic_selection_spells as records
from smbayes._kernels.regression import Coefficients, Spread
from smbayes._typing import Floats, Ints, Mask


class Linear(NamedTuple):
    """An equation's columns on some rows. The last of them gain `slopes` times a value of the path.

    That is the row's own value in a selection, and the one before in the outcome's equation.
    """

    base: Floats
    slopes: Floats
    offset: Floats

    def split(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the index at a value of 0, and its slope in the value."""
        last = coefficients[len(coefficients) - self.slopes.shape[1] :]
        return self.base @ coefficients + self.offset, self.slopes @ last


class Layout:
    """The path holds each spell's first value, and then those of its rows.

    Attributes
    ----------
    place, rows : ndarray
        Each modelled row's place in the path, and in the data. Arrays of rows follow this order.
    filled : ndarray
        The path with straight lines between the seen values.
    marks : ndarray
        (selections, rows): the indicators.
    linears : list of Linear
        The selections and then the outcome's equation, for the reported coefficients.
    """

    def __init__(self, family_spec: FamilySpec, priors: Priors) -> None:
        options, (*choosers, outcome) = family_spec.options, family_spec.data.equations
        self.values, self.walks = options["values"], options["process"] != "ar"
        self.correlated = options["cov"] == "unstructured"
        self.exclusive = options.get("exclusive", False)
        self.known, self.place = ~np.isnan(self.values), np.flatnonzero(options["rows"] >= 0)
        self.rows, self.starts = options["rows"][self.place], options["rows"] < 0
        self.filled, seen = interpolated(self.values, self.starts), self.values[self.known]
        steps, spell = np.flatnonzero(self.known), np.cumsum(self.starts)[self.known]
        changes = (np.diff(seen) / np.sqrt(np.diff(steps)))[np.diff(spell) == 0]
        self.sigma = float(np.sqrt((changes**2).mean()))
        if not self.sigma:
            raise InputError(f"'{outcome.label}' never changes within a unit. Use smb.heckman.")
        self.marks = np.array([own.outcome.values[self.rows] for own in choosers])
        self.blocks: dict[str, list[str]] = {}
        self.linears: list[Linear] = []
        self.regressions: list[Regression] = []
        for j, (own, inside) in enumerate(zip(choosers, np.ravel(options["inside"]), strict=True)):
            slopes = options["slopes"][j][self.rows] if "slopes" in options else None
            value = [outcome.label] * int(inside)
            self._add(own, value, slopes, self.filled[self.place], (0.0, own.prior_scale), priors)
        level = (0.0, self.sigma) if self.walks else (seen.mean(), seen.std())
        lag = [] if self.walks else [f"lag({outcome.label})"]
        self._add(outcome, lag, None, self.filled[self.place - 1], level, priors)
        errors = [f"sigma({outcome.label})", *(f"rho({e.label},{outcome.label})" for e in choosers)]
        self.blocks["Errors"] = errors if self.correlated else errors[:1]
        sigma, etas = (
            priors.sigma(errors[0], self.sigma),
            map(priors.eta, self.blocks["Errors"][1:]),
        )
        self.edges = np.cumsum([0, *(len(own.inverse) for own in self.regressions)])
        self.spells = self._spells(Spread(sigma, max(etas, default=0.0)))

    def _add(
        self,
        equation: Equation,
        added: list[str],
        slopes: Floats | None,
        values: Floats,
        level: tuple[float, float],
        priors: Priors,
    ) -> None:
        """Add an equation, with a last column of the values if that has a name in `added`.

        The interpolated values stand in for the path in the basis and the default prior.
        """
        names = [f"{equation.label}.{name}" for name in [*equation.design.names, *added]]
        if not names:
            raise InputError(f"Equation '{equation.label}' has no terms. Keep its intercept.")
        matrix = np.column_stack([equation.design.matrix[self.rows], *[values] * len(added)])
        if added or slopes is None:
            slopes = np.ones((len(values), len(added)))
        self.regressions.append(Regression(matrix, names, *level, priors))
        matrix[:, len(names) - slopes.shape[1] :] -= slopes * values[:, None]
        self.linears.append(Linear(matrix, slopes, offset_of(equation)[self.rows]))
        self.blocks[f"Equation {equation.label}"] = names

    @cached_property
    def waves(self) -> list[Ints]:
        """The rows that come first in their spells, those that come second, and so on."""
        return group_rows([self.since(self.starts)])

    def last(self, events: Mask) -> Ints:
        """Return for each row the place of the last earlier event on the path, or of its start."""
        steps = np.where(events | self.starts, np.arange(len(events)), 0)
        return np.asarray(np.maximum.accumulate(steps)[self.place - 1])

    def since(self, events: Mask) -> Ints:
        """Return for each row the periods since that."""
        return self.place - self.last(events)

    def in_data_order(self, by_row: np.ndarray) -> np.ndarray:
        """Return the rows' values in the order of the data."""
        return by_row[np.argsort(self.rows)]

    def along(self, by_row: Floats) -> Floats:
        """Return values whose last axis is the rows along the path, with 0 at the first values."""
        found = np.zeros((*by_row.shape[:-1], len(self.values)))
        found[..., self.place] = by_row
        return found

    def _spells(self, spread: Spread) -> records.Spells:
        designs, slopes, offsets = [], [], []
        for linear, own in zip(self.linears, self.regressions, strict=True):
            # The basis is triangular, so only its last columns depend on the path.
            first = len(own.inverse) - linear.slopes.shape[1]
            designs.append(self.along((linear.base @ own.inverse).T))
            slopes.append(self.along((linear.slopes @ own.inverse[first:, first:]).T))
            offsets.append(self.along(linear.offset + own.location))
        *self.working_slopes, lag = slopes
        priors, sign = [own.prior for own in self.regressions], 2 * self.marks - 1.0
        if self.exclusive:
            sign *= self.marks.cumsum(axis=0) == self.marks
        probits = records.Probits(
            self.along(sign),
            np.array(offsets[:-1]),
            np.vstack(designs[:-1]),
            self.edges[:-1].astype(np.int64),
            np.vstack(self.working_slopes),
            np.cumsum([0, *map(len, self.working_slopes)], dtype=np.int64),
            Coefficients(
                np.ascontiguousarray(linalg.block_diag(*(own.precision for own in priors[:-1]))),
                np.concatenate([own.shift for own in priors[:-1]]),
            ),
        )
        slope = 0.0 if self.walks else float(lag[0, self.place[0]])
        outcome = records.Index(designs[-1], offsets[-1], slope, float(self.walks), priors[-1])
        opens = self.starts | np.r_[False, (self.known & ~self.starts)[:-1]]
        gaps = np.append(np.flatnonzero(opens), len(opens)).astype(np.int64)
        return records.Spells(1.0 * ~self.starts, 1.0 * ~self.known, gaps, probits, outcome, spread)

    def to_free(self, points: Floats) -> Floats:
        """Return the kernel's points with log sigma and atanh rho."""
        at = self.edges[-1]
        parts = (
            points[..., :at],
            np.log(points[..., at : at + 1]),
            np.arctanh(points[..., at + 1 :]),
        )
        return np.concatenate(parts, axis=-1)

    def from_free(self, free: Floats) -> Floats:
        """Undo `to_free`."""
        at = self.edges[-1]
        parts = free[..., :at], np.exp(free[..., at : at + 1]), np.tanh(free[..., at + 1 :])
        return np.concatenate(parts, axis=-1)

    def guide(self, point: Floats) -> Floats:
        """Return the path's approximation at a kernel's point, as the kernels take it."""
        guide = np.vstack([self.filled, np.zeros((len(self.marks), len(self.filled)))])
        for _ in range(4):
            self.integrate(point, guide, 1, 0)
        return guide

    def integrate(
        self, point: Floats, guide: Floats, pairs: int, seed: Any
    ) -> tuple[Floats, float]:
        """Return the gaps' log likelihoods at a kernel's point, and its log prior less a constant.

        The guide starts the path's approximation, which replaces it.
        """
        logs, rng = np.empty(len(self.spells.gaps) - 1), np.random.default_rng(seed)
        return logs, kernels.fill_gaps(rng, self.spells, point, guide, pairs, logs)

    def report(self, points: Floats) -> Floats:
        """Return the reported parameters of the kernel's (count, size) points."""
        *parts, errors = np.split(points, self.edges[1:], axis=1)
        found = [own.report(part) for own, part in zip(self.regressions, parts, strict=True)]
        return np.hstack([*found, errors[:, : len(self.blocks["Errors"])]])

    def unreport(self, params: Floats) -> Floats:
        """Return the kernel's points of (count, size) reported parameters."""
        *parts, errors = np.split(params, self.edges[1:], axis=1)
        found = [
            linalg.solve_triangular(own.inverse, (part - own.report(0 * part[0])).T).T
            for own, part in zip(self.regressions, parts, strict=True)
        ]
        fixed = np.zeros((len(params), 1 + len(self.marks) - errors.shape[1]))
        return np.ascontiguousarray(np.hstack([*found, errors, fixed]))

    def split(self, params: Floats) -> tuple[list[Floats], float, Floats]:
        """Return each equation's coefficients, sigma and the rhos of one reported point."""
        *parts, errors = np.split(params, self.edges[1:])
        return parts, float(errors[0]), errors[1:] if self.correlated else np.zeros(len(self.marks))
