"""Leave-one-out cross-validation of several fits, term by term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smbayes._comparison.candidate import Candidate
from smbayes._comparison.same_data import SameData, paired_order
from smbayes._errors import InputError
from smbayes._typing import Floats


def check_held_out_alike(fits: Mapping[Any, Candidate], what: str) -> None:
    """Raise unless the same rows are left out of each fit together."""
    held = [each.evidence.held_out for each in fits.values()]
    if len({None if codes is None else tuple(index) for index, codes in held}) > 1:
        raise InputError(
            f"{what} takes whole units from a panel, so every model needs the same groups=. Use "
            "the default method."
        )


def loo_table(fits: Mapping[Any, Candidate], same: SameData) -> pd.DataFrame:
    """Return the table of `Comparison.loo`."""
    check_held_out_alike(fits, "loo()")
    found, terms = [], []
    for name, each in fits.items():
        data, (index, codes) = each.evidence.observations, each.evidence.held_out
        assert data is not None
        jacobian = same.by_row.get(name, np.zeros(len(data.index)))
        found.append(each.evidence.loo())
        if codes is not None:
            jacobian = np.asarray(
                np.bincount(codes, data.weights.multiplier * jacobian, len(index))
            )
        order = paired_order(data, same) if codes is None else np.arange(len(index))
        terms.append((found[-1].pointwise.to_numpy() + jacobian)[order])
        counts = data.independent[1].multiplier[order] if each.system else np.ones(len(index))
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
    return pd.DataFrame(columns, list(fits))


def _error(terms: Floats, counts: Floats) -> Floats:
    """Return the standard error of each model's weighted sum of its (models, rows) terms."""
    means = terms @ counts / counts.sum()
    return np.asarray(np.sqrt((terms - means[:, None]) ** 2 @ counts))
