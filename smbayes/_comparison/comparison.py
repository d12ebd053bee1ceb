"""Fits of one data set, ranked by their evidence."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from smbayes._comparison.average import Average
from smbayes._comparison.candidate import Candidate
from smbayes._comparison.cross_validation import check_held_out_alike, loo_table
from smbayes._comparison.held_out import HeldOutComparison
from smbayes._comparison.layout import estimate_block, own_lines
from smbayes._comparison.same_data import SameData, check_same_data
from smbayes._comparison.sensitivity import Sensitivity, sensitivity
from smbayes._errors import InputError, listing
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._evidence.estimate import Evidence
from smbayes._evidence.fitted_systems import system_evidence
from smbayes._parallel import run_all
from smbayes._tables.summary import Summary
from smbayes._tables.table import Block
from smbayes._typing import Floats

_SHAKY = 0.03  # an error of a probability that is worth a remark
_FEW_SAMPLES = 20


def weigh(
    named: dict[Any, Candidate], method: str, prior: Any, options: dict[str, Any]
) -> "Comparison | HeldOutComparison":
    """Return the comparison of some fits. The other arguments are those of `smbayes.compare`."""
    for each in named.values():
        each.fitted.fit.posterior_run()  # raises unless there is a posterior
    _check_given(named)
    weights, same = _prior_weights(prior, list(named)), check_same_data(named)
    integrable = all(each.evidence.integrable for each in named.values())
    if method == "loo" or (method == "auto" and not integrable):
        if unused := [*({"prior"} if prior is not None else ()), *options.keys() - {"seed"}]:
            raise InputError(
                f"These models are ranked by held-out prediction, which has no use for "
                f"{unused[0]}=. Remove it."
            )
        return HeldOutComparison(named, same)
    if method != "predictive":
        tasks = [
            partial(each.evidence.marginal_likelihood, method, **options) for each in named.values()
        ]
        shown = any(each.fitted.fit.show_progress for each in named.values())
        found = run_all(tasks, "Marginal likelihoods", shown)
        errors = np.array([evidence.nse for evidence in found])
        found = [replace(e, value=e.value + j) for e, j in zip(found, same.totals, strict=True)]
        return Comparison(named, found, np.diag(errors**2), weights, same)
    systems = _held_out_alike(named, "method='predictive'")
    options = {"training": 0.1, "repeats": 20} | options | {"seed": options.get("seed") or 0}
    parts = [
        system_evidence(fitted).predictive(**options, jacobian=same.by_row.get(name))
        for name, fitted in systems.items()
    ]
    values, errors = np.array([part[1] for part in parts]), np.array([part[2] for part in parts])
    cov = np.cov(values) / values.shape[1] + np.diag(errors**2)
    return Comparison(named, [part[0] for part in parts], cov, weights, same, values)


def _check_given(named: dict[Any, Candidate]) -> None:
    given = {name: " and ".join(each.evidence.given) for name, each in named.items()}
    if len(set(given.values())) > 1:
        each = "; ".join(f"'{n}': {words or 'the regressors alone'}" for n, words in given.items())
        raise InputError(
            f"These likelihoods are given different terms ({each}). Compare models of one kind, "
            "and mixtures with one by_unit=."
        )


def _held_out_alike(named: dict[Any, Candidate], what: str) -> dict[Any, FittedSystem]:
    """Return the systems, after checking that the same rows can be left out of each."""
    systems = {name: each.system for name, each in named.items() if each.system}
    if len(systems) < len(named):
        raise InputError(f"{what} is for systems of equations. Use the default method.")
    check_held_out_alike(named, what)
    return systems


def _prior_weights(prior: Any, names: list) -> Floats:
    if isinstance(prior, Mapping | pd.Series):
        prior = [prior[name] for name in names] if set(prior.keys()) == set(names) else []
    try:
        weights = np.ones(len(names)) if prior is None else np.array(prior, dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (len(names),) or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise InputError(f"prior must hold a probability for each of {listing(names)}.")
    return np.asarray(weights / weights.sum())


class Comparison:
    """Models side by side.

    With the prior probabilities ``p`` and the marginal likelihoods ``m``, model k has the posterior
    probability ``p[k] * m[k] / sum(p * m)``. `smbayes.compare` builds this object.

    Attributes
    ----------
    table : DataFrame
        For each model, in the order given: `log_ml` and its numerical error `nse`; `log_bf`, the
        log Bayes factor against the best; `prob`, its posterior probability; `aic` and `bic`;
        `within_noise`, whether it is less than two numerical errors below the best; and `prob_se`,
        the numerical error of `prob`, which includes that from the choice of any training samples.
        If the models transform a column differently, all are on the scale of that column, and
        `log_jacobian` is what that has added to each log likelihood.
    """

    def __init__(
        self,
        fits: dict[Any, Candidate],
        found: list[Evidence],
        cov: Floats,
        weights: Floats,
        same: SameData,
        samples: Floats | None = None,
    ) -> None:
        """Take the covariance of the evidence, and its (models, samples) values if it is a mean."""
        self._fits, self._weights, self._found, self._same = fits, weights, found, same
        values = np.array([evidence.value for evidence in found])
        best = int(values.argmax())
        with np.errstate(divide="ignore"):
            scores = values + np.log(weights)
        probabilities = special.softmax(scores)
        gap_errors = np.sqrt(np.maximum(cov.diagonal() + cov[best, best] - 2 * cov[best], 0))
        columns = {"log_ml": values, "nse": [evidence.nse for evidence in found]}
        columns |= {"log_bf": values - values[best], "prob": probabilities}
        columns |= _criteria(list(fits.values()), same.totals)
        columns["within_noise"] = (values[best] - values < 2 * gap_errors) & (
            np.arange(len(fits)) != best
        )
        columns["prob_se"] = _probability_errors(scores, cov)
        columns |= {"log_jacobian": same.totals} if self._rescaled else {}
        self.table = pd.DataFrame(columns, list(fits))
        self._sampling = [] if samples is None else self._on_samples(samples)
        self._notes = same.notes + [
            f"{n}: {text}" for n, e in zip(fits, found, strict=True) for text in e.warnings
        ]

    @property
    def _rescaled(self) -> bool:
        return any(terms.any() for terms in self._same.by_row.values())

    def _on_samples(self, samples: Floats) -> list[str]:
        """Say how much the probabilities depend on the training samples that were drawn."""
        at, count = int(self.table.prob.argmax()), samples.shape[1]
        with np.errstate(divide="ignore"):
            each = special.softmax(samples + np.log(self._weights)[:, None], axis=0)[at]
        text = (
            f"The probability of '{self.table.index[at]}' has a standard error of "
            f"{self.table.prob_se.iloc[at]:.3f} from the choice of the {count} training samples. "
            f"On single samples it runs from {each.min():.3f} to {each.max():.3f}."
        )
        text += " So few samples can understate that error." if count < _FEW_SAMPLES else ""
        if (error := self.table.prob_se.max()) > _SHAKY:
            enough = 10 * math.ceil(count * (error / 0.02) ** 2 / 10)
            text += (
                " That is large: another seed may well give other probabilities. For an error of "
                f"about 0.02, pass repeats={enough}."
            )
        return [text]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def summary(self, title: str = "Model comparison") -> Summary:
        """Return the estimates side by side, over the evidence.

        It has `as_text()`, `as_latex()`, `as_html()` and `as_csv()`.

        Parameters
        ----------
        title : str
            The table's title.
        """
        table, names = self.table, list(map(str, self._fits))
        marks = np.where(table.within_noise, "~", "")
        rows = own_lines(self._found[0].title, table.log_ml, table.nse)
        rows.append(
            ["Log Bayes factor", *(f"{m}{v:.3f}" for m, v in zip(marks, table.log_bf, strict=True))]
        )
        if np.ptp(self._weights):
            rows.append(["Prior probability", *(f"{value:.3f}" for value in self._weights)])
        rows.append(["Posterior probability", *(f"{value:.3f}" for value in table.prob)])
        rows.append(["", *(f"({value:.3f})" for value in table.prob_se)])
        for name in ("aic", "bic") if table.aic.notna().any() else ():
            rows.append([name.upper(), *("" if np.isnan(v) else f"{v:.1f}" for v in table[name])])
        if self._rescaled:
            rows.append(["Log Jacobian", *(f"{value:.3f}" for value in table.log_jacobian)])
        counts = {f"{each.results.nobs:,}" for each in self._fits.values() if each.system}
        methods = "; ".join(dict.fromkeys(evidence.method for evidence in self._found))
        notes = [
            "Posterior means, with standard deviations in brackets. Under the evidence and the "
            "probabilities, brackets hold numerical standard errors. Bayes factors are against the "
            "best model, and depend on the priors."
        ]
        if marks.astype(bool).any():
            notes.append("~ marks a gap that is within two numerical errors of zero.")
        blocks = [
            estimate_block(
                "Estimates", {str(name): each.estimates for name, each in self._fits.items()}
            ),
            Block("Evidence", ["", *names], rows),
        ]
        left = (
            [("No. Observations:", counts.pop())]
            if len(counts) == 1
            else [("Models:", str(len(names)))]
        )
        notes += self._sampling + self._notes
        return Summary(title, left, [("Method:", methods)], blocks, notes)

    def average(self) -> Average:
        """Return the posterior averaged over the models, by their probabilities."""
        if not self._same.alike:
            raise InputError(
                "These models transform or censor the outcome in different ways, so their "
                "coefficients, margins and predictions are of different things and cannot be "
                "averaged. Compare only models with the same outcomes, or take from each an "
                "estimate of one quantity and weight those by table.prob."
            )
        return Average(self._fits, self.table.prob.to_numpy(), self._sampling)

    def loo(self) -> pd.DataFrame:
        """Return each model's leave-one-out cross-validation, all on one scale.

        Returns
        -------
        DataFrame
            For each model: `elpd`, `se` and `p_loo` as in `Results.loo`, with any log Jacobian;
            `elpd_diff`, its gap to the best; `se_diff`, the standard error of that gap from the
            paired terms; and `max_pareto_k`.
        """
        return loo_table(self._fits, self._same)

    def prior_sensitivity(self, scales: Any = (0.25, 1, 4)) -> Sensitivity:
        """Refit every model with the prior s.d. of its coefficients and cutpoints times each scale.

        Parameters
        ----------
        scales : list of float
            Positive multiples of the prior standard deviations.

        Returns
        -------
        Sensitivity
            With `estimates`, `table` and `summary()`. It ranks by marginal likelihood.
        """
        return sensitivity(
            {n: each.fitted for n, each in self._fits.items()}, scales, self._weights, self._same
        )


def _probability_errors(scores: Floats, cov: Floats) -> Floats:
    """Return the s.d. of each probability, if its log score has normal errors.

    The delta method would understate it near 0 and 1.
    """
    if not np.isfinite(cov).all():
        return np.full(len(scores), 0.5)  # the most that a probability can have
    values, vectors = np.linalg.eigh(cov)
    normal = np.random.default_rng(0).standard_normal((4000, len(scores)))
    errors = normal @ (vectors * np.sqrt(np.maximum(values, 0))).T
    return np.asarray(special.softmax(scores + np.vstack([errors, -errors]), axis=1).std(axis=0))


def _criteria(fits: list[Candidate], log_jacobians: Floats) -> dict[str, Floats]:
    """Return AIC and BIC. A lone regression's sigma is counted if the other models' are."""
    found = np.full((2, len(fits)), np.nan)
    specs = [each.system.spec for each in fits if each.system]
    mixed = len({spec.omits_sigma for spec in specs}) > 1
    mixed |= len(specs) < len(fits)
    for i, each in enumerate(fits):
        res = each.results
        if each.system:
            spec = each.system.spec
            extra = mixed * spec.omits_sigma
            found[:, i] = res.aic + 2 * extra, res.bic + np.log(spec.nobs) * extra
        elif hasattr(res, "aic"):
            found[:, i] = res.aic, res.bic
    found -= 2 * log_jacobians
    return {"aic": found[0], "bic": found[1]}
