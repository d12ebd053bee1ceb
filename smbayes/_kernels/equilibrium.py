"""The stable matching of markets in which both sides rank the pairs by one value."""

import math
from typing import Any, NamedTuple

import numpy as np

from smbayes._kernels.compile import kernel, routine
from smbayes._typing import Floats, Ints


class Network(NamedTuple):
    """Who can match whom. The pairs are sorted by their agent of the first side."""

    agents: np.ndarray  # (2, pairs), unsigned
    first: Ints  # where the pairs of each agent of the first side begin
    seats: Ints  # the running sum of all the agents' capacities, from 0


@routine
def _propose(network: Network, values: Floats, held: Ints, worst: Floats, matched: Any) -> None:
    """Find the stable matching by deferred acceptance, and the second side's worst values."""
    one, other, seats = network.agents[0], network.agents[1], network.seats
    held[:], worst[:], matched[:] = -1, -math.inf, False
    for agent in range(len(network.first) - 1):
        for _ in range(seats[agent], seats[agent + 1]):
            seeker: Any = agent
            while seeker >= 0:
                best, most = -1, -math.inf
                for i in range(network.first[seeker], network.first[seeker + 1]):
                    at = np.uint64(i)
                    free = (values[at] > worst[other[at]]) & (not matched[at])
                    offer = values[at] if free else -math.inf
                    best, most = (i, offer) if offer > most else (best, most)
                if best < 0:
                    break
                # An agent's seats are in rising order of value, with the empty ones first.
                taker = np.int64(other[best])
                seat, dropped = seats[taker], held[seats[taker]]
                while seat + 1 < seats[taker + 1] and (
                    held[seat + 1] < 0 or values[held[seat + 1]] < most
                ):
                    held[seat] = held[seat + 1]
                    seat += 1
                held[seat], matched[best], seeker = best, True, -1
                if held[seats[taker]] >= 0:
                    worst[taker] = values[held[seats[taker]]]
                if dropped >= 0:
                    matched[dropped], seeker = False, np.int64(one[dropped])


@kernel
def equilibria(network: Network, values: Floats, cutoffs: Floats) -> None:
    """For each row of (rows, pairs) values, fill the value above which each pair would match.

    A cutoff depends only on the other pairs' values. For a pair that is apart it is its holder's.
    For a match it is that of the best pair which only this match keeps from blocking.
    """
    one, other, seats = network.agents[0], network.agents[1], network.seats
    held, matched = np.empty(seats[-1], np.int64), np.empty(len(one), np.bool_)
    worst, threat = np.empty(len(seats) - 1), np.empty(len(seats) - 1)
    for row in range(len(values)):
        own, out = values[row], cutoffs[row]
        _propose(network, own, held, worst, matched)
        threat[:] = -math.inf
        for agent in range(len(network.first) - 1):
            start, stop = np.uint64(network.first[agent]), np.uint64(network.first[agent + 1])
            least, room, best = math.inf, seats[agent + 1] - seats[agent], -math.inf
            for i in range(start, stop):
                least, room = min(least, own[i] if matched[i] else math.inf), room - matched[i]
            least = -math.inf if room else least
            for i in range(start, stop):
                value, rival = -math.inf if matched[i] else own[i], other[i]
                best = max(best, value if value > worst[rival] else -math.inf)
                threat[rival] = max(threat[rival], value if value > least else -math.inf)
                out[i] = max(least, worst[rival])
            threat[agent] = best
        for i in held:
            if i >= 0:
                out[i] = max(threat[one[i]], threat[other[i]])
