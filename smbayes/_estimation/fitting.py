"""From a system and checked arguments to its `Fit`."""

from dataclasses import dataclass, replace

import numpy as np

from smbayes._data.survey import Linearised
from smbayes._errors import issue
from smbayes._estimation.absorbed_effects import (
    centre_of,
    effects_notes,
    level_effects,
    with_degrees_lost,
)
from smbayes._estimation.bootstrap import Bootstrap, require_converged, with_replicates
from smbayes._estimation.cov_type import BOOTSTRAP, SURVEY, CovType
from smbayes._estimation.dispersion_notes import dispersion_notes
from smbayes._estimation.fit import Fit, Maximum, Replicates
from smbayes._estimation.maximum import at_maximum, separable
from smbayes._estimation.remaximising import Remaximiser
from smbayes._estimation.small_samples import corrected, uncorrected_notes
from smbayes._estimation.stretching import stretch
from smbayes._estimation.support import METHODS, POINT_METHODS, Feature, supports
from smbayes._estimation.system import SystemModel
from smbayes._estimation.twostep.covariance import fit_steps
from smbayes._estimation.twostep.forms import two_step_estimator
from smbayes._estimation.twostep.resolving import Resolver
from smbayes._forecast import FEWER_ROWS
from smbayes._likelihood.rectangles import MOST_EXACT
from smbayes._samplers.control import Run
from smbayes._samplers.options import RunOptions
from smbayes._typing import Floats
from smbayes._workers import Workers


@dataclass(frozen=True)
class FitRequest:
    """The arguments of `System.fit`, once they are checked. `start` is (1, reported parameters).

    `earlier` holds estimates or unstretched draws of the same model, which are then not sought
    again.
    """

    options: RunOptions
    n_jobs: int | None
    method: str = "auto"
    start: Floats | None = None
    maxiter: int | None = None
    robust: CovType | None = None
    use_t: bool = False
    earlier: Maximum | Run | None = None

    @property
    def cov_type(self) -> str:
        """The covariance's name."""
        return self.robust.name if self.robust else "nonrobust"

    @property
    def features(self) -> list[Feature]:
        """What it asks of the model."""
        asked = {feature: method == self.method for method, feature in METHODS.items()}
        asked |= {
            Feature.SAMPLING: self.method not in POINT_METHODS,
            Feature.ROBUST: self.robust is not None,
        }
        asked[Feature.BOOTSTRAP] = self.cov_type == BOOTSTRAP
        asked[Feature.LEVERAGE] = self.cov_type in ("HC2", "HC3")
        asked[Feature.START] = self.start is not None
        return [feature for feature, wanted in asked.items() if wanted]


def fit_system(system: SystemModel, request: FitRequest) -> Fit:
    """Sample or maximise, and issue the warnings of the model and of the fit."""
    system.require(*request.features)
    data, options, robust = system.data, request.options, request.robust
    with Workers(options.threads, options.show_progress, _advice(system, request)) as workers:
        start = None
        if request.start is not None:
            start = np.nan_to_num(system.posterior.parameters.to_working(request.start)[0])
        rows = robust.rows if robust else data.by_unit
        instruments, first_stage = system.instruments(rows)
        issue([*instruments, *system.notes])
        estimate = {"mle": _maximum, "twostep": _two_steps}.get(request.method, _draws)
        found, sandwich = estimate(system, request, start, workers)
        instruments += system.classical_notes(rows) if isinstance(found, Maximum) else []
        effects = []
        if data.absorbs:
            profile = None if data.projected else system.likelihood
            effects = level_effects(system.posterior, profile, centre_of(found))
            notes = (*effects_notes(system.posterior, isinstance(found, Run)), *found.notes)
            found = replace(found, notes=tuple(dict.fromkeys(notes)))
    replicates = None
    if request.cov_type == BOOTSTRAP:
        assert isinstance(found, Maximum)
        found, sandwich, replicates = _bootstrapped(system, request, found)
    spread = dispersion_notes(system.posterior, found, robust is not None) if data.curved else []
    found = replace(found, notes=(*found.notes, *spread))
    issue(found.notes)
    return Fit(
        found=replace(found, notes=(*found.notes, *instruments)),
        cov_type=request.cov_type,
        n_jobs=request.n_jobs,
        show_progress=options.show_progress,
        sandwich=sandwich,
        clusters=min(robust.terms.counts, default=None) if robust else None,
        use_t=request.use_t,
        clustering=rows if robust and first_stage and not isinstance(rows, Linearised) else None,
        first_stage=first_stage,
        design_df=robust.design_df if robust else None,
        replicates=replicates,
        effects=effects,
    )


def _advice(system: SystemModel, request: FitRequest) -> list[str]:
    """Return what would shorten the fit."""
    method, simulated = request.method, system.dimension > MOST_EXACT
    ways = [] if method in POINT_METHODS else request.options.advice
    if simulated and method not in ("auto", "gibbs") and request.robust is None:
        if supports(system.features | {Feature.GIBBS}):
            ways.append(f"leave out method={method!r} for a posterior that needs no GHK simulation")
    elif not simulated and method not in POINT_METHODS and not system.data.panel:
        if method == "gibbs":
            ways.append("leave out method='gibbs'")
        elif supports(system.features | {Feature.MLE}):
            ways.append("use method='mle'")
    return [*ways, FEWER_ROWS]


def _maximum(
    system: SystemModel, request: FitRequest, start: Floats | None, workers: Workers
) -> tuple[Maximum | Run, Floats | None]:
    data, robust = system.data, request.robust
    if request.cov_type == BOOTSTRAP:
        robust = None
    if isinstance(request.earlier, Maximum):
        found, sandwich = at_maximum(
            system.posterior,
            system.likelihood,
            request.earlier,
            robust,
            system.separations,
            workers,
        )
    else:
        found, sandwich = system.maximise(start, request.maxiter, robust, workers)
    if request.cov_type == BOOTSTRAP:
        return found, None
    if least_squares := request.use_t and system.is_least_squares and request.cov_type != SURVEY:
        found = corrected(found, system.spec, robust is not None)
    elif data.projected:
        found = with_degrees_lost(found, system.posterior, robust is not None)
    corrected_hac = robust and robust.name == "HAC" and robust.rows.corrected
    if (robust or not least_squares) and not corrected_hac:
        found = replace(
            found, notes=(*found.notes, *uncorrected_notes(data, system.spec, request.cov_type))
        )
    if request.options.callback is not None:
        request.options.callback(found.params.copy())
    return found, sandwich


def _two_steps(
    system: SystemModel, request: FitRequest, start: Floats | None, workers: Workers
) -> tuple[Maximum | Run, Floats | None]:
    estimator = two_step_estimator(system.data, system.posterior.parameters)
    if request.robust and request.cov_type == BOOTSTRAP:
        return fit_steps(estimator, None, request.use_t and not request.robust.design_df)
    found, sandwich = fit_steps(estimator, request.robust, request.use_t)
    if system.data.projected:
        found = with_degrees_lost(found, system.posterior, request.robust is not None)
    if request.options.callback is not None:
        request.options.callback(found.params.copy())
    return found, sandwich


def _bootstrapped(
    system: SystemModel, request: FitRequest, found: Maximum
) -> tuple[Maximum, Floats, Replicates]:
    data, robust, options = system.data, request.robust, request.options
    assert robust is not None and robust.resampling is not None
    require_converged(found)
    estimator = (Resolver if found.steps else Remaximiser)(system, found)
    bootstrap = Bootstrap(data, robust.resampling, estimator, options.seed)
    replicates = bootstrap.run(robust.reps, request.n_jobs, options.show_progress)
    if request.use_t and system.is_least_squares and not robust.design_df:
        sigma, found = found.params[-1], corrected(found, system.spec, False)
        replicates.values[:, -1] *= found.params[-1] / sigma
    names = system.spec.names + (found.steps.names(data.labels) if found.steps else [])
    found, sandwich = with_replicates(found, replicates, names, request.use_t)
    if options.callback is not None:
        options.callback(found.params.copy())
    return replace(found, notes=(*found.notes, *robust.notes)), sandwich, replicates


def _draws(
    system: SystemModel, request: FitRequest, start: Floats | None, workers: Workers
) -> tuple[Maximum | Run, Floats | None]:
    if not isinstance(run := request.earlier, Run):
        run = system.sample(request.method, start, request.options, workers)
    if request.robust is None:
        return run, None
    separated = separable(system.posterior.parameters, system.separations)
    return stretch(request.robust, system.posterior, system.likelihood, run, separated)
