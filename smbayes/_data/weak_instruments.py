"""Warnings of weak instruments, judged by the covariance that the fit uses."""

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.clusters import Clustering
from smbayes._data.dataset import Dataset
from smbayes._data.instruments import (
    Correlated,
    Strength,
    confounded,
    linear_sources,
    proxy,
    strength,
)
from smbayes._errors import Note

WEAK_F = 10


def kind_of_f(clustering: Clustering | None) -> str:
    """Return the word that goes before an F statistic."""
    return "" if clustering is None else "clustered " if clustering.ways else "robust "


def weakness(found: Strength, at: int, given: float, clustering: Clustering | None) -> str | None:
    """Return the figure that shows a regressor's instruments to be weak, if one does."""
    figures = {"F": found.f[at], "effective F": found.effective_f[at], "F given the others": given}
    for name, value in figures.items():
        if value < WEAK_F:
            return f"first-stage {kind_of_f(clustering)}{name} = {value:.2f}, below {WEAK_F}"
    if np.isnan(found.f[at]):
        return f"as far as can be told: the clusters are too few for a {kind_of_f(clustering)}F"
    return None


def weak_instrument_notes(
    data: Dataset, correlated: Correlated, clustering: Clustering | None
) -> list[Note]:
    """Warn of each continuous or latent regressor whose instruments are weak."""
    notes = []
    for j, label in enumerate(data.labels):
        suspect = confounded(data, j, correlated)
        linear = [k for k in linear_sources(data, j) if k in suspect]
        # On the rows that an outcome selects it is constant, and says nothing of its latent value.
        own = data.equations[j].member
        linear = [
            k for k in linear if np.ptp(proxy(data.equations[k])[own[data.equations[k].member]])
        ]
        given = np.full(len(linear), np.inf)
        if len({data.equations[k].modelled[0] for k in linear}) == len(linear) > 1:
            given = strength(data, j, linear, suspect, clustering).conditional_f
        for k, conditional in zip(linear, given, strict=True):
            alone = strength(data, j, [k], suspect, clustering)
            if figure := weakness(alone, 0, conditional, clustering):
                text = (
                    f"the instruments for '{data.labels[k]}' are weak ({figure}). Its effect has "
                    "a long-tailed posterior that depends on the prior, so report the interval and "
                    "not the standard deviation. Intervals from maximum likelihood or two steps "
                    "are unreliable."
                )
                notes.append(Note(text, SpecificationWarning).about(label))
    return notes
