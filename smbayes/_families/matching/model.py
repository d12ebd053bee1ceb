"""The two-sided matching model of Sorensen (2007)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from smbayes._data.panel import unit_means
from smbayes._data.separation import find_separation, separation_notes
from smbayes._data.table import Table
from smbayes._data.weights import Weights
from smbayes._errors import InputError, issue
from smbayes._estimation.families import FamilySpec
from smbayes._families.base import Chains, Family
from smbayes._families.matching.markets import read_markets
from smbayes._families.matching.posterior import MatchingPosterior
from smbayes._families.matching.results import MatchingResults
from smbayes._families.matching.sampler import MatchingChains
from smbayes._families.priors import Priors, Regression
from smbayes._families.reading import as_kind, labelled_apart, without_intercept
from smbayes._formula.grammar import Formula, parse
from smbayes._kernels.regression import Spread
from smbayes._outcomes.registry import PROBIT
from smbayes._posterior.widening import with_widening
from smbayes._storage.fields import require
from smbayes._typing import Floats
from smbayes._workers import Workers


def matching(
    formula: Formula,
    data: Any,
    sides: Any,
    market: Any = None,
    *,
    prior: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> "MatchingModel":
    """Build a model of who matches whom, and of an outcome of the matches.

    Each possible pair has a latent value, and the matches that are seen are stable: no two agents
    would both rather match each other. The value's error may correlate with the outcome's (Sørensen
    2007).

    Parameters
    ----------
    formula : str, list or dict
        Two equations, as in "matched ~ w | y ~ x". The first has the terms of a pair's value. The
        second's outcome, continuous or binary, is read on the matched pairs.
    data : DataFrame or dict
        A row for every pair that could have matched.
    sides : tuple of str
        The two columns that name a pair's agents, such as ("bank", "firm").
    market : str or array_like, optional
        Each pair's market. The default is a single one.
    prior : Prior, optional
        With `coef`, `sigma`, and an LKJ for `cov`.
    subset : array_like, optional
        As in `System`. It should keep whole markets.
    missing : {"drop", "raise"}
        For a match that lacks the outcome or its regressors. The first equation can lack nothing.

    Returns
    -------
    MatchingModel
        The model, ready to fit.
    """
    specs = parse(formula)
    if len(specs) != 2 or specs[0].condition or any(spec.terms.latent for spec in specs):
        raise InputError(
            "The formula must be two equations, 'matched ~ w | y ~ x', with no latent() term and "
            "no 'if' in the first."
        )
    if not isinstance(sides, list | tuple) or len(sides) != 2:
        raise InputError(f"sides must name two columns, as in ('bank', 'firm'), not {sides!r}.")
    specs[0] = as_kind(specs[0], PROBIT)
    table = Table(data)
    rows, options = read_markets(specs, table, sides, market, subset, missing)
    rows = with_widening(labelled_apart(rows, "matched"))
    for j, equation in enumerate(rows.equations):
        rows.notes.extend(separation_notes(rows, j, find_separation(equation)))
    model = MatchingModel(FamilySpec(" | ".join(map(str, specs)), rows, prior, options))
    model._frame = table.frame
    issue(rows.notes)
    return model


class MatchingModel(Family):
    """A two-sided matching model. `smbayes.matching` builds it."""

    _name, _results = "matching", MatchingResults
    _frame: pd.DataFrame | None = None  # as the user gave it, for the groups of `margins`

    def _build(self) -> None:
        (pairs, outcome), priors = self._family_spec.data.equations, Priors(self._family_spec.prior)
        market = self._family_spec.options["market"]
        matched = pairs.outcome.values == 1  # which a saved file's other checks do not read
        everywhere = np.isin(market, market[matched]).all()
        require(bool(everywhere and matched[outcome.member].all()), "the matches")
        matrix, terms = without_intercept(pairs)
        centred = matrix.copy()
        for name, column, raw in zip(terms, centred.T, matrix.T, strict=True):
            column -= unit_means(raw, market, market.max() + 1, Weights(len(raw)))[market]
            if np.linalg.norm(column) < 1e-9 * np.linalg.norm(raw):
                raise InputError(
                    f"Equation '{pairs.label}': '{name}' does not vary within markets, so it "
                    "cannot change who matches whom. Remove it."
                )
        if not terms:
            raise InputError(f"Equation '{pairs.label}' needs a term that varies between pairs.")
        names = [
            [f"{e.label}.{name}" for name in own]
            for e, own in ((pairs, terms), (outcome, outcome.design.names))
        ]
        continuous, bounds = outcome.outcome.kind.always_exact, np.array(outcome.bounds())
        level = (bounds[0].mean(), bounds[0].std()) if continuous else (0.0, 1.0)
        value = Regression(centred, names[0], 0.0, pairs.prior_scale, priors)
        spread = level[1] * outcome.prior_scale
        effect = Regression(outcome.design.matrix, names[1], level[0], spread, priors)
        errors = [f"sigma({outcome.label})", f"rho({pairs.label},{outcome.label})"]
        sigma = priors.sigma(errors[0], level[1] / 2, 1.5) if continuous else np.zeros(0)
        self._posterior = MatchingPosterior(
            [pairs, outcome],
            [value, effect],
            self._family_spec.options,
            level[1],
            Spread(sigma, priors.eta(errors[1])),
        )
        self.prior, self._normals = priors.text(), priors.normals
        blocks = {f"Equation {pairs.label} (a pair's value)": names[0]}
        blocks |= {
            f"Equation {outcome.label} ({outcome.outcome.kind})": names[1],
            "Errors": errors[not continuous :],
        }
        facts = {"Markets": int(market.max()) + 1, "Matches": self._posterior.matches}
        note = "Each agent that has a match is taken to have as many as it has room for."
        self._describe("Matching Model", facts, blocks, errors[:1], [note])

    def _chains(self, generators: list[Generator], workers: Workers) -> Chains:
        return MatchingChains(self._posterior, generators, workers)

    def _report(self, points: Floats) -> Floats:
        return self._posterior.report(points)


MODEL = MatchingModel
