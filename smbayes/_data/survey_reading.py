"""From the user's `Survey` to checked weights and a design."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from smbayes._data.panel import unit_column
from smbayes._data.survey import DesignFacts, SurveyDesign
from smbayes._data.table import Table
from smbayes._errors import InputError, Note, counted, listing
from smbayes._typing import Floats, Ints, Mask

_FEW_EFFECTIVE = 30


@dataclass(frozen=True, eq=False)
class Survey:
    """How a sample was drawn, for the `survey=` of any system. This is Stata's `svyset`.

    Each field is optional, and is a column's name or has a value for each row.

    Parameters
    ----------
    weights : str or array_like, optional
        Sampling weights: one over the chance of being sampled, on any scale.
    strata : str or array_like, optional
        The strata, which were sampled independently.
    psu : str or array_like, optional
        The primary sampling units. The same label in two strata means two units. The default is
        the rows, or a panel's units.
    fpc : str or array_like, optional
        For a finite population correction, the number of PSUs in the population of each row's
        stratum. Values that are all at most 1 are the shares that were sampled.

    Examples
    --------
    >>> import smbayes as smb
    >>> design = smb.Survey(weights="weight", strata="region", psu="village")
    """

    weights: Any = None
    strata: Any = None
    psu: Any = None
    fpc: Any = None


def stated_survey(survey: Any, sampling_weights: Any, freq_weights: Any) -> Survey | None:
    """Return the design that a model's arguments state, if any."""
    if survey is not None and not isinstance(survey, Survey):
        raise InputError("survey= takes an smb.Survey, as in smb.Survey(weights='w', psu='p').")
    if survey is not None and sampling_weights is not None:
        raise InputError("Pass the weights once, as in survey=smb.Survey(weights=...).")
    survey = survey if sampling_weights is None else Survey(sampling_weights)
    if survey is not None and all(value is None for value in vars(survey).values()):
        raise InputError("The Survey has no weights, strata, psu or fpc. Give one, or remove it.")
    if survey is not None and freq_weights is not None:
        raise InputError(
            "freq_weights cannot be combined with sampling weights or a design. Repeat the rows, "
            "as in data.loc[data.index.repeat(counts)], and remove freq_weights."
        )
    return survey


def numbers_by_row(argument: str, given: Any, table: Table) -> Floats:
    """Return a column, or a number for each row, with NaN where one is missing."""
    try:
        if not isinstance(given, str) and np.ndim(given) != 1:
            raise InputError("it takes one column's name, or a number for each row.")
        if isinstance(given, str):
            table[given]  # raises if there is no such column, or several
            given = table.frame.iloc[:, table.names.index(given)]
        values = table.align(argument, given)
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None
    numbers = pd.to_numeric(
        values.astype(object) if values.dtype.kind in "OMm" else values, "coerce"
    )
    if (spoiled := numbers.isna() & values.notna()).any():
        raise InputError(f"{argument} must be numbers, not {listing(values[spoiled].unique(), 3)}.")
    return np.array(numbers.to_numpy(dtype=float, na_value=np.nan))


def read_weights(survey: Survey, table: Table, chosen: Mask) -> Floats | None:
    """Return each row's weight as it was given. Those outside the subset are not read."""
    if survey.weights is None:
        return None
    values = np.where(chosen, numbers_by_row("The sampling weights", survey.weights, table), 1.0)
    for fault, where in (("negative", values < 0), ("infinite", np.isinf(values))):
        if where.any():
            raise InputError(
                f"The sampling weights are {fault} on {counted(where.sum())}, such as "
                f"{listing(np.unique(values[where]), 3)}. Correct them, or give those rows 0."
            )
    if (missing := np.isnan(values)).any():
        raise InputError(
            f"The sampling weights are missing on {counted(missing.sum())}. To leave those rows "
            "out of the estimates but in the design, fill in 0."
        )
    if not values[chosen].any():
        raise InputError("The sampling weights are 0 on every row. Check the column.")
    return values


def scaled(weights: Floats, kept: Mask, units: pd.Series | None) -> Floats:
    """Return the weights with a mean of 1 over the rows that are kept, or over their units."""
    weights = weights / weights[kept].max()
    return np.asarray(weights / _one_each(weights, kept, units).mean())


def _one_each(weights: Floats, kept: Mask, units: pd.Series | None) -> Floats:
    return weights[kept] if units is None else weights[kept][~units[kept].duplicated().to_numpy()]


def check_units(weights: Floats, chosen: Mask, units: pd.Series) -> None:
    """Raise unless each unit of a panel has one weight."""
    rows = chosen & units.notna().to_numpy()
    _check_constant(
        weights[rows],
        units[rows],
        f"In a panel the sampling weights belong to the units, but they vary within '{units.name}' "
        "{}. Give each unit one weight, such as its first wave's, or leave out groups= and make "
        "the units the Survey's psu.",
    )


def _check_constant(values: np.ndarray, groups: pd.Series, text: str) -> None:
    codes, labels = pd.factorize(np.asarray(groups))
    first = np.unique(codes, return_index=True)[1]
    exact = values.dtype.kind != "f"
    same = (
        values == values[first][codes]
        if exact
        else np.isclose(values, values[first][codes], 1e-7, 0)
    )
    if not same.all():
        raise InputError(text.replace("{}", listing(labels[np.unique(codes[~same])], 3)))


def _labels(argument: str, given: Any, table: Table) -> pd.Series:
    values, missing = unit_column(given, table, argument)
    if missing.any():
        raise InputError(
            f"The Survey's {argument} is missing on {counted(missing.sum())}. Fill it in, or "
            "remove those rows from the data if they were not sampled."
        )
    return values


def read_design(
    survey: Survey, table: Table, weights: Floats | None, kept: Mask, units: pd.Series | None
) -> tuple[SurveyDesign, list[Note]]:
    """Return the design of all the table's rows, of which some are `kept` for the fit."""
    strata, labels = np.zeros(table.size, dtype=np.int64), np.array(["all"])
    if survey.strata is not None:
        strata, labels = pd.factorize(np.asarray(_labels("strata", survey.strata, table)))
    codes, sampled = np.arange(table.size), np.ones(table.size, dtype=bool)
    if survey.psu is not None:
        codes = pd.factorize(np.asarray(_labels("psu", survey.psu, table)))[0]
    elif units is not None:
        codes, sampled = pd.factorize(np.asarray(units))[0], units.notna().to_numpy()
    psus = np.full(table.size, -1)
    psus[sampled] = pd.factorize((strata * table.size + codes)[sampled])[0]
    if units is not None:
        known = units.notna().to_numpy()
        text = f"'{units.name}' {{}} lies in several strata or PSUs. Each unit must lie in one."
        _check_constant(psus[known], units[known], text)
    of_psus = strata[sampled][np.unique(psus[sampled], return_index=True)[1]]
    sizes = np.bincount(of_psus, minlength=len(labels))
    fractions = _fractions(survey.fpc, table, strata, labels, sizes)
    used = np.unique(strata[kept])
    _check_strata(survey, labels[used], sizes[used], fractions[used], len(np.unique(psus[kept])))
    names = {
        field.name: name if isinstance(name := getattr(own, "name", own), str) else ""
        for field in fields(survey)
        if (own := getattr(survey, field.name)) is not None
    }
    each = None if weights is None else _one_each(weights, kept, units)
    population = None if each is None else float(each.sum())
    facts = DesignFacts(len(used), int(sizes[used].sum()), population, names, int((~kept).sum()))
    design = SurveyDesign(
        psus[kept], of_psus.astype(np.int64), fractions[: of_psus.max() + 1], facts
    )
    return design, _notes(each, fractions[used])


def _fractions(given: Any, table: Table, strata: Ints, labels: Any, sizes: Ints) -> Floats:
    """Return the share of each stratum's PSUs that were sampled."""
    if given is None:
        return np.zeros(len(sizes))
    values = numbers_by_row("The Survey's fpc", given, table)
    if (bad := ~(values > 0)).any():
        raise InputError(
            f"The Survey's fpc is missing, 0 or negative on {counted(bad.sum())}. Give the number "
            "of PSUs in each stratum's population, or np.inf for no correction."
        )
    text = "The Survey's fpc varies within the stratum {}. Give each stratum one value."
    _check_constant(values, pd.Series(labels[strata]), text)
    own = values[np.unique(strata, return_index=True)[1]]
    if (own <= 1).all():
        return own
    if (small := own < sizes).any():
        at = int(small.argmax())
        place = f" in the stratum {listing(labels[[at]])}" if len(labels) > 1 else ""
        raise InputError(
            f"The Survey's fpc is {own[at]:g}{place}, below the {counted(sizes[at], 'PSU')} in "
            "the sample. Give the number of PSUs in the population, or for every stratum the "
            "share that was sampled."
        )
    return np.asarray(sizes / own)


def _check_strata(
    survey: Survey, labels: Any, sizes: Ints, fractions: Floats, present: int
) -> None:
    if (fractions == 1).all():
        raise InputError(
            "By the Survey's fpc the sample is the whole population, which leaves no sampling "
            "error. Correct fpc, or remove it for errors about the process behind the population."
        )
    if survey.strata is not None and (lone := (sizes == 1) & (fractions < 1)).any():
        raise InputError(
            f"The stratum {listing(labels[lone], 5)} has only one PSU, so its variance is unknown. "
            "Merge it with a similar stratum. If you have filtered the data, pass all of them and "
            "subset=."
        )
    if present < 2:
        raise InputError("The fit's rows all lie in one PSU, so their variance is unknown.")


def _notes(weights: Floats | None, fractions: Floats) -> list[Note]:
    if weights is None:
        text = (
            "The strata were sampled at different rates, but the Survey has no weights, so the "
            "estimates are not the population's. Give it weights=."
        )
        return (
            [Note(text, SpecificationWarning)] if np.ptp(fractions) > 0.05 * fractions.max() else []
        )
    shares = weights / weights.max()
    effective = shares.sum() ** 2 / (shares**2).sum()
    text = (
        f"A few large sampling weights rule the estimates: the sample is worth about "
        f"{effective:.0f} of equal weight, and its errors may be far too small. Check the weights."
    )
    return [Note(text, ValueWarning)] if effective < min(_FEW_EFFECTIVE, len(weights) / 4) else []
