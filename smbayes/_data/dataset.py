"""A system's equations and rows, as checked arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.absorbed import Absorbed, dummies_rank, is_nested
from smbayes._data.basis import Basis
from smbayes._data.choice import Choice, error_labels
from smbayes._data.clusters import Clustering
from smbayes._data.columns import Column
from smbayes._data.conditions import Condition
from smbayes._data.design import Design
from smbayes._data.direct import DirectEffects
from smbayes._data.endogenous_terms import LATENT, EndogenousTerm, feedback_loops
from smbayes._data.expressions import Expression
from smbayes._data.het import Het
from smbayes._data.missing_regressors import MissingRegressor
from smbayes._data.panel import Panel
from smbayes._data.row_labels import hash_labels
from smbayes._data.survey import SurveyDesign
from smbayes._data.table import Table
from smbayes._data.weights import Weights
from smbayes._errors import Note
from smbayes._outcomes.kind import Outcome
from smbayes._typing import Floats, Ints, Mask

PRECISION = "<weights>"  # the column of any precision weights


@dataclass(frozen=True)
class Equation:
    """One equation on its own rows.

    Attributes
    ----------
    member : ndarray
        Which of the system's rows it covers.
    weights : Weights
        Those of its own rows.
    modelled : list of str
        The data columns that it explains.
    endogenous : frozenset of int
        The equations whose observed outcomes are among its regressors.
    selectors : frozenset of int
        The equations whose outcomes decide which rows it covers.
    values, limits, condition
        The expressions of the outcome, of a Tobit's limits by side, and of the `if`.
    endogenous_terms : tuple of EndogenousTerm
        Its latent regressors, and those that feed back into it.
    widening : ndarray or None
        What multiplies the default prior of its slopes and cutpoints in the orthonormal basis, if
        anything does. See `_posterior.widening`.
    het : Het or None
        The terms that scale its error.
    absorbed : Absorbed or None
        Any factors of `absorb()`. The design, and a linear outcome's bounds, are net of them.
    """

    label: str
    text: str
    member: Mask
    weights: Weights
    outcome: Outcome
    design: Design
    basis: Basis
    modelled: list[str]
    endogenous: frozenset[int]
    selectors: frozenset[int]
    values: list[Expression]
    limits: dict[str, Expression]
    condition: Condition | None
    endogenous_terms: tuple[EndogenousTerm, ...] = ()
    direct: DirectEffects | None = None
    choice: Choice | None = None
    widening: Floats | None = None
    het: Het | None = None
    absorbed: Absorbed | None = None

    @property
    def rank(self) -> int:
        """The number of parameters that its absorbed effects count as."""
        return self.absorbed.rank if self.absorbed else 0

    def charged(self, ways: list[Ints]) -> int:
        """Return how many of those count against errors that cluster the system's rows so.

        A factor whose levels each lie in one cluster costs nothing more than an intercept.
        """
        if not (self.absorbed and ways):
            return self.rank
        every, ways = self.absorbed.codes, [way[self.member] for way in ways]
        codes = [own for own in every if not any(is_nested(own, way) for way in ways)]
        return self.rank if len(codes) == len(every) else dummies_rank(codes) if codes else 1

    def as_written(self) -> "Equation":
        """Return it without any absorbed effects, and with the data that were given."""
        if not (absorbed := self.absorbed):
            return self
        matrix, outcome = self.design.matrix, self.outcome
        design = replace(self.design, matrix=matrix + absorbed.dummies.spread(absorbed.slopes).T)
        if outcome.kind.always_exact:
            outcome = replace(outcome, lower=outcome.values, upper=outcome.values)
        return replace(self, design=design, outcome=outcome, absorbed=None)

    @property
    def curved(self) -> bool:
        """Whether the limits of its error are not simply linear in the parameters."""
        kind = self.outcome.kind
        return bool(kind.link or kind.quasi or self.het)

    @property
    def prior_scale(self) -> float:
        """The most that its default prior is widened in any direction."""
        return 1.0 if self.widening is None else float(np.linalg.norm(self.widening, 2))

    @property
    def levels(self) -> list[Any]:
        """Its ordered levels or its alternatives, if it has either."""
        return list(self.choice.levels if self.choice else self.outcome.levels)

    @property
    def latent(self) -> list[EndogenousTerm]:
        """The endogenous terms that are latent values. Their coefficients follow the design's."""
        return [term for term in self.endogenous_terms if term.kind == LATENT]

    @property
    def sources(self) -> list[int]:
        """The equations whose outcomes are regressors, observed or latent."""
        return sorted(self.endogenous | {term.source for term in self.endogenous_terms})

    @property
    def coefficient_names(self) -> list[str]:
        """The names of the design's columns, the latent terms and the direct effects' shares."""
        if self.choice:
            return self.choice.names
        shares = list(self.direct.priors) if self.direct else []
        return [*self.design.names, *(term.name for term in self.latent), *shares]

    def count(self, where: Mask | None = None) -> int:
        """Return the number of observations, on all its rows or some."""
        return self.weights.nobs if where is None else self.weights.count(where)

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the bounds on the index plus the error, net of the offset."""
        lower, upper, offset = self.outcome.lower, self.outcome.upper, self.design.offset
        return (lower, upper) if offset is None else (lower - offset, upper - offset)


@dataclass(frozen=True)
class Dataset:
    """The equations, on the rows that at least one of them covers.

    Attributes
    ----------
    columns : dict
        The columns that the formula reads, as regressors see them.
    filled : list of str
        Those that count as 0 where a parent outcome is 0.
    kept : ndarray
        Which rows of the user's data these are.
    errors : str
        The errors' distribution.
    means : dict
        The columns that hold units' means, each with the design column that it is the mean of.
    missing_regressors : tuple of MissingRegressor
        The regressors that are imputed. Where `columns` lack them, designs hold stand-ins.
    unstated : list of tuple
        Each equation whose outcome is 0 wherever another's is, that other, and the `if` it lacks.
    survey : SurveyDesign or None
        How the rows were sampled, if that is stated.
    """

    equations: list[Equation]
    columns: dict[str, Column]
    filled: list[str]
    kept: Mask
    index: pd.Index
    weights: Weights
    dropped: dict[str, int]
    notes: list[Note]
    errors: str = "normal"
    panel: Panel | None = None
    means: dict[str, str] = field(default_factory=dict)
    missing_regressors: tuple[MissingRegressor, ...] = ()
    unstated: list[tuple[int, int, str]] = field(default_factory=list)
    survey: SurveyDesign | None = None

    @property
    def labels(self) -> list[str]:
        """The equations' labels, as written."""
        return [equation.label for equation in self.equations]

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Results of passes over the rows that several checks need. A changed copy starts anew."""
        return {}

    @cached_property
    def owners(self) -> list[int]:
        """The equation of each error. A choice's second and later errors follow all the others."""
        choices = [(j, e.choice) for j, e in enumerate(self.equations) if e.choice]
        return [*range(len(self.equations)), *(j for j, own in choices for _ in own.others[1:])]

    def errors_of(self, j: int) -> list[int]:
        """Return an equation's errors."""
        return [a for a, owner in enumerate(self.owners) if owner == j]

    @property
    def error_labels(self) -> list[str]:
        """The name of each error: its equation's label, with any alternative."""
        return error_labels(self.labels, [equation.choice for equation in self.equations])

    @property
    def is_one_linear_equation(self) -> bool:
        """Whether that is all that the system has, whatever its errors, and without `het()`."""
        return (
            len(self.equations) == 1
            and self.equations[0].outcome.kind.always_exact
            and not self.curved
        )

    @property
    def curved(self) -> bool:
        """Whether some equation is `Equation.curved`."""
        return any(equation.curved for equation in self.equations)

    @property
    def absorbs(self) -> bool:
        """Whether some equation has absorbed effects."""
        return any(equation.absorbed for equation in self.equations)

    @property
    def projected(self) -> bool:
        """Whether projection settles those: all equations are linear, with one set of dummies."""
        sources = {k for equation in self.equations for k in equation.endogenous}
        names = [{*(f.name for f in e.absorbed.factors)} for e in self.equations if e.absorbed]
        return names == names[:1] * len(self.equations) and all(
            e.absorbed
            and e.outcome.kind.always_exact
            and e.member.all()
            and (e.design.offset is None or j not in sources)
            for j, e in enumerate(self.equations)
        )

    @property
    def extreme_value(self) -> bool:
        """Whether some equation is a multinomial logit."""
        return any(equation.outcome.kind.extreme_value for equation in self.equations)

    @property
    def quasi(self) -> bool:
        """Whether some equation has only a quasi-likelihood."""
        return any(equation.outcome.kind.quasi for equation in self.equations)

    @property
    def precision(self) -> Floats | None:
        """A regression's precision weights as they were given, if it has any."""
        stated = self.survey is None and self.weights.sampling is not None
        return self.columns[PRECISION].numbers if stated and PRECISION in self.columns else None

    @property
    def nobs(self) -> int:
        """The number of rows, or the sum of their frequency weights."""
        return self.weights.nobs

    @property
    def independent(self) -> tuple[pd.Index, Weights]:
        """The rows with their weights, or a panel's units."""
        if self.panel:
            sampling = self.weights.sampling
            own = None if sampling is None else sampling[self.panel.first_rows]
            return self.panel.units, Weights(len(self.panel.units), None, own)
        return self.index, self.weights

    @property
    def by_unit(self) -> Clustering | None:
        """A panel's units as clusters. Random intercepts allow for them, so first stages must."""
        return Clustering([self.panel.codes], True) if self.panel else None

    def loops(self, *, binary: bool) -> list[list[int]]:
        """Return the feedback loops among observed binary outcomes, or else the others."""
        return feedback_loops(
            [equation.endogenous_terms for equation in self.equations], binary=binary
        )

    def row_keys(self) -> np.ndarray:
        """Return a hash of each row's label."""
        return hash_labels(self.index)

    def align(self, name: str, values: Any) -> pd.Series:
        """Return a value for each row, from one for each of these or of the user's data."""
        if isinstance(values, pd.Series) and len(values) == len(self.kept):
            values = values[self.kept] if values.index[self.kept].equals(self.index) else values
        elif np.ndim(values) == 1 and len(values) == len(self.kept):
            values = pd.Series(values)[self.kept].array
        return Table(pd.DataFrame(index=self.index)).align(name, values)

    def select(self, subset: Any) -> Mask:
        """Return the rows that booleans or index labels pick. Labels of dropped rows pick none."""
        table = Table(pd.DataFrame(index=self.index))
        if np.ndim(subset) == 1 and pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
            return table.select(self.align("subset", subset).array)
        if np.ndim(subset) == 1 and not self.kept.all() and pd.Index(subset).is_unique:
            subset = pd.Index(subset).intersection(self.index)
        return table.select(subset)

    @cached_property
    def regimes(self) -> dict[tuple[int, ...], int]:
        """The number of observations that share each set of equations."""
        member = [equation.member for equation in self.equations]
        return {
            tuple(j for j, inside in enumerate(member) if inside[rows[0]]): self.weights.count(rows)
            for rows in group_rows(member)
        }


def group_rows(keys: list[Any]) -> list[Ints]:
    """Return the positions of the rows that share each combination of small integer keys."""
    order = np.lexsort(keys)
    changes = np.zeros(len(order) - 1, dtype=bool)
    for key in keys:
        changes |= key[order[1:]] != key[order[:-1]]
    return np.split(order, np.flatnonzero(changes) + 1)
