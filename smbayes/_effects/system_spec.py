"""A system without its rows: enough to print its results, and to predict new rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from smbayes._data.absorbed import AbsorbedFactor, LevelEffects
from smbayes._data.choice import Choice, error_labels
from smbayes._data.coding import Coding
from smbayes._data.conditions import Condition
from smbayes._data.endogenous_terms import BINARY, LATENT, EndogenousTerm, feedback_loops
from smbayes._data.expressions import Expression
from smbayes._data.survey import DesignFacts
from smbayes._errors import InputError, listing, suggest
from smbayes._outcomes.continuous import HIGH, LOW
from smbayes._outcomes.kind import OutcomeKind
from smbayes._posterior.blocks import BlockLayout, ParameterBlock
from smbayes._posterior.constraints import Constraints
from smbayes._posterior.dispersion import Dispersion
from smbayes._posterior.log_scales import LogScales
from smbayes._posterior.parameters import BLOCKS
from smbayes._posterior.random_intercepts import RandomIntercepts, from_correlations
from smbayes._typing import Floats


@dataclass(frozen=True)
class EquationInfo:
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
    other_parameters : dict
        The places of its other parameters, such as a sigma_u, by their short names.
    het : int
        How many of the last columns of `coding` are those of `het()`.
    absorbed : list of AbsorbedFactor
        The factors of `absorb()`.
    """

    label: str
    kind: OutcomeKind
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
    endogenous_terms: tuple[EndogenousTerm, ...] = ()
    products: tuple[tuple[int, int], ...] = ()
    choice: Choice | None = None
    other_parameters: dict[str, int] = field(default_factory=dict)
    het: int = 0
    absorbed: list[AbsorbedFactor] = field(default_factory=list)
    rank: int = 0

    @property
    def own(self) -> dict[str, int]:
        """The places of all its parameters by short name, in the order of the whole model's."""
        found = dict(zip(self.names, self.positions, strict=True)) | self.other_parameters
        return dict(sorted(found.items(), key=lambda item: item[1]))

    @property
    def constants(self) -> int:
        """The number of its coefficients that are intercepts."""
        return self.choice.terms.count("Intercept") if self.choice else int(self.has_constant)

    @property
    def width(self) -> int:
        """The number of its parameters that are coefficients."""
        if self.choice:
            return len(self.names)
        return len(self.names) - max(len(self.levels) - 1, 0) - (not self.discrete)

    @property
    def cutpoint_positions(self) -> list[int]:
        """The places of its cutpoints among all the parameters."""
        return self.positions[self.width :] if self.kind.has_cutpoints else []

    @property
    def design_width(self) -> int:
        """The number of those that belong to a column of the design."""
        return len(self.coding.names) - len(self.products) - self.het

    @property
    def latent(self) -> list[EndogenousTerm]:
        """The endogenous terms that are latent values."""
        return [term for term in self.endogenous_terms if term.kind == LATENT]

    @property
    def discrete(self) -> bool:
        """Whether the outcome has no density, so that the error variance is 1."""
        return self.kind.discrete

    @property
    def categorical(self) -> bool:
        """Whether its states are all that there is to know of the outcome."""
        return self.kind.categorical

    @property
    def nonadditive(self) -> bool:
        """Whether its latent outcome is more than the index plus the error."""
        return bool(self.kind.link or self.het)

    def limit(self, side: str) -> Expression | None:
        """Return the "lower" or "upper" limit that censors or truncates it, if there is one."""
        if side not in self.limits or self.limits[side].code == "None":
            return None
        censored = (LOW if side == "lower" else HIGH) in self.states
        return self.limits[side] if censored or self.kind.truncated else None

    @cached_property
    def inputs(self) -> list[str]:
        """The data columns that its terms and offsets read."""
        return list(dict.fromkeys(c for part in self.coding.expressions for c in part.columns))


@dataclass(frozen=True)
class ParameterValues:
    """A batch of parameter vectors in the data's units, unpacked into arrays.

    Attributes
    ----------
    coefficients : list of ndarray
        For each error, the (points, columns) coefficients on its equation's design.
    cutpoints : list of ndarray
        For each equation, the (points, k) parameters that follow its coefficients. Only those of an
        ordered outcome are cutpoints.
    cov : ndarray
        The errors' (points, m, m) covariance.
    endogenous_terms : ndarray
        (points, m, m) coefficients of each equation on the others' latent and looped values.
    blocks : dict
        The reported values of each parameter block, by its kind.
    intercepts : ndarray or None
        The (points, m, m) covariance of a panel's random intercepts, which `cov` includes.
    shift : ndarray or None
        The (points, m) means of the errors, in one component of a mixture.
    log_scales : dict
        For each equation with `het()`, the coefficients on its design that give the log scale.
    alphas : dict
        Each negative binomial equation's (points,) alphas.
    """

    coefficients: list[Floats]
    cutpoints: list[Floats]
    cov: Floats
    endogenous_terms: Floats
    blocks: dict[str, Floats]
    intercepts: Floats | None
    shift: Floats | None = None
    log_scales: dict[int, Floats] = field(default_factory=dict)
    alphas: dict[int, Floats] = field(default_factory=dict)

    def of_index(self, a: int) -> Floats:
        """Return the coefficients of one of `SystemSpec.indices_of`."""
        return self.coefficients[a] if a >= 0 else self.log_scales[~a]


@dataclass(frozen=True)
class SystemSpec:
    """The equations, the parameters' names, and the summary's sentences on the data.

    Attributes
    ----------
    pairs : list of tuple
        The errors of each reported correlation. Those are the last parameters.
    choice_errors : list of tuple
        For each error of a multinomial probit after its first: its equation, and its sigma's place.
    groups : tuple or None
        A panel's unit column, and the number of units.
    means : dict
        As in `Dataset`.
    averaged : bool
        Whether expectations average over a panel's intercepts. Otherwise those are 0.
    survey : DesignFacts or None
        The sampling design, if one is stated.
    constraints : Constraints or None
        Those on the parameters.
    effects : list
        A fit's absorbed effects, which only the copy that makes its predictions has.
    """

    equations: list[EquationInfo]
    names: list[str]
    pairs: list[tuple[int, int]]
    filled: list[str]
    nobs: int
    dropped: int
    sentences: list[str]
    blocks: list[BlockLayout] = field(default_factory=list)
    choice_errors: list[tuple[int, int]] = field(default_factory=list)
    groups: tuple[str, int] | None = None
    means: dict[str, str] = field(default_factory=dict)
    averaged: bool = True
    survey: DesignFacts | None = None
    constraints: Constraints | None = None
    effects: list[LevelEffects | None] = field(default_factory=list)

    @property
    def is_panel(self) -> bool:
        """Whether there are random intercepts."""
        return self.groups is not None

    @property
    def is_normal(self) -> bool:
        """Whether the errors are normal."""
        return not any(BLOCKS[layout.kind].shapes_errors for layout in self.blocks)

    def block(self, kind: type[ParameterBlock]) -> BlockLayout | None:
        """Return the layout of the block of this class, if there is one."""
        return next((layout for layout in self.blocks if layout.kind == kind.kind), None)

    @cached_property
    def error_owners(self) -> list[int]:
        """The equation of each error."""
        choices = [(j, info.choice) for j, info in enumerate(self.equations) if info.choice]
        return [*range(len(self.equations)), *(j for j, own in choices for _ in own.maps[1:])]

    def errors_of(self, j: int) -> list[int]:
        """Return an equation's errors."""
        return [a for a, owner in enumerate(self.error_owners) if owner == j]

    def indices_of(self, j: int) -> list[int]:
        """Return the keys of an equation's indices: its errors, and ``~j`` for any log scale."""
        return self.errors_of(j) + ([~j] if self.equations[j].het else [])

    def error_sd(self, a: int) -> float | None:
        """Return a latent error's s.d. over that of its normal error, or None if that varies."""
        info = self.equations[self.error_owners[a]]
        if info.het or info.kind.is_count or info.kind.quasi:
            return None
        return info.kind.spread if info.discrete else 1.0

    @property
    def quasi(self) -> bool:
        """Whether some equation has only a quasi-likelihood."""
        return any(info.kind.quasi for info in self.equations)

    @property
    def error_labels(self) -> list[str]:
        """The name of each error."""
        return error_labels(self.labels, [info.choice for info in self.equations])

    @property
    def labels(self) -> list[str]:
        """The equations' labels."""
        return [info.label for info in self.equations]

    @property
    def free(self) -> int:
        """The number of parameters and absorbed effects, less that of the constraints."""
        absorbed = sum(e.rank and e.rank - e.kind.has_cutpoints for e in self.equations)
        return len(self.names) + absorbed - len(self.constraints or ())

    def count_free(self, places: Iterable[int]) -> int:
        """Return the number of directions in which the constraints let some parameters move."""
        names = [self.names[at] for at in places]
        return self.constraints.count_free(names) if self.constraints else len(names)

    @property
    def omits_sigma(self) -> bool:
        """Whether it is a lone regression, whose free sigma statsmodels and Stata do not count."""
        lone = not self.blocks and [info.kind.always_exact for info in self.equations] == [True]
        return lone and bool(self.count_free([-1]))

    @property
    def is_regression(self) -> bool:
        """Whether it is such a regression, with no constraints."""
        return self.omits_sigma and not self.constraints

    @property
    def counted(self) -> int:
        """The number of free parameters, without such a sigma."""
        return self.free - self.omits_sigma

    def loop(self, j: int, *, binary: bool | None = None) -> list[int]:
        """Return the feedback loop that an equation is in, if any, perhaps of one kind only."""
        endogenous_terms, kinds = (
            [info.endogenous_terms for info in self.equations],
            [True, False] if binary is None else [binary],
        )
        loops = (loop for kind in kinds for loop in feedback_loops(endogenous_terms, binary=kind))
        return next((loop for loop in loops if j in loop), []) if endogenous_terms[j] else []

    def owners(self, column: str) -> list[int]:
        """Return the equations that model a column."""
        return [j for j, info in enumerate(self.equations) if column in info.modelled]

    @property
    def shared(self) -> list[str]:
        """The columns that several regimes model in the same way."""
        found = []
        for name in dict.fromkeys(info.modelled[0] for info in self.equations):
            own = [self.equations[j] for j in self.owners(name)]
            ways = {(r.values[0].bound, r.categorical and r.kind, *r.levels) for r in own}
            found += [name] if len(own) > 1 and len(ways) == 1 and name not in self.labels else []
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

    def values_at(self, points: Floats) -> ParameterValues:
        """Unpack (points, parameters) reported parameters into `ParameterValues`."""
        size, own = len(self.error_owners), [points[:, info.positions] for info in self.equations]
        cov, sd = np.tile(np.eye(size), (len(points), 1, 1)), np.ones((len(points), size))
        coefficients, endogenous_terms = [], np.zeros(cov.shape)
        for j, info in enumerate(self.equations):
            sd[:, j] = 1 if info.discrete else own[j][:, -1]
            products = [own[j][:, [share]] * own[j][:, [slope]] for share, slope in info.products]
            coefficients.append(np.hstack([own[j][:, : info.design_width], *products]))
            for term in (term for term in info.endogenous_terms if term.kind != BINARY):
                endogenous_terms[:, j, term.source] = own[j][:, term.position]
        for a, (_, place) in enumerate(self.choice_errors, len(self.equations)):
            sd[:, a] = points[:, place]
        coefficients += [np.zeros(0)] * (size - len(coefficients))
        for j, choice in ((j, r.choice) for j, r in enumerate(self.equations) if r.choice):
            for a, matrix in zip(self.errors_of(j), choice.maps, strict=True):
                coefficients[a] = own[j] @ matrix.T
        for at, (j, k) in enumerate(self.pairs, len(self.names) - len(self.pairs)):
            cov[:, j, k] = cov[:, k, j] = points[:, at]
        cutpoints = [part[:, r.width :] for part, r in zip(own, self.equations, strict=True)]
        cov, intercepts = cov * sd[:, :, None] * sd[:, None, :], None
        blocks = {layout.kind: points[:, layout.places] for layout in self.blocks}
        if self.averaged and (panel := self.block(RandomIntercepts)):
            cov += (intercepts := from_correlations(blocks[panel.kind], panel.pairs))
        scales, alphas = {}, {}
        het = self.block(LogScales)
        for at, j in enumerate(het.members if het else []):
            if j not in scales:
                size, own_columns = self.equations[j].het, coefficients[j].shape[1]
                coefficients[j] = np.pad(coefficients[j], [(0, 0), (0, size)])
                scales[j] = np.pad(
                    blocks[LogScales.kind][:, at : at + size], [(0, 0), (own_columns, 0)]
                )
        if counts := self.block(Dispersion):
            alphas = dict(zip(counts.members, blocks[counts.kind].T, strict=True))
        common = coefficients, cutpoints, cov, endogenous_terms, blocks, intercepts
        return ParameterValues(*common, log_scales=scales, alphas=alphas)
