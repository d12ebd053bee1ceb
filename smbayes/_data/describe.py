"""The words of a summary that describe a system's equations and rows."""

import numpy as np

from smbayes._data.dataset import Dataset, Equation
from smbayes._data.survey import DesignFacts
from smbayes._errors import counted, listing, word

_MOST_REGIMES = 12


def caption(equation: Equation) -> str:
    """Return an equation's label, kind, sample and counts."""
    outcome = equation.outcome
    what = outcome.event or ", ".join(value.code for value in equation.values)
    kind = outcome.kind.noun
    subject = "" if what == equation.label else f" {'for' if outcome.event else 'of'} {what}"
    condition = f" if {equation.condition.code}" if equation.condition else ""
    parts = outcome.kind.describe(outcome, equation.levels, equation.count)
    if choice := equation.choice:
        parts.append(f"base {word(choice.levels[choice.base])}")
    counts = f" ({', '.join(parts)})" if parts else ""
    sample = counted(equation.count(), equation.weights.noun)
    return f"{equation.label}: {kind}{subject}{condition}; {sample}{counts}"


def endogeneity_notes(data: Dataset) -> list[str]:
    """Return sentences on the likelihood of each feedback loop, and on latent regressors."""
    notes = [
        f"{listing(data.labels[j] for j in loop)} are a feedback loop of observed binary outcomes. "
        "The likelihood is the stationary distribution of the chain in which each responds to the "
        "others' last values, with fresh errors at each step (Vossmeyer 2015). It differs from the "
        "recursive probit's even where a feedback coefficient is 0."
        for loop in data.loops(binary=True)
    ]
    notes += [
        f"{listing(data.labels[j] for j in loop)} are a feedback loop, so the likelihood is that "
        "of their reduced form. Coefficients are structural: margins include the feedback."
        for loop in data.loops(binary=False)
    ]
    endogenous_terms = {
        term.name: term.source for equation in data.equations for term in equation.latent
    }
    return notes + [
        f"{name} is the index of '{data.labels[k]}' plus its error."
        for name, k in endogenous_terms.items()
    ]


def sample_notes(data: Dataset, regimes: bool = True) -> list[str]:
    """Return sentences on the size of each regime, and on the rows dropped."""
    notes, unit = [], data.weights.noun
    if regimes and len(data.regimes) > 1:
        sizes = sorted(data.regimes.items(), key=lambda item: -item[1])
        parts = [
            f"{counted(size, unit)} in {' + '.join(data.labels[j] for j in members)}"
            for members, size in sizes[:_MOST_REGIMES]
        ]
        if rest := sizes[_MOST_REGIMES:]:
            parts.append(f"{sum(size for _, size in rest):,} in {len(rest)} others")
        notes.append(f"Regimes: {'; '.join(parts)}.")
    if data.panel:
        rows = data.weights.tally(data.panel.codes)
        most, mean = counted(rows.max(), unit), f"{rows.mean():,.1f} on average"
        words = f"{rows.min():,.0f} to {most}, and {mean}" if np.ptp(rows) else most
        notes.append(f"Each unit of '{data.panel.name}' has {words}.")
    if data.dropped:
        parts = [f"{count:,} ({reason})" for reason, count in data.dropped.items()]
        notes.append(f"Rows dropped: {', '.join(parts)}.")
    if data.survey:
        notes += _design_notes(data.survey.facts)
    if data.weights.counts is not None:
        notes.append(
            f"Frequency weights: {counted(len(data.index))} stand for {data.nobs:,}. If they are "
            "sampling weights instead, the errors are far too small: pass sampling_weights=."
        )
    return notes


def _design_notes(facts: DesignFacts) -> list[str]:
    named = [f"{field} '{name}'" for field, name in facts.names.items() if name]
    notes = [f"Survey design: {', '.join(named)}."] if named and not facts.only_weights else []
    if (name := facts.names.get("weights")) is not None:
        notes.append(
            f"Estimates and averages use the sampling weights{f' {name!r}' if name else ''}. "
            "Counts of rows are unweighted."
        )
    if facts.outside:
        notes.append(f"The design keeps the {counted(facts.outside)} that the estimates leave out.")
    return notes
