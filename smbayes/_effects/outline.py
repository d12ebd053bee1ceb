"""A system without its rows: enough to print its results, and to predict new rows."""

from dataclasses import dataclass

import numpy as np

from smbayes._data.coding import Coding
from smbayes._data.conditions import Condition
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.describe import caption, sample_notes, tie_notes
from smbayes._data.expressions import Expression
from smbayes._data.ties import BINARY, LATENT, Tie, tied_loops
from smbayes._errors import InputError, listing, suggest
from smbayes._posterior.parameters import Parameters
from smbayes._typing import Floats

LOW, BETWEEN, HIGH = "low", "between", "high"


@dataclass(frozen=True)
class Recipe:
    """One equation. Where a field shares a name with one of `Equation`, it means the same.

    Attributes
    ----------
    states : list
        What its outcome can do: 0 and 1, the positions of its levels, or some of `LOW`, `BETWEEN`
        and `HIGH` for one that is continuous between any limits.
    parents : list of int
        The selectors that its condition does not name. It applies where they are not 0.
    names, positions : list
        Its parameters' short names and places: coefficients, cutpoints, and any sigma.
    products : tuple
        The last columns of `coding` are direct effects. For each, the places among its parameters
        of the two whose product is its coefficient.
    """

    label: str
    kind: str
    caption: str
    count: int
    coding: Coding
    has_constant: bool
    values: list[Expression]
    limits: dict[str, Expression]
    levels: list
    states: list
    condition: Condition | None
    modelled: list[str]
    endogenous: list[int]
    selectors: list[int]
    parents: list[int]
    names: list[str]
    positions: list[int]
    ties: tuple[Tie, ...] = ()
    products: tuple[tuple[int, int], ...] = ()

    @property
    def width(self) -> int:
        """The number of its parameters that are coefficients."""
        return len(self.names) - max(len(self.levels) - 1, 0) - (not self.discrete)

    @property
    def design_width(self) -> int:
        """The number of those that belong to a column of the design."""
        return len(self.coding.names) - len(self.products)

    @property
    def latent(self) -> list[Tie]:
        """The ties to latent values."""
        return [tie for tie in self.ties if tie.kind == LATENT]

    @property
    def discrete(self) -> bool:
        """Whether the outcome is binary or ordered, so that the error variance is 1."""
        return self.kind in ("probit", "oprobit")

    @property
    def inputs(self) -> list[str]:
        """The data columns that its terms and offsets read."""
        return list(dict.fromkeys(c for part in self.coding.expressions for c in part.columns))

    @property
    def scores(self) -> Floats:
        """An ordered outcome's levels if they are numbers, and otherwise 0, 1, 2 and so on."""
        numeric = np.asarray(self.levels).dtype.kind in "iuf"
        return np.array(self.levels if numeric else range(len(self.levels)), dtype=float)


@dataclass(frozen=True)
class Theta:
    """Parameter points in the data's units, with one array for each equation and a covariance.

    Attributes
    ----------
    ties : ndarray
        (points, m, m) coefficients of each equation on the others' latent and looped values.
    """

    coefficients: list[Floats]
    cutpoints: list[Floats]
    cov: Floats
    ties: Floats


@dataclass(frozen=True)
class Outline:
    """The equations, the parameters' names, and the summary's sentences on the data.

    Attributes
    ----------
    pairs : list of tuple
        The equations of each reported correlation. Those are the last parameters.
    """

    recipes: list[Recipe]
    names: list[str]
    pairs: list[tuple[int, int]]
    filled: list[str]
    nobs: int
    dropped: int
    sentences: list[str]

    @property
    def labels(self) -> list[str]:
        """The equations' labels."""
        return [recipe.label for recipe in self.recipes]

    @property
    def counted(self) -> int:
        """The number of parameters. Like statsmodels and Stata, omit a lone regression's sigma."""
        return len(self.names) - ([recipe.kind for recipe in self.recipes] == ["linear"])

    def loop(self, j: int, *, binary: bool | None = None) -> list[int]:
        """Return the feedback loop that an equation is in, if any, perhaps of one kind only."""
        ties, kinds = [r.ties for r in self.recipes], [True, False] if binary is None else [binary]
        loops = (loop for kind in kinds for loop in tied_loops(ties, binary=kind))
        return next((loop for loop in loops if j in loop), []) if ties[j] else []

    def owners(self, column: str) -> list[int]:
        """Return the equations that model a column."""
        return [j for j, recipe in enumerate(self.recipes) if column in recipe.modelled]

    @property
    def shared(self) -> list[str]:
        """The columns that several regimes model in the same way."""
        found = []
        for name in dict.fromkeys(recipe.modelled[0] for recipe in self.recipes):
            own = [self.recipes[j] for j in self.owners(name)]
            ways = {(r.values[0].bound, r.discrete and r.kind, *r.levels) for r in own}
            found += [name] * (len(own) > 1 and len(ways) == 1 and name not in self.labels)
        return found

    def find(self, name: str, argument: str = "equation") -> list[int]:
        """Return the equation with this label, or those that model this column."""
        if name in self.labels:
            return [self.labels.index(name)]
        owners = self.owners(name) if isinstance(name, str) else []
        if len(owners) == 1 or name in self.shared:
            return owners
        known = self.labels + self.shared
        hint = "" if owners else suggest(str(name), known)
        raise InputError(f"{argument}={name!r} is not among {listing(known, 20)}.{hint}")

    def theta(self, points: Floats) -> Theta:
        """Unpack (points, parameters) reported parameters."""
        size, own = len(self.recipes), [points[:, recipe.positions] for recipe in self.recipes]
        cov, sd = np.tile(np.eye(size), (len(points), 1, 1)), np.ones((len(points), size))
        coefficients, ties = [], np.zeros(cov.shape)
        for j, recipe in enumerate(self.recipes):
            sd[:, j] = 1 if recipe.discrete else own[j][:, -1]
            products = [own[j][:, [share]] * own[j][:, [slope]] for share, slope in recipe.products]
            coefficients.append(np.hstack([own[j][:, : recipe.design_width], *products]))
            for tie in (tie for tie in recipe.ties if tie.kind != BINARY):
                ties[:, j, tie.source] = own[j][:, tie.position]
        for at, (j, k) in enumerate(self.pairs, len(self.names) - len(self.pairs)):
            cov[:, j, k] = cov[:, k, j] = points[:, at]
        cutpoints = [part[:, r.width :] for part, r in zip(own, self.recipes, strict=True)]
        return Theta(coefficients, cutpoints, cov * sd[:, :, None] * sd[:, None, :], ties)


def draw_outline(data: Dataset, parameters: Parameters) -> Outline:
    """Return the outline of a system."""
    recipes = [
        Recipe(
            label=equation.label,
            kind=equation.outcome.kind,
            caption=caption(equation),
            count=equation.count(),
            coding=_coding(equation),
            has_constant=equation.basis.constant is not None,
            values=equation.values,
            limits=equation.limits,
            levels=list(equation.outcome.levels),
            states=_states(equation),
            condition=equation.condition,
            modelled=equation.modelled,
            endogenous=sorted(equation.endogenous),
            selectors=sorted(equation.selectors),
            parents=[k for k in sorted(equation.selectors) if _is_parent(data, k, j)],
            names=parameters.short_names(j, equation.label),
            positions=parameters.positions(j),
            ties=equation.ties,
            products=tuple(equation.direct.products) if equation.direct else (),
        )
        for j, equation in enumerate(data.equations)
    ]
    sentences = tie_notes(data) + [note.text for note in data.notes] + sample_notes(data)
    pairs, dropped = parameters.structure.pairs, sum(data.dropped.values())
    return Outline(recipes, parameters.names, pairs, data.filled, data.nobs, dropped, sentences)


def _coding(equation: Equation) -> Coding:
    coding = equation.design.coding
    return coding.joined(equation.direct.coding) if equation.direct else coding


def _states(equation: Equation) -> list:
    outcome = equation.outcome
    if outcome.discrete:
        return list(range(len(outcome.levels) or 2))
    low, high = (bool(np.isfinite(limit).any()) for limit in outcome.limits)
    return [LOW] * low + [BETWEEN] + [HIGH] * high


def _is_parent(data: Dataset, k: int, j: int) -> bool:
    parent, child = data.equations[k], data.equations[j]
    named = child.condition is not None and parent.modelled[0] in child.condition.columns
    zeros = np.isinf(parent.outcome.lower)
    binary = parent.outcome.kind in ("probit", "tobit") and zeros.any()
    return bool(binary and not named and not child.member[parent.member][zeros].any())
