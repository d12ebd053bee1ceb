"""A fitted system, and what its results work out from that record."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._data.columns import Column
from smbayes._data.dataset import Dataset
from smbayes._data.precision import for_averages
from smbayes._effects.context import EffectsContext
from smbayes._effects.system_spec import SystemSpec
from smbayes._errors import InputError, Unavailable, holding_warnings, issue
from smbayes._estimation.fit import Fit, Maximum
from smbayes._estimation.fitted import Estimates, FittedModel
from smbayes._estimation.fitting import FitRequest, fit_system
from smbayes._estimation.shown import WEIGHTED, WITH_LOG_GAPS, WITHOUT_SIGMA, with_log_gaps
from smbayes._estimation.support import Feature, require
from smbayes._estimation.system import SystemModel
from smbayes._estimation.twostep.structural import structural
from smbayes._likelihood.building import at_draws
from smbayes._likelihood.copula_panel import CopulaPanelLikelihood
from smbayes._likelihood.imputed import ImputedLikelihood
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.nested import NestedLikelihood
from smbayes._likelihood.panel import PanelLikelihood
from smbayes._posterior.parameters import BLOCKS
from smbayes._samplers.gibbs_panel import PanelGibbs
from smbayes._samplers.options import CHAINS, ESS, read_options, thread_count
from smbayes._tables.imposed import Imposed
from smbayes._tables.inference import Inference
from smbayes._typing import Floats
from smbayes._workers import Workers, one_blas_thread

_DRAWS, _SWEEPS = 400, 2500
_RANGES = {"sigma": (0.0, np.inf), "rho": (-1.0, 1.0)}
_RANGES |= {word: (low, high) for block in BLOCKS.values() for word, low, high in block.ranges}


@dataclass(frozen=True, eq=False)
class FittedSystem(FittedModel):
    """A system with its fit. With an `equation`, it is seen as that one equation."""

    system: SystemModel
    equation: int | None = None

    @property
    def spec(self) -> SystemSpec:
        """The equations and the parameters' names."""
        return self.system.spec

    @property
    def data(self) -> Dataset:
        """The rows. This raises if they were removed."""
        return self.system.data

    @property
    def labelled(self) -> bool:
        """Whether results are pandas objects."""
        return self.system.labelled

    @property
    def equations(self) -> list[int]:
        """The equations in view."""
        return list(range(len(self.spec.equations))) if self.equation is None else [self.equation]

    @cached_property
    def estimates(self) -> Estimates:
        """The parameters in view. Those of one equation have their short names."""
        return self._estimates(self.fit)

    def _estimates(self, fit: Fit, *, sigma: bool = True) -> Estimates:
        spec, own = self.spec, {name: at for at, name in enumerate(self.spec.names)}
        own = (own if self.equation is None else spec.equations[self.equation].own) | self.added
        df = self.second_step_df if self.fit.steps else spec.nobs - spec.counted
        if not self.fit.steps:  # each equation pays for its own absorbed effects
            df += sum(sorted(info.rank for info in spec.equations)[:-1])
        size = len(own) - (not sigma)
        return Estimates(fit, list(own)[:size], list(own.values())[:size], ranges(spec), df)

    @property
    def hides_sigma(self) -> bool:
        """Whether it is a regression that reports as statsmodels' does."""
        return self.system.constructor in WITHOUT_SIGMA

    @property
    def shows_log_gaps(self) -> bool:
        """Whether it is an ordered model that reports as statsmodels' does."""
        return self.system.constructor in WITH_LOG_GAPS

    @cached_property
    def shown_fit(self) -> Fit:
        """The fit in the parameters that the user sees."""
        cuts = self.spec.equations[0].cutpoint_positions
        return with_log_gaps(self.fit, cuts) if self.shows_log_gaps else self.fit

    @cached_property
    def shown(self) -> Estimates:
        """`estimates` as the user sees them."""
        if not (self.hides_sigma or self.shows_log_gaps):
            return self.estimates
        return self._estimates(self.shown_fit, sigma=not self.hides_sigma)

    @property
    def added(self) -> dict[str, int]:
        """The names and places of the coefficients that two steps add to the equations in view."""
        if (steps := self.fit.steps) is None:
            return {}
        every = enumerate(zip(steps.names(self.spec.labels), steps.added, strict=True))
        return {
            name: len(self.spec.names) + at for at, (name, (_, j)) in every if j in self.equations
        }

    @property
    def second_step_df(self) -> int:
        """The residual degrees of freedom of the one equation, or the least of a second step."""
        added = [j for _, j in self.fit.steps.added] if self.fit.steps else []
        infos = {j: self.spec.equations[j] for j in self.equations}
        second = {j: info for j, info in infos.items() if info.endogenous or info.selectors}
        return min(
            max(info.count - info.rank - len(info.names) + (not info.discrete) - added.count(j), 1)
            for j, info in (second or infos).items()
        )

    def require_likelihood(self) -> None:
        """Make the figures of a likelihood absent after two steps."""
        if self.fit.steps:
            try:
                require({Feature.TWOSTEP, Feature.LIKELIHOOD_FIGURES})
            except InputError as error:
                raise Unavailable(str(error)) from None

    @property
    def untested(self) -> list[int]:
        """The places among `shown` of those that cannot be 0, such as sigmas."""
        positive = [at for at, (lower, _) in ranges(self.spec).items() if lower >= 0]
        return [place for place, at in enumerate(self.shown.positions) if at in positive]

    @property
    def fixed(self) -> list[int]:
        """The places among `estimates` of those that constraints fix."""
        if not (constraints := self.spec.constraints):
            return []
        fixed = constraints.is_fixed(self.spec.names)[self.estimates.positions]
        return np.flatnonzero(fixed).tolist()

    @property
    def imposed(self) -> Imposed | None:
        """Any constraints, as tests on `estimates` see them."""
        if not (constraints := self.spec.constraints):
            return None
        return Imposed(constraints, self.spec.names, self.estimates.positions)

    @property
    def has_prsquared(self) -> bool:
        """Whether a pseudo R-squared describes what is in view: a whole model, not linear."""
        equations = self.spec.equations
        linear = all(info.kind.always_exact for info in equations)
        return len(self.equations) == len(equations) and not linear

    def has_rsquared(self, j: int) -> bool:
        """Say whether an R-squared describes an equation. Selected errors have no mean of 0."""
        info = self.spec.equations[j]
        return "rsquared" in info.kind.statistics and not info.selectors

    @property
    def llf(self) -> float:
        """The maximised log likelihood of the whole system."""
        self.require_likelihood()
        return self.fit.found.llf if isinstance(self.fit.found, Maximum) else self.system.llf

    @cached_property
    def _structural(self) -> Inference:
        """The inference on the system's own parameters, on the scale of its likelihood."""
        whole, size, steps = self.estimates.whole, len(self.spec.names), self.fit.steps
        if steps and steps.added:
            return whole.of(structural(self.spec, steps, whole.points()))
        return whole.take(list(range(size))) if size < len(whole.mean) else whole

    @property
    def context(self) -> EffectsContext:
        """The fit as predictions and effects see it."""
        return EffectsContext(
            spec=replace(self.spec, effects=self.fit.effects) if self.fit.effects else self.spec,
            dependencies=self.system.dependencies,
            inference=self._structural,
            rows=lambda: self._for_averages,
            workers=self.fit.workers,
            positional=self.system.formula is None,
            completed=self.completed,
            weighted_errors=self.system.constructor == WEIGHTED,
        )

    def index(self, j: int, params: Floats) -> Floats:
        """Return an equation's design times its coefficients, plus offsets and absorbed effects."""
        equation, info = self.data.equations[j], self.spec.equations[j]
        design, own = equation.design, params[info.positions[: len(equation.design.names)]]
        index = design.matrix @ own
        if (absorbed := equation.absorbed) and (effects := self.fit.effects[j]):
            index += absorbed.dummies.spread(effects.at(own) + own @ absorbed.slopes)
        return index if design.offset is None else index + design.offset

    @cached_property
    def _for_averages(self) -> Dataset:
        return for_averages(self.data)

    def without_data(self) -> Self:
        """Return the record with no rows, after working out the figures that need them."""
        llf, llnull = (np.nan, np.nan) if self.fit.steps else (self.llf, self.system.llnull)
        stored = replace(self.system.to_store(), llf=llf, llnull=llnull)
        system = replace(self.system, dataset=None, stored=stored)
        return replace(self, system=system, fit=replace(self.fit, clustering=None))

    def refit(self, system: SystemModel, chains: int = CHAINS) -> Self:
        """Sample a variant of the model with the same seed, without repeating its warnings."""
        fit, seed = self.fit, self.fit.posterior_run().seed
        options = read_options(
            ess=ESS,
            draws=None,
            burn=None,
            chains=chains,
            seed=seed,
            n_jobs=fit.n_jobs,
            disp=fit.show_progress,
            callback=None,
        )
        with holding_warnings() as notes:
            found = fit_system(system, FitRequest(options, fit.n_jobs))
        issue(note for note in notes if note.category is ConvergenceWarning)
        return replace(self, fit=found, system=system)

    @property
    def points(self) -> Floats:
        """The estimate, or some evenly spaced draws, with any hidden parameters."""
        found = self.fit.found
        if isinstance(found, Maximum):
            return np.append(found.params, [] if found.hidden is None else found.hidden)[None]
        flat = found.draws.reshape(-1, found.draws.shape[2])
        return flat[:: -(-len(flat) // _DRAWS)]

    @cached_property
    def likelihood(self) -> Likelihood:
        """The system's likelihood, with any quadrature suited to this fit."""
        with one_blas_thread:
            return at_draws(self.system.posterior, self.system.likelihood, self.points)

    @cached_property
    def random_intercepts(self) -> Floats:
        """The (2, units, errors) means and s.d.s of a panel's random intercepts.

        Over the parameter points, the variance is the mean of the conditional variances plus the
        variance of the conditional means. After a Gibbs fit, two more chains draw the intercepts.
        """
        posterior, found, points = self.system.posterior, self.fit.found, self.points
        if isinstance(found, Maximum) or found.sampler != PanelGibbs.name:
            likelihood = self.likelihood
            assert isinstance(likelihood, PanelLikelihood | CopulaPanelLikelihood)
            with one_blas_thread, np.errstate(all="ignore"):
                means, variances = likelihood.intercepts(*posterior.parameters.split(points))
            mean, variance = means.mean(axis=0).T, (variances.mean(axis=0) + means.var(axis=0)).T
        else:
            starts = posterior.parameters.to_working(points[[0, -1]])
            with Workers(thread_count(self.fit.n_jobs)) as workers:
                chains = PanelGibbs(posterior, np.random.default_rng(found.seed).spawn(2), starts)
                chains.advance(1, chains.burn, workers)
                mean, variance = chains.intercepts(_SWEEPS, workers)
        return np.array([mean, np.sqrt(variance)]) * posterior.parameters.scales

    @cached_property
    def completions(self) -> tuple[ImputedLikelihood | NestedLikelihood, Floats]:
        """The likelihood, and the posterior probability of each of its completions.

        A completion is one row with its missing regressors at one quadrature node. The
        probabilities of a row's completions sum to 1.
        """
        if not self.system.data.missing_regressors:
            raise Unavailable(
                "No regressor is imputed. That needs missing='impute', and a missing value."
            )
        likelihood = self.likelihood
        assert isinstance(likelihood, ImputedLikelihood | NestedLikelihood)
        points, split = self.points, self.system.posterior.parameters.split
        with one_blas_thread, np.errstate(all="ignore"):
            total = sum(likelihood.shares(*split(point[None]))[0] for point in points)
        return likelihood, np.asarray(total) / len(points)

    def completed(self) -> dict[str, Column]:
        """Return the imputed columns with one posterior draw of each row's missing values."""
        if not (data := self.system.data).missing_regressors:
            return {}
        likelihood, shares = self.completions
        model, found, columns = likelihood.imputation, likelihood.completions, {}
        spots = np.arange(len(data.index)) * (5**0.5 - 1) / 2 % 1 * 0.998 + 0.001
        chosen = np.searchsorted(np.cumsum(shares), np.arange(len(spots)) + spots)
        for k, regressor in enumerate(model.missing_regressors):
            drawn = regressor.column(model.in_units(k, np.nan_to_num(found.values[k, chosen])))
            columns[regressor.name] = data.columns[regressor.name].where(
                regressor.rows & np.isnan(model.values[k]), drawn
            )
        return columns


def ranges(spec: SystemSpec) -> dict[int, tuple[float, float]]:
    """Return the range of each parameter that has one, by position."""
    first = sum(len(info.names) - (not info.discrete) for info in spec.equations)
    words = [name.partition("(")[0] for name in spec.names]
    return {at: _RANGES[words[at]] for at in range(first, len(words)) if words[at] in _RANGES}
