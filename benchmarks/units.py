"""The workloads' times in *units*, each the CPU time of statsmodels' fit of the case `probit`."""

import statistics
import time
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd
import statsmodels.formula.api as smf
from numba.core import event
from threadpoolctl import threadpool_limits

import smbayes as smb
from benchmarks.measure import Row, row
from benchmarks.workloads import CASES, Workload, banks, firms

_METHODS = {"posterior": "auto", "mle": "mle"}
_BRIEF = 3.0  # seconds, below which a fit is timed three times
# For each case that is scaled: what grows, and the arguments of `firms` before and after.
_GROWTH = {
    "probit": [("rows", (30_000, 48), (300_000, 48)), ("levels", (100_000, 50), (100_000, 500))],
    "heckman": [("rows", (30_000, 48), (300_000, 48))],
    "ols_500": [("levels", (30_000, 50), (30_000, 500))],
    "six_probits": [("rows", (200,), (2000,))],
}
_THREADED = {"banks": 5, "biprobit": 5, "six_probits": 3, "panel_biprobit": 1}  # and their turns


def workloads(names: Sequence[str] = ()) -> list[Row]:
    """Units from the formula to the result, on one thread. No figure should pass its target."""
    statsmodels = partial(_statsmodels, CASES["probit"].data())
    rows = []
    for name in names or CASES:
        case, data = CASES[name], CASES[name].data()
        for estimate, method in _METHODS.items():
            # The unit is measured on both sides, so that a change in the machine's load cancels.
            before = _timed(statsmodels)[0]
            seconds, res = _timed(partial(_fit, case, data, method))
            unit = (before + _timed(statsmodels)[0]) / 2
            cells = {"parameters": len(res.params), "CPU seconds": seconds, "units": seconds / unit}
            found = row(f"{name}, {estimate}", cells | {"target": getattr(case, estimate)})
            rows.append(found | {"converged": str(res.converged)})
    return rows


def bank_seeds() -> list[Row]:
    """Units for four data sets of banks. The targets are 25 for each step, and an error of 0.05."""
    statsmodels, rows = partial(_statsmodels, CASES["probit"].data()), []
    for seed in range(1, 5):
        before = _timed(statsmodels)[0]
        seconds, res = _timed(partial(_fit, CASES["banks"], banks(seed), "auto"))
        with threadpool_limits(1):
            more, evidence = _timed(res.marginal_likelihood)
        unit = (before + _timed(statsmodels)[0]) / 2
        cells = {"fit": seconds / unit, "marginal likelihood": more / unit, "error": evidence.nse}
        rows.append(row(f"seed {seed}", cells) | {"converged": str(res.converged)})
    return rows


def scaling(names: Sequence[str] = ()) -> list[Row]:
    """Default fits. The targets are at most 12 for ten times the data, and 1.5 for two threads."""
    rows = []
    for name in names or CASES:
        case = CASES[name]
        for what, *sizes in _GROWTH.get(name, []):
            fits = [partial(_fit, case, firms(*size), "auto") for size in sizes]
            (small, first), (large, second) = map(_timed, fits)
            cells = {"time": large / small, "memory": _peak(fits[1]) / _peak(fits[0])}
            converged = str(first.converged and second.converged)
            rows.append(row(f"{name}, ten times the {what}", cells) | {"converged": converged})
        if name in _THREADED:
            fits = [partial(_fit, case, case.data(), "auto", threads) for threads in (1, 2)]
            ratios = []
            for _ in range(_THREADED[name]):
                (one, _res), (two, res) = (_timed(fit, time.perf_counter) for fit in fits)
                ratios.append(one / two)
            cells = {"time": statistics.median(ratios)}
            found = row(f"{name}, one thread over two", {**cells, "memory": None})
            rows.append(found | {"converged": str(res.converged)})
    return rows


def _statsmodels(data: pd.DataFrame) -> Any:
    with threadpool_limits(1):
        return smf.probit(CASES["probit"].formula, data).fit(disp=0)


def _fit(case: Workload, data: pd.DataFrame, method: str, threads: int = 1) -> Any:
    with threadpool_limits(threads):
        model = smb.system(case.formula, data, **case.options)
        return model.fit(method=method, seed=1, n_jobs=threads, disp=0)


def _timed(
    work: Callable[[], Any], clock: Callable[[], float] = time.process_time
) -> tuple[float, Any]:
    """Return the seconds that the work takes, and its value. A run that compiles is repeated."""
    found: list[float] = []
    while not found or (len(found) < 3 and found[0] < _BRIEF):
        with event.install_recorder("numba:compile") as compiled:
            start = clock()
            value = work()
            seconds = clock() - start
        found += [] if compiled.buffer else [seconds]
    return statistics.median(found), value


def _peak(work: Callable[[], Any]) -> float:
    """Return the most bytes that the work holds at once in Python's objects and NumPy's arrays."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
