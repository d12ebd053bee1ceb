"""Estimates and rankings under tighter and looser priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from smbayes._comparison.layout import estimate_block, own_lines
from smbayes._comparison.same_data import SameData
from smbayes._errors import InputError
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.support import Feature
from smbayes._evidence.fitted_systems import system_evidence
from smbayes._tables.summary import Summary
from smbayes._tables.table import Block
from smbayes._typing import Floats


class Sensitivity:
    """Fits under several priors.

    Attributes
    ----------
    estimates : DataFrame
        Posterior means, by model and parameter, with a column for each scale.
    table : DataFrame
        `log_ml`, `nse`, `prob` and `rank`, by scale and model.
    """

    def __init__(
        self, fits: dict[Any, dict[float, FittedSystem]], weights: Floats, same: SameData | None
    ) -> None:
        self._fits, scales = fits, list(next(iter(fits.values())))
        self._notes = same.notes if same else []
        means = {
            name: pd.DataFrame(
                {
                    s: pd.Series(r.estimates.inference.mean, r.estimates.names)
                    for s, r in own.items()
                }
            )
            for name, own in fits.items()
        }
        self.estimates, tables = pd.concat(means, names=["model", "parameter"]), {}
        for scale in scales:
            found = [system_evidence(own[scale]).marginal_likelihood() for own in fits.values()]
            table = pd.DataFrame([(e.value, e.nse) for e in found], list(fits), ["log_ml", "nse"])
            table["log_ml"] += same.totals if same else 0.0
            with np.errstate(divide="ignore"):
                score = table.log_ml + np.log(weights)
            rank = score.rank(ascending=False, method="first").astype(int)
            tables[scale] = table.assign(prob=special.softmax(score), rank=rank)
        self.table = pd.concat(tables, names=["scale", "model"])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def summary(self) -> Summary:
        """Return each model's estimates and evidence, with a column for each scale."""
        blocks = []
        for name, own in self._fits.items():
            block = estimate_block(
                str(name), {f"x {scale:g}": res.estimates for scale, res in own.items()}
            )
            table = self.table.xs(name, level="model")
            rows = block.rows + own_lines("Log marginal likelihood", table.log_ml, table.nse)
            if len(self._fits) > 1:
                rows.append(["Posterior probability", *(f"{value:.3f}" for value in table.prob)])
                rows.append(["Rank", *map(str, table["rank"])])
            blocks.append(Block(block.caption, block.columns, rows))
        note = (
            "Each column multiplies the prior standard deviation of every coefficient and "
            "cutpoint. Brackets hold posterior standard deviations, and numerical standard errors."
        )
        facts = [("Models:", str(len(self._fits)))]
        return Summary("Sensitivity to the prior", facts, [], blocks, [note, *self._notes])


def sensitivity(
    fits: Mapping[Any, Any], scales: Any, weights: Floats, same: SameData | None = None
) -> Sensitivity:
    """Refit each model at each scale."""
    values = np.atleast_1d(np.asarray(scales))
    if (
        values.dtype.kind not in "iuf"
        or values.ndim > 1
        or not (len(values) and (values > 0).all() and np.isfinite(values).all())
    ):
        raise InputError(f"scales must be positive numbers, such as (0.25, 1, 4), not {scales!r}.")
    if not all(isinstance(res, FittedSystem) for res in fits.values()):
        raise InputError("Only a system's prior can be rescaled. Change it, and refit.")
    refits = {
        name: {float(s): _rescaled(res, float(s)) for s in values} for name, res in fits.items()
    }
    return Sensitivity(refits, weights, same)


def _rescaled(fitted: FittedSystem, scale: float) -> FittedSystem:
    fitted.fit.posterior_run()  # raises unless there is a posterior
    fitted.system.require(Feature.MARGINAL_LIKELIHOOD)
    return fitted if scale == 1 else fitted.refit(fitted.system.variant(prior_factor=scale))
