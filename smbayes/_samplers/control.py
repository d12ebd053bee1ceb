"""Run chains until their draws are good enough, or a cap is reached."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes import _limits
from smbayes._errors import Note
from smbayes._samplers.diagnostics import bulk_ess_and_rhat
from smbayes._samplers.mixture import Mixture
from smbayes._samplers.options import ESS, RunOptions
from smbayes._typing import Floats
from smbayes._workers import Workers

RHAT = 1.01
AGREED = 1.05  # an R-hat below which the chains are only too short
# The cap, in nominal seconds for the default target. It counts work and not time on a clock, so
# that a seed gives the same draws on any machine.
_BUDGET = 150.0
_FEWEST_STEPS, _MOST_STEPS, _MOST_KEPT = 20, 4000, 100  # for each effective draw asked for
_AMPLE = 3.0  # times the ESS asked for: a sampler's doubt that outlasts so many draws will stay
# Chains with this R-hat have an ESS of about their number, and no remaining part of a run that is
# this far towards the cap can make up for that.
_APART, _FAR_ON = 1.5, 0.1


class Sampler(Protocol):
    """A set of Markov chains.

    Attributes
    ----------
    name : str
        What the summary calls it.
    cost : float
        Nominal seconds for one step of one chain.
    burn : int
        The steps that each chain discards unless the user says otherwise.
    efficiency : float
        A guess at the effective draws for each step.
    """

    name: str
    cost: float
    burn: int
    efficiency: float

    def advance(self, count: int, thin: int, workers: Workers) -> Floats:
        """Return the next (chains, count, size) points, `thin` steps apart."""

    def doubt(self) -> str | None:
        """Return a reason to distrust the draws that R-hat cannot see, if there is one."""


class Watch(Protocol):
    """What chains with latent variables add to the judgement of a run."""

    def others(self) -> dict[str, float]:
        """Return by name the R-hats of anything but the parameters that must also converge."""

    def stuck(self, rhat: float) -> bool:
        """Say whether to give up, at this largest R-hat."""


@dataclass(frozen=True)
class Run:
    """The kept draws, as (chains, draws, parameters), and how they came about.

    A tailored run keeps its proposal and the log weights of its draws, for marginal likelihoods.
    """

    sampler: str
    draws: Floats
    ess: Floats
    rhat: Floats
    burn: int
    thin: int
    seed: int
    converged: bool
    notes: tuple[Note, ...]
    proposal: Mixture | None = None
    log_weights: Floats | None = None


def sample(
    sampler: Sampler,
    report: Callable[[Floats], Floats],
    names: list[str],
    options: RunOptions,
    workers: Workers,
    patience: float | None = None,
    watch: Watch | None = None,
) -> Run:
    """Run the chains in rounds, until they meet the targets for ESS and R-hat or reach a cap.

    The rounds' lengths depend on the draws alone and not on the threads. `report` maps the
    sampler's points to the reported parameters, on which convergence is judged. With `patience`,
    give up at that many times the length that the sampler's efficiency promises.
    """
    chains = options.chains
    burn = sampler.burn if options.burn is None else options.burn
    goal = options.draws or max(math.ceil(1.1 * options.ess / sampler.efficiency / chains), 250)
    cap = _cap(sampler, options)
    goal = options.draws or min(goal, cap)
    cap = cap if patience is None else min(cap, math.ceil(patience * goal))
    most_kept = options.draws or _most_kept(options, len(names))
    draws, thin, skipped = np.empty((chains, 0, len(names))), 1, burn
    workers.stage(sampler.name, chains * (burn + goal))
    if burn:
        sampler.advance(1, burn, workers)
    while True:
        while goal > most_kept * thin:
            draws, thin = draws[:, ::-2][:, ::-1], 2 * thin
        fresh = sampler.advance(max(goal // thin - draws.shape[1], 1), thin, workers)
        fresh = report(fresh.reshape(-1, fresh.shape[2])).reshape(chains, -1, len(names))
        draws = np.concatenate([draws, fresh], axis=1) if draws.size else fresh
        # A slow chain needs a longer burn-in than was guessed: the first tenth of its steps.
        if options.burn is None and options.draws is None and sampler.burn >= 100:
            excess = max((skipped + thin * draws.shape[1]) // 10 - skipped, 0) // thin
            draws, skipped = draws[:, excess:], skipped + excess * thin
        ess, rhat = bulk_ess_and_rhat(draws)
        if options.callback is not None:
            options.callback(draws.mean(axis=(0, 1)))
        others = watch.others() if watch else {}
        every = np.r_[rhat, list(others.values())]
        faults = _faults(ess, every, [*names, *others], options)
        fault = ", and ".join(filter(None, [*faults, sampler.doubt()]))
        steps = thin * draws.shape[1]
        futile = not faults and patience is None and ess.min() > _AMPLE * options.ess
        ended = not fault or futile or options.draws or goal >= cap
        apart = patience is None and goal >= _FAR_ON * cap and rhat.max() > _APART
        if ended or (watch.stuck(every.max()) if watch else apart):
            needed = None if sampler.doubt() else _needed(steps, ess, every, options)
            notes = (_warning(fault, steps, needed, not faults, options),) if fault else ()
            draws = np.ascontiguousarray(draws)
            return Run(
                sampler.name, draws, ess, rhat, skipped, thin, options.seed, not fault, notes
            )
        shortfall = 1.15 * options.ess / ess.min()
        goal = min(math.ceil(steps * min(max(shortfall, 1.4 if shortfall < 1.15 else 1), 5)), cap)
        longer = f"{sampler.name}, extended (ESS {ess.min():,.0f} of {options.ess:,.0f})"
        then = chains * max(min(steps * shortfall, cap) - goal, 0)
        workers.stage(longer, chains * (skipped + goal), chains * (skipped + steps), then)


def check_storage(options: RunOptions, size: int) -> None:
    """Refuse a run whose draws cannot fit in memory."""
    kept = options.chains * options.draws if options.draws else 4 * options.ess
    what = f"{kept:,.0f} draws of {size:,} parameters"
    _limits.check_size(what, 3 * kept * size, "Ask for fewer with draws= or ess=.")


def _cap(sampler: Sampler, options: RunOptions) -> int:
    """Return the most steps for each chain."""
    each = min(max(_BUDGET / ESS / sampler.cost, _FEWEST_STEPS), _MOST_STEPS)
    return math.ceil(each * max(options.ess, ESS) / options.chains)


def _most_kept(options: RunOptions, size: int) -> int:
    """Return the most draws to keep for each chain. Beyond it the chains are thinned."""
    kept = min(_MOST_KEPT * max(options.ess, ESS), max(2**24 / size, 4 * options.ess))
    return math.ceil(kept / options.chains)


def _target(options: RunOptions) -> float:
    """Return the ESS to reach. A fixed length is held to the least that R-hat needs."""
    return min(options.ess, 400) if options.draws and options.ess == ESS else options.ess


def _faults(ess: Floats, rhat: Floats, names: list[str], options: RunOptions) -> list[str]:
    """Describe each convergence target that the draws miss."""
    faults, target = [], _target(options)
    if not ess.min() >= target:
        faults.append(f"the ESS of {names[ess.argmin()]} is {ess.min():,.0f}, below {target:,.0f}")
    if not rhat.max() < RHAT:
        faults.append(f"the R-hat of {names[rhat.argmax()]} is {rhat.max():.3f}, not below {RHAT}")
    return faults


def _needed(steps: int, ess: Floats, rhat: Floats, options: RunOptions) -> int | None:
    """Return about how many steps of each chain would meet the targets, if the chains agree.

    R-hat less 1 falls in proportion to the length, as the ESS rises.
    """
    if not rhat.max() < AGREED:
        return None
    times = max(_target(options) / ess.min(), (rhat.max() - 1) / (RHAT - 1))
    needed = math.ceil(1.3 * times * steps)
    unit = 10 ** max(len(str(needed)) - 2, 0)
    return int(-(-needed // unit) * unit)


def _warning(fault: str, steps: int, needed: int | None, mixed: bool, options: RunOptions) -> Note:
    """Word a fault. Chains have `mixed` if they meet the targets, and only a doubt is left."""
    text = f"The sampler has not converged after {steps:,} steps of each chain: {fault}."
    if needed:
        text += (
            f" The chains nearly agree, and need more draws: about {needed:,} each. Pass "
            f"draws={needed} before you rely on these estimates."
        )
        return Note(text, ConvergenceWarning)
    if options.draws:
        remedy = "Raise draws=, or leave it out to sample until the targets are met."
    elif mixed:
        remedy = "More draws will not help. Try a tighter prior, fewer terms or another method=."
    else:
        remedy = "Check that the data identify the model, or run longer with draws=."
    return Note(f"{text} Do not rely on these estimates. {remedy}", ConvergenceWarning)
