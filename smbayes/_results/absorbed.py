"""The members of results that concern `absorb()`."""

from typing import Any, Self

import numpy as np
import pandas as pd

from smbayes._errors import Unavailable
from smbayes._estimation.bias_correction import bias_corrected
from smbayes._estimation.fitted_system import FittedSystem


class AbsorbedMixin:
    """The part of `Results` for absorbed effects."""

    _fitted: FittedSystem
    _model: Any

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The estimated effects of `absorb()` at `params`: a Series by level for each factor.

        In a system the keys are such as ``"wage.firm"``. The first factor carries the intercept,
        and each other has a mean of 0 over its levels. Where rows do not link all the levels,
        only sums of effects within a linked set have a meaning.
        """
        fitted, found = self._fitted, {}
        for j in fitted.equations:
            info, effects = fitted.spec.equations[j], fitted.fit.effects[j : j + 1]
            if not (effects and effects[0]):
                continue
            values = effects[0].at(fitted.estimates.whole.mean[info.positions[: info.width]])
            first, *others = np.split(values, np.cumsum([f.size for f in info.absorbed])[:-1])
            parts = [first + sum(own.mean() for own in others), *(o - o.mean() for o in others)]
            prefix = f"{info.label}." if len(fitted.equations) > 1 else ""
            for factor, own in zip(info.absorbed, parts, strict=True):
                found[prefix + factor.name] = pd.Series(own, factor.labels, name="effect")
        if not found:
            raise Unavailable(
                "fixed_effects is for an equation with absorb(), as in x + absorb(a)."
            )
        return found

    def bias_corrected(self) -> Self:
        """Return a probit or logit with `absorb()`, less its incidental-parameter bias.

        This is the analytical correction of Fernández-Val and Weidner (2016), for one or two
        factors and strictly exogenous regressors, so not for a lagged outcome. The estimates or
        the draws are shifted, and their covariance stays. These results stay as they are.

        Returns
        -------
        Results
        """
        kind: Any = type(self)
        return kind(bias_corrected(self._fitted), self._model)
