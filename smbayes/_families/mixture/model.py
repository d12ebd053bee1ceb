"""The finite mixture regression of Basturk (2010)."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from smbayes._data.table import Table
from smbayes._errors import InputError, check_choice, check_keywords, issue, listing
from smbayes._estimation.families import FamilySpec
from smbayes._families.base import FIT_KEYWORDS, Family
from smbayes._families.mixture.em import random_start
from smbayes._families.mixture.layout import Layout, columns_of
from smbayes._families.mixture.maximum import local_maxima
from smbayes._families.mixture.posterior import MixturePosterior
from smbayes._families.mixture.results import MixtureResults
from smbayes._families.mixture.search import Search
from smbayes._families.reading import class_count, parse_one, read
from smbayes._forecast import FEWER_ROWS
from smbayes._models.arguments import check_no_sampling
from smbayes._outcomes.registry import LINEAR
from smbayes._samplers.options import read_options, whole_number
from smbayes._typing import Floats
from smbayes._workers import Workers

_ROUNDS, _FLOOR = 5000, 1e-3


def mixture(
    formula: str,
    data: Any,
    k: int,
    groups: Any = None,
    *,
    common: Any = None,
    by_unit: Any = None,
    variance: str = "class",
    sigma_floor: float | None = None,
    prior: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> "MixtureModel":
    """Build a finite mixture of linear regressions.

    Each unit belongs to one of ``k`` unseen classes, and each class has a normal regression and a
    weight of its own (Basturk 2010).

    Parameters
    ----------
    formula : str
        One equation. Its terms vary by class, unless `common` or `by_unit` names them.
    data : DataFrame or dict
        The data.
    k : int
        The number of classes.
    groups : str or array_like, optional
        A panel's units, each of which belongs to one class. Otherwise each row has its own.
    common, by_unit : list of str, optional
        The terms whose coefficients are the same in every class, and those with one for each unit.
    variance : {"class", "common", "unit"}
        What has an error variance of its own.
    sigma_floor : float, optional
        The least sigma. The default is 0.4 times the step that the outcome is rounded to, kept
        between a thousandth and a quarter of the pooled regression's sigma.
    prior : Prior, optional
        With `coef`, by term, and `sigma`. Every class has the same.
    subset : array_like, optional
        The rows to use, as in `System`.
    missing : {"drop", "raise"}
        What to do with an incomplete row.

    Returns
    -------
    MixtureModel
        The model, ready to fit.
    """
    check_choice("variance", variance, ["class", "common", "unit"])
    spec, table = parse_one(formula, "formula", LINEAR), Table(data)
    rows = read([spec], table, subset, missing, groups)
    if groups is None and (by_unit is not None or variance == "unit"):
        raise InputError("by_unit= and variance='unit' need the units. Name them with groups=.")
    options: dict[str, Any] = {
        name: columns_of(name, terms, rows.equations[0])
        for name, terms in (("common", common), ("by_unit", by_unit))
    }
    if both := set(options["common"]) & set(options["by_unit"]):
        names = listing(rows.equations[0].design.names[at] for at in both)
        raise InputError(f"{names} is in both common= and by_unit=. Keep it in one.")
    if sigma_floor is not None and not (
        isinstance(sigma_floor, numbers.Real) and 0 < float(sigma_floor) < np.inf
    ):
        raise InputError(f"sigma_floor must be a positive number, not {sigma_floor!r}.")
    options |= {"k": class_count(k, len(rows.independent[0])), "variance": variance}
    model = MixtureModel(FamilySpec(formula, rows, prior, options | {"floor": sigma_floor}))
    model._frame = table.frame
    issue(rows.notes)
    return model


class MixtureModel(Family):
    """A finite mixture of regressions. `smbayes.mixture` builds it."""

    _name, _results = "mixture", MixtureResults
    _frame: pd.DataFrame | None = None  # as the user gave it, for the groups of `margins`

    def _build(self) -> None:
        family_spec, options = self._family_spec, self._family_spec.options
        names, k = family_spec.data.equations[0].design.names, options["k"]
        left = len(names) - len(options["by_unit"])
        if not left or (
            k > 1 and left == len(options["common"]) and options["variance"] != "class"
        ):
            raise InputError(
                "Nothing would differ between the classes. Leave some term out of common= and "
                "by_unit=."
            )
        self._layout = layout = Layout(family_spec)
        # Below this sigma, a rounded value would have a probability above 1.
        rounding = 0.4 * np.diff(np.unique(family_spec.data.equations[0].outcome.values)).min()
        floor = options["floor"] or np.clip(rounding, _FLOOR * layout.scale, layout.scale / 4)
        self._floor = float(floor / layout.scale)
        self._posterior = MixturePosterior(family_spec, layout, self._floor)
        self.prior, numbers = self._posterior.text, range(1, k + 1)
        self._normals = self._posterior.normals
        blocks = {f"Class {j}": [f"{j}.{names[at]}" for at in layout.own] for j in numbers}
        blocks["Common to all classes"] = [names[at] for at in layout.common]
        sigmas = [f"sigma({j})" for j in numbers] if options["variance"] == "class" else ["sigma"]
        rest = sigmas[: layout.sigmas] + ([f"weight({j})" for j in numbers] if k > 1 else [])
        facts: dict[str, Any] = {"Classes": k}
        if family_spec.data.panel:
            facts["No. Groups"] = len(layout.counts)
        own = [names[at] for at in layout.specific] + ([] if layout.sigmas else ["sigma"])
        notes = [f"Each unit has its own {listing(own)}: see unit_params."] if own else []
        if layout.specific:
            notes.append("The likelihood is that of the variation which those terms leave.")
        self._describe(
            "Mixture Regression", facts, blocks | {"Errors and weights": rest}, rest, notes
        )

    def fit(
        self,
        *,
        method: str = "auto",
        starts: Any = None,
        maxiter: int | None = None,
        disp: bool | None = None,
        callback: Callable | None = None,
        ess: float = 1000,
        draws: int | None = None,
        burn: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        n_jobs: int | None = None,
        **unknown: Any,
    ) -> MixtureResults:
        """Draw from the posterior, or maximise the likelihood.

        Parameters
        ----------
        method : {"auto", "gibbs", "mle"}
            The chains start from the maxima that EM finds.
        starts : int or array_like, optional
            The number of random starts of EM, or each start's class (1 to k) of every unit or row.
            The default is 100, or 20 for more than 10,000 units or rows.
        maxiter : int, optional
            The most iterations of EM from each start.
        disp : bool, optional
            False hides the progress bar.
        callback : callable, optional
            Called with the current estimates after each round of work.
        ess : float
            The effective sample size that every parameter should reach.
        draws, burn : int, optional
            The draws to keep from each chain, which fixes the length of the run, and to discard.
        chains : int
            The number of chains.
        seed : int, optional
            As in `System.fit`. Without one, maximum likelihood always takes the same starts.
        n_jobs : int, optional
            The number of threads. The default is every core.
        **unknown
            Any other keyword is an error.

        Returns
        -------
        MixtureResults
            The posterior draws, or the best maximum.
        """
        check_keywords("fit", unknown, [*FIT_KEYWORDS, "starts", "maxiter"])
        check_choice("method", method, ["auto", "gibbs", "mle"])
        lengths = {"ess": ess, "draws": draws, "burn": burn, "chains": chains}
        seed = 0 if seed is None and method == "mle" else seed
        options = read_options(**lengths, seed=seed, n_jobs=n_jobs, disp=disp, callback=callback)
        rounds = _ROUNDS if maxiter is None else whole_number("maxiter", maxiter, 1)
        if method == "mle":
            check_no_sampling(options)
        elif self._family_spec.options["floor"] and not self._layout.sigmas:
            raise InputError(
                "The posterior of a unit's own variance has no floor. Remove sigma_floor=."
            )
        advice = ["lower starts=", FEWER_ROWS]
        with Workers(options.threads, options.show_progress, advice) as workers:
            first = self._starts(starts, np.random.default_rng([options.seed, 2]))
            found = local_maxima(self._layout, first, self._floor, rounds, workers)
        search = Search(self, found)
        return search.maximum(options) if method == "mle" else search._sample(options)

    def _starts(self, starts: Any, rng: Generator) -> list[Floats]:
        layout = self._layout
        if starts is None:
            starts = 100 if len(layout.counts) <= 10_000 else 20
        if not isinstance(starts, Iterable):
            count = whole_number("starts", starts, 1) if layout.classes > 1 else 1
            return [random_start(layout, number, rng) for number in range(count)]
        index = self._family_spec.data.independent[0]
        if isinstance(starts, pd.Series) and not starts.index.equals(index):
            starts = starts.reindex(index) if starts.index.is_unique else []
        given = np.atleast_2d(np.array(starts, dtype=object))
        if (
            given.shape[1:] != layout.counts.shape
            or not np.isin(given, range(1, layout.classes + 1)).all()
        ):
            raise InputError(
                f"starts must be a number, or rows of {len(layout.counts):,} classes from 1 to "
                f"{layout.classes}."
            )
        return [np.eye(layout.classes)[:, own.astype(np.int64) - 1] for own in given]


MODEL = MixtureModel
