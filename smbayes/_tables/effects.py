"""Tables of effects."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._errors import InputError, Note, Unavailable, counted, issue, listing
from smbayes._tables import plots
from smbayes._tables.effect_rows import Layout, Origin, keys, stated
from smbayes._tables.inference import Inference, Sampled
from smbayes._tables.replicated import Replicated, replicates_of
from smbayes._tables.summary import Summary

SYMBOLS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
Table = TypeVar("Table", bound="Effects")
UNDETERMINED = (
    "it depends on a coefficient that the likelihood does not determine, as under perfect "
    "separation. See the notes of the fit's summary."
)


def undefined(names: Sequence[Any]) -> Note:
    """Return the warning for effects that are NaN."""
    text = (
        f"The effect of {listing(names)} is undefined here: a term has no value or no finite slope "
        "at these settings, they make a combination of levels that the fit has not seen, or a "
        "relative change is taken of a prediction that is not positive."
    )
    return Note(text, ValueWarning)


class Effects(ResultsWrapper):
    """Estimated effects, with the members of a result.

    It derives from statsmodels' wrapper only because table packages look for that.

    Attributes
    ----------
    title : str
        The quantity, and what is held fixed.
    """

    __getattribute__, __dir__ = object.__getattribute__, object.__dir__
    _layout, _origin = Layout(), Origin()

    def __init__(
        self,
        title: str,
        index: pd.Index,
        inference: Inference,
        facts: list[tuple[str, str]],
        notes: list[str],
        explained: Collection[Any] = (),
        captions: Mapping[Any, str] | None = None,
        layout: Layout | None = None,
    ) -> None:
        self._layout = layout or Layout()
        self.title, self._index, self._inference = title, index, inference
        absent, found = ~np.isfinite(inference.mean), []
        shown = dict(
            zip(index, self._layout.names(index) if self._layout.settings else index, strict=True)
        )
        if names := [shown[name] for name in index[absent] if name not in explained]:
            found.append(undefined(names))
        if names := [shown[name] for name in index[~np.isfinite(inference.sd) & ~absent]]:
            text = f"The effect of {listing(names)} has no standard error: {UNDETERMINED}"
            found.append(Note(text, ValueWarning))
        issue(found)
        self._facts, self._notes = facts, [*notes, *(note.text for note in found)]
        self._columns = ["effect", "se", "z", "pvalue", "ci_lower", "ci_upper"]
        self._captions, self._levels = dict(captions or {}), 1

    def __repr__(self) -> str:
        return self.summary().as_text()

    @property
    def _tests(self) -> tuple[np.ndarray, np.ndarray]:
        """The ratios and tail probabilities. An effect that is 0 by construction has 0 and 1."""
        found = self._inference
        zero = (found.mean == 0) & (found.sd == 0)
        return np.where(zero, 0, found.ratio), np.where(zero, 1, found.tail)

    @property
    def effect(self) -> pd.Series:
        """The posterior means, or the estimates."""
        return pd.Series(self._inference.mean, self._index, copy=True)

    @property
    def se(self) -> pd.Series:
        """The posterior standard deviations, or the delta method's or the bootstrap's errors."""
        return pd.Series(self._inference.sd, self._index, copy=True)

    @property
    def _names(self) -> list[str]:
        return self._layout.names(self._index)

    @property
    def params(self) -> pd.Series:
        """The effects, each under one name such as "educ" or "educ: age=30"."""
        return pd.Series(self._inference.mean, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Their posterior standard deviations or standard errors, under the same names."""
        return pd.Series(self._inference.sd, self._names, copy=True)

    @property
    def tvalues(self) -> Any:
        """The ratios of `params` to `bse`."""
        return pd.Series(self._tests[0], self._names)

    @property
    def pvalues(self) -> Any:
        """The two-sided tail probabilities at 0."""
        return pd.Series(self._tests[1], self._names)

    @property
    def nobs(self) -> int:
        """The number of observations that are averaged over, or else that of the fit."""
        if not (count := self._origin.nobs if self._layout.nobs is None else self._layout.nobs):
            raise Unavailable("These effects have no one number of observations.")
        return count

    @property
    def cov_type(self) -> str:
        """The fit's kind of standard errors."""
        return self._origin.cov_type

    @property
    def model(self) -> Any:
        """The outcome's and the rows' names, where table packages look for them."""
        names = self._names
        return SimpleNamespace(
            endog_names=self._layout.outcome or "effect",
            exog_names=names,
            data=SimpleNamespace(param_names=names),
        )

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return equal-tailed intervals, with the lower ends in column 0 and the upper in 1.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        """
        return pd.DataFrame(self._inference.interval(alpha), self._names)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the effects."""
        return pd.DataFrame(self._inference.cov(), self._names, self._names)

    def _restrictions(self, given: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        from smbayes._tables import hypotheses  # its part of statsmodels is slow to import

        clusters, design = self._origin.clusters, self._origin.design_df
        df = design or (clusters - 1 if clusters else np.inf)
        # Effects may be functions of fewer parameters, so a low rank is no fault of a sandwich.
        tester = hypotheses.Tester(
            self._inference, df, None, clusters, False, False, 1.0, bool(design)
        )
        return tester, *hypotheses.constraints(given, self._names)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions on the effects, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `Results.t_test`, with the names in `params`.
        """
        tester, matrix, values = self._restrictions(r_matrix)
        return tester.t_test(matrix, values)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear restrictions on the effects together.

        Parameters
        ----------
        r_matrix, use_f, scalar
            As in `Results.wald_test`, with the names in `params`.
        """
        tester, matrix, values = self._restrictions(r_matrix)
        if tester.clusters and np.linalg.matrix_rank(matrix) >= tester.clusters:
            raise InputError(
                f"{tester.clusters} clusters cannot support {len(matrix)} restrictions. Test fewer."
            )
        if use_f is None:
            use_f = tester.design and not isinstance(self._inference, Sampled)
        found = tester.wald_test(matrix, values, use_f)
        found.statistic = found.statistic if scalar else np.array([[found.statistic]])
        return found

    def contrast(self) -> "Effects":
        """Return each row less the first of its variable, which is itself left out."""
        layout, index, first = self._layout, self._index, dict[Any, int]()
        bases = [first.setdefault(key, at) for at, key in enumerate(layout.variables(index))]
        rows = [at for at, base in enumerate(bases) if base != at]
        if not rows:
            raise InputError(
                "Each variable has one row, so there is nothing to contrast. Pass at= or over= to "
                "margins(), or compare two variables with t_test()."
            )
        unit, last = np.eye(len(index)), index.nlevels - layout.settings
        matrix = unit[rows] - unit[[bases[at] for at in rows]]
        references = dict.fromkeys(
            stated(index.names[last:], keys(index)[at][last:]) for at in first.values()
        )
        title = f"{self.title}: differences from {' or '.join(references)}"
        found = self._inference.linear(matrix, np.zeros(len(rows)))
        parts = self._facts, self._notes, index, self._captions, replace(layout, heading="contrast")
        return from_fit(Effects(title, index[rows], found, *parts), self._origin)

    @property
    def draws(self) -> pd.DataFrame:
        """The effects at each posterior draw, indexed by chain and draw."""
        if not isinstance(self._inference, Sampled):
            raise Unavailable(
                "A fit by method='mle' has no draws. Leave out method= for a posterior."
            )
        return self._inference.frame(self._index)

    @property
    def replicates(self) -> pd.DataFrame:
        """The effects at each bootstrap replicate, or NaN where it does not determine them."""
        return replicates_of(self._inference, self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each effect, its s.d., their ratio, the tail probability at 0, and an interval.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        """
        found = self._inference
        columns = [found.mean, found.sd, *self._tests, found.interval(alpha)]
        return pd.DataFrame(np.column_stack(columns), self._index, self._columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of effects.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        """
        layout, origin, blocks = self._layout, self._origin, []
        groups, names = layout.groups(self._index), layout.labels(self._index)
        for group in dict.fromkeys(groups):
            rows = [at for at, own in enumerate(groups) if own == group]
            caption = self._captions.get(group, "" if group is None else f"Level {group}")
            part, heading = self._inference.take(rows), layout.heading or self._columns[0]
            blocks.append(part.block(caption, [names[at] for at in rows], alpha, first=heading))
        source = "posterior draws" if isinstance(self._inference, Sampled) else "delta method"
        notes = list(self._notes)
        if isinstance(found := self._inference, Replicated):
            source = counted(found.size, "bootstrap replicate")
            if found.counts.min() < found.size:
                notes.append(
                    "A replicate is left out of the rows that depend on a coefficient which it "
                    f"does not determine. That leaves as few as {found.counts.min():,}."
                )
        facts = [*self._facts, ("Uncertainty:", source)]
        half = (len(facts) + 1) // 2
        if origin.cov_type != "nonrobust":
            notes.append(f"The uncertainty rests on the fit's {origin.spreads}.")
        if not origin.converged:
            notes.append("The fit has not converged. Do not rely on these numbers.")
        return Summary(self.title, facts[:half], facts[half:], blocks, notes)

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the effects with their intervals: a curve over a number, or a dot for each.

        Margins run along the first number in `at` that varies, with a band for each group.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        layout, index, found = self._layout, self._index, self._inference
        label, first = layout.heading or "effect", index.nlevels - layout.settings
        values = found.mean, found.interval(alpha), self.title, ax
        if not layout.settings and index.get_level_values(-1).dtype.kind == "f":
            return plots.curves(index, index.nlevels - 1, 0, *values, label)
        for at in range(first, first + layout.at):
            if (own := index.get_level_values(at)).dtype.kind in "iuf" and own.nunique() > 1:
                if "exog" in index.names[:first] and len(only := index.unique("exog")) == 1:
                    label += f" for {only[0]}"  # which no legend then names
                return plots.curves(index, at, layout.settings, *values, label)
        names = self._names if layout.settings else index
        return plots.dots(names, *values, zero=label != "margin")


@dataclass(frozen=True)
class Contents:
    """What a table of effects holds, for code that combines tables."""

    title: str
    index: pd.Index
    inference: Inference
    facts: list[tuple[str, str]]
    notes: list[str]
    captions: dict[Any, str]
    levels: int
    layout: Layout
    origin: Origin


def contents(table: Effects) -> Contents:
    """Return the contents of a table, which are not among its public members."""
    shown = table.title, table._index, table._inference, table._facts, table._notes
    return Contents(*shown, table._captions, table._levels, table._layout, table._origin)


def from_fit(table: Table, origin: Origin) -> Table:
    """Tell a table of the fit that it comes from, and return it."""
    table._origin = origin
    table._notes = [*table._notes, *(text for text in origin.notes if text not in table._notes)]
    return table
