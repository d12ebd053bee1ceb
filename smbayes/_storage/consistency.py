"""The check that a file's records fit together, so that a fault shows when it is opened.

Compiled code does not check its indexes, so positions are held to their ranges here too.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np

from smbayes import _limits
from smbayes._data import graph
from smbayes._data.absorbed import Absorbed, LevelEffects
from smbayes._data.clusters import Clustering
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.dependence import Serial
from smbayes._data.endogenous_terms import BINARY
from smbayes._data.expressions import Expression
from smbayes._data.survey import SurveyDesign
from smbayes._effects.dependencies import HIDDEN, OutcomeDependencies
from smbayes._effects.system_spec import EquationInfo, SystemSpec
from smbayes._errors import Note
from smbayes._estimation.custom import Density
from smbayes._estimation.families import FamilySpec, SummaryInfo
from smbayes._estimation.fit import CONTROL, LEAST_SQUARES, SELECTION, Fit, Maximum, Steps
from smbayes._estimation.shown import WITH_LOG_GAPS, WITHOUT_SIGMA
from smbayes._outcomes.continuous import BETWEEN, HIGH, LOW
from smbayes._posterior.constraints import Constraints
from smbayes._posterior.dispersion import Dispersion
from smbayes._posterior.log_scales import LogScales
from smbayes._posterior.parameters import BLOCKS, Parameters
from smbayes._posterior.prior import PriorText
from smbayes._posterior.random_intercepts import RandomIntercepts
from smbayes._priors import Prior, TrainedPrior
from smbayes._samplers.control import Run
from smbayes._samplers.mixture import Mixture
from smbayes._storage.data_records import DATA_RULES
from smbayes._storage.families import FAMILIES, check_family, has_outcomes
from smbayes._storage.fields import has_type, require, within

_STATE: dict[str, Any] = {
    "labelled": bool,
    "formula": Any,
    "cov": Any,
    "stated": Prior | Literal["jeffreys"] | None,
    "outline": SystemSpec,
    "links": OutcomeDependencies,
    "fit_notes": list[Note],
    "prior": PriorText,
    "data": Dataset | None,
}


def check_parts(parts: Mapping[str, Any], records: Iterable[Any]) -> None:
    """Raise a `ValueError` unless the shapes agree. No array of floats has been read yet."""
    for record in records:
        if rule := _RULES.get(type(record)):
            rule(record)
    fit, model = parts["fit"], parts["model"]
    require(isinstance(fit, Fit), "the fit")
    require(not fit.steps or parts["class"] not in FAMILIES, "the two steps")
    if parts["class"] == "Custom":
        require(isinstance(model, Density) and isinstance(fit.found, Run), "the model")
        _estimates(fit, len(model.names), 0)
    elif parts["class"] in FAMILIES:
        require(
            isinstance(parts["card"], SummaryInfo) and isinstance(model, FamilySpec | None),
            "the model",
        )
        _estimates(fit, len(parts["card"].names), 0)
        check_family(parts["class"], model, parts["card"], parts["latent"])
    else:
        _system(model, fit, parts["equation"])
        spec = model["outline"]
        ordered = [info.kind.has_cutpoints for info in spec.equations] == [True]
        require(parts["class"] not in WITHOUT_SIGMA or spec.is_regression, "the model's class")
        require(parts["class"] not in WITH_LOG_GAPS or ordered, "the model's class")


def check_values(records: Iterable[Any]) -> None:
    """Raise a `ValueError` for numbers that no data could have given."""
    records = list(records)
    for record in records:
        if isinstance(record, Dataset | Equation) and (own := record.weights.sampling) is not None:
            require((np.isfinite(own) & (own > 0)).all(), "the weights")
        if isinstance(record, Constraints):
            numbers = np.column_stack([record.matrix, record.values])
            require(np.isfinite(numbers).all(), "the constraints")
            require(len(record.echelon(record.names).pivots) == len(record), "the constraints")
        if isinstance(record, Absorbed | LevelEffects):
            require(np.isfinite(record.base + record.slopes).all(), "the absorbed effects")
        if isinstance(record, SurveyDesign):
            require(((record.fractions >= 0) & (record.fractions <= 1)).all(), "a survey's design")
    for equation in (record for record in records if isinstance(record, Equation)):
        outcome, design = equation.outcome, equation.design
        arrays = design.matrix, design.offset, equation.basis.inverse, equation.basis.triangle
        require(all(a is None or np.isfinite(a).all() for a in arrays), "a design's numbers")
        require(not (outcome.lower > outcome.upper).any(), "an outcome's bounds")
        if equation.het:
            parts = equation.het.design.matrix, *vars(equation.het.basis).values()
            require(all(a is None or np.isfinite(a).all() for a in parts), "a design's numbers")
        if outcome.kind.is_count or outcome.kind.is_share:
            top = 1 if outcome.kind.is_share else 1e300
            require(((outcome.values >= 0) & (outcome.values <= top)).all(), "an outcome's values")
        elif outcome.discrete:
            states = len(equation.levels) or 2
            require(np.isin(outcome.values, range(states)).all(), "an outcome's levels")


def check_parameters(spec: SystemSpec, fit: Fit, parameters: Parameters) -> None:
    """Raise a `ValueError` unless a system's data give the parameters that its fit has."""
    require(len(spec.names) == len(parameters.names), "the parameters of the data and of the fit")
    if isinstance(fit.found, Run):
        sizes = len(parameters.names), parameters.size
        require(fit.found.draws.shape[2] in sizes, "the estimates and their names")


def _estimates(fit: Fit, names: int, hidden: int) -> None:
    found = fit.found
    size = found.draws.shape[2] if isinstance(found, Run) else len(found.params)
    most = names + hidden if isinstance(found, Run) else names
    require(0 < names <= size <= most, "the estimates and their names")
    if fit.sandwich is not None:
        count, rows, columns = fit.sandwich.shape
        require(count == 2 and names <= rows == columns, "the robust covariance")


def _system(state: Mapping[str, Any], fit: Fit, equation: Any) -> None:
    for name, hint in _STATE.items():
        require(has_type(state[name], hint), f"the model's '{name}'")
    spec, dependencies, data = state["outline"], state["links"], state["data"]
    for name in ("llf", "llnull"):
        require(has_type(state.get(name, 0.0 if data else None), float), f"the model's '{name}'")
    count = len(spec.equations)
    require(equation is None or within([equation], count), "the equation that is viewed")
    # Unreported parameters: the correlations of `Structure.added`, and an imputation's model.
    hidden = len(spec.error_owners) ** 2 + (len(spec.names) + 2) ** 2
    _estimates(fit, len(spec.names) + (len(fit.steps.added) if fit.steps else 0), hidden)
    if fit.steps:
        _steps(fit.steps, spec)
    _effects(fit.effects, spec, dependencies)
    first_stages = {np.shape(column) for column in (fit.first_stage or {}).values()}
    require(first_stages <= {(), (count - 1,)}, "the first stages")
    lengths = {len(dependencies.ranges), len(dependencies.examples), len(dependencies.inverses)}
    require(lengths == {count}, "the equations and their dependencies")
    modelled = {name for info in spec.equations for name in info.modelled}
    for modes in (dependencies.as_regressor, dependencies.as_condition, dependencies.as_itself):
        require(modelled <= modes.keys() and within(modes.values(), HIDDEN + 1), "the dependencies")
    for info, example, ranges in zip(
        spec.equations, dependencies.examples, dependencies.ranges, strict=True
    ):
        require(
            _columns(info.coding.expressions) <= dependencies.templates.keys(), "the columns read"
        )
        require(len(example) == len(info.states), "an outcome's states")
        numbers = {name: dependencies.templates[name].numbers for name in info.inputs}
        numeric = {name for name, own in numbers.items() if own is not None and own.ndim == 1}
        require(numeric <= ranges.keys(), "the regressors' ranges")
    if fit.clustering:
        _clustering(fit.clustering, len(data.index) if data else 0)
    if data is not None:
        require(has_outcomes(data.equations), "an outcome's rows")
        for name, template in dependencies.templates.items():
            require(template.kind == data.columns[name].kind, "a column's kind")
        for own, info in zip(data.equations, spec.equations, strict=True):
            _same_equation(own, info)
            read = [*info.coding.expressions, *own.values]
            read += own.condition.atoms if own.condition else []
            require(_columns(read) <= data.columns.keys(), "the columns read")


def _effects(effects: list, spec: SystemSpec, dependencies: OutcomeDependencies) -> None:
    absorbs = any(info.absorbed for info in spec.equations)
    require(len(effects) == absorbs * len(spec.equations), "the absorbed effects")
    require(not spec.effects, "the absorbed effects")
    for info, own in itertools.zip_longest(spec.equations, effects):
        size = sum(factor.size for factor in info.absorbed)
        require(bool(size) == (own is not None) and 0 <= info.rank <= size, "the absorbed effects")
        shapes = own and (own.base.shape, own.slopes.shape)
        require(shapes in (None, ((size,), (info.width, size))), "the absorbed effects")
        names = {name for factor in info.absorbed for name in factor.columns}
        require(names <= dependencies.templates.keys(), "the columns read")
        links = {None if f.links is None else len(f.links) for f in info.absorbed}
        require(len(links) <= 1 and 0 not in links, "the absorbed levels' links")
        for spans in (a.effects for a in info.coding.aliases if a.effects is not None):
            require(spans.shape == (size,) != (0,), "an omitted column")


def _absorbed(absorbed: Absorbed, equation: Equation, info: EquationInfo) -> None:
    sizes, rows = [factor.size for factor in info.absorbed], len(equation.outcome.values)
    require([factor.size for factor in absorbed.factors] == sizes, "an absorbed factor")
    require([own.shape for own in absorbed.codes] == [(rows,)] * len(sizes), "an absorbed factor")
    for codes, size in zip(absorbed.codes, sizes, strict=True):
        require(codes.min() == 0 and codes.max() == size - 1, "an absorbed factor's levels")
    shapes = absorbed.base.shape, absorbed.slopes.shape
    require(shapes == ((sum(sizes),), (info.width, sum(sizes))), "the absorbed effects")


def _steps(steps: Steps, spec: SystemSpec) -> None:
    require(steps.form in (SELECTION, CONTROL, LEAST_SQUARES), "the two steps")
    require(bool(steps.added) == (steps.form != LEAST_SQUARES), "the two steps")
    require(len(set(steps.added)) == len(steps.added), "the two steps")
    require(all((min(pair), max(pair)) in spec.pairs for pair in steps.added), "the two steps")
    require(not (spec.blocks or spec.choice_errors), "the two steps")


def _same_equation(equation: Equation, info: EquationInfo) -> None:
    """Hold an equation's two copies, with rows and without, to one another."""
    pairs = [
        (equation.outcome.kind, info.kind),
        (equation.label, info.label),
        (equation.modelled, info.modelled),
        (len(equation.design.names), info.design_width),
        (sorted(equation.endogenous), info.endogenous),
        (sorted(equation.selectors), info.selectors),
        (list(equation.endogenous_terms), list(info.endogenous_terms)),
    ]
    pairs += [(equation.rank, info.rank), (bool(equation.absorbed), bool(info.absorbed))]
    if equation.absorbed:
        _absorbed(equation.absorbed, equation, info)
    for code, factor in equation.design.coding.factors.items():
        pairs.append((factor.references, info.coding.factors[code].references))
    require(all(one == other for one, other in pairs), "an equation's data")


def _columns(expressions: Iterable[Expression]) -> set[str]:
    return {name for expression in expressions for name in expression.columns}


def _fit(fit: Fit) -> None:
    require(fit.n_jobs is None or 0 < abs(fit.n_jobs) < 2**16, "the number of threads")
    require(fit.clusters is None or 1 < fit.clusters < 2**62, "the number of clusters")
    require(fit.design_df is None or 0 < fit.design_df < 2**62, "the degrees of freedom")
    if own := fit.replicates:
        shape = own.values.shape
        fits = isinstance(fit.found, Maximum) and shape[1:] == fit.found.params.shape
        require(fits and shape[0] > 1 and own.unknown.shape == shape, "the replicates")
        require(own.seed >= 0 and within(own.failures.values(), 2**40), "the replicates")


def _clustering(clustering: Clustering, rows: int) -> None:
    require(rows and len(clustering.ways) <= 2, "the clusters")
    for way in clustering.ways:
        require(way.shape == (rows,) and way.min() == 0 and way.max() < rows, "the clusters")
    if isinstance(clustering, Serial):
        require(clustering.kernel.ndim == 1 and 0 < len(clustering.kernel) <= rows, "the kernel")


def _run(run: Run) -> None:
    shape = run.draws.shape
    require(len(shape) == 3 and min(shape) > 0 and run.draws.dtype.kind == "f", "the draws")
    require(run.ess.shape == run.rhat.shape == shape[2:], "the draws and their diagnostics")
    require(within([run.thin - 1, run.burn], 2**40) and run.seed >= 0, "the run's settings")
    require(run.log_weights is None or run.log_weights.ndim == 1, "the draws' weights")


def _maximum(found: Maximum) -> None:
    require(found.params.ndim == 1 and found.cov.shape == 2 * found.params.shape, "the estimates")
    require(found.hidden is None or found.hidden.ndim == 1, "the estimates")
    require(found.flat is None or found.flat.shape[1:] == found.params.shape, "the estimates")


def _mixture(mixture: Mixture) -> None:
    count, size = mixture.means.shape
    fits = mixture.shares.shape == mixture.df.shape == (count,)
    require(count > 0 and fits and mixture.roots.shape == (count, size, size), "the proposal")


def _trained(prior: TrainedPrior) -> None:
    typed = has_type(prior.names, list[str]) and isinstance(prior.draws, np.ndarray)
    require(typed and prior.draws.shape[-1] >= len(prior.names), "the trained prior")


def _density(density: Density) -> None:
    shapes = {density.start.shape, density.lower.shape, density.upper.shape}
    require(shapes == {(len(density.names),)}, "the parameters and their bounds")
    (function,) = density.namespace.values()
    require(callable(function) and not isinstance(function, np.ufunc | type), "the log posterior")


def _equation_info(info: EquationInfo) -> None:
    require(info.kind.has_alternatives == bool(info.choice), "a kind")
    require(len(info.names) == len(info.positions), "an equation's parameters")
    require(bool(info.values and info.modelled), "an outcome")
    require(0 <= info.het <= len(info.coding.names), "the terms of het()")
    if info.categorical:
        require(info.states == list(range(len(info.levels) or 2)), "an outcome's states")
    else:
        states = set(info.states)
        require(BETWEEN in states and states <= {LOW, BETWEEN, HIGH}, "an outcome's states")
    if info.choice:
        require(info.choice.maps.shape[1:] == (info.design_width, info.width), "a choice")
    else:
        require(0 <= info.design_width <= info.width, "an equation's coefficients")
    places = [at for pair in info.products for at in pair]
    places += [term.position for term in info.endogenous_terms if term.kind != BINARY]
    require(within(places, info.width), "an equation's coefficients")


def _constraints(constraints: Constraints) -> None:
    names, matrix = constraints.names, constraints.matrix
    require(constraints.values.ndim == 1, "the constraints")
    require(0 < len(constraints) <= len(names) == len(set(names)), "the constraints")
    require(matrix.shape == (len(constraints), len(names)), "the constraints")


def _spec(spec: SystemSpec) -> None:
    count, size = len(spec.equations), len(spec.names)
    errors = len(spec.error_owners)
    require(0 < count <= _limits.EQUATIONS and within([spec.nobs - 1], 2**62), "the equations")
    require(within([a for pair in spec.pairs for a in pair], errors), "the correlations")
    scaled = [j for j in spec.error_owners[count:] if not spec.equations[j].kind.extreme_value]
    require([j for j, _ in spec.choice_errors] == scaled, "an equation's errors")
    places = [place for _, place in spec.choice_errors]
    selectors = {j: info.selectors for j, info in enumerate(spec.equations)}
    for j, info in enumerate(spec.equations):
        others = [*info.endogenous, *info.selectors, *info.parents]
        require(
            within([*others, *(t.source for t in info.endogenous_terms)], count),
            "an equation's sources",
        )
        require(j not in others, "an equation's sources")
        require(within(info.other_parameters.values(), size), "an equation's parameters")
        alone = count == 1 and not (spec.blocks or spec.pairs)
        require(alone or not info.kind.extreme_value, "an equation's errors")
        places += info.positions
    require(not graph.loops(selectors), "an equation's sources")
    places += range(size - len(spec.pairs), size)
    kinds = [layout.kind for layout in spec.blocks]
    require(len(set(kinds)) == len(kinds), "the blocks of parameters")
    owners = {
        LogScales: [j for j, info in enumerate(spec.equations) for _ in range(info.het)],
        Dispersion: [j for j, info in enumerate(spec.equations) if info.kind.has_alpha],
    }
    for block, members in owners.items():
        found = (stated.members, stated.size) if (stated := spec.block(block)) else ([], 0)
        require(found == (members, len(members)), "the blocks of parameters")
    for layout in spec.blocks:
        require(layout.kind in BLOCKS, "the blocks of parameters")
        require(within([layout.start, layout.size], size + 1), "the parameters' places")
        named = [*layout.members, *(a for part in (*layout.pairs, *layout.layers) for a in part)]
        require(within(named, errors), "the errors")
        places += range(layout.start, layout.start + layout.size)
    require(
        {*(spec.constraints.names if spec.constraints else ())} <= {*spec.names}, "the constraints"
    )
    require(spec.is_panel == bool(spec.block(RandomIntercepts)), "the panel")
    require(sorted(places) == list(range(size)), "the parameters' places")


_RULES: dict[type, Callable[[Any], None]] = {
    **DATA_RULES,
    Constraints: _constraints,
    Density: _density,
    Fit: _fit,
    Maximum: _maximum,
    Mixture: _mixture,
    SystemSpec: _spec,
    EquationInfo: _equation_info,
    Run: _run,
    TrainedPrior: _trained,
}
