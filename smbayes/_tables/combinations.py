"""Functions of the parameters, at each draw or by the delta method."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._errors import InputError, Note, issue, no_parameter
from smbayes._tables.effects import Effects
from smbayes._tables.inference import Inference, Sampled
from smbayes._tables.replicated import Replicated
from smbayes._typing import Floats

Function = Callable[[pd.Series], Any]
_TRIALS = 1000  # normal points on which the delta method is checked
_LONG_TAILS = 2.0  # the s.d., over that of a normal with the same quartiles


def combine(functions: Any, names: list[str], inference: Inference) -> Effects:
    """Return the table of a function of the parameters, or of a dict of such functions."""
    named = dict(functions) if isinstance(functions, Mapping) else {"nlcom": functions}
    if not named or not all(map(callable, named.values())):
        raise InputError(
            "nlcom takes a function of the parameters, as in lambda p: p['a'] / p['b'], or a dict "
            "of them by name."
        )
    index, points = pd.Index(names), inference.points()
    values = np.column_stack([_values(function, index, points) for function in named.values()])
    for label, undefined in zip(named, (~np.isfinite(values)).mean(axis=0), strict=True):
        if undefined:
            where = "at or beside the estimates"
            if inference.has_draws:
                each = "draws" if isinstance(inference, Sampled) else "replicates"
                where = f"at {undefined:.1%} of the {each}"
            raise InputError(
                f"'{label}' is infinite or undefined {where}. Write a function that has a value "
                "for all plausible parameters."
            )
    found, notes = inference.of(values), []
    for at, (label, function) in enumerate(named.items()):
        if isinstance(inference, Sampled):
            notes += _tail_notes(label, values[:, at])
        elif isinstance(found, Replicated):
            text = (
                f"'{label}' has long tails, so a few replicates decide its standard error. Report "
                "percentiles of its replicates."
            )
            notes += [Note(text, ValueWarning)] if found.long_tails()[at] else []
        elif np.isfinite(found.sd[at]):
            trials = _values(function, index, _normal_points(inference))
            notes += _linearity_notes(label, trials, found.mean[at], found.sd[at])
    issue(notes)
    labels = pd.Index(list(map(str, named)))
    return Effects("Functions of the parameters", labels, found, [], [n.text for n in notes])


@np.errstate(all="ignore")
def _values(function: Function, names: pd.Index, points: Floats) -> Floats:
    """Call it on one point at a time, so that a sum or a mean cannot run over the draws."""
    out = np.empty(len(points))
    for at, point in enumerate(points):
        try:
            value = function(pd.Series(point, names, copy=True))
        except KeyError as error:
            raise no_parameter(error.args[0], list(names)) from error
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and "math domain" not in str(error):
                raise
            value = np.nan
        if not isinstance(value, numbers.Real | np.bool_):
            raise InputError(
                f"A function must return one number, not a {type(value).__name__}. For several, "
                "pass a dict of functions."
            )
        out[at] = value
    return out


def _normal_points(inference: Inference) -> Floats:
    """Return fixed draws from the estimates' normal approximation."""
    sd = np.nan_to_num(inference.sd)
    units = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(np.nan_to_num(inference.cov()) / np.outer(units, units))
    noise = np.random.default_rng(0).standard_normal((_TRIALS, len(sd)))
    return np.asarray(inference.mean + noise @ (vectors * np.sqrt(values.clip(0))).T * sd)


def _tail_notes(label: Any, values: Floats) -> list[Note]:
    """Warn where a few draws decide the mean, as for a ratio whose denominator can be 0."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    if high == low or values.std() < _LONG_TAILS * (high - low) / 1.349:
        return []
    text = (
        f"'{label}' has long tails, so a few draws decide its mean and s.d. Report its interval, "
        f"and its median of {middle:.4g}."
    )
    return [Note(text, ValueWarning)]


def _linearity_notes(label: Any, trials: Floats, estimate: float, error: float) -> list[Note]:
    """Warn where an end of the 95% interval is over a standard error from the simulated one."""
    known = trials[np.isfinite(trials)]
    if len(known) > 0.975 * len(trials):
        gaps = np.quantile(known, [0.025, 0.975]) - estimate - np.array([-1.96, 1.96]) * error
        if abs(gaps).max() <= error + 1e-12 * abs(estimate):
            return []
    text = (
        f"'{label}' is far from linear over the likely parameters, so the delta method's error and "
        "interval mislead. Leave out method='mle', and report the posterior's interval."
    )
    return [Note(text, ValueWarning)]
