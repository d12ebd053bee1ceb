"""`etable`, which reads the user's fits into columns and sets them out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from smbayes._comparison.average import Average
from smbayes._errors import InputError
from smbayes._results.base import BaseResults
from smbayes._results.columns import as_ratios, average_column, results_column
from smbayes._tables.effects import Effects
from smbayes._tables.etable.column import Column
from smbayes._tables.etable.effect_columns import effects_column
from smbayes._tables.etable.foreign import foreign_column
from smbayes._tables.etable.layout import lay_out
from smbayes._tables.etable.options import read_options
from smbayes._tables.etable.table import EstimatesTable
from smbayes._tables.ratios import NO_RATIOS, check_eform


def etable(
    columns: Any,
    *,
    keep: Any = None,
    drop: Any = None,
    order: Any = None,
    labels: Mapping[str, str] | None = None,
    indicate: Any = None,
    stats: Any = None,
    rows: Mapping[str, Any] | None = None,
    stars: Any = (0.1, 0.05, 0.01),
    digits: int = 3,
    title: str | None = None,
    notes: Any = None,
    equations: str = "panels",
    eform: bool = False,
) -> EstimatesTable:
    """Set several fits side by side, over a note that says what their numbers are.

    A row is named by its parameter ("educ"), by its term ("C(year)"), by either after its equation
    ("lwage.educ"), with ``*`` for any characters ("exper*"), or by a compiled regular expression.
    A name that finds no row is an error.

    Parameters
    ----------
    columns : list or dict
        Results, single equations such as ``res["lwage"]``, effects, and statsmodels' or
        linearmodels' results. A dict's keys head the columns.
    keep, drop : str or list, optional
        The only rows to show, and rows to leave out.
    order : str or list, optional
        The rows to put first. The rest follow, then the intercept, then cutpoints and sigmas.
    labels : dict, optional
        The text for a parameter, a variable, an outcome or a statistic's row. It is never read as
        markup. Labels for names that the table lacks are not used.
    indicate : dict, list or bool, optional
        Sets of rows to replace by a row of Yes and No, as in ``{"Year effects": "C(year)"}``.
        True takes every factor's dummies.
    stats : list of str, optional
        Some of "model", "nobs", "groups", "clusters", "first_stage_f", "rsquared",
        "rsquared_adj", "rsquared_within", "prsquared", "llf", "aic", "bic", "dic" and "ess". The
        default is those that are usual for each fit.
    rows : dict, optional
        Rows of your own: a label, and a list with a value for each fit or each column, or a dict
        by the fits' names. None leaves a cell blank.
    stars : tuple of float or None
        The levels for one star, two stars and so on.
    digits : int
        The decimals. A number that would show as 0 gets more.
    title : str, optional
        The caption.
    notes : str or list of str, optional
        Sentences of your own, which come before the table's.
    equations : {"panels", "columns"}
        Whether a system's equations stand one under another, or side by side.
    eform : bool
        Show the coefficients of our logits and counts as odds and rate ratios.

    Returns
    -------
    EstimatesTable
        Print it, or call `save(path)`, `as_latex()`, `as_html()`, `as_markdown()` or `to_frame()`.
    """
    options = read_options(
        keep=keep,
        drop=drop,
        order=order,
        labels=labels,
        indicate=indicate,
        stats=stats,
        rows=rows,
        stars=stars,
        digits=digits,
        title=title,
        notes=notes,
        equations=equations,
    )
    names = list(columns) if isinstance(columns, Mapping) else None
    given = list(columns.values()) if isinstance(columns, Mapping) else columns
    given = list(given) if isinstance(given, list | tuple | type({}.values())) else [given]
    if not given:
        raise InputError("etable needs at least one fit, in a list or a dict by name.")
    places = names or range(1, len(given) + 1)
    found = [_column(*item) for item in zip(places, given, strict=True)]
    if check_eform(eform):
        changed = [as_ratios(*item) for item in zip(found, given, strict=True)]
        if not any(changed):
            raise InputError(f"{NO_RATIOS} It changes no other package's results.")
        found = [
            new or replace(old, remarks=["nothing is exponentiated.", *old.remarks])
            for old, new in zip(found, changed, strict=True)
        ]
    return EstimatesTable(lay_out(found, names, options))


def _column(name: Any, res: Any) -> Column:
    if isinstance(res, BaseResults):
        return results_column(res)
    if isinstance(res, Effects):
        return effects_column(res)
    if isinstance(res, Average):
        return average_column(res)
    if isinstance(res, Exception):  # as fit_all returns
        raise InputError(f"The fit of column {name!r} has failed, so leave it out. {res}") from res
    if (column := foreign_column(res)) is not None:
        return column
    remedy = "It takes results and effects, and statsmodels' or linearmodels' results."
    raise InputError(
        f"etable cannot show column {name!r}, which is a {type(res).__name__}. "
        + ("Call its fit() first." if hasattr(res, "fit") else remedy)
    )
