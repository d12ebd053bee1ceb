"""Which two-step estimator a system has, or why it has none."""

import itertools

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, counted, listing
from smbayes._estimation.twostep.control import ControlFunction
from smbayes._estimation.twostep.least_squares import LeastSquares, upstream
from smbayes._estimation.twostep.selection import Selection
from smbayes._estimation.twostep.stack import Estimator
from smbayes._posterior.parameters import Parameters


def _refusal(reason: str, remedy: str = "Use") -> InputError:
    return InputError(
        f"This model has no two-step form: {reason}. {remedy} method='mle', or leave out method= "
        "for a posterior."
    )


def is_linear(data: Dataset) -> bool:
    """Say whether every equation is linear, so that the two steps are those of least squares."""
    return all(equation.outcome.kind.always_exact for equation in data.equations)


def two_step_estimator(data: Dataset, parameters: Parameters) -> Estimator:
    """Return the system's estimator, or raise with the reason why it has none."""
    _check_links(data, parameters)
    if is_linear(data):
        return LeastSquares(data, parameters)
    coarse = [j for j, e in enumerate(data.equations) if not e.outcome.kind.always_exact]
    if len(coarse) > 1:
        raise _refusal(
            f"{listing(data.labels[j] for j in coarse)} are each discrete or censored, and a "
            "Mills ratio or a residual from one does not make the estimates of another consistent"
        )
    (j,) = coarse
    if data.equations[j].sources:
        _check_control(data, j)
        return ControlFunction(data, parameters, j)
    _check_selection(data, j)
    return Selection(data, parameters, j)


def _check_links(data: Dataset, parameters: Parameters) -> None:
    equations = data.equations
    if not any(equation.sources or equation.selectors for equation in equations):
        raise _refusal("no outcome selects the rows of another equation, or is a regressor in one")
    for j, equation in enumerate(equations):
        if equation.choice:
            raise _refusal(f"'{equation.label}' is an unordered choice")
        if equation.latent:
            raise _refusal(f"'{equation.label}' has the regressor {equation.latent[0].name}")
        for k in {*upstream(data, j), *equation.selectors}:
            if outside := int((equation.member & ~equations[k].member).sum()):
                raise _refusal(
                    f"'{equation.label}' has {counted(outside)} on which its first step, "
                    f"'{equations[k].label}', has no value",
                    "Leave those out with subset=, use",
                )
    for j, k in itertools.combinations(range(len(equations)), 2):
        shared = (equations[j].member & equations[k].member).any()
        if shared and not parameters.structure.correlated(j, k):
            raise _refusal(
                f"cov= sets the correlation of '{data.labels[j]}' and '{data.labels[k]}' to zero, "
                "which two steps cannot impose",
                "Remove cov=, use",
            )


def _check_selection(data: Dataset, k: int) -> None:
    first, others = data.equations[k], [e for j, e in enumerate(data.equations) if j != k]
    if not first.outcome.discrete:
        raise _refusal(f"the first step, '{first.label}', is censored, and not a probit")
    for equation in others:
        links = {*equation.sources, *equation.selectors}
        if links - {k}:
            raise _refusal(
                f"'{equation.label}' has a continuous endogenous regressor, and the system also "
                f"has the discrete '{first.label}'"
            )
        if not links:
            raise _refusal(f"'{first.label}' neither selects nor enters '{equation.label}'")
    for one, other in itertools.combinations(others, 2):
        if (one.member & other.member).any():
            raise _refusal(
                f"'{one.label}' and '{other.label}' share rows, and the steps do not estimate "
                "their correlation",
                "Fit one at a time, use",
            )


def _check_control(data: Dataset, j: int) -> None:
    outcome, firsts = data.equations[j], {k: e for k, e in enumerate(data.equations) if k != j}
    for k, first in firsts.items():
        if first.sources or first.selectors:
            raise _refusal(
                f"'{outcome.label}' has an endogenous regressor, so every other equation must be "
                f"a first stage, but '{first.label}' depends on an outcome too"
            )
        if k not in outcome.sources:
            raise _refusal(f"'{first.label}' is not a regressor of '{outcome.label}'")
    for one, other in itertools.pairwise(firsts.values()):
        if (one.member != other.member).any():
            raise _refusal(
                f"the first stages '{one.label}' and '{other.label}' cover different rows",
                "Keep those that they share with subset=, use",
            )
    if outcome.outcome.discrete and outcome.design.offset is not None:
        raise _refusal(
            f"the offset of '{outcome.label}' fixes a scale, and a control function changes that"
        )
