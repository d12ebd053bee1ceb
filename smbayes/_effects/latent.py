"""One equation's latent outcome on a branch, in the form that the kinds of outcome take."""

from dataclasses import replace
from typing import Any

import numpy as np

from smbayes._effects.branches import choosing
from smbayes._effects.errors import Errors
from smbayes._effects.events import Piece
from smbayes._effects.levels import Level
from smbayes._effects.linked_means import linked_mean
from smbayes._effects.marginal import Marginal
from smbayes._effects.system_spec import SystemSpec
from smbayes._likelihood.rectangles import Accuracy
from smbayes._outcomes.kind import Terms
from smbayes._outcomes.links import Logistic, log_logistic
from smbayes._typing import Floats


class LatentDistribution:
    """The latent outcome of equation `j`, jointly with an event. See `LatentOutcome`.

    Parameters
    ----------
    settled : Piece or None
        The part of its range that the outcome is in, if the event includes it already.
    level : Level or None
        The function of the outcome to take means of, in its place.
    """

    def __init__(
        self,
        spec: SystemSpec,
        j: int,
        errors: Errors,
        marginal: Marginal,
        edges: list[Any],
        accuracy: Accuracy,
        settled: Piece | None = None,
        level: Level | None = None,
    ) -> None:
        self._spec, self._j, self._errors, self._marginal = spec, j, errors, marginal
        self._piece = settled
        self.states, self.levels = spec.equations[j].states, spec.equations[j].levels
        self._edges, self._accuracy, self._settled, self._level = (
            edges,
            accuracy,
            None if settled is None else settled.state,
            level,
        )
        self.edges = [end if end is None or level is None else level.of(end) for end in edges]
        self._logs: dict[int, Any] = {}

    def _in_state(self, state: int) -> Errors:
        if self._settled is not None:
            return self._errors
        if self._spec.equations[self._j].choice:
            return choosing(self._errors, self._spec, self._j, state, self._marginal.index)
        ends = self._edges[state : state + 2]
        return self._errors.within(self._j, *map(self._marginal.error_at, ends))

    def log_probability(self, state: int) -> Any:
        """Return the log probability of the branch and the state together."""
        if self._settled not in (None, state):
            return np.full((), -np.inf)
        info = self._spec.equations[self._j]
        if not self._logs and self._settled is None and info.choice and info.kind.extreme_value:
            logs = self._errors.log_weight + info.choice.log_shares(self._marginal.index)
            self._logs = dict(enumerate(logs))
        if state not in self._logs and self._is_lone_logit():
            self._logs[state] = self._errors.log_weight + self._log_logistic(state)
        if state not in self._logs:
            self._logs[state] = self._in_state(state).log_mass(self._accuracy)
        return self._logs[state]

    def _is_lone_logit(self) -> bool:
        lone = not (self._errors.intervals or self._errors.known) and self._settled is None
        return lone and isinstance(self._marginal.link, Logistic)

    def _log_logistic(self, state: int) -> Any:
        """Return a logit's own log probability of a state, which needs no normal scores."""
        (low, high), index = self._edges[state : state + 2], self._marginal.index
        gaps = ([] if high is None else [high - index]) + ([] if low is None else [index - low])
        total = sum(map(log_logistic, gaps))
        return total + np.log(-np.expm1(low - high)) if len(gaps) > 1 else total

    def partial_mean(self, state: int) -> Terms:
        """Return ``E[y* 1(event)] = index P(event) + E[error 1(event)]``.

        With one probit selecting a linear outcome, that is ``x'b Phi(z'g) + rho sigma phi(z'g)``.
        `expect` divides it by ``P(event)``, which gives Heckman's (1979) conditional mean.
        """
        if self._settled not in (None, state):
            return []
        if self._marginal.link:
            return linked_mean(
                self._j, self._errors, self._marginal, self._piece, self._level, self._accuracy
            )
        centre = self._marginal.value_at(self._errors.mean(self._j))
        stretch = 1.0 if self._marginal.stretch is None else self._marginal.stretch
        if self._level is not None:
            return self._partial_level(state, centre, stretch, self._level)
        tilt = self._in_state(state).tilt(self._j, self._accuracy)
        return [(self.log_probability(state), centre), *((a, stretch * b) for a, b in tilt)]

    def _partial_level(self, state: int, centre: Floats, stretch: Any, level: Level) -> Terms:
        """Return ``E[level(y*) 1(event)]``.

        Weighting normal errors by ``exp(c e_j)`` moves each ``e_k`` by ``c cov[j, k]``. So
        ``E[exp(c y*) 1(event)]`` is the lognormal mean times the moved event's probability.
        """
        errors, rate = self._in_state(state), level.rate
        links = errors.cov[:, self._j].T.reshape(-1, len(errors.cov), *[1] * (errors.axes + 1))
        moves = [rate * stretch * own for own in links]
        intervals: Any = tuple(
            (k, *(None if end is None else end - moves[k] for end in ends))
            for k, *ends in errors.intervals
        )
        log = replace(errors, intervals=intervals).log_mass(self._accuracy)
        terms = [(log + rate * (centre + stretch * moves[self._j] / 2), level.scale)]
        return [*terms, (self.log_probability(state), level.shift)] if level.shift else terms
