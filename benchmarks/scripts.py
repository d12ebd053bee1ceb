"""Whole scripts, each in a new process: their waiting time and their memory."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import smbayes as smb
from benchmarks import cases, peers
from benchmarks.measure import Row, medians, row

_LIBRARIES = ["smbayes", "statsmodels"]
_LARGE = """
import time, pandas as pd, {library}.formula.api as smf
def resident(kind):
    return int(open("/proc/self/status").read().split(kind)[1].split()[0]) / 1024
data = pd.read_pickle({path!r})
smf.{kind}({formula!r}, data[:2000]).fit(disp=0)
loaded, start = resident("VmRSS:"), time.perf_counter()
res = smf.{kind}({formula!r}, data).fit(disp=0)
print(time.perf_counter() - start, resident("VmHWM:"), resident("VmHWM:") - loaded)
"""
_SMALL = """
import pandas as pd, {library}.formula.api as smf
print(smf.probit({formula!r}, pd.read_csv({path!r})).fit(disp=0).summary())
"""
_FIRST = """
import time, smbayes as smb
start = time.perf_counter()
smb.system({formula!r}, smb.datasets.load_mroz()).fit()
print(time.perf_counter() - start)
"""


def run(script: str, **environment: str) -> str:
    """Return what a script prints."""
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, text=True, env=os.environ | environment)


def large_probit() -> list[Row]:
    """Building and fitting a probit on every core. The targets are ratios of 1.5 and 1."""
    return [_large("probit", cases.probit(size)) for size in (250_000, 1_000_000, 2_000_000)]


def large_links() -> list[Row]:
    """Building and fitting a logit and a Poisson model on every core. The target ratio is 1.5."""
    return [_large(kind, cases.linked(kind, 1_000_000)) for kind in ("logit", "poisson")]


def _large(kind: str, case: cases.Case) -> Row:
    formula = "y ~" + case.formula.split("~")[1]
    with tempfile.TemporaryDirectory() as folder:
        case.data.to_pickle(path := f"{folder}/data.pickle")
        scripts = [
            _LARGE.format(library=k, path=path, formula=formula, kind=kind) for k in _LIBRARIES
        ]
        turns = [[list(map(float, run(s).split())) for s in scripts] for _ in range(3)]
    ours, theirs = (sorted(found)[1] for found in zip(*turns, strict=True))
    cells = {}
    for name, a, b in zip(["seconds", "peak MiB", "added MiB"], ours, theirs, strict=True):
        cells |= {name: a, f"{name}, over statsmodels'": a / b}
    return row(case.name, cells)


def start_up() -> list[Row]:
    """Seconds of waiting. The target ratios are 1 and 2."""

    def wait(library: str, _seed: int) -> float:
        path = str(Path(smb.datasets.__file__).with_name("mroz.csv"))
        start = time.perf_counter()
        run(_SMALL.format(library=library, path=path, formula=cases.mroz_probit().formula))
        return time.perf_counter() - start

    def first_fit(_seed: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return float(run(_FIRST.format(formula=heckman.formula), NUMBA_CACHE_DIR=folder))

    heckman = cases.mroz_heckman()
    wait("smbayes", 0)
    found = {
        "First Heckman fit; nutpie's compilation": medians(
            3, first_fit, lambda _: peers.nutpie_compile_seconds("heckman", heckman)
        ),
        "Probit script; with statsmodels": medians(7, *(partial(wait, k) for k in _LIBRARIES)),
    }
    return [row(k, {"smbayes": a, "peer": b, "ratio": a / b}) for k, (a, b) in found.items()]
