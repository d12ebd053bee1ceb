"""Sampling any target by the cheapest means that works."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smbayes._samplers.control import Run, Sampler, sample
from smbayes._samplers.hamiltonian import Hamiltonian
from smbayes._samplers.mixture import Mixture
from smbayes._samplers.options import RunOptions
from smbayes._samplers.pilot import Pilot
from smbayes._samplers.tailored import AcceptReject, Tailored
from smbayes._samplers.transport import Transported
from smbayes._search.modes import ModeSearch
from smbayes._search.target import Target
from smbayes._typing import Floats
from smbayes._workers import Workers

_TRIES = 3
_PATIENCE = 4.0  # times the length that the pilot promised


def sample_target(
    target: Target,
    search: ModeSearch,
    report: Callable[[Floats], Floats],
    names: list[str],
    options: RunOptions,
    workers: Workers,
    *,
    hamiltonian: bool,
    accept_reject: bool = False,
) -> Run:
    """Run the tailored sampler, and add Hamiltonian moves if those are allowed and needed.

    A run that falls short of its pilot's promise is discarded, and serves as more pilot. So the
    draws that are kept come from one fixed proposal.
    """
    rng = np.random.default_rng(options.seed)
    wanted = options.chains * options.draws / 2 if options.draws else options.ess
    pilot = Pilot(target, search, wanted, rng, workers)
    moved = pilot.target if isinstance(pilot.target, Transported) else None

    def reported(points: Floats) -> Floats:
        return report(moved.to_original(points) if moved else points)

    def run(sampler: Sampler, proposal: Mixture, patience: float | None = None) -> Run:
        # A proposal is kept only if it is in the target's own coordinates.
        found = sample(sampler, reported, names, options, workers, patience)
        return replace(found, proposal=None if moved else proposal)

    for attempt in range(_TRIES):
        pilot.adapt(insist=attempt > 0, may_give_up=hamiltonian)
        if hamiltonian and pilot.hopeless:
            break
        tailored = (AcceptReject if accept_reject else Tailored)(pilot, options.chains, rng)
        last = attempt == _TRIES - 1 and not hamiltonian
        found = run(tailored, tailored.proposal, None if last else _PATIENCE)
        # A short run of fixed length can fail through no fault of the proposal.
        too_short = options.draws and not tailored.doubt() and pilot.inefficiency < 10
        if found.converged or last or too_short:
            return replace(found, log_weights=tailored.log_weights)
        pilot.learn(tailored.lesson)
    return run(Hamiltonian(pilot, options.chains, rng, workers), pilot.proposal)
