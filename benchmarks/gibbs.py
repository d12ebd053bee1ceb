"""The Gibbs sampler's speed, threads and memory."""

import time
from functools import partial

import smbayes as smb
from benchmarks import cases, peers
from benchmarks.measure import Row, medians, our_rate, row
from benchmarks.scripts import run

_PEAK = """
import warnings, numpy as np, smbayes as smb
warnings.simplefilter("ignore")
x, e = np.random.default_rng(0).standard_normal((2, 20_000))
model = smb.probit("y ~ x", dict(y=x + e > 0, x=x))
model.fit(method="gibbs", draws={draws}, burn=0, seed=1, disp=0)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def against_mcmcpack() -> list[Row]:
    """Effective draws per CPU second on one thread. The target ratio is 1.5."""
    rows = []
    for case, peer in ((cases.mroz_probit(), "MCMCprobit"), (cases.mroz_tobit(), "MCMCtobit")):
        ours = partial(our_rate, case.build, method="gibbs", ess=case.ess)
        ours(0)  # compiles
        found, theirs = medians(5, ours, partial(peers.rate, peer, case, 40_000))
        rows.append(row(case.name, {"Gibbs": found, "MCMCpack": theirs, "ratio": found / theirs}))
    return rows


def threads() -> list[Row]:
    """Sweeps per second of wall time, at best in 15 turns each. The target ratio is 1.6."""

    def rate(model: smb.System, n_jobs: int, seed: int) -> float:
        start = time.perf_counter()
        model.fit(method="gibbs", draws=10_000, burn=0, seed=seed, n_jobs=n_jobs, disp=0)
        return 40_000 / (time.perf_counter() - start)

    rows = []
    for case in (cases.mroz_probit(), cases.mroz_tobit()):
        # Other load on the machine only ever slows a run, and two threads meet more of it.
        turns = [[rate(case.build(), n_jobs, seed) for n_jobs in (1, 2)] for seed in range(15)]
        one, two = map(max, zip(*turns, strict=True))
        rows.append(row(case.name, {"one thread": one, "two": two, "ratio": two / one}))
    return rows


def memory() -> list[Row]:
    """Peak resident MiB of a script that fits 20,000 rows, and what latent data would take."""
    rows = []
    for draws in (100, 4000):
        peak = float(run(_PEAK.format(draws=draws))) / 1024
        rows.append(row(f"{4 * draws:,} draws", {"peak": peak, "latent": 20_000 * draws / 2**15}))
    return rows
