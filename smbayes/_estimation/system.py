"""A system as a frozen record: its data and options, and all that follows from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from smbayes._data.absorbing import with_intercepts
from smbayes._data.clusters import Clustering
from smbayes._data.dataset import Dataset
from smbayes._data.identification import identification_notes
from smbayes._data.panel import check_panel
from smbayes._data.precision import log_constant
from smbayes._data.separation import Separation, find_separation, separation_notes
from smbayes._data.weak_instruments import weak_instrument_notes
from smbayes._effects.dependencies import OutcomeDependencies, find_dependencies
from smbayes._effects.spec_building import system_spec
from smbayes._effects.system_spec import SystemSpec
from smbayes._errors import InputError, Note, in_equation
from smbayes._estimation.absorbed_effects import for_sampling
from smbayes._estimation.constraining import remaining_separations, without_fixed
from smbayes._estimation.cov_type import CovType
from smbayes._estimation.fit import Maximum
from smbayes._estimation.fitted import Record, data_removed
from smbayes._estimation.maximum import maximise, null_loglike
from smbayes._estimation.prior_conflict import prior_notes
from smbayes._estimation.sampling import draw
from smbayes._estimation.small_samples import is_regression
from smbayes._estimation.support import Feature, option_features, require, supports
from smbayes._estimation.unstated_selection import check_selection
from smbayes._likelihood.building import build_likelihood
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.patterns import EXACT, cell_kinds
from smbayes._likelihood.rectangles import MOST_EXACT
from smbayes._posterior.constraints import Constraints
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.prior import ModelPrior, PriorText
from smbayes._posterior.subspace import Subspace, depends_on_het_level
from smbayes._priors import InverseWishart, Prior, TrainedPrior
from smbayes._samplers.control import Run
from smbayes._samplers.options import RunOptions
from smbayes._typing import Floats
from smbayes._workers import Workers, one_blas_thread

FIXED_ONLY = "Of the constraints, only those that fix an exogenous term's coefficient count here."
_CONDITIONED = Note("The prior is conditioned on the constraints.")
_UNCENTRED = Note(
    "Since the constraints fix a scale, the default prior applies where the terms of het() are 0, "
    "and not at their means. Centre those terms, above all before comparing models."
)


@dataclass(frozen=True)
class Stored:
    """What was worked out from the rows before they were saved or removed."""

    spec: SystemSpec
    dependencies: OutcomeDependencies
    notes: list[Note]
    prior: PriorText
    llf: float | None = None
    llnull: float | None = None


@dataclass(frozen=True, eq=False)
class SystemModel(Record):
    """A system before it is fitted. `variant` makes another from it.

    Attributes
    ----------
    constructor : str
        Which public class stands for it, by its name in saved files.
    formula, cov, stated_prior
        As the user gave them.
    labelled : bool
        False where the user gave plain arrays, and so gets plain arrays back.
    dataset : Dataset or None
        None once the data are removed. `stored` then holds all that is left.
    prior_factor : float
        What multiplies the prior s.d. of every coefficient and cutpoint.
    constraints : Constraints or None
        Those on the reported parameters.
    """

    constructor: str
    formula: Any
    labelled: bool
    cov: Any
    stated_prior: Any
    dataset: Dataset | None
    prior_factor: float = 1.0
    stored: Stored | None = None
    constraints: Constraints | None = None

    @property
    def data(self) -> Dataset:
        """The rows. This raises if they were removed."""
        if self.dataset is None:
            raise data_removed()
        return self.dataset

    @cached_property
    def posterior(self) -> Posterior:
        """The data, the parameters and the prior."""
        return self._posterior_under(self.stated_prior)

    def _posterior_under(self, prior: Any) -> Posterior:
        data, constraints = self.data, self.constraints
        parameters = Parameters(data, self.cov, centred=not _states_sizes(prior))
        if uncentred := constraints and depends_on_het_level(constraints, parameters, data):
            parameters = Parameters(data, self.cov, centred=False)
        found = ModelPrior(prior, parameters, data, self.prior_factor)
        if not constraints:
            return Posterior(data, parameters, found)
        found.notes += [_CONDITIONED] + ([_UNCENTRED] if uncentred else [])
        return Posterior(data, parameters, found, Subspace(constraints, parameters, found))

    @property
    def prior(self) -> ModelPrior | PriorText:
        """The prior in force, for printing."""
        return self.stored.prior if self.stored and not self.dataset else self.posterior.prior

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood, with any quadrature still rough."""
        return build_likelihood(self.posterior)

    @cached_property
    def spec(self) -> SystemSpec:
        """The equations and the parameters' names, without any rows."""
        if self.stored:
            return self.stored.spec
        spec = system_spec(self.data, self.posterior.parameters)
        return replace(spec, constraints=self.constraints)

    @cached_property
    def dependencies(self) -> OutcomeDependencies:
        """How each outcome reaches the equations that use it."""
        return self.stored.dependencies if self.stored else find_dependencies(self.data, self.spec)

    @cached_property
    def dimension(self) -> int:
        """The most errors of one row that belong to discrete or censored outcomes."""
        if self.data.extreme_value:  # which needs no rectangle
            return 1
        return int((cell_kinds(self.posterior) > EXACT).sum(axis=0, dtype=np.int16).max())

    @cached_property
    def features(self) -> frozenset[Feature]:
        """The features that `support.RULES` is checked against."""
        found = {
            Feature.CONSTRAINTS: self.constraints is not None,
            Feature.MANY_DISCRETE: self.dimension > MOST_EXACT,
        }
        own = {feature for feature, present in found.items() if present}
        return frozenset(data_features(self.data) | self._prior_features | own)

    @property
    def _prior_features(self) -> set[Feature]:
        found = {
            Feature.DIRECT: any(equation.direct for equation in self.data.equations),
            Feature.JEFFREYS: self.stated_prior == "jeffreys",
            Feature.TRAINED_PRIOR: isinstance(self.stated_prior, TrainedPrior),
        }
        return {feature for feature, present in found.items() if present}

    def require(self, *wanted: Feature) -> None:
        """Raise unless its features combine with one another, and with these."""
        require(self.features | set(wanted), dimension=self.dimension)

    def checked(self) -> Self:
        """Return the model, or raise if it is not supported or not identified."""
        with one_blas_thread:
            if self.constraints:  # before a prior that cannot be conditioned on them is built
                require({Feature.CONSTRAINTS, *self._prior_features})
            data = self.posterior.data
            if data.panel:
                for equation in data.equations:
                    with in_equation(equation.label):
                        check_panel(data.panel, equation)
            self.require()
            self._identification  # noqa: B018  (raises for the worst faults)
        return self

    def variant(self, **changes: Any) -> Self:
        """Return the model with other values of some fields, on the same rows."""
        return replace(self, stored=None, **changes).checked()

    @cached_property
    def estimated(self) -> Dataset:
        """The rows, with the columns whose coefficients are fixed taken as offsets."""
        if not self.constraints:
            return self.data
        return without_fixed(self.data, Parameters(self.data, self.cov), self.constraints)

    @property
    def is_least_squares(self) -> bool:
        """Whether it is one linear regression, with a sigma to estimate."""
        fixed = self.constraints and self.spec.names[-1] in self.constraints.names
        return is_regression(self.data) and not fixed

    @cached_property
    def _identification(self) -> list[Note]:
        parameters = self.posterior.parameters
        try:
            notes = identification_notes(self.estimated, parameters.structure.correlated)
        except InputError as error:
            if not self.constraints:
                raise
            raise InputError(f"{error} {FIXED_ONLY}") from None
        return notes + [note for block in parameters.blocks for note in block.notes]

    @cached_property
    def _separable(self) -> Dataset:
        return self.data if self.data.projected else with_intercepts(self.data)

    @cached_property
    def separations(self) -> list[Separation | None]:
        """For each equation, the direction in which its likelihood rises for ever, if any."""
        found = [find_separation(equation) for equation in self._separable.equations]
        if not (self.constraints and any(found)):
            return found
        return remaining_separations(found, self.data, self.posterior.parameters, self.constraints)

    @cached_property
    def notes(self) -> list[Note]:
        """The faults that bear on estimates, so that every fit warns of them."""
        if self.stored:
            return self.stored.notes
        notes = list(self._identification)
        for j, found in enumerate(self.separations):
            notes += separation_notes(self._separable, j, found)
        return notes

    def instruments(self, clustering: Clustering | None) -> tuple[list[Note], dict | None]:
        """Return the notes on the instruments' strength, and any table of first stages."""
        correlated = self.posterior.parameters.structure.correlated
        return weak_instrument_notes(self.estimated, correlated, clustering), None

    def classical_notes(self, clustering: Clustering | None) -> list[Note]:
        """Return the notes on tests that go with estimates, but not with a posterior."""
        return []

    def maximise(
        self, start: Floats | None, rounds: int | None, robust: CovType | None, workers: Workers
    ) -> tuple[Maximum, Floats | None]:
        """Return the maximum likelihood estimates, and any sandwich as `Fit` keeps it."""
        target = LogPosterior(self.posterior, self.likelihood, with_prior=False)
        return maximise(self.posterior, target, workers, start, rounds, robust, self.separations)

    def sample(
        self, method: str, start: Floats | None, options: RunOptions, workers: Workers
    ) -> Run:
        """Return draws from the posterior, with a warning if the prior has overruled the data."""
        if options.draws is None:
            check_selection(self.posterior)
        has_gibbs = supports(self.features | {Feature.GIBBS})
        posterior = self.posterior
        if Feature.PROFILED in self.features and not any(self.separations):
            posterior = for_sampling(posterior, self.likelihood)
        run = draw(
            posterior,
            method,
            start,
            options,
            workers,
            dimension=self.dimension,
            has_gibbs=has_gibbs,
        )
        conflicts = prior_notes(self.posterior, lambda: self.likelihood, self.dimension, run)
        return replace(run, notes=(*run.notes, *conflicts))

    @cached_property
    def llf(self) -> float:
        """The maximised log likelihood."""
        if self.stored and self.stored.llf is not None:
            return self.stored.llf
        with Workers() as workers:
            return self.maximise(None, None, None, workers)[0].llf

    @cached_property
    def llnull(self) -> float:
        """The maximised log likelihood with intercepts alone, and independent errors."""
        if self.stored and self.stored.llnull is not None:
            return self.stored.llnull
        with Workers() as workers:
            return null_loglike(with_intercepts(self.data), workers) + log_constant(self.data)

    def to_store(self) -> Stored:
        """Return what a file keeps. It has the log likelihoods only if they are known already."""
        prior = PriorText(repr(self.prior), self.prior.source, self.prior.notes)
        known = {n: vars(self).get(n, getattr(self.stored, n, None)) for n in ("llf", "llnull")}
        return Stored(self.spec, self.dependencies, self.notes, prior, **known)


def data_features(data: Dataset) -> set[Feature]:
    """Return the features of a model that its data record."""
    looped = {j for loop in data.loops(binary=True) for j in loop}
    found = {
        Feature.LATENT: any(
            e.endogenous_terms for j, e in enumerate(data.equations) if j not in looped
        ),
        Feature.BINARY_LOOP: bool(looped),
        Feature.LINKED: any(e.outcome.kind.link or e.outcome.kind.quasi for e in data.equations),
        Feature.MULTINOMIAL_LOGIT: data.extreme_value,
        Feature.EQUATIONS: len(data.equations) > 1,
        Feature.HET: any(equation.het for equation in data.equations),
        Feature.ABSORB: data.absorbs,
        Feature.PROFILED: data.absorbs and not data.projected,
        Feature.DIRECT: any(equation.direct for equation in data.equations),
        Feature.QUASI: data.quasi,
        Feature.QUASI_COUNT: any(
            e.outcome.kind.quasi and e.outcome.kind.is_count for e in data.equations
        ),
        Feature.SURVEY: data.survey is not None,
        Feature.WEIGHTS: data.weights.sampling is not None and data.precision is None,
        Feature.PRECISION: data.precision is not None,
    }
    options = option_features(
        data.errors, panel=bool(data.panel), imputed=bool(data.missing_regressors)
    )
    return options | {feature for feature, present in found.items() if present}


def _states_sizes(prior: Any) -> bool:
    """Say whether a prior is stated for a parameter that the level of `het()` terms bears on."""
    if not isinstance(prior, Prior) or isinstance(prior, TrainedPrior):
        return False
    fields = prior.coef, prior.cutpoints, prior.sigma, prior.sigma_u
    return isinstance(prior.cov, InverseWishart) or any(field is not None for field in fields)
