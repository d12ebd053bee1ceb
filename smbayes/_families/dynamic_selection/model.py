"""The dynamic selection model of Korteweg and Sorensen (2010)."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.dataset import Dataset
from smbayes._data.separation import find_separation, separation_notes
from smbayes._data.table import Table
from smbayes._errors import InputError, Note, check_choice, counted, issue
from smbayes._estimation.families import FamilySpec
from smbayes._families.base import Chains, Family
from smbayes._families.dynamic_selection.chains import SpellChains
from smbayes._families.dynamic_selection.history import leaks
from smbayes._families.dynamic_selection.layout import Layout
from smbayes._families.dynamic_selection.replication import regressors_of
from smbayes._families.dynamic_selection.results import DynamicSelectionResults
from smbayes._families.dynamic_selection.spells import read_spells
from smbayes._families.dynamic_selection.terms import read_selection
from smbayes._families.priors import Priors
from smbayes._families.reading import as_kind, parse_one
from smbayes._formula.grammar import parse
from smbayes._kernels import dynamic_selection_spells as records
from smbayes._outcomes.registry import LINEAR, PROBIT
from smbayes._posterior.widening import with_widening
from smbayes._typing import Floats
from smbayes._workers import Workers

_COINCIDENCES = 5  # so many are expected before their absence is remarked on


def dynamic_selection(
    formula: str,
    data: Any,
    selection: Any,
    groups: Any = None,
    time: Any = None,
    *,
    process: str = "ar",
    cov: str | None = None,
    exclusive: bool = False,
    prior: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> "DynamicSelectionModel":
    """Build a model of an outcome that persists, and is seen only where a probit selects it.

    The outcome follows ``y[t] = x'beta + phi y[t - 1] + sigma e``, and is seen where
    ``z'gamma + v > 0``. The terms z may hold ``y[t]``. The errors are standard normal, and may be
    correlated (Korteweg and Sørensen 2010).

    Parameters
    ----------
    formula : str
        The outcome and its regressors. The model adds its lag.
    data : DataFrame or dict
        A row for every unit and period, also where the outcome is unseen.
    selection : str or list of str
        The probit, such as "traded ~ z + I(y - previous)". In its terms the outcome is its value,
        seen or not, and must enter linearly. With several probits, in a list or joined by "|", the
        outcome is seen if any selects it.
    groups : str or array_like, optional
        Each row's unit. The default is a single series.
    time : str or array_like
        Each row's period.
    process : {"ar", "random_walk"}
        Estimate the lag's coefficient, or fix it at 1.
    cov : {"unstructured", "independent"}, optional
        Whether each probit's error is correlated with the outcome's. By default it is, unless a
        selection depends on the outcome itself.
    exclusive : bool
        Whether at most one of several events can happen in a period. Each probit then applies only
        to the rows that none before it selects.
    prior : Prior, optional
        With `coef`, `sigma`, and an LKJ for `cov`.
    subset : array_like, optional
        The rows to use, as in `System`.
    missing : {"drop", "raise"}
        What to do with an incomplete row.

    Returns
    -------
    DynamicSelectionModel
        The model, ready to fit.
    """
    check_choice("process", process, ["ar", "random_walk"])
    outcome, specs = parse_one(formula, "formula", LINEAR), parse(selection)
    if any(spec.condition for spec in [outcome, *specs]):
        raise InputError(
            "formula and selection take no 'if'. Use subset=, or exclusive=True for events that "
            "rule each other out."
        )
    if time is None:
        raise InputError("dynamic_selection needs each row's period. Name it with time=.")
    if exclusive not in (False, len(specs) > 1):
        raise InputError("exclusive is False, or True with two or more selection equations.")
    selections = [read_selection(as_kind(spec, PROBIT), outcome) for spec in specs]
    if cov is None:
        cov = "independent" if any(s.inside or s.written for s in selections) else "unstructured"
    check_choice("cov", cov, ["unstructured", "independent"])
    rows, path = read_spells(selections, outcome, Table(data), subset, missing, groups, time)
    rows = with_widening(_labelled_apart(rows))
    for j, equation in enumerate(rows.equations[:-1]):
        rows.notes.extend(separation_notes(rows, j, find_separation(equation)))
    rows.notes.extend(_coincidences(rows, bool(exclusive)))
    options = path | {"process": process, "cov": cov, "exclusive": bool(exclusive)}
    options["inside"] = [own.inside for own in selections]
    text = selection if isinstance(selection, str) else " | ".join(map(str, specs))
    model = DynamicSelectionModel(FamilySpec(f"{text} | {formula}", rows, prior, options))
    if found := leaks(model._layout, regressors_of(rows)):
        rows.notes.extend(found)
        model = DynamicSelectionModel(model._family_spec)  # whose summary has them
    issue(rows.notes)
    return model


def _labelled_apart(data: Dataset) -> Dataset:
    """Rename a selection that comes from the outcome's column. Refuse two with one label."""
    *choosers, outcome = data.equations
    choosers = [replace(e, label="selected") if e.label == outcome.label else e for e in choosers]
    if len({own.label for own in choosers}) < len(choosers):
        raise InputError(
            "Two selection equations have one name. Label them, as in "
            '"sale: I(kind == 1) ~ x | default: I(kind == 2) ~ x".'
        )
    return replace(data, equations=[*choosers, outcome])


def _coincidences(data: Dataset, exclusive: bool) -> list[Note]:
    """Hold the rows that several equations select to what the model allows."""
    marks = np.array([equation.outcome.values for equation in data.equations[:-1]])
    if len(marks) < 2:
        return []
    both = int((marks.sum(axis=0) > 1).sum())
    if exclusive and both:
        raise InputError(
            f"exclusive=True, but several equations select {counted(both)}. Mark one event on "
            "each, or leave exclusive out."
        )
    if exclusive:
        return [Note("Each selection applies only to the rows that none before it selects.")]
    counts = marks.sum(axis=1)
    expected = (counts.sum() ** 2 - counts @ counts) / (2 * data.nobs)
    if both or expected < _COINCIDENCES:
        return [Note(f"Any selection reveals the outcome. Several select {counted(both)}.")]
    text = (
        f"No row is selected by two equations, where chance would give about {expected:,.0f}. The "
        "model lets the events coincide. If one rules out the others, pass exclusive=True."
    )
    return [Note(text, SpecificationWarning)]


class DynamicSelectionModel(Family):
    """A dynamic selection model. `smbayes.dynamic_selection` builds it."""

    _name, _results = "dynamic_selection", DynamicSelectionResults

    def _build(self) -> None:
        data, priors = self._family_spec.data, Priors(self._family_spec.prior)
        self._layout = layout = Layout(self._family_spec, priors)
        self.prior, self._normals = priors.text(), priors.normals
        facts = {
            "Process": "random walk" if layout.walks else "AR(1)",
            "Outcomes seen": int(layout.known[layout.place].sum()),
        }
        facts |= {"No. Groups": len(data.panel.units)} if data.panel else {}
        self._describe("Dynamic Selection", facts, layout.blocks, layout.blocks["Errors"][:1], [])

    def _chains(self, generators: list[Generator], workers: Workers) -> Chains:
        return SpellChains(self._layout, generators, workers)

    def _report(self, points: Floats) -> Floats:
        return self._layout.report(points)

    def _latent(self, state: records.State) -> dict[str, np.ndarray]:
        return {"unseen": state.values[~self._layout.known]}


MODEL = DynamicSelectionModel
