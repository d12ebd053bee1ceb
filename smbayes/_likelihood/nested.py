"""Integrals that nest: over a unit's intercepts, a row's missing values, and a t error's factor.

From the outside in, with the normal or copula density D of one row::

    L = integral over v of phi(v) * product over the unit's rows of
            integral over x of p(x | w) *
                integral over f of p(f) * D(index(x) + reach @ v, cov / f)

Any layer may be absent. `copula_panel` adds the first, `rows` has the second, and `error_laws` the
third. By Fisher's identity, each passes its nodes' posterior shares inwards as weights, and the
innermost gradient is the only one that is worked out.
"""

import copy
import functools
from dataclasses import replace
from typing import Self

import numpy as np

from smbayes._likelihood import imputed, student
from smbayes._likelihood.completions import Completions, first_completions
from smbayes._likelihood.error_laws import NormalLaw, StudentLaw
from smbayes._likelihood.integrated import Integrated, row_terms
from smbayes._likelihood.rectangles import Accuracy
from smbayes._likelihood.reduced_form import ReducedForm
from smbayes._likelihood.rows import RowInputs, Rows
from smbayes._posterior.error_distributions import StudentT
from smbayes._posterior.imputation import Imputation
from smbayes._posterior.posterior import Posterior
from smbayes._search.target import Target
from smbayes._typing import Floats, Ints


class NestedLikelihood(Integrated):
    """That likelihood, with a term for each row. See `Likelihood`.

    Its `rule` has a count for any continuous missing values, then for any t factor, and then for
    each direction of a unit's intercepts. `by_row` is of the outcomes, given the regressors seen.
    """

    plain = False
    _typical: tuple[Floats, Floats] | None = None

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._reduced_form = posterior, ReducedForm(posterior)
        self._used, self._term, self._weights = self._terms()
        blocks, completions, layers = posterior.parameters.blocks, None, {}
        if blocks.has(Imputation):
            self.imputation = blocks.find(Imputation)[0]
            completions = first_completions(self.imputation, self._used, imputed.FEWEST_NODES)
            if any(regressor.states is None for regressor in self.imputation.missing_regressors):
                layers[Imputation.kind] = imputed.FEWEST_NODES
        self._adopt(completions)
        self.dimension, self._law = max(f.bounded for f in self._inner.factors), NormalLaw()
        if blocks.has(StudentT):
            nodes = student.FIRST_NODES if self.dimension else 1
            self._law = StudentLaw(nodes=nodes, places=blocks.find(StudentT)[1])
            layers |= {StudentT.kind: nodes} if self.dimension else {}
        self._layers, self.rule = list(layers), tuple(layers.values())
        self.error = 1e-3 * len(self._weights) ** 0.5 if self.rule else None

    def _terms(self) -> tuple[Ints, Ints, Floats]:
        """Return the rows that count, the term of each row or else -1, and the terms' weights."""
        return row_terms(self._posterior)

    def _adopt(self, completions: Completions | None) -> None:
        self._inner = Rows(self._posterior, self._used, self._term, completions)
        self.patterns, self._rows = self._inner.patterns, self._inner.size
        vars(self).pop("cost", None)

    @property
    def completions(self) -> Completions:
        """The rows with their missing regressors filled in."""
        assert self._inner.completions is not None
        return self._inner.completions

    @property
    def _nodes(self) -> float:
        return self._law.nodes

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        return 5e-6 + self._inner.seconds(self._law)

    def tempered(self, wanted: bool) -> Self:
        """See `Likelihood`. The sides of a share with imputed regressors are true likelihoods."""
        alike = self._inner.completions or all(f.dispersion == 1 for f in self._inner.factors)
        if alike or wanted == self._law.tempered:
            return self
        other = copy.copy(self)
        other._law = replace(self._law, tempered=wanted)
        return other

    def _with(self, rule: tuple[int, ...]) -> Self | None:
        other, counts = super()._with(rule), dict(zip(self._layers, rule, strict=False))
        assert other is not None
        if StudentT.kind in counts:
            other._law = replace(self._law, nodes=counts[StudentT.kind])
        if other._law.nodes > student.MOST_NODES:
            return None
        if (count := counts.get(Imputation.kind)) is not None:
            numbers = self._posterior.parameters.size
            if not imputed.affordable(self.completions, count, numbers):
                return None
            if count != self.completions.count:
                other._adopt(self.completions.with_nodes(count))
        return other

    def _centred(self, locations: Floats, cov: Floats) -> Self:
        """Return a copy whose nodes suit one point."""
        other = copy.copy(self)
        for _ in range(imputed.ROUNDS if Imputation.kind in self._layers else 0):
            logs = np.log(other.shares(locations, cov)[0]) - other.completions.log_weights
            completions, move = other.completions.adapted(logs)
            other._adopt(completions)
            if move < imputed.SETTLED:
                break
        return other

    def refined(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """Centre the nodes for the first point, and then add more as needed."""
        with np.errstate(all="ignore"):
            centred = self._centred(locations[:1], cov[:1])
            found = copy.copy(Integrated.refined(centred, locations, cov, tolerance))
        found._typical = locations, cov
        vars(found).pop("_regressors", None)
        return found

    def _inputs(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> RowInputs:
        return RowInputs(self._reduced_form.solve(locations, cov), self._law, accuracy)

    def _posterior_nodes(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[RowInputs, Floats]:
        """Return the rows' inputs, and the (points, nodes, terms) shares of any units' nodes."""
        return self._inputs(locations, cov, accuracy), np.ones((len(cov), 1, len(self._weights)))

    def _by_term(self, values: Floats) -> Floats:
        """Sum values over each term's observations. The rows are the last axis."""
        return values

    def shares(self, locations: Floats, cov: Floats) -> Floats:
        """Return the (points, records) probability of each completion, given all the data."""
        return self._inner.shares(*self._posterior_nodes(locations, cov, Accuracy.COARSE))

    def _values(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> tuple[Floats, Floats]:
        ((_, logs, faint),) = self._inner.logs(self._inputs(locations, cov, accuracy))
        return logs[:, 0], np.zeros(len(cov)) if faint is None else faint.sum(axis=(1, 2))

    def _gradients(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, Floats]:
        inputs, shares = self._posterior_nodes(locations, cov, accuracy)
        total = self._inner.gradients(inputs, shares * self._weights, 1)
        return self._reduced_form.pull_back(locations, cov, inputs.solved, total)

    @functools.cached_property
    def _regressors(self) -> imputed.ImputedLikelihood:
        """What gives the likelihood of the incomplete regressors alone."""
        found = imputed.ImputedLikelihood(self._posterior)
        return found.about(*self._typical) if self._typical else found

    def by_row(self, locations: Floats, cov: Floats, accuracy: Accuracy = Accuracy.FULL) -> Floats:
        """Return the (points, terms) log likelihood of the outcomes, given what else is seen."""
        terms = self.terms(locations, cov)
        if not self._inner.completions:
            return terms
        return terms - self._by_term(self._regressors.regressors_by_row(locations, cov))

    def baseline(self, locations: Floats, cov: Floats, *, with_prior: bool) -> Target | None:
        """See `Likelihood`."""
        if not self._inner.completions:
            return None
        return self._regressors.baseline(locations, cov, with_prior=with_prior)
