"""The values of `at`: every combination of them, with the rest as observed or at their means."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.weights import Weights
from smbayes._effects import typical, wording
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.expectation import expect
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._errors import InputError, Note, listing, show, suggest
from smbayes._typing import Mask

_SUMMARIES, _MOST_POINTS, _TRIED_ROWS = ("mean", "median"), 2000, 500


@dataclass(frozen=True)
class Grid:
    """Each variable's stated values, and any summary that the other variables are at."""

    values: dict[str, list[Any]]
    summary: str | None

    @property
    def points(self) -> list[tuple[Any, ...]]:
        """The combinations, with the last variable changing fastest."""
        return list(itertools.product(*self.values.values()))

    def check(self, context: EffectsContext, queries: list[Query]) -> list[Note]:
        """Raise unless each variable matters, and return notes on values beyond the data's."""
        known, notes = [name for query in queries for name in query.columns], []
        for name, values in self.values.items():
            if name not in known:
                raise no_part("at", name, queries, known)
            for query in queries:
                context.check_levels(query, {name: context.column_of(name, pd.Series(values))})
            seen, stated = context.rows().columns[name], context.column_of(name, pd.Series(values))
            if seen.numbers is not None and stated.numbers is not None:
                low, high = np.nanmin(seen.numbers), np.nanmax(seen.numbers)
                if (beyond := (stated.numbers < low) | (stated.numbers > high)).any():
                    text = (
                        f"{name} = {listing(stated.numbers[beyond], 4)} is outside the data's "
                        f"range, {show(low)} to {show(high)}."
                    )
                    notes.append(Note(text))
        return notes

    def set(self, context: EffectsContext, scenario: Scenario, point: tuple[Any, ...]) -> Scenario:
        """Return the rows with the variables at one combination."""
        pairs = zip(self.values, point, strict=True)
        columns = {name: context.column_of(name, value) for name, value in pairs}
        return scenario.changed(columns, release=True) if columns else scenario

    def defined(self, context: EffectsContext, query: Query, where: Mask) -> list[tuple[Any, ...]]:
        """Return the points at which some of these rows have an answer, or failing that the first.

        Every point is averaged over the same rows, which are those that all of these can use.
        """
        if len(points := self.points) == 1:
            return points
        rows = np.flatnonzero(where)
        some = context.estimation_scenario().take(rows[:: 1 + len(rows) // _TRIED_ROWS])
        theta = context.spec.values_at(context.inference.mean[None])
        answers = (expect(query, self.set(context, some, point), theta) for point in points)
        found = [p for p, own in zip(points, answers, strict=True) if not np.isnan(own).all()]
        return found or points[:1]

    def summarised(self, query: Query, sample: Sample) -> Sample:
        """Return the sample's one typical row, or the sample if none is asked for."""
        if self.summary is None:
            return sample
        if loose := [name for name in typical.switches(query) if name not in self.values]:
            raise InputError(
                f"{listing(loose)} decides which equation applies, so there is no row at the "
                f"{self.summary}s. State it, as in at={{{loose[0]!r}: 1, '*': {self.summary!r}}}."
            )
        row = typical.one_row(query, sample, self.summary)
        return replace(sample, scenario=row, weights=Weights(1, np.array([sample.count])))


def no_part(argument: str, name: Any, queries: list[Query], known: list[str]) -> InputError:
    """Return the error for a variable that the quantities do not depend on."""
    what = (
        wording.describe(queries[0], brief=True) if len(queries) == 1 else "any of these outcomes"
    )
    if name not in queries[0].dependencies.templates:
        hint = suggest(str(name), known) or f" It has {listing(dict.fromkeys(known), 12)}."
        return InputError(f"{argument} names {name!r}, which is no variable of the model.{hint}")
    further = any(name in replace(query, carried=True).columns for query in queries)
    remedy = (
        "To follow it through other outcomes, pass endogenous='system'."
        if further
        else "Remove it."
    )
    return InputError(f"{argument} names {name!r}, which does not enter {what}. {remedy}")


def read_grid(at: Any) -> Grid:
    """Read `at`."""
    at = {} if at is None else {"*": at} if isinstance(at, str) else at
    summary = at.get("*") if isinstance(at, Mapping) else ""
    if summary is not None and not (isinstance(summary, str) and summary in _SUMMARIES):
        raise InputError(
            "at must be 'mean', 'median', or a dict such as {'age': [30, 45, 60]}. In that, "
            "'*': 'mean' puts the other variables at their means."
        )
    values = {}
    for name, given in ((name, given) for name, given in at.items() if name != "*"):
        own = pd.Index([given] if np.ndim(given) == 0 else given) if np.ndim(given) < 2 else None
        if (
            own is None
            or own.empty
            or own.hasnans
            or not own.is_unique
            or own.isin([np.inf, -np.inf]).any()
        ):
            raise InputError(f"at must give {name!r} one value, or a list of distinct values.")
        values[name] = own.tolist()
    if np.prod([float(len(own)) for own in values.values()]) > _MOST_POINTS:
        raise InputError(f"at has over {_MOST_POINTS:,} combinations of values. State fewer.")
    return Grid(values, summary)
