"""The Gibbs sampler's speed, threads and memory."""

import subprocess
import sys
import time
from functools import partial

import patsy

import smbayes as smb
from benchmarks.measure import Row, medians, our_rate, row
from benchmarks.peers import r_rate

TERMS = "nwifeinc + educ + exper + I(exper ** 2) + age + kidslt6 + kidsge6"
MODELS = {"probit": "inlf", "tobit": "hours"}
_PEAK = """
import warnings, numpy as np, smbayes as smb
warnings.simplefilter("ignore")
x, e = np.random.default_rng(0).standard_normal((2, 20_000))
model = smb.probit("y ~ x", dict(y=x + e > 0, x=x))
model.fit(method="gibbs", draws={draws}, burn=0, seed=1, disp=0)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def _build(kind: str) -> smb.System:
    return smb.system(f"{kind}({MODELS[kind]}) ~ {TERMS}", smb.datasets.load_mroz())


def against_mcmcpack() -> list[Row]:
    """Effective draws per CPU second on one thread. The target ratio is 1.5."""
    mroz, rows = smb.datasets.load_mroz(), []
    for kind, outcome in MODELS.items():
        table = patsy.dmatrix(TERMS, mroz, return_type="dataframe").assign(y=mroz[outcome])
        ours = partial(our_rate, partial(_build, kind), method="gibbs", ess=10_000)
        ours(0)  # compiles
        found, peer = medians(5, ours, partial(r_rate, f"MCMC{kind}", table, 40_000))
        rows.append(row(f"{kind}, Mroz", {"Gibbs": found, "MCMCpack": peer, "ratio": found / peer}))
    return rows


def threads() -> list[Row]:
    """Sweeps per second of wall time, at best in 15 turns each. The target ratio is 1.6."""

    def rate(model: smb.System, n_jobs: int, seed: int) -> float:
        start = time.perf_counter()
        model.fit(method="gibbs", draws=10_000, burn=0, seed=seed, n_jobs=n_jobs, disp=0)
        return 40_000 / (time.perf_counter() - start)

    rows = []
    for kind in MODELS:
        # Other load on the machine only ever slows a run, and two threads meet more of it.
        turns = [[rate(_build(kind), n_jobs, seed) for n_jobs in (1, 2)] for seed in range(15)]
        one, two = map(max, zip(*turns, strict=True))
        rows.append(row(f"{kind}, Mroz", {"one thread": one, "two": two, "ratio": two / one}))
    return rows


def memory() -> list[Row]:
    """Peak resident MiB of a script that fits 20,000 rows, and what latent data would take."""
    rows = []
    for draws in (100, 4000):
        script = _PEAK.format(draws=draws)
        peak = float(subprocess.check_output([sys.executable, "-c", script])) / 1024
        rows.append(row(f"{4 * draws:,} draws", {"peak": peak, "latent": 20_000 * draws / 2**15}))
    return rows
