"""Timing, and the words of a table's cells."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import smbayes as smb
from smbayes._samplers.diagnostics import bulk_ess_and_rhat

Row = dict[str, str]


def least_ess(draws: np.ndarray) -> float:
    """Return the bulk ESS of the worst parameter in (chains, draws, parameters) draws."""
    return float(bulk_ess_and_rhat(draws)[0].min())


def our_rate(build: Callable[[], smb.System], seed: int, **options: Any) -> float:
    """Return effective draws per CPU second of a new model's whole `fit`, on one thread."""
    model = build()
    start = time.process_time()
    res = model.fit(seed=seed, n_jobs=1, disp=0, **options)
    seconds = time.process_time() - start
    return res.diagnostics().ess_bulk.min() / seconds


def medians(rounds: int, *measures: Callable[[int], float]) -> list[float]:
    """Take turns at the measures, so that a change in the machine's load meets them all."""
    found = [[measure(seed) for measure in measures] for seed in range(1, rounds + 1)]
    return [statistics.median(column) for column in zip(*found, strict=True)]


def row(case: str, cells: dict[str, float | None]) -> Row:
    """Write a table's row, with numbers to three digits."""
    words = {k: "" if v is None else f"{float(f'{v:.3g}'):,.12g}" for k, v in cells.items()}
    return {"case": case} | words
