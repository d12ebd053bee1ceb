"""Fits under a survey's design beside unweighted ones, in CPU seconds on one thread."""

import time
from functools import partial
from typing import Any

import numpy as np

import smbayes as smb
from benchmarks import workloads
from benchmarks.measure import Row, medians, row


def _seconds(formula: str, data: Any, survey: Any, method: str, turn: int) -> float:
    start, seed = time.process_time(), {} if method == "mle" else {"seed": turn}
    smb.system(formula, data, survey=survey).fit(method=method, n_jobs=1, disp=0, **seed)
    return time.process_time() - start


def against_unweighted() -> list[Row]:
    """From the formula to the result, with weights, strata and PSUs. The target ratio is 1.3."""
    rows, data = [], workloads.firms()
    weights = np.random.default_rng(0).uniform(0.5, 3, len(data)) * (1 + 0.5 * data.s)
    designs = smb.Survey(weights, data.firm % 20, "firm"), None
    for name in ("Probit", "Tobit", "Heckman"):
        for method in ("mle", "auto"):
            fits = (partial(_seconds, workloads.FIRMS[name], data, own, method) for own in designs)
            ours, plain = medians(5, *fits)
            cells = {"weighted": ours, "unweighted": plain, "ratio": ours / plain}
            rows.append(row(f"{name}, {method}", cells))
    return rows
