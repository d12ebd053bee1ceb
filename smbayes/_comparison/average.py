"""Bayesian model averaging."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._comparison.candidate import Candidate
from smbayes._comparison.codings import Codings
from smbayes._comparison.coefficients import is_defined, recoded
from smbayes._comparison.layout import merged
from smbayes._comparison.margins import common_plans
from smbayes._effects.margin_tables import margins_table, plan_margins
from smbayes._errors import InputError, Note, Unavailable, issue, listing
from smbayes._estimation.wording import origin_of
from smbayes._tables.effects import Effects, contents, from_fit
from smbayes._tables.inference import Sampled
from smbayes._tables.margeff import Margins
from smbayes._tables.summary import TAIL, Summary
from smbayes._typing import Floats

_DRAWS = 10_000
_NO_PARAMETER = "The models share no parameter. Average their predict() or get_margeff() instead."


def _mix(names: list[Any], parts: list[Any], shares: Floats) -> Sampled:
    """Return the mixture of the models' posteriors, with 0 for what a model lacks.

    `parts` holds each model's names and inference, and `shares` its probability ``p_k``. Draws are
    pooled in those proportions, but the moments come from each model's own::

        mean     = sum_k p_k mean_k
        variance = sum_k p_k (sd_k**2 + (mean_k - mean)**2)
    """
    counts = np.diff(np.round(np.cumsum([0, *shares]) * _DRAWS).astype(int))
    pooled, squares = [], np.zeros((len(parts), len(names)))
    each = np.zeros_like(squares)
    for i, ((own, inference), count) in enumerate(zip(parts, counts, strict=True)):
        pooled.append(np.zeros((count, len(names))))
        if kept := [at for at, name in enumerate(own) if name in names]:
            places, points = [names.index(own[at]) for at in kept], inference.points()
            pooled[-1][:, places] = points[np.arange(count) * len(points) // max(count, 1)][:, kept]
            each[i, places], squares[i, places] = inference.mean[kept], inference.sd[kept] ** 2
    mixed, means = Sampled(np.concatenate(pooled)[None]), shares @ each
    # The moments need no resampling.
    mixed.mean, mixed.sd = means, np.sqrt(shares @ (squares + (each - means) ** 2))
    return mixed


def _in_groups(orders: list[list[Any]]) -> list[Any]:
    """Merge names. Pairs are kept together by their first part, in one order of their second."""
    names = merged(orders)
    if not isinstance(names[0], tuple):
        return names
    groups = merged(list(dict.fromkeys(group for group, _ in order)) for order in orders)
    return [
        (group, name)
        for group in groups
        for name in merged([name for own, name in order if own == group] for order in orders)
    ]


def _recoding(names: list[str]) -> Note:
    text = (
        f"Left out of the average: {listing(names)}. Some model codes the same variable in another "
        "way, so its value there is neither known nor 0. counterfactual() and predict() average "
        "over any codings."
    )
    return Note(text, SpecificationWarning)


class Average:
    """The posterior averaged over models. A coefficient or correlation is 0 in those that lack it.

    A coefficient is left out, with a warning, if some model codes its variable in another way.

    Attributes
    ----------
    weights : Series
        The models' posterior probabilities.
    inclusion : Series
        For each parameter, the probability of the models that have it in any coding.
    """

    def __init__(self, fits: Mapping[Any, Candidate], shares: Floats, notes: list[str]) -> None:
        self._fits, self.weights = list(fits.values()), pd.Series(shares, list(fits))
        every = merged(res.estimates.names for res in self._fits)
        defined = [n for n in every if all(is_defined(n, res, self._fits) for res in self._fits)]
        self._left_out, others = [name for name in every if name not in defined], {}
        self._results = [each.results for each in self._fits]
        self._systems = [each.system for each in self._fits if each.system]
        if len(self._systems) == len(self._fits):
            self._codings = Codings([fitted.data for fitted in self._systems])
            others = recoded(defined, self._systems, self._codings)
        self._recoded, self._names = list(others), [name for name in defined if name not in others]
        present = [others.get(n, [n in res.estimates.names for res in self._fits]) for n in defined]
        self.inclusion = pd.Series([shares @ own for own in present], defined, float)
        self._notes = notes

    @cached_property
    def _inference(self) -> Sampled:
        """The parameters. Predictions and effects do not use them, and need no warning."""
        notes = [_recoding(self._recoded)] if self._recoded else []
        if not self._names:
            raise InputError(" ".join([_NO_PARAMETER, *(n.text for n in notes)]))
        issue(notes)
        parts = [(res.estimates.names, res.estimates.inference) for res in self._fits]
        return _mix(self._names, parts, self.weights.to_numpy())

    def __repr__(self) -> str:
        return self.summary().as_text()

    @property
    def params(self) -> pd.Series:
        """The posterior means."""
        return pd.Series(self._inference.mean, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviations, which include the doubt about the model."""
        return pd.Series(self._inference.sd, self._names, copy=True)

    @property
    def draws(self) -> pd.DataFrame:
        """10,000 draws from the models' own, in proportion to their probabilities."""
        return self._inference.frame(self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        """
        return pd.DataFrame(self._inference.interval(alpha), self._names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of averaged estimates.

        Parameters
        ----------
        alpha : float
            The probability outside each interval.
        """
        sigmas = [name for name in self._names if name.startswith("sigma")]
        notes = [self._sentence, *self._notes, TAIL]
        notes += [_recoding(self._recoded).text] if self._recoded else []
        if self._left_out:
            notes.append(
                f"Left out, since some model has nothing like them: {listing(self._left_out)}."
            )
        block = self._inference.block("", self._names, alpha, sigmas)
        return Summary(
            "Model-averaged posterior", [("Models:", str(len(self._fits)))], [], [block], notes
        )

    @property
    def _sentence(self) -> str:
        shares = ", ".join(f"{name} {share:.3f}" for name, share in self.weights.items())
        return f"Averaged over models with these probabilities: {shares}."

    def _pooled(self, found: list[Any], notes: list[str]) -> Effects:
        """Mix the models' tables. None stands for one whose effects are all 0."""
        found = [None if each is None else contents(each) for each in found]
        tables = [each for each in found if each is not None]
        names = _in_groups([list(each.index) for each in tables])
        parts = [([], None) if e is None else (list(e.index), e.inference) for e in found]
        first = found[int(self.weights.argmax())] or tables[0]
        notes = [self._sentence, *self._notes, *notes, *(n for each in tables for n in each.notes)]
        if len(titles := dict.fromkeys(each.title for each in tables)) > 1:
            notes += [f"In some of the models: {t}." for t in titles if t != first.title]
        index = pd.Index(names).set_names(first.index.names)
        inference = _mix(names, parts, self.weights.to_numpy())
        about = first.facts, [*dict.fromkeys(notes)], names, first.captions, first.layout
        words = f"posterior means averaged over {len(self.weights)} models"
        converged = all(each.origin.converged for each in tables)
        origin = replace(first.origin, estimates=words, converged=converged)
        return from_fit(Effects(first.title, index, inference, *about), origin)

    def get_margeff(self, *args: Any, **options: Any) -> Effects:
        """Average the models' `get_margeff`. A variable that a model lacks has no effect in it.

        Where models code a variable differently, each makes the same changes between its values.
        Its margins that cannot be had from every model are left out, with a warning.

        Parameters
        ----------
        *args, **options
            As in `Results.get_margeff`.
        """
        if len(self._systems) < len(self._fits):
            raise Unavailable("Only systems of equations have margins. Average predict() instead.")
        given = inspect.signature(self._results[0].get_margeff).bind(*args, **options)
        given.apply_defaults()
        if str(given.arguments["at"]).lower() == "all":
            raise InputError("Effects for each row are not averaged over models. Use at='overall'.")
        contexts, every, stated = zip(
            *(plan_margins(f.context, f.equations, **given.arguments) for f in self._systems),
            strict=True,
        )
        subjects, plans = merged(list(own) for own in every), [{} for _ in every]  # type: ignore[var-annotated]
        notes, best, left_out = [], int(self.weights.argmax()), []
        if lone := [name for name in subjects if any(name not in own for own in every)]:
            text = f"Left out, since some model has no such equation: {listing(lone)}."
            notes.append(Note(text, SpecificationWarning))
        for name in (name for name in subjects if name not in lone):
            common, lost = common_plans([own[name] for own in every], self._codings, best)
            left_out += lost
            if any(plan.changes for plan in common):
                for own, plan in zip(plans, common, strict=True):
                    own[name] = plan
        notes += [_recoding(list(dict.fromkeys(left_out)))] if left_out else []
        if not plans[0]:
            raise InputError(" ".join(["No margin is left to average.", *(n.text for n in notes)]))
        issue(notes)
        found = [
            from_fit(margins_table(context, own, stated[0]), origin_of(fitted))
            if any(p.changes for p in own.values())
            else None
            for fitted, context, own in zip(self._systems, contexts, plans, strict=True)
        ]
        first = found[best] or next(each for each in found if each is not None)
        mixed = self._pooled(found, [note.text for note in notes])
        return Margins(
            mixed, contents(first).captions, contents(first).levels, **first.margeff_options
        )

    def treatment_effect(self, *args: Any, **options: Any) -> Effects:
        """Average the models' `treatment_effect`.

        Parameters
        ----------
        *args, **options
            As in `Results.treatment_effect`.
        """
        return self._pooled([res.treatment_effect(*args, **options) for res in self._results], [])

    def counterfactual(self, *args: Any, **options: Any) -> Effects:
        """Average the models' `counterfactual`.

        Parameters
        ----------
        *args, **options
            As in `Results.counterfactual`.
        """
        return self._pooled([res.counterfactual(*args, **options) for res in self._results], [])

    def predict(self, *args: Any, **options: Any) -> Any:
        """Average the models' `predict`.

        Parameters
        ----------
        *args, **options
            As in `Results.predict`.
        """
        pairs = zip(self.weights, self._results, strict=True)
        return sum(share * res.predict(*args, **options) for share, res in pairs)
