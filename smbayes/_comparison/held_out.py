"""Fits of one data set, ranked by how well they predict what is held out."""

import pandas as pd

from smbayes._comparison.candidate import Candidate
from smbayes._comparison.cross_validation import loo_table
from smbayes._comparison.layout import estimate_block, own_lines
from smbayes._comparison.same_data import SameData
from smbayes._errors import InputError, listing
from smbayes._samplers.importance_weights import HEAVY
from smbayes._tables.summary import Summary
from smbayes._tables.table import Block


class HeldOutComparison:
    """Models side by side, with their leave-one-out cross-validation.

    `smbayes.compare` builds it for ``method="loo"``, and for models without a marginal likelihood.

    Attributes
    ----------
    table : DataFrame
        The columns of `Comparison.loo`, and `within_noise`: whether a model is less than two
        standard errors below the best.
    """

    def __init__(self, fits: dict[object, Candidate], same: SameData) -> None:
        self._fits, self._same = fits, same
        table = loo_table(fits, same)
        self.table = table.assign(within_noise=-table.elpd_diff < 2 * table.se_diff)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def loo(self) -> pd.DataFrame:
        """Return each model's cross-validation, as `Comparison.loo` does."""
        return self.table.drop(columns="within_noise")

    def average(self) -> None:
        """Raise, since held-out prediction gives the models no probabilities."""
        raise InputError(
            "Held-out prediction gives the models no probabilities to average by. Report the best "
            "model, and any that table.within_noise marks."
        )

    def summary(self, title: str = "Model comparison") -> Summary:
        """Return the estimates side by side, over the held-out densities.

        Parameters
        ----------
        title : str
            The table's title.
        """
        table, first = self.table, next(iter(self._fits.values())).evidence
        rows = own_lines("Held-out log density", table.elpd, table.se)
        gaps, errors = own_lines("Gap to the best", table.elpd_diff, table.se_diff)
        gaps[1:] = [
            "~" * near + gap for near, gap in zip(table.within_noise, gaps[1:], strict=True)
        ]
        rows += [gaps, errors, ["Largest Pareto k", *(f"{k:.2f}" for k in table.max_pareto_k)]]
        notes = [
            "Posterior means, with standard deviations in brackets. Under the held-out log "
            "density, where higher is better, brackets hold its standard errors over samples. It "
            "is not a marginal likelihood, and its gaps are not Bayes factors."
        ]
        if table.within_noise.any():
            notes.append("~ marks a gap that is within two standard errors of zero.")
        if heavy := list(table.index[table.max_pareto_k > HEAVY]):
            notes.append(f"A Pareto k above {HEAVY} makes the figures of {listing(heavy)} rough.")
        notes += [
            f"{name}: the fit has not converged, so do not rely on its figures."
            for name, each in self._fits.items()
            if not each.fitted.fit.found.converged
        ]
        estimates = {str(name): each.estimates for name, each in self._fits.items()}
        blocks = [
            estimate_block("Estimates", estimates),
            Block("Prediction", ["", *estimates], rows),
        ]
        left = [("Held out in turn:", f"{len(first.held_out[0]):,} {first.held_out_noun}")]
        right = [("Method:", "leave-one-out")]
        return Summary(title, left, right, blocks, notes + self._same.notes)
