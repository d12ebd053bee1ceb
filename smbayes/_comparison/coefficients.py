"""Which parameters mean the same in every model, so that they can be averaged."""

import numpy as np

from smbayes._comparison.candidate import Candidate
from smbayes._comparison.codings import Codings, Regressor, nested
from smbayes._effects.system_spec import EquationInfo
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._typing import Mask


def is_defined(name: str, res: Candidate, fits: list[Candidate]) -> bool:
    """Say whether a fit has a parameter, or has its equations and so could set it to 0."""
    owner = next(other for other in fits if name in other.estimates.names)
    if not owner.system or not res.system:
        return name in res.estimates.names  # in a custom posterior, absence need not mean 0
    spec = owner.system.spec
    place = owner.estimates.positions[owner.estimates.names.index(name)]
    for info in (info for info in spec.equations if place in info.positions):
        others = res.system.spec.equations
        same = [other for other in others if other.label == info.label or len(others) == 1]
        if any(_latent_scale(other) != _latent_scale(info) for other in same):
            return False
    if name in res.estimates.names:
        return True
    if place < len(spec.names) - len(spec.pairs) and not any(
        place in info.positions for info in spec.equations
    ):
        return False  # in a parameter block, or the sigma of a choice
    for info in spec.equations:
        if place in info.positions:
            is_coefficient = info.positions.index(place) < info.width
            # Names carry their label only in a system of several equations.
            alike = (len(spec.labels) > 1) == (len(res.system.spec.labels) > 1)
            return (
                is_coefficient
                and alike
                and (info.label in res.system.spec.labels or len(spec.labels) == 1)
            )
    pair, theirs = spec.pairs[place - len(spec.names)], res.system.spec.error_labels
    return all(spec.error_labels[a] in theirs for a in pair)


def _latent_scale(info: EquationInfo) -> tuple[float, int | None]:
    """Return what tells a logit's coefficients from a probit's, and one base's from another's."""
    return info.kind.spread if info.discrete else 1.0, info.choice.base if info.choice else None


def recoded(names: list[str], fits: list[FittedSystem], codings: Codings) -> dict[str, Mask]:
    """Return the coefficients whose term some model codes in another way.

    With each go the models that have the term in any coding.
    """
    places = [_places(res, codings, model) for model, res in enumerate(fits)]
    found: dict[str, Mask] = {}
    for owner, own in enumerate(places):
        for j in {j for j, _ in own.values()}:
            wanted = {n: r for n, (k, r) in own.items() if k == j and n in names}
            for model, res in enumerate(fits):
                labels, label = res.spec.labels, fits[owner].spec.labels[j]
                if model == owner or (label not in labels and len(labels) > 1):
                    continue
                k = labels.index(label) if label in labels else 0
                for name in _rivals(codings, wanted, (owner, j), (model, k)):
                    found.setdefault(name, np.array([name in each for each in places]))[model] = (
                        True
                    )
    return {name: found[name] for name in names if name in found}


def _places(res: FittedSystem, codings: Codings, model: int) -> dict[str, tuple[int, Regressor]]:
    """Return the equation and the regressor of each of a fit's coefficients."""
    names = dict(zip(res.estimates.positions, res.estimates.names, strict=True))
    return {
        names[place]: (j, regressor)
        for j, info in enumerate(res.spec.equations)
        for place, regressor in zip(
            info.positions[: info.width], codings.coefficients(model, j), strict=False
        )
        if place in names
    }


def _rivals(
    codings: Codings, wanted: dict[str, Regressor], owner: tuple[int, int], model: tuple[int, int]
) -> list[str]:
    """Return the coefficients of one equation that another has in a different form."""
    ours, theirs = (codings.coefficients(*each) for each in (owner, model))
    by_name, found, absent = {other.name: other for other in theirs}, [], {}
    agree = {}
    for variables in {regressor.variables for regressor in wanted.values()}:
        a, b = ([r for r in each if r.variables == variables] for each in (ours, theirs))
        agree[variables] = nested(b, a), nested(a, b)
    for name, regressor in wanted.items():
        restricted, extended = agree[regressor.variables]
        if other := by_name.get(regressor.name):
            rebased = regressor.coded and not (restricted or extended)
            found += [name] if rebased or not regressor.matches(other) else []
        elif not restricted:
            found.append(name)
        elif regressor.column is not None:
            absent[name] = regressor.column
    # Such as an intercept, where the other model has a dummy for every level.
    spanned = codings.spans(*model, *owner, list(absent.values())) if absent else []
    return found + [name for name, made in zip(absent, spanned, strict=True) if made]
