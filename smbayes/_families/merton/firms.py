"""Many firms in one long frame, each with a Merton model of its own."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from smbayes._data.panel import unit_column
from smbayes._data.table import Table
from smbayes._errors import InputError, Note, counted, holding_warnings, issue
from smbayes._families.merton.figures import check_alpha, information, probability_of
from smbayes._parallel import fit_all, run_all


def _attempt(task: Callable[[], Any]) -> tuple[Any, list[Note]]:
    with holding_warnings() as notes:
        try:
            return task(), notes
        except InputError as error:
            return error, notes


def _sort_out(outcomes: dict[Any, tuple[Any, list[Note]]]) -> tuple[dict[Any, Any], dict[Any, str]]:
    """Return the firms' values and the others' faults, and warn of those. Raise if all failed."""
    found = {firm: value for firm, (value, _) in outcomes.items()}
    failed = {firm: str(value) for firm, value in found.items() if isinstance(value, InputError)}
    if len(failed) == len(found):
        firm, reason = next(iter(failed.items()))
        raise InputError(f"No firm can be used. For the first, {firm!r}: {reason}")
    for firm, (_, notes) in outcomes.items():
        issue(Note(f"Firm {firm!r}: {note.text}", note.category) for note in notes)
        if firm in failed:
            issue([Note(f"Firm {firm!r} is left out. {failed[firm]}", ModelWarning)])
    return {firm: value for firm, value in found.items() if firm not in failed}, failed


def split_firms(
    build: Callable[..., Any], table: Table, groups: Any, columns: dict[str, Any]
) -> "Firms":
    """Call ``build(table, **columns)`` on each firm's rows. `columns` may hold arrays."""
    (firms, missing), used = unit_column(groups, table), table.select(columns["subset"])
    if count := (missing & used).sum():
        raise InputError(
            f"groups is missing on {counted(count)}. Fill it in, or leave those rows out with "
            "subset=."
        )
    if not used.any():
        raise InputError("subset leaves no rows.")
    columns = columns | {"subset": None if columns["subset"] is None else used}
    arrays = {name: table.align(name, given) for name, given in columns.items() if np.ndim(given)}
    (codes, names), outcomes = pd.factorize(firms, sort=True), {}
    for code, rows in sorted(pd.Series(codes).groupby(codes).indices.items()):
        if used[rows].any():
            frame = table.frame.iloc[rows]
            own = {name: pd.DataFrame(a).iloc[rows].squeeze(axis=1) for name, a in arrays.items()}
            own = {name: values.set_axis(frame.index) for name, values in own.items()}
            task = partial(build, Table(frame), **columns | own)
            outcomes[names[[code]].tolist()[0]] = _attempt(task)
    return Firms(*_sort_out(outcomes), groups if isinstance(groups, str) else "firm")


class _ByFirm(Mapping):
    def __init__(self, members: dict[Any, Any], failed: dict[Any, str], label: str) -> None:
        self._members, self.failed, self._label = members, failed, label

    def __getitem__(self, firm: Any) -> Any:
        if firm in self.failed:
            raise KeyError(f"Firm {firm!r} was left out. {self.failed[firm]}")
        return self._members[firm]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def _counts(self) -> str:
        lost = f", and {len(self.failed):,} left out: see .failed" if self.failed else ""
        return counted(len(self), "firm") + lost

    def _stack(self, tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, names=[self._label])

    def _filter(self, models: dict[Any, Any], alpha: float, show: bool) -> pd.DataFrame:
        check_alpha(alpha)
        tasks = [partial(_attempt, partial(m.filter, alpha, disp=False)) for m in models.values()]
        outcomes = dict(zip(models, run_all(tasks, "Filters", show), strict=True))
        return self._stack(_sort_out(outcomes)[0])


class Firms(_ByFirm):
    """Each firm's `MertonModel`, by name as in a dict. `smbayes.merton` builds it, given `groups`.

    Attributes
    ----------
    failed : dict
        For each firm whose data cannot be used, the reason.
    """

    def __repr__(self) -> str:
        return f"<smbayes.merton: {self._counts()}>"

    def fit(self, **options: Any) -> "FirmsResults":
        """Fit the firms side by side, through `smbayes.fit_all`.

        Parameters
        ----------
        **options
            Those of `smbayes.fit_all`, such as `seed`, `n_jobs` and `ess`.

        Returns
        -------
        FirmsResults
        """
        fits = fit_all(self._members, **options)
        failed = {firm: str(res) for firm, res in fits.items() if isinstance(res, Exception)}
        if len(failed) == len(fits):
            raise next(iter(fits.values()))
        kept = {firm: res for firm, res in fits.items() if firm not in failed}
        return FirmsResults(kept, self.failed | failed, self._label)

    def filter(self, alpha: float = 0.05, *, disp: bool | None = None) -> pd.DataFrame:
        """Return `MertonModel.filter` by firm and date. It needs no fit.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        disp : bool, optional
            False hides the progress bar.

        Returns
        -------
        DataFrame
        """
        return self._filter(self._members, alpha, disp is None or bool(disp))


class FirmsResults(_ByFirm):
    """Each firm's `MertonResults`, by name as in a dict, and their tables by firm and date.

    Attributes
    ----------
    failed : dict
        For each firm that could not be read or fitted, the reason.
    """

    def __repr__(self) -> str:
        return f"<smbayes merton results for {self._counts()}. See .summary_frame().>"

    def summary_frame(self) -> pd.DataFrame:
        """Return the estimates, with a row for each firm.

        Returns
        -------
        DataFrame
            Each parameter's posterior mean and, as in ``mu_sd``, its standard deviation; ``nobs``;
            and ``converged``. A firm that was left out has only the reason, under ``failed``.
        """
        rows = {
            firm: {
                name + suffix: values[name]
                for name in res.params.index
                for suffix, values in (("", res.params), ("_sd", res.bse))
            }
            | {"nobs": res.nobs, "converged": res.converged, "failed": ""}
            for firm, res in self.items()
        }
        for firm, reason in self.failed.items():
            rows[firm] = {"nobs": 0, "converged": False, "failed": reason}
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=self._label))

    def _table(self, name: str, alpha: float, filtered: bool) -> pd.DataFrame:
        if information(filtered) == "smoothed":
            return self._stack({f: res._table(name, alpha, False) for f, res in self.items()})
        show = any(res._family_fit.fit.show_progress for res in self.values())
        return self._filter({firm: res.model for firm, res in self.items()}, alpha, show)[name]

    def assets(self, alpha: float = 0.05, *, filtered: bool = False) -> pd.DataFrame:
        """Return `MertonResults.assets` by firm and date.

        Parameters
        ----------
        alpha : float
            The probability outside the interval.
        filtered : bool
            Use only the prices up to each date.

        Returns
        -------
        DataFrame
        """
        return self._table("assets", alpha, filtered)

    def default_probability(
        self, measure: str = "physical", alpha: float = 0.05, *, filtered: bool = False
    ) -> pd.DataFrame:
        """Return `MertonResults.default_probability` by firm and date.

        Parameters
        ----------
        measure : {"physical", "risk_neutral"}
            The assets grow at mu, or at the risk-free rate.
        alpha : float
            The probability outside the interval.
        filtered : bool
            Use only the prices up to each date, as a forecast must.

        Returns
        -------
        DataFrame
        """
        return self._table(probability_of(measure), alpha, filtered)

    def credit_spread(self, alpha: float = 0.05, *, filtered: bool = False) -> pd.DataFrame:
        """Return `MertonResults.credit_spread` by firm and date.

        Parameters
        ----------
        alpha : float
            The probability outside the interval.
        filtered : bool
            Use only the prices up to each date.

        Returns
        -------
        DataFrame
        """
        return self._table("credit_spread", alpha, filtered)
