"""The test of Anderson and Rubin (1949), which holds however weak the instruments are."""

from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from smbayes._errors import InputError, Unavailable, listing
from smbayes._estimation.iv_tests.projection import Projection, net
from smbayes._tables.classical import ClassicalTest, ConfidenceSet
from smbayes._typing import Floats


def anderson_rubin_test(on: Projection, value: Any) -> ClassicalTest:
    """Return the F test of the instruments in a regression of ``y - x @ value``."""
    on.require_linear("The Anderson-Rubin test")
    values = _read_values(value, on.names)
    slopes, cov = _reduced_form(on, (on.y - on.x @ values)[:, None])
    null = ", ".join(f"{name} = {own:g}" for name, own in zip(on.names, values, strict=True))
    null += ", and the instruments are valid"
    return _referred(on, null, on.wald(slopes[:, 0], cov[:, 0, :, 0]))


def anderson_rubin_set(on: Projection, alpha: Any) -> ConfidenceSet:
    """Return the values that the test does not reject, with no grid.

    With the slopes ``d(b)``, their covariance ``V(b)`` and the critical value ``c``, the set's ends
    solve ``det(c V(b) - d(b) d(b)') = 0``, a quadratic eigenvalue problem. Between its solutions
    the verdict cannot change. The work is in the angle ``arctan(b)``, so that infinity is a point.
    """
    on.require_linear("The Anderson-Rubin set")
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie between 0 and 1, as 0.05 does, not {alpha!r}.")
    if len(on.names) > 1:
        raise Unavailable(
            f"The Anderson-Rubin set is for one endogenous term, and there are {listing(on.names)}."
            " anderson_rubin_test tests values of them all together."
        )
    x = on.x[:, 0]
    centre = x @ on.y / (x @ x)
    y = on.y - centre * x
    sizes = np.linalg.norm([y, x], axis=1)
    slopes, cov = _reduced_form(on, np.column_stack([y, -x]) / sizes)
    ways = [np.array([np.cos(angle), np.sin(angle)]) for angle in np.linspace(0, np.pi, 32)]
    at_each = [np.einsum("iajb,a,b->ij", cov, way, way) for way in ways]
    on.check_rank(min(at_each, key=lambda own: np.linalg.eigvalsh(own)[0]))
    unit = _referred(on, "", 1.0)
    critical = special.fdtri(unit.df, unit.df_denom, 1 - float(alpha)) / unit.statistic
    form = critical * cov - np.einsum("ia,jb->iajb", slopes, slopes)
    pieces = centre + sizes[0] / sizes[1] * _where_definite(form / abs(form).max())
    name = f"{100 * (1 - float(alpha)):g}% Anderson-Rubin set for {on.names[0]}"
    name += on.robustness if on.clustering else ""
    return ConfidenceSet(name, [(float(lower), float(upper)) for lower, upper in pieces])


def _where_definite(form: Floats) -> Floats:
    """Return the (pieces, 2) ends of the t at which (1, t) makes a form positive semi-definite."""
    from scipy import optimize  # slow to import

    def margin(angle: float) -> float:
        way = np.array([np.cos(angle), np.sin(angle)])
        return float(np.linalg.eigvalsh(np.einsum("iajb,a,b->ij", form, way, way))[0])

    one, zero = np.eye(len(form)), np.zeros((len(form),) * 2)
    roots = linalg.eigvals(
        np.block([[zero, one], [-form[:, 0, :, 0], -form[:, 0, :, 1] - form[:, 1, :, 0]]]),
        np.block([[one, zero], [zero, form[:, 1, :, 1]]]),
    )
    # Rounding can make close real roots complex, so every real part marks a place to look.
    marks = np.unique([-np.pi / 2, *np.arctan(roots[np.isfinite(roots)].real), np.pi / 2])
    probes = [marks[0], *((marks[:-1] + marks[1:]) / 2), marks[-1]]
    inside = [margin(angle) >= 0 for angle in probes]
    ends = [
        np.tan(optimize.brentq(margin, *angles, xtol=1e-15))
        for angles, (before, after) in zip(pairwise(probes), pairwise(inside), strict=True)
        if before != after
    ]
    return np.reshape([-np.inf] * inside[0] + ends + [np.inf] * inside[-1], (-1, 2))


def _reduced_form(on: Projection, variables: Floats) -> tuple[Floats, Floats]:
    """Return the (instruments, k) slopes of k variables, and their covariance by both axes."""
    if on.spare < 1:
        raise Unavailable("The instruments leave no observation to spare. Use fewer of them.")
    slopes, left = on.z.T @ variables, net(variables, on.z)
    if on.clustering:
        cov = on.covariance(on.z, left, on.data.nobs - on.spare)
    else:
        cov = np.kron(np.eye(len(slopes)), left.T @ left / on.spare).astype(float)
    return slopes, cov.reshape(*slopes.shape, *slopes.shape)


def _referred(on: Projection, null: str, wald: float) -> ClassicalTest:
    name = "Anderson-Rubin test" + (on.robustness if on.clustering else "")
    df = (on.clustering.df if on.clustering else None) or on.spare
    return on.referred(name, null, wald, on.z.shape[1], df)


def _read_values(value: Any, names: list[str]) -> Floats:
    """Return a value for each coefficient, from one for all, a list, or values by name."""
    try:
        if isinstance(value, Mapping | pd.Series):
            value = [value[name] for name in names] if len(value) == len(names) else np.nan
        values = np.asarray(value, dtype=float)
    except (KeyError, TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (len(names),)) or not np.isfinite(values).all():
        raise InputError(
            f"value must be a finite number, or one for each of {listing(names)}, in a list or "
            "by name."
        )
    return np.broadcast_to(values, len(names))
