"""Bayesian model averaging."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smbayes._comparison.layout import merged
from smbayes._errors import InputError, listing
from smbayes._results.report import TAIL
from smbayes._tables.effects import Effects, Margins
from smbayes._tables.inference import Inference, Sampled
from smbayes._tables.summary import Summary
from smbayes._typing import Floats

_DRAWS = 10_000


def _mix(names: list[Any], parts: list[tuple[list[Any], Inference]], shares: Floats) -> Sampled:
    """Pool draws in proportion to the shares, with 0 for a quantity that a model lacks."""
    counts = np.diff(np.round(np.cumsum([0, *shares]) * _DRAWS).astype(int))
    pooled, squares = [], np.zeros((len(parts), len(names)))
    each = np.zeros_like(squares)
    for i, ((own, inference), count) in enumerate(zip(parts, counts, strict=True)):
        places, kept = zip(
            *((names.index(n), at) for at, n in enumerate(own) if n in names), strict=True
        )
        points = inference.points()
        pooled.append(np.zeros((count, len(names))))
        pooled[-1][:, places] = points[np.arange(count) * len(points) // max(count, 1)][:, kept]
        each[i, places], squares[i, places] = (
            inference.mean[list(kept)],
            inference.sd[list(kept)] ** 2,
        )
    mixed, means = Sampled(np.concatenate(pooled)[None]), shares @ each
    # The moments need no resampling.
    mixed.mean, mixed.sd = means, np.sqrt(shares @ (squares + (each - means) ** 2))
    return mixed


class Average:
    """The posterior averaged over models. A coefficient or correlation is 0 in those that lack it.

    Attributes
    ----------
    weights : Series
        The models' posterior probabilities.
    inclusion : Series
        For each parameter, the probability of the models that have it.
    """

    def __init__(self, fits: Mapping[Any, Any], shares: Floats) -> None:
        self._fits, self.weights = list(fits.values()), pd.Series(shares, list(fits))
        every = merged(res._names for res in self._fits)
        self._names = [
            n for n in every if all(_is_defined(n, res, self._fits) for res in self._fits)
        ]
        self._left_out = [name for name in every if name not in self._names]
        self._inference = _mix(self._names, [(r._names, r._inference) for r in self._fits], shares)
        present = [[name in res._names for name in self._names] for res in self._fits]
        self.inclusion = pd.Series(shares @ np.array(present), self._names)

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
        """Return equal-tailed intervals, with probability `alpha` outside each."""
        return pd.DataFrame(self._inference.interval(alpha), self._names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the averaged estimates, with probability `alpha` outside each interval."""
        sigmas = [name for name in self._names if name.startswith("sigma")]
        notes = [self._sentence, TAIL]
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

    def _effects(self, method: str, args: Any, options: Any) -> Effects:
        found = [getattr(res, method)(*args, **options) for res in self._fits]
        if not all(isinstance(each, Effects) for each in found):
            raise InputError("Effects for each row are not averaged over models. Use at='overall'.")
        names = merged(list(each._index) for each in found)
        parts = [(list(each._index), each._inference) for each in found]
        first = found[int(self.weights.argmax())]
        notes = list(dict.fromkeys(note for each in found for note in each._notes))
        index = pd.Index(names).set_names(first._index.names)
        mixed = Effects(
            first.title,
            index,
            _mix(names, parts, self.weights.to_numpy()),
            first._facts,
            [self._sentence, *notes],
        )
        return (
            Margins(mixed, first._captions, first._levels, **first.margeff_options)
            if isinstance(first, Margins)
            else mixed
        )

    def get_margeff(self, *args: Any, **options: Any) -> Effects:
        """Average the models' `get_margeff`. A variable that a model lacks has no effect in it."""
        return self._effects("get_margeff", args, options)

    def treatment_effect(self, *args: Any, **options: Any) -> Effects:
        """Average the models' `treatment_effect`."""
        return self._effects("treatment_effect", args, options)

    def counterfactual(self, *args: Any, **options: Any) -> Effects:
        """Average the models' `counterfactual`."""
        return self._effects("counterfactual", args, options)

    def predict(self, *args: Any, **options: Any) -> Any:
        """Average the models' `predict`."""
        pairs = zip(self.weights, self._fits, strict=True)
        return sum(share * res.predict(*args, **options) for share, res in pairs)


def _is_defined(name: str, res: Any, fits: list[Any]) -> bool:
    """Say whether a fit has a parameter, or has its equations and so sets it to 0."""
    if name in res._names:
        return True
    owner = next(other for other in fits if name in other._names)
    if not hasattr(owner, "_system") or not hasattr(res, "_system"):
        return False  # of a custom posterior, nothing says that absence means 0
    outline = owner._system._outline
    place = owner._positions[owner._names.index(name)]
    if place < len(outline.names) - len(outline.pairs) and not any(
        place in recipe.positions for recipe in outline.recipes
    ):
        return False  # an extra, or the sigma of a choice
    for recipe in outline.recipes:
        if place in recipe.positions:
            is_coefficient = recipe.positions.index(place) < recipe.width
            # Names carry their label only in a system of several equations.
            alike = (len(outline.labels) > 1) == (len(res._system.labels) > 1)
            return (
                is_coefficient
                and alike
                and (recipe.label in res._system.labels or len(outline.labels) == 1)
            )
    pair, theirs = outline.pairs[place - len(outline.names)], res._system._outline.error_labels
    return all(outline.error_labels[a] in theirs for a in pair)
