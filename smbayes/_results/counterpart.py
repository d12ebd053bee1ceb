"""statsmodels' own model of the same rows, for the diagnostics that take one."""

from typing import Any

import numpy as np

from smbayes._errors import Unavailable
from smbayes._estimation.support import Feature
from smbayes._estimation.system import SystemModel
from smbayes._outcomes import registry

_PLAIN = {Feature.LINKED, Feature.PRECISION, Feature.TRAINED_PRIOR}


def counterpart(system: SystemModel, member: str, *, labelled: bool = False) -> Any:
    """Return that model, or raise if statsmodels has none with the same likelihood."""
    import pandas as pd
    from statsmodels.discrete import discrete_model  # slow to import
    from statsmodels.regression import linear_model

    classes = {
        registry.LINEAR: linear_model.OLS,
        registry.PROBIT: discrete_model.Probit,
        registry.LOGIT: discrete_model.Logit,
        registry.POISSON: discrete_model.Poisson,
        registry.NEGATIVE_BINOMIAL: discrete_model.NegativeBinomialP,  # whose default is NB2
    }
    data = system.data
    equation, *others = data.equations
    kind, design = equation.outcome.kind, equation.design
    if others or kind not in classes or system.features - _PLAIN or data.weights.counts is not None:
        raise Unavailable(
            f"{member} is statsmodels' own, so it is for one linear, probit, logit or count "
            "equation, with no frequency or sampling weights and no other option."
        )
    endog, exog, options = equation.outcome.values.copy(), design.matrix.copy(), {}
    if design.offset is not None and kind.always_exact:
        endog -= design.offset
    elif design.offset is not None:
        options["offset"] = design.offset.copy()
    if labelled:
        endog = pd.Series(endog, data.index, name=equation.label)
        exog = pd.DataFrame(exog, data.index, design.names)
    if data.precision is not None:
        return linear_model.WLS(endog, exog, data.precision.copy())
    return classes[kind](endog, exog, **options)


def fitted_counterpart(system: SystemModel, member: str, start: np.ndarray) -> Any:
    """Return statsmodels' maximum likelihood fit, from our estimates of the parameters."""
    model = counterpart(system, member, labelled=system.labelled)
    if system.spec.equations[0].kind.always_exact:
        return model.fit()
    return model.fit(start.copy(), method="newton", maxiter=100, disp=False)
