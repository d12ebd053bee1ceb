"""The kinds of outcome that formulas and saved files can name."""

from typing import TypeVar

import pandas as pd

from smbayes._errors import InputError, listing
from smbayes._outcomes.binary import Probit
from smbayes._outcomes.censored import Interval, Tobit
from smbayes._outcomes.choice import MultinomialLogit, MultinomialProbit
from smbayes._outcomes.counts import NegativeBinomial, Poisson, QuasiPoisson
from smbayes._outcomes.kind import OutcomeKind, Values
from smbayes._outcomes.linear import Linear
from smbayes._outcomes.logistic import Logit, OrderedLogit
from smbayes._outcomes.ordered import OrderedProbit
from smbayes._outcomes.shares import FractionalLogit, FractionalProbit
from smbayes._outcomes.truncated import TruncatedNormal
from smbayes._outcomes.values import is_binary

Kind = TypeVar("Kind", bound=OutcomeKind)
KINDS: dict[str, OutcomeKind] = {}


def register(kind: Kind) -> Kind:
    """Let formulas use a kind of outcome by its name, and return it."""
    if KINDS.setdefault(kind.name, kind) != kind:
        raise ValueError(f"Another kind of outcome is called {kind.name!r}.")
    return kind


LINEAR = register(Linear())
PROBIT = register(Probit())
ORDERED_PROBIT = register(OrderedProbit())
TOBIT = register(Tobit())
register(Interval())
register(MultinomialProbit())
# A caller's function that has the name of any other kind comes before that kind.
RESERVED = frozenset(KINDS)
LOGIT = register(Logit())
ORDERED_LOGIT = register(OrderedLogit())
MULTINOMIAL_LOGIT = register(MultinomialLogit())
POISSON = register(Poisson())
register(QuasiPoisson())  # whose name no formula can call
NEGATIVE_BINOMIAL = register(NegativeBinomial())
FRACTIONAL_PROBIT = register(FractionalProbit())
FRACTIONAL_LOGIT = register(FractionalLogit())
TRUNCATED = register(TruncatedNormal())


def named(name: str) -> OutcomeKind:
    """Return the kind of this name."""
    if name not in KINDS:
        raise InputError(f"There is no kind of outcome {name!r}. They are {listing(KINDS, 30)}.")
    return KINDS[name]


def inferred(values: Values) -> OutcomeKind:
    """Return the kind of an outcome that the formula leaves to the data."""
    if not isinstance(values, pd.Categorical):
        return PROBIT if is_binary(values) else LINEAR
    if values.ordered:
        return PROBIT if len(values.categories) == 2 else ORDERED_PROBIT
    return PROBIT if all(level in (0, 1) for level in values.unique()) else LINEAR
