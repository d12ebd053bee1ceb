"""The default fit's speed, beside other programs and beside our own Gibbs sampler."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import cases, peers
from benchmarks.measure import Row, medians, our_rate, row

_PROBIT = ["MCMCprobit", "rbprobitGibbs", "nutpie probit"]


def against_peers() -> list[Row]:
    """Effective draws per CPU second on one thread. The target ratio is 20, or 10 for IV."""
    plans = [  # the case, its turns, and each peer's draws
        (cases.mroz_probit(), 3, dict(zip(_PROBIT, [40_000, 40_000, 10_000], strict=True))),
        (cases.mroz_tobit(), 3, {"MCMCtobit": 40_000, "nutpie tobit": 10_000}),
        (cases.mroz_heckman(), 3, {"nutpie heckman": 10_000}),
        (cases.probit(20_000, -3), 1, dict(zip(_PROBIT, [10_000, 10_000, 1000], strict=True))),
        (cases.probit(100_000), 1, dict(zip(_PROBIT, [2000, 2000, 1000], strict=True))),
        (cases.card_iv(), 1, {"rivGibbs": 10_000, "nutpie iv": 3000}),
    ]
    return _beside(plans)


def links_against_peers() -> list[Row]:
    """Effective draws per CPU second of logits and counts on one thread. The target is 20."""
    return _beside(
        [
            (cases.mroz_logit(), 3, {"MCMClogit": 100_000, "nutpie logit": 10_000}),
            (cases.mroz_poisson(), 3, {"MCMCpoisson": 100_000, "nutpie poisson": 10_000}),
            (cases.linked("logit", 100_000), 1, {"MCMClogit": 4000, "nutpie logit": 1000}),
            (cases.linked("poisson", 100_000), 1, {"MCMCpoisson": 4000, "nutpie poisson": 1000}),
        ]
    )


def _beside(plans: list[tuple[cases.Case, int, dict[str, int]]]) -> list[Row]:
    rows = []
    for case, turns, lengths in plans:
        ours = partial(our_rate, case.build, ess=case.ess)
        ours(0)  # compiles
        theirs = [partial(peers.rate, peer, case, draws) for peer, draws in lengths.items()]
        found, *others = medians(turns, lambda seed, ours=ours: medians(5, ours)[0], *theirs)
        cells = dict.fromkeys(["MCMCpack", "bayesm", "nutpie"])
        for peer, value in zip(lengths, others, strict=True):
            cells[{"M": "MCMCpack", "r": "bayesm", "n": "nutpie"}[peer[0]]] = value
        rows.append(row(case.name, {"smbayes": found, **cells, "ratio": found / max(others)}))
    return rows


def against_gibbs() -> list[Row]:
    """Effective draws per CPU second on one thread. The target ratios are 10, 10 and 50."""
    rows = []
    for case in (cases.five_equations(), cases.five_equations(True), cases.catholic_biprobit()):
        ours = partial(our_rate, case.build, ess=case.ess)
        ours(0)
        case.build().fit(method="gibbs", draws=10, burn=0, disp=0)
        gibbs = partial(our_rate, case.build, method="gibbs", ess=case.ess)
        turns = 3 if case.prior else 1
        found, slow = medians(turns, lambda seed, ours=ours: medians(5, ours)[0], gibbs)
        rows.append(row(case.name, {"default": found, "Gibbs": slow, "ratio": found / slow}))
    return rows


def margins() -> list[Row]:
    """Average marginal effects beside `fit`, on every core. The target ratio is 1."""

    def timed(call: Callable[[], Any]) -> tuple[float, Any]:
        start, result = time.perf_counter(), call()
        return time.perf_counter() - start, result

    rows = []
    cases.probit(50_000).build().fit(disp=0).get_margeff()
    for size, ess in ((1_000_000, 1000), (1_000_000, 10_000), (2_000_000, 1000)):
        case, turns = cases.probit(size), []
        for seed in range(3):
            fitting, res = timed(partial(case.build().fit, seed=seed, ess=ess, disp=0))
            turns.append((fitting, timed(res.get_margeff)[0]))
        tracemalloc.start()
        res.get_margeff()
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        fitting, effects = map(statistics.median, zip(*turns, strict=True))
        cells = {"fit": fitting, "margins": effects, "ratio": effects / fitting, "MiB added": peak}
        rows.append(row(f"{case.name}, ESS {ess:,}", cells))
    return rows


def evidence() -> list[Row]:
    """The default marginal likelihood beside the default fit, in CPU seconds. The target is 1."""
    rows = []
    every = [cases.mroz_probit, cases.mroz_heckman, cases.card_iv, cases.five_equations]
    for case in [*(make() for make in every), cases.catholic_biprobit(), cases.probit(100_000)]:
        turns = []
        for seed in range(7):
            model, start = case.build(), time.process_time()
            res, middle = model.fit(seed=seed, n_jobs=1, disp=0), time.process_time()
            nse = res.marginal_likelihood().nse
            turns.append((middle - start, (time.process_time() - middle) / (middle - start), nse))
        seconds, ratios, errors = zip(*turns, strict=True)
        cells = {"fit": statistics.median(seconds), "ratio": statistics.median(ratios)}
        rows.append(row(case.name, {**cells, "worst ratio": max(ratios), "worst nse": max(errors)}))
    return rows
