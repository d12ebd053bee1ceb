"""Leave-one-out cross-validation of several systems, term by term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smbayes._comparison.same_data import SameData, paired_order
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._evidence.fitted_systems import system_evidence
from smbayes._typing import Floats


def loo_table(systems: Mapping[Any, FittedSystem], same: SameData) -> pd.DataFrame:
    """Return the table of `Comparison.loo`."""
    found, terms = [], []
    for name, fitted in systems.items():
        data, jacobian = fitted.data, same.by_row.get(name, np.zeros(len(fitted.data.index)))
        found.append(system_evidence(fitted).loo())
        if data.panel:
            jacobian = np.asarray(np.bincount(data.panel.codes, data.weights.multiplier * jacobian))
        order = np.arange(len(jacobian)) if data.panel else paired_order(data, same)
        terms.append((found[-1].pointwise.to_numpy() + jacobian)[order])
        counts = data.independent[1].multiplier[order]
    values = np.array(terms)
    gaps = values - values[(values @ counts).argmax()]
    columns = {
        "elpd": values @ counts,
        "se": _error(values, counts),
        "p_loo": [each.p_loo for each in found],
        "elpd_diff": gaps @ counts,
        "se_diff": _error(gaps, counts),
        "max_pareto_k": [each.pareto_k.max() for each in found],
    }
    columns |= {} if same.alike else {"log_jacobian": same.totals}
    return pd.DataFrame(columns, list(systems))


def _error(terms: Floats, counts: Floats) -> Floats:
    """Return the standard error of each model's weighted sum of its (models, rows) terms."""
    means = terms @ counts / counts.sum()
    return np.asarray(np.sqrt((terms - means[:, None]) ** 2 @ counts))
