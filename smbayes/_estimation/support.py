"""What combines with what. Options, methods and quantities are refused by `RULES`.

A fault in one formula or its data, such as a loop that has no solution, is raised where it is read.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum

from smbayes._errors import InputError
from smbayes._likelihood.rectangles import MOST_EXACT


class Feature(Enum):
    """Something that a model has, or that is asked of it. Its value is how a message names it."""

    PANEL = "groups="
    T_ERRORS = "errors='t'"
    MIXTURE_ERRORS = "errors='mixture'"
    IMPUTATION = "missing='impute'"
    LATENT = "a latent regressor or a linear loop"
    BINARY_LOOP = "a feedback loop of observed binary outcomes"
    DIRECT = "direct="
    LINKED = "a logit, count, share or truncated outcome"
    HET = "het()"
    ABSORB = "absorb()"
    PROFILED = "absorb(), unless all equations are linear with the same rows and factors,"
    MULTINOMIAL_LOGIT = "mnlogit()"
    EQUATIONS = "other equations"
    QUASI = "a quasi-likelihood"
    QUASI_COUNT = "a Poisson outcome that is not whole"
    CONSTRAINTS = "constraints="
    JEFFREYS = "prior='jeffreys'"
    TRAINED_PRIOR = "as_prior()"
    MANY_DISCRETE = f"more than {MOST_EXACT} discrete or censored outcomes in a row"

    SURVEY = "a survey design"
    WEIGHTS = "sampling weights"
    PRECISION = "WLS"
    SAMPLING = "a posterior"
    GIBBS = "method='gibbs'"
    TAILORED = "method='tailored'"
    ARMH = "method='armh'"
    MLE = "method='mle'"
    TWOSTEP = "method='twostep'"
    ROBUST = "cov_type="
    BOOTSTRAP = "cov_type='bootstrap'"
    LEVERAGE = "cov_type='HC2' or 'HC3'"
    START = "start_params="

    POSTERIOR_DRAWS = "the posterior's own draws"
    MARGINAL_LIKELIHOOD = "a marginal likelihood"
    CHIB = "method='chib'"
    LOGLIKE = "loglike()"
    LIKELIHOOD_FIGURES = "AIC or BIC"
    LR_TEST = "a likelihood-ratio test"


F = Feature
METHODS = {"gibbs": F.GIBBS, "tailored": F.TAILORED, "armh": F.ARMH, "mle": F.MLE}
METHODS["twostep"] = F.TWOSTEP
POINT_METHODS = ("mle", "twostep")  # which draw nothing
ERRORS = {"t": F.T_ERRORS, "mixture": F.MIXTURE_ERRORS}
_NOT_NORMAL = (F.T_ERRORS, F.MIXTURE_ERRORS)
_BY_ROW = (*_NOT_NORMAL, F.IMPUTATION)
_INTEGRALS = (F.PANEL, *_BY_ROW)
_SOLVED = (F.LATENT, F.BINARY_LOOP, F.DIRECT)
_CURVED = (F.LINKED, F.HET, F.MULTINOMIAL_LOGIT)


@dataclass(frozen=True)
class Rule:
    """No model may have one of `first` with one of `second`, and with all of `given`.

    `text` is the refusal. It may name `{first}` and `{second}`, and the details of `require`.
    """

    first: tuple[Feature, ...]
    second: tuple[Feature, ...]
    text: str
    given: tuple[Feature, ...] = ()

    def broken_by(self, features: Collection[Feature]) -> tuple[Feature, Feature] | None:
        """Return the first pair of these features that it forbids."""
        if not all(feature in features for feature in self.given):
            return None
        pairs = ((a, b) for a in self.first for b in self.second if a in features and b in features)
        return next(pairs, None)


def _without_gibbs(features: tuple[Feature, ...], subject: str, *given: Feature) -> list[Rule]:
    """Forbid the Gibbs sampler, and so also the models that no other sampler can take."""
    text = f"{subject} need the tailored sampler, and not Gibbs. "
    limit = (
        "Here {dimension} outcomes of a row are discrete or censored, above its limit of "
        f"{MOST_EXACT}: use method='mle'."
    )
    return [
        Rule(features, (F.MANY_DISCRETE,), text + limit, (F.SAMPLING, *given)),
        Rule(features, (F.GIBBS,), text + "Leave out method=.", given),
    ]


_PAIR = "{first} cannot be combined with {second}. "
RULES = [
    Rule(
        (F.ABSORB,),
        (*_INTEGRALS, *_SOLVED, F.HET, F.MULTINOMIAL_LOGIT, F.MANY_DISCRETE, F.CONSTRAINTS),
        _PAIR + "Leave one out, or use C() terms.",
    ),
    Rule((F.ABSORB,), (F.JEFFREYS, F.TRAINED_PRIOR), _PAIR + "Leave out prior=, or use C() terms."),
    Rule((F.ABSORB,), (F.BOOTSTRAP, F.LEVERAGE), _PAIR + "Use 'cluster' or 'HC1'."),
    Rule((F.PROFILED,), (F.TWOSTEP,), "A model with {first} has no two-step form. Use 'mle'."),
    Rule(
        (F.ABSORB,),
        (F.POSTERIOR_DRAWS, F.MARGINAL_LIKELIHOOD),
        "The effects of {first} have no proper prior, so there is no marginal likelihood, "
        "cross-validation or other weighing of the model. Use wald_test, or C() terms.",
    ),
    Rule(
        (F.BOOTSTRAP,),
        (F.SAMPLING,),
        "{first} repeats a point estimate, and so is not for {second}. Pass method='mle', or keep "
        "the posterior with cov_type='HC1' or 'cluster'. A survey's posterior needs no cov_type.",
    ),
    Rule(
        (F.MULTINOMIAL_LOGIT,),
        (F.EQUATIONS, *_INTEGRALS),
        _PAIR + "Its errors are not normal, so it is fitted alone. Leave that out, or use "
        "mprobit(). For standard errors that allow for units, fit with cov_type='cluster'.",
    ),
    Rule(
        (F.PANEL,),
        (F.MIXTURE_ERRORS,),
        _PAIR + "Leave one out, or use errors='t'. For standard errors that allow for the units, "
        "fit with cov_type='cluster'.",
    ),
    Rule((F.MIXTURE_ERRORS,), (F.IMPUTATION, F.HET), _PAIR + "Leave one out, or use errors='t'."),
    Rule(
        (F.IMPUTATION,),
        (F.QUASI_COUNT,),
        _PAIR + "Only its mean is modelled, which does not tell what the missing values were. Use "
        "missing='drop'.",
    ),
    Rule(
        (F.IMPUTATION,),
        (F.QUASI,),
        "In a panel, " + _PAIR + "Use missing='drop', or cov_type='cluster' in place of groups=.",
        (F.PANEL,),
    ),
    Rule(
        (F.JEFFREYS,),
        (*_INTEGRALS, *_CURVED, F.DIRECT),
        "{first} is for the linear model, but {second} goes beyond that. Leave one out.",
    ),
    Rule(_INTEGRALS, (F.BINARY_LOOP,), _PAIR + "Leave it out, or use latent() terms."),
    Rule(_NOT_NORMAL, (F.LINKED,), _PAIR + "That has a distribution of its own. Leave one out."),
    Rule((F.BINARY_LOOP, F.DIRECT), _CURVED, _PAIR + "Leave one out."),
    Rule((F.IMPUTATION,), (F.DIRECT,), _PAIR + "Leave one out."),
    Rule((F.CONSTRAINTS,), (F.DIRECT, F.JEFFREYS, F.TRAINED_PRIOR), _PAIR + "Leave one out."),
    Rule((F.CONSTRAINTS,), (F.LEVERAGE,), _PAIR + "Use 'HC1'."),
    Rule(
        _BY_ROW,
        (F.MANY_DISCRETE,),
        f"With {{first}} at most {MOST_EXACT} errors of a row may belong to discrete or censored "
        "outcomes, but {dimension} do. Leave it out, or use fewer such outcomes.",
    ),
    Rule(
        (F.DIRECT,),
        (F.MLE,),
        "Only its prior identifies a direct effect, and {second} makes no use of that. Leave out "
        "method=, or direct=.",
    ),
    Rule(
        (*_INTEGRALS, *_CURVED, F.BINARY_LOOP, F.DIRECT, F.CONSTRAINTS),
        (F.TWOSTEP,),
        "A model with {first} has no two-step form. Leave out {second}.",
    ),
    Rule(
        (F.TWOSTEP,),
        (F.POSTERIOR_DRAWS, F.LR_TEST, F.LIKELIHOOD_FIGURES),
        "A fit by {first} maximises no likelihood and has no draws, so it has no llf, AIC, BIC, "
        "likelihood-ratio test or evidence to compare. Use wald_test, or another method.",
    ),
    Rule(
        (F.JEFFREYS,),
        (F.WEIGHTS, F.SURVEY),
        "{first} gives the posterior of a random sample, and cannot allow for {second}. Leave out "
        "prior=.",
    ),
    Rule(
        (F.WEIGHTS, F.SURVEY),
        (F.POSTERIOR_DRAWS, F.MARGINAL_LIKELIHOOD, F.LR_TEST, F.LIKELIHOOD_FIGURES),
        "With {first} the likelihood is not that of the sample, so whatever weighs models by it "
        "has no meaning: marginal likelihoods, cross-validation, AIC, BIC and likelihood-ratio "
        "tests. Use wald_test, which allows for the design.",
    ),
    Rule(
        (F.QUASI,),
        (F.POSTERIOR_DRAWS, F.MARGINAL_LIKELIHOOD, F.LR_TEST, F.LIKELIHOOD_FIGURES),
        "A share, or a Poisson outcome that is not whole, has only {first}. So whatever weighs "
        "models by a likelihood has no meaning: marginal likelihoods, cross-validation, AIC, BIC "
        "and likelihood-ratio tests. Use wald_test.",
    ),
    *_without_gibbs(_CURVED, "Logits, counts, shares, truncation and het()"),
    *_without_gibbs((F.CONSTRAINTS,), "Constraints"),
    *_without_gibbs((F.ABSORB,), "Absorbed effects"),
    *_without_gibbs((F.WEIGHTS,), "Sampling weights"),
    *_without_gibbs((F.PRECISION,), "Precision weights"),
    Rule(
        (F.PRECISION,),
        (F.POSTERIOR_DRAWS, F.MARGINAL_LIKELIHOOD, F.JEFFREYS, F.TWOSTEP),
        "{first} has no marginal likelihood, cross-validation, Jeffreys prior or two-step form. "
        "Use wald_test or compare_lr_test, or model the variance with het() in smb.ols.",
    ),
    Rule(
        (F.JEFFREYS,),
        (F.GIBBS, F.ARMH, F.ROBUST, F.START),
        "{first} has a sampler of its own, which does not take {second}. Remove one of the two.",
        (F.SAMPLING,),
    ),
    *_without_gibbs(_SOLVED, "Latent regressors, feedback loops and direct effects"),
    *_without_gibbs(_BY_ROW, "Imputed regressors, and errors that are not normal,"),
    *_without_gibbs((F.PANEL,), "Panels under as_prior()", F.TRAINED_PRIOR),
    Rule(
        (F.TAILORED, F.ARMH),
        (F.MANY_DISCRETE,),
        f"{{first}} needs an exact likelihood, so at most {MOST_EXACT} outcomes of a row may be "
        "discrete or censored. Here {dimension} are: use 'auto' or 'gibbs'.",
    ),
    Rule(
        (F.ROBUST,),
        (F.POSTERIOR_DRAWS,),
        "With cov_type={cov_type!r} the draws are not the posterior, and the likelihood is not "
        "believed. Refit without it to weigh the model.",
    ),
    Rule(
        (F.JEFFREYS,),
        (F.MARGINAL_LIKELIHOOD,),
        "Jeffreys' prior is improper, so Bayes factors have an arbitrary constant. Use "
        "exogeneity(), or compare(..., method='predictive'), which take a training sample.",
    ),
    Rule(
        (*_INTEGRALS, *_SOLVED, *_CURVED, F.CONSTRAINTS),
        (F.CHIB,),
        "{second} needs a Gibbs sampler, which this model lacks. Use 'chib-jeliazkov' or 'auto'.",
    ),
    Rule(
        (F.ROBUST,),
        (F.LR_TEST,),
        "With {first} the likelihood is not believed, so {second} is not valid. Use wald_test.",
    ),
    Rule(
        (F.DIRECT,),
        (F.LR_TEST,),
        "Only its prior identifies a direct effect, so {second} has no meaning. Use compare.",
    ),
    Rule(
        (F.IMPUTATION,),
        (F.LOGLIKE,),
        "With imputed regressors the likelihood also depends on their model's parameters. Use the "
        "results' llf.",
    ),
]


@functools.cache
def _first_broken(features: frozenset[Feature]) -> tuple[Rule, tuple[Feature, Feature]] | None:
    return next(((rule, pair) for rule in RULES if (pair := rule.broken_by(features))), None)


def supports(features: Collection[Feature]) -> bool:
    """Say whether these features can go together."""
    return _first_broken(frozenset(features)) is None


def require(features: Collection[Feature], **details: object) -> None:
    """Raise an `InputError` unless they can."""
    if broken := _first_broken(frozenset(features)):
        rule, (first, second) = broken
        raise InputError(rule.text.format(first=first.value, second=second.value, **details))


def option_features(errors: str, *, panel: bool, imputed: bool) -> set[Feature]:
    """Return the features of the options that each add an integral to the likelihood."""
    found = {F.PANEL: panel, F.IMPUTATION: imputed} | {f: e == errors for e, f in ERRORS.items()}
    return {feature for feature, present in found.items() if present}
