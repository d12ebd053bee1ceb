"""The results of dynamic selection."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from smbayes._data.dataset import group_rows
from smbayes._errors import InputError, check_choice, listing
from smbayes._families.dynamic_selection.evidence import SpellEvidence
from smbayes._families.dynamic_selection.indices import index_table
from smbayes._families.dynamic_selection.replication import Replicator, modelled_columns
from smbayes._families.results import FamilyResults, band
from smbayes._tables import plots
from smbayes._typing import Floats

_DRAWS = 500
_NO_NEW_ROWS = (
    "A row of this model depends on its unit's other rows, so {} takes no exog. Leave it out, or "
    "add the new rows to the data and fit again."
)


class DynamicSelectionResults(FamilyResults):
    """The fit of `smbayes.dynamic_selection`."""

    _weighing = SpellEvidence

    def path(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the posterior of the outcome in each period, seen or not.

        Parameters
        ----------
        alpha : float
            The probability outside the interval.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper``, and whether the outcome is ``seen``.
        """
        options = self.model._family_spec.options
        values = options["values"]
        frame = pd.DataFrame({"mean": values, "sd": 0.0, "lower": values, "upper": values})
        if np.isnan(values).any():
            frame[np.isnan(values)] = band(self._unseen, None, alpha).to_numpy()
        return frame.assign(seen=~np.isnan(values)).set_axis(options["labels"])

    def plot_path(self, unit: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw one unit's outcome within its interval.

        Parameters
        ----------
        unit : hashable, optional
            The unit's label. The default is the first unit.
        alpha : float
            The probability outside the interval.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        path, title = self.path(alpha), self.model._family_spec.data.labels[-1]
        units = path.index.unique(0) if path.index.nlevels > 1 else []
        if unit is not None and unit not in units:
            raise InputError(
                f"unit={unit!r} has no path. The units are {listing(units) or 'none'}."
            )
        if len(units):
            unit = units[0] if unit is None else unit
            path, title = path.loc[unit], f"{title}: {unit}"
        return plots.bands({title: path}, title, ax, path["mean"][path.seen])

    @property
    def _unseen(self) -> Floats:
        """The (draws, values) draws of the unseen values."""
        return np.asarray(self._latent.get("unseen", np.zeros((2, 0))))

    def outcome_index(self, kind: str = "change", alpha: float = 0.05) -> pd.DataFrame:
        """Return an index of the outcome by period, corrected for selection and not.

        Parameters
        ----------
        kind : {"change", "level"}
            Cumulate the units' mean change from 0 in the first period, beside the repeat-sales
            regression. Or give their mean outcome, beside the mean of the values that are seen.
        alpha : float
            The probability outside each interval.

        Returns
        -------
        DataFrame
            The ``corrected`` index, which uses every unit's path, with its ``sd``, ``lower`` and
            ``upper``. The ``naive`` one, with ``naive_lower`` and ``naive_upper``, is missing where
            the seen values do not determine it. Last come the numbers of ``units`` and ``seen``.
        """
        check_choice("kind", kind, ["change", "level"])
        labels = self.model._family_spec.options["labels"]
        return index_table(self.model._layout, labels, self._unseen, kind, alpha)

    def plot_outcome_index(self, kind: str = "change", alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the corrected index and the naive one, within their intervals.

        Parameters
        ----------
        kind, alpha
            As in `outcome_index`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        table, ends = self.outcome_index(kind, alpha), ["mean", "lower", "upper"]
        naive = table[["naive", "naive_lower", "naive_upper"]].set_axis(ends, axis=1)
        lines = {
            "Corrected for selection": table.rename(columns={"corrected": "mean"}),
            "Repeat sales" if kind == "change" else "Seen values": naive,
        }
        what = "Cumulative mean change in" if kind == "change" else "Mean of"
        return plots.bands(lines, f"{what} {self._outcome}", ax)

    def predict(self, exog: Any = None, *, which: str = "mean") -> pd.Series:
        """Return a prediction for each row of the fit.

        Parameters
        ----------
        exog : None
            New rows are refused, since a row depends on its unit's others.
        which : {"mean", "forecast", "probability"}
            The outcome's mean given all the data, which is its value where it is seen. Or its mean
            given only the regressors and the last value seen before. Or the probability that the
            row is selected, given the outcome's path.

        Returns
        -------
        Series
        """
        check_choice("which", which, ["mean", "forecast", "probability"])
        if exog is not None:
            raise InputError(_NO_NEW_ROWS.format("predict()"))
        layout, path = self.model._layout, self.model._layout.values.copy()
        if which == "mean":
            path[~layout.known] = self._unseen.mean(axis=0)
            found = path[layout.place]
        else:
            draws = self._latent.get("params", self.draws.to_numpy())
            one = self._forecast if which == "forecast" else self._probability
            picks = range(0, len(draws), -(-len(draws) // _DRAWS))
            found = sum(one(draws[at], at) for at in picks) / len(picks)
        return pd.Series(layout.in_data_order(found), self.model._family_spec.data.index)

    def _forecast(self, params: Floats, _: int) -> Floats:
        layout = self.model._layout
        found, lag = layout.linears[-1].split(layout.split(params)[0][-1])
        path = layout.values.copy()
        for rows in group_rows([layout.since(layout.known)]):
            at = layout.place[rows]
            found[rows] += (lag[rows] + layout.walks) * path[at - 1]
            path[at] = np.where(layout.known[at], path[at], found[rows])
        return np.asarray(found)

    def _probability(self, params: Floats, draw: int) -> Floats:
        layout, path = self.model._layout, self.model._layout.values.copy()
        path[~layout.known] = self._unseen[draw % len(self._unseen)]
        (coefficients, sigma, rhos), now = layout.split(params), path[layout.place]
        *probits, (mean, lag) = (
            linear.split(own) for linear, own in zip(layout.linears, coefficients, strict=True)
        )
        errors = (now - mean - (lag + layout.walks) * path[layout.place - 1]) / sigma
        passed = [
            special.ndtr(-(shift + pull * now + rho * errors) / np.sqrt(1 - rho**2))
            for (shift, pull), rho in zip(probits, rhos, strict=True)
        ]
        return np.asarray(1 - np.prod(passed, axis=0))

    def _simulator(self, exog: Any) -> Callable[[Generator], pd.DataFrame]:
        if exog is not None:
            raise InputError(_NO_NEW_ROWS.format("simulate()"))
        replicator = Replicator(self.model._layout, self.model._family_spec)
        return lambda rng: replicator.run(rng, self._some_params(rng))

    def _observed(self) -> pd.DataFrame:
        layout, family_spec = self.model._layout, self.model._family_spec
        values = layout.in_data_order(np.vstack([layout.marks, layout.values[layout.place]]).T)
        return pd.DataFrame(values, family_spec.data.index, modelled_columns(family_spec))

    def _plotted(self, frame: pd.DataFrame) -> dict[str, Floats]:
        layout, (*events, name) = self.model._layout, modelled_columns(self.model._family_spec)
        path = layout.values.copy()
        path[layout.place] = frame[name].to_numpy()[layout.rows]
        seen, last = ~np.isnan(path[layout.place]), layout.last(~np.isnan(path))
        return {
            **super()._plotted(frame[[*events, name]]),
            f"Change in {name} since last seen": (path[layout.place] - path[last])[seen],
            "Periods since last seen": 1.0 * (layout.place - last)[seen],
        }
