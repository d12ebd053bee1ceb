"""The cells and the prior of convergence clubs, in working units.

A *cell* is one unit in one period. Where membership is a Markov chain, a period that a unit lacks
between its first and its last is a cell too, with no outcome. *Working* units are those of the
standardised outcome, with centred and orthonormal regressors.
"""

import numpy as np
from scipy import linalg, special

from smbayes import _limits
from smbayes._data.basis import orthonormalise
from smbayes._data.dataset import Equation
from smbayes._errors import InputError
from smbayes._estimation.families import FamilySpec
from smbayes._families.priors import Priors, default_words, in_units, within
from smbayes._families.reading import outcome_of, without_intercept
from smbayes._kernels.club_members import Cells, State
from smbayes._kernels.regression import Coefficients
from smbayes._priors import WIDTH
from smbayes._typing import Floats, Ints


class Layout:
    """The arrays that the sampler takes, and the map from its points to reported parameters.

    The working outcome is ``(y - location) / scale``.

    Attributes
    ----------
    blocks : dict
        The reported parameters, by table.
    unit, period, slot : ndarray
        Each cell's unit and period, in that order, and its place in the sampler's padded arrays.
    cell : ndarray
        Each row's cell.
    width : int
        How many of a point's numbers come before its paths.
    """

    def __init__(self, family_spec: FamilySpec) -> None:
        data, options, priors = family_spec.data, family_spec.options, Priors(family_spec.prior)
        assert data.panel
        self.clubs, self.variance, self.units = options["k"], options["variance"], data.panel.units
        self.periods, period, codes = len(options["labels"]), options["period"], data.panel.codes
        if len(data.equations) > 1:
            order = np.lexsort([period, codes])
            unit, own, place = codes[order], period[order], np.argsort(order)
        else:
            unit, own, place = _with_gaps(codes, period, self.clubs)

        lengths = np.bincount(unit)
        shape, most = (int(lengths.max()), len(lengths)), 4 * self.clubs + 30
        _limits.check_size(
            f"{len(unit):,} cells", most * shape[0] * shape[1], "Use longer periods."
        )
        slot = (np.arange(len(unit)) - (lengths.cumsum() - lengths)[unit]) * shape[1] + unit
        self.unit, self.period, self.slot, self.cell = unit, own, slot, place
        periods = np.zeros(shape, dtype=np.uint32)
        periods.ravel()[slot] = own

        def spread(columns: Floats) -> Floats:
            out = np.zeros((*columns.shape[1:], periods.size))
            out[..., slot[place]] = columns.T
            return out

        values = outcome_of(data.equations[0])
        self.location, self.scale = float(values.mean()), float(values.std())
        design, prior = self._regression(data.equations[0], period, priors)
        words = f"normal({self.location:.4g}, {WIDTH * self.scale:.4g})"
        root, mean = priors.normal(
            np.array([[1 / WIDTH / self.scale]]), np.array([self.location]), ["start"], words
        )
        start = np.array([mean[0] - self.location, 1 / abs(root[0, 0])]) / self.scale
        pooling, key = float(options.get("pooling", 0)), "sigma"
        if pooling:
            key, df = "sigma_typical", f"{pooling:.3g}"
            priors.say("each unit's sigma", f"{key} / sqrt(chi-squared({df}) / {df})")
        sigma = priors.sigma(key, self.scale / (2 * self.clubs), 1.5, 1e-4 * self.scale)
        sigma_path = priors.sigma("sigma_path", self.scale / self.periods, 1.5, 1e-6 * self.scale)
        width = WIDTH * options.get("membership_scale", 1.0)
        covariates, probit = self._membership(data.equations[1:], data.nobs, width, priors)
        self.cells = Cells(
            spread((values - self.location) / self.scale).reshape(shape),
            spread(np.ones(data.nobs)).reshape(shape),
            periods,
            spread(design),
            lengths,
            slot[place],
            np.ascontiguousarray(covariates.T),
            self.variance == "unit",
            pooling,
            prior,
            start,
            in_units(sigma, self.scale),
            in_units(sigma_path, self.scale),
            probit,
            np.zeros((0, 0)),
        )
        self.text, self.normals = priors.text(), priors.normals
        self.width = self.clubs * (self.clubs + 5) + design.shape[1] + len(self._probit)
        self._name()

    def _regression(
        self, equation: Equation, period: Ints, priors: Priors
    ) -> tuple[Floats, Coefficients]:
        matrix, self._terms = without_intercept(equation)
        whole = np.column_stack([np.ones(len(period)), period, matrix])
        orthonormalise(
            whole, ["the paths' starts", "the paths' drifts", *self._terms], None, centred=False
        )
        matrix, inverse = _centred(matrix, self._terms)
        sd = 4 * WIDTH * self.scale / self.periods
        drift, mean = priors.normal(
            np.array([[1 / sd]]), np.zeros(1), ["drift"], f"normal(0, {sd:.4g})"
        )
        root = np.linalg.inv(inverse) / (WIDTH * self.scale)
        root, rest = priors.normal(
            root, np.zeros(len(root)), self._terms, default_words(self.scale)
        )
        root, self._slopes = linalg.block_diag(*[drift] * self.clubs, root), self.scale * inverse
        turned = root @ linalg.block_diag(self.scale * np.eye(self.clubs), self._slopes)
        return matrix, Coefficients(
            turned.T @ turned, turned.T @ root @ np.r_[mean.repeat(self.clubs), rest]
        )

    def _membership(
        self, equations: list[Equation], rows: int, width: float, priors: Priors
    ) -> tuple[Floats, Coefficients]:
        self._probit, self._covariates = np.zeros((0, 0)), []
        if not equations:
            priors.say("each row of p, and the shares", "Dirichlet(1)")
            return np.zeros((rows, 0)), Coefficients(self._probit, np.zeros(0))
        raw, names = without_intercept(equations[0])
        (matrix, inverse), cuts = (
            _centred(raw, names),
            [f"{j}/{j + 1}" for j in range(1, self.clubs)],
        )
        self._probit = linalg.block_diag(inverse, np.eye(len(cuts)))
        self._probit[len(names) :, : len(names)] = raw.mean(axis=0) @ inverse
        self._covariates = [f"membership.{name}" for name in names + cuts]
        root, mean = np.linalg.inv(self._probit) / width, np.zeros(len(self._probit))
        fields = ["coef"] * len(names) + ["cutpoints"] * len(cuts)
        words = f"normal with s.d. {width:.4g} for centred, orthonormal covariates"
        root, mean = priors.normal(root, mean, self._covariates, words, fields)
        turned = root @ self._probit
        return matrix, Coefficients(turned.T @ turned, turned.T @ root @ mean)

    def _name(self) -> None:
        """Name the tables, and find their parameters in a point."""
        numbers, own = range(1, self.clubs + 1), ["start", "drift", "sigma_path", "sigma"]
        moves = [f"p({a},{b})" for a in numbers for b in numbers] + [f"share({a})" for a in numbers]
        every = [f"{name}({j})" for j in numbers for name in own]
        self.blocks = {
            f"Club {j}": every[4 * j - 4 : 4 * j - (self.variance != "club")] for j in numbers
        }
        self._places = [every.index(name) for names in self.blocks.values() for name in names]
        self._places += [4 * self.clubs + at for at in range(len(self._terms))] + (
            [3] if self.variance == "common" else []
        )
        self.blocks["Common to all clubs"] = self._terms + (
            ["sigma"] if self.variance == "common" else []
        )
        self.blocks["Membership"] = self._covariates or (moves if self.clubs > 1 else [])
        first = len(every) + len(self._terms) + len(moves) * bool(self._covariates)
        self._places += range(first, first + len(self.blocks["Membership"]))

    def report(self, points: Floats) -> Floats:
        """Return the reported parameters."""
        return self.in_units(points)[:, self._places]

    def in_units(self, points: Floats) -> Floats:
        """Return the points' parameters in the units of the data."""
        out, first = points[:, : self.width].copy(), 4 * self.clubs
        out[:, :first] *= self.scale
        out[:, :first:4] += self.location
        for start, matrix in (
            (first, self._slopes),
            (self.width - len(self._probit), self._probit),
        ):
            out[:, start : start + len(matrix)] = points[:, start : start + len(matrix)] @ matrix.T
        return out

    def state(self, member: Ints) -> State:
        """Return a chain that starts from each cell's club."""
        cells, clubs, width = self.cells, self.clubs, len(self.cells.covariates)
        count = {"unit": len(self.units), "club": clubs, "common": 1}[self.variance]
        below = (np.bincount(member, minlength=clubs) + 1).cumsum() / (len(member) + clubs)
        probit = np.zeros(0)
        if width:  # by least squares on the clubs' normal scores
            scores = special.ndtri((below + np.r_[0, below[:-1]]) / 2)[member[self.cell]]
            slopes = cells.covariates @ scores / len(scores)
            probit = np.r_[slopes, special.ndtri(below[:-1])] / max(1 - slopes @ slopes, 0.1) ** 0.5
        padded = np.zeros(cells.seen.shape, dtype=np.uint8)
        padded.ravel()[self.slot] = member
        return State(
            point=np.zeros(self.width + clubs * self.periods + count * cells.by_unit + 1),
            paths=np.zeros((clubs, self.periods)),
            slopes=np.zeros(clubs + len(cells.design)),
            sigma_path=np.full(clubs, within(cells.sigma_path, 1 / self.periods)),
            sigmas=np.full(count, within(cells.sigma, 1 / clubs)),
            typical=np.full(1, within(cells.sigma, 1 / clubs)),
            moves=np.full((clubs + 1, clubs), 1 / clubs),
            probit=probit,
            stride=np.eye(len(probit)) * 3 / len(member) ** 0.5,
            member=padded,
            order=np.arange(clubs),
            heights=np.zeros(len(self.units)),
        )

    def state_at(self, point: Floats, paths: Floats, sigmas: Floats) -> State:
        """Return a state with a point's parameters, and these working paths and sigmas."""
        state = self.state(np.zeros(len(self.unit), dtype=np.int64))
        self.move(state, point, paths)
        state.sigmas[:] = sigmas
        return state

    def move(self, state: State, point: Floats, paths: Floats) -> None:
        """Give a state a point's parameters, apart from its sigmas, and these working paths."""
        ends = np.cumsum([4 * self.clubs, len(self.cells.design), state.moves.size])
        own, slopes, moves, state.probit[:] = np.split(point[: self.width], ends)
        state.slopes[:], state.sigma_path[:] = np.r_[own[1::4], slopes], own[2::4]
        state.moves.ravel()[:], state.paths[:] = moves, paths

    def members(self, state: State) -> Ints:
        """Return each cell's club in a state."""
        return np.asarray(state.member.ravel()[self.slot], dtype=np.int64)


def pooling_of(units: int, rows: int) -> float:
    """Return the degrees of freedom of the prior of the units' sigmas.

    A unit that a path fits exactly over T periods gets ``1 + T / pooling`` times the mean weight.
    That is held to 11 times, and to about a tenth of the weight of all the units.
    """
    return max(4.0, rows / units * max(0.1, 10 / units))


def membership_scale(equation: Equation) -> float:
    """Return how many times to widen the prior of the membership probit.

    Its outcome is unseen, so no fit can give the size of its index. A covariate whose s.d. is far
    above that of its middle half would need that much more to move the typical unit.
    """
    matrix = without_intercept(equation)[0]
    low, high = np.quantile(matrix, [0.25, 0.75], axis=0)
    ratios = 1.35 * matrix.std(axis=0)[high > low] / (high - low)[high > low]
    return max(float(ratios.max(initial=0)) / 2, 1.0)


def _centred(matrix: Floats, names: list[str]) -> tuple[Floats, Floats]:
    """Return centred, orthonormal columns, and the map from their coefficients."""
    inverse = (
        orthonormalise(matrix, names, None, centred=True).inverse if names else np.zeros((0, 0))
    )
    return (matrix - matrix.mean(axis=0)) @ inverse, inverse


def _with_gaps(codes: Ints, period: Ints, clubs: int) -> tuple[Ints, Ints, Ints]:
    """Return the unit and period of each cell within a unit's span, and each row's cell."""
    first, last = np.full(codes.max() + 1, period.max()), np.zeros(codes.max() + 1, dtype=np.int64)
    np.minimum.at(first, codes, period)
    np.maximum.at(last, codes, period)
    lengths = last - first + 1
    if (lengths == 1).all():
        raise InputError("No unit is seen twice. Name the column that repeats with groups=.")
    _limits.check_size(
        f"{lengths.sum():,} cells", (2 * clubs + 30) * lengths.sum(), "Use longer periods."
    )
    unit, shift = np.repeat(np.arange(len(first)), lengths), lengths.cumsum() - lengths - first
    return unit, np.arange(len(unit)) - shift[unit], period + shift[codes]
