"""What must be said of how widely counts and shares spread."""

import numpy as np
from scipy import linalg, special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.dataset import Dataset, Equation
from smbayes._errors import Note
from smbayes._estimation.fit import Maximum
from smbayes._posterior.posterior import Posterior
from smbayes._samplers.control import Run
from smbayes._typing import Floats

_NOTABLE, _CHANCE = 1.2, 1e-3  # a Pearson ratio, and its tail probability


def dispersion_notes(posterior: Posterior, found: Maximum | Run, robust: bool) -> list[Note]:
    """Return a note on each overdispersed Poisson equation, and on shares in a panel."""
    data, notes = posterior.data, []
    params = found.params if isinstance(found, Maximum) else found.draws.mean(axis=(0, 1))
    for equation, block in zip(data.equations, posterior.parameters.equations, strict=True):
        kind = equation.outcome.kind
        if kind.quasi and data.panel:
            text = (
                "a quasi-likelihood only guesses how much of the spread is within units, so "
                "sigma_u is rough, and the coefficients are on its scale. Report margins."
            )
            notes.append(Note(text, SpecificationWarning).about(equation.label))
        if not kind.is_count or kind.has_alpha or kind.quasi:
            continue
        ratio, df = _pearson(data, equation, params[block.reported])
        if ratio > _NOTABLE and special.chdtrc(df, ratio * df) < _CHANCE:
            alone = len(data.equations) == 1 and not data.panel
            text = f"the counts are overdispersed, with {ratio:.3g} times a Poisson's variance. "
            if robust and alone:
                text += "The errors allow for that, but probabilities of counts do not."
            elif alone:
                text += f"The errors may be {ratio**0.5:.2g} times too small. Use negbin(), or "
                text += "cov_type='HC1'."
            else:
                text += "That distorts the errors, and any rho or sigma_u. Use negbin()."
            category = None if robust and alone else SpecificationWarning
            notes.append(Note(text, category).about(equation.label))
    return notes


@np.errstate(all="ignore")
def _pearson(data: Dataset, equation: Equation, coefficients: Floats) -> tuple[float, float]:
    """Return Pearson's statistic over its degrees of freedom, and those.

    Selection moves a count's mean, so in a system the coefficients are first refitted alone. In a
    panel each unit's means are scaled to its total.
    """
    design, counts, weights = equation.design, equation.outcome.values, equation.weights.multiplier
    for regressor in data.missing_regressors:  # the design holds stand-ins on those rows
        weights = (
            weights * ~(regressor.rows & data.columns[regressor.name].missing)[equation.member]
        )
    index = design.matrix @ coefficients + (0 if design.offset is None else design.offset)
    for _ in range(4 if len(data.equations) > 1 and not data.panel else 0):
        columns, means = equation.basis.apply(design.matrix), np.exp(index)
        information = (columns.T * weights * means) @ columns
        if np.isfinite(information).all():
            index += columns @ (linalg.pinvh(information) @ (weights * (counts - means) @ columns))
    means, used = np.exp(index), len(coefficients)
    if data.panel:
        units = data.panel.codes[equation.member]
        seen, expected = (np.bincount(units, weights * own) for own in (counts, means))
        means, used = means * (seen / expected)[units], used + int(np.count_nonzero(seen))
    counted = means > 1e-8
    df = max(weights[counted].sum() - used, 1)
    return float(weights[counted] @ ((counts - means) ** 2 / means)[counted] / df), float(df)
