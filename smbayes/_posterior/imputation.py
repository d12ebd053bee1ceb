"""The model of the missing regressors, for ``missing="impute"``.

Given the complete regressors w, the incomplete ones have the joint density::

    p(x | w) = p(x_1 | w) p(x_2 | w, x_1) ...

Each factor is a normal regression, or a probit for a binary regressor. Those that the most rows
need come first, and each is conditioned on the earlier ones that are needed on all of its rows.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.basis import triangular_root
from smbayes._data.dataset import Dataset
from smbayes._data.missing_regressors import MissingRegressor
from smbayes._data.panel import Panel
from smbayes._data.weights import Weights
from smbayes._errors import InputError, Note
from smbayes._kernels.normal import LOG_ROOT_2PI, log_cdfs
from smbayes._posterior.blocks import ParameterBlock, log_normal
from smbayes._priors import WIDTH
from smbayes._typing import Floats, Ints

_SKEWED = 1.5
_ALIKE, _TOO_ALIKE = 0.1, 0.3  # correlations within units, to warn of and to refuse


@dataclass(frozen=True)
class _Model:
    """One regressor on `design`, which is orthonormal, and on the `earlier` imputed ones.

    Its parameters start at `first`: those coefficients, and unless it is binary a log sigma.
    """

    regressor: MissingRegressor
    design: Floats
    earlier: list[int]
    first: int
    centre: float
    scale: float

    @property
    def slopes(self) -> slice:
        return slice(self.first, self.first + self.design.shape[1] + len(self.earlier))


class Imputation(ParameterBlock):
    """The parameter block of the missing regressors' models, which is not reported.

    Attributes
    ----------
    missing_regressors : list of MissingRegressor
        In the order in which they are modelled.
    values : ndarray
        (regressors, rows), standardised unless binary, and NaN where missing or not needed.
    """

    kind = "imputation"

    def __init__(self, data: Dataset) -> None:
        super().__init__()
        lacking = {
            regressor.name: data.columns[regressor.name].missing[regressor.rows].sum()
            for regressor in data.missing_regressors
        }
        self.missing_regressors = sorted(
            data.missing_regressors, key=lambda g: (-g.rows.sum(), lacking[g.name], g.name)
        )
        self.values = np.array(
            [
                regressor.numbers(data.columns[regressor.name])
                for regressor in self.missing_regressors
            ]
        )
        self._models: list[_Model] = []
        complete, size = _complete_columns(data), 0
        for k, (regressor, values) in enumerate(
            zip(self.missing_regressors, self.values, strict=True)
        ):
            seen, centre, scale = ~np.isnan(values), 0.0, 1.0
            if regressor.states is None:
                weights = data.weights.take(seen)
                centre = float(weights.mean(values[seen]))
                scale = float(weights.mean((values[seen] - centre) ** 2) ** 0.5)
                values[:] = (values - centre) / scale
            earlier = [i for i in range(k) if self.missing_regressors[i].rows[regressor.rows].all()]
            design = _orthonormal(complete, regressor, data.weights)
            left = values[seen] - design[seen] @ np.linalg.lstsq(design[seen], values[seen])[0]
            if data.panel:
                self.notes += _unit_notes(regressor, data.panel, values, left)
            if regressor.states is None:
                _check_spread(regressor, left)
                self.notes += _skewness_notes(
                    regressor, left, data.columns[regressor.name].keys[seen].min()
                )
            self._models.append(_Model(regressor, design, earlier, size, centre, scale))
            size = self._models[-1].slopes.stop + (regressor.states is None)
        if data.quasi:
            text = "Only a share's mean is modelled, so being missing must not depend on the share."
            self.notes.append(Note(text))
        self._sigmas = [m.slopes.stop for m in self._models if m.regressor.states is None]
        self.starts, self._widths = np.zeros((1, size)), np.full(size, WIDTH)
        for model in self._models:
            self._widths[model.slopes] *= model.regressor.prior_scale
        text = f"as that of a standardised outcome, with s.d. {WIDTH}"
        text += ", widened to suit the index" if self._widths.max() > WIDTH else ""
        self.prior_lines = [("imputation models", text)]

    def log_prior(self, working: Floats) -> Floats:
        """Return the log density of normal coefficients and half-normal sigmas."""
        values = working.copy()
        values[:, self._sigmas] = np.exp(working[:, self._sigmas])
        total = log_normal(values / self._widths, 1.0) - np.log(self._widths).sum()
        return total + (working[:, self._sigmas] + math.log(2)).sum(axis=1)

    def in_units(self, k: int, values: Floats) -> Floats:
        """Undo the standardisation of one regressor."""
        return self._models[k].centre + self._models[k].scale * values

    def on(self, source: Ints, values: Floats) -> "Regressions":
        """Return the models on completed copies of some rows."""
        return Regressions(self._models, source, values)


class Regressions:
    """The density of (regressors, records) values. A *record* is a completed copy of a row.

    `source` gives each record's row, and the records of one row are adjacent.
    """

    def __init__(self, models: list[_Model], source: Ints, values: Floats) -> None:
        self._models, self._source, self._values = models, source, np.nan_to_num(values)
        self._needed = [1.0 * model.regressor.rows[source] for model in models]

    def _scores(self, k: int, working: Floats) -> tuple[Floats, Floats]:
        """Return a probit's signed index or a standardised residual, and its index derivative."""
        model, slopes = self._models[k], working[:, self._models[k].slopes]
        own, earlier = np.split(slopes, [model.design.shape[1]], axis=1)
        index = (own @ model.design.T).take(self._source, axis=1)
        if model.earlier:
            index += earlier @ self._values[model.earlier]
        if model.regressor.states is not None:
            return index * (signs := 2 * self._values[k] - 1), signs
        unit = np.exp(-working[:, model.slopes.stop, None])
        return (self._values[k] - index) * unit, -unit

    def log_density(self, working: Floats) -> Floats:
        """Return the (points, records) log densities."""
        total = np.zeros((len(working), len(self._source)))
        for k, model in enumerate(self._models):
            scores = self._scores(k, working)[0]
            if model.regressor.states is None:
                scores = -0.5 * scores * scores - (working[:, [model.slopes.stop]] + LOG_ROOT_2PI)
            else:
                log_cdfs(scores.ravel(), scores.ravel())
            total += scores * self._needed[k]
        return total

    def gradient(self, working: Floats, weights: Floats) -> Floats:
        """Return the (points, size) gradient of `log_density`, summed with these weights.

        `weights` is (points, records).
        """
        total, starts = np.zeros(working.shape), np.flatnonzero(np.diff(self._source, prepend=-1))
        for k, model in enumerate(self._models):
            (scores, rate), own = self._scores(k, working), weights * self._needed[k]
            if model.regressor.states is None:
                pull = -own * scores * rate
                total[:, model.slopes.stop] = (own * (scores * scores - 1)).sum(axis=1)
            else:
                pull = own * rate * math.sqrt(2 / math.pi) / special.erfcx(-scores / math.sqrt(2))
            by_row = np.add.reduceat(pull, starts, axis=1) @ model.design[self._source[starts]]
            total[:, model.slopes] = np.hstack([by_row, pull @ self._values[model.earlier].T])
        return total


def _complete_columns(data: Dataset) -> Floats:
    """Return every exogenous design column that needs no imputing, NaN where no equation has it."""
    unsure = {regressor.name for regressor in data.missing_regressors} | {
        c for e in data.equations for c in e.modelled
    }
    found = {"": np.ones(len(data.index))}
    for equation in data.equations:
        design = equation.design
        for at, term in enumerate(design.coding.by_column()):
            if not design.coding.sources(term) & unsure:
                column = found.setdefault(design.names[at], np.full(len(data.index), np.nan))
                column[equation.member] = design.matrix[:, at]
    return np.column_stack(list(found.values()))


def predictors(data: Dataset, regressor: MissingRegressor) -> Floats:
    """Return an orthonormal basis for the complete regressors that predict a missing one."""
    return _orthonormal(_complete_columns(data), regressor, data.weights)


def _orthonormal(columns: Floats, regressor: MissingRegressor, weights: Weights) -> Floats:
    """Return a basis for the columns that are known on all the regressor's rows, 0 elsewhere."""
    weights = weights.take(regressor.rows)
    known = columns[regressor.rows]
    known = known[:, ~np.isnan(known).any(axis=0) & (np.ptp(known, axis=0) > 0)]
    known = known - weights.mean(known)
    known = np.column_stack([np.ones(len(known)), known / known.std(axis=0)])
    root = triangular_root([known], weights)
    _, sizes, turn = linalg.svd(root / root[0, 0])
    design = np.zeros((len(columns), (sizes > 1e-7).sum()))
    design[regressor.rows] = known @ (turn.T / np.maximum(sizes, 1e-7))[:, sizes > 1e-7]
    return design


def _check_spread(regressor: MissingRegressor, residuals: Floats) -> None:
    if np.std(residuals) < 1e-6:
        raise InputError(
            f"The other regressors reproduce '{regressor.name}' exactly on the {len(residuals):,} "
            "rows that have it, so it has no error to impute with. Fill it in, or use fewer terms."
        )


def _unit_notes(
    regressor: MissingRegressor, panel: Panel, values: Floats, residuals: Floats
) -> list[Note]:
    """Refuse or warn of a regressor that goes with its unit, since each row is imputed by itself.

    `residuals` are of the values that are seen.
    """
    name, seen = regressor.name, ~np.isnan(values)
    codes = panel.codes[seen]
    sizes = np.bincount(codes)
    if not (pairs := float(sizes @ (sizes - 1))):
        return []
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    if (values[seen] == values[seen][first][which]).all():
        raise InputError(
            f"'{name}' never varies within a unit of '{panel.name}', but each row would be imputed "
            "by itself. Fill it in from the unit's other rows, and pass missing='drop' for the "
            "units that lack it altogether."
        )
    squares = residuals @ residuals
    within = (np.sum(np.bincount(codes, residuals) ** 2) - squares) / pairs / (squares / len(codes))
    if within < max(_ALIKE, 3 * math.sqrt(2 / pairs)):
        return []
    text = (
        f"'{name}' has a correlation of {min(within, 1):.2f} within units of '{panel.name}', given "
        "the other regressors, but each row is imputed by itself. That biases its coefficient "
        "towards 0, and sigma_u upwards. Use missing='drop', or else cov_type='cluster' in place "
        "of groups=."
    )
    if within > _TOO_ALIKE:
        raise InputError(text)
    return [Note(text, SpecificationWarning)]


def _skewness_notes(regressor: MissingRegressor, residuals: Floats, least: float) -> list[Note]:
    """Warn if the normal that a regressor is imputed from is plainly not its distribution."""
    skewness = float(np.mean(residuals**3) / np.mean(residuals**2) ** 1.5)
    if abs(skewness) < max(_SKEWED, 4 * math.sqrt(6 / len(residuals))):
        return []
    name = regressor.name
    remedy = "Store a transform of it that is nearly normal, and write the terms with that"
    if skewness > 0 and least >= 0 and not regressor.logged:
        log, undo = ("np.log", "np.exp") if least > 0 else ("np.log1p", "np.expm1")
        remedy = (
            f"Use its log: store {log}({name}) as a column, and write that as the term, or "
            f"{undo}() of it to keep the same model"
        )
    text = (
        f"{'The log of ' if regressor.logged else ''}'{name}' is skewed (skewness {skewness:.1f}, "
        "given the other regressors) but is imputed as normal, which biases coefficients and "
        "margins. "
        f"{remedy}. Or else pass missing='drop'."
    )
    return [Note(text, SpecificationWarning)]
