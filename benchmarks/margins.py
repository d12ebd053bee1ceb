"""All the margins of models with many dummies or equations, in CPU seconds on one thread."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import statsmodels.formula.api as smf

import smbayes as smb
from benchmarks import workloads
from benchmarks.measure import Row, medians, row
from benchmarks.scripts import run
from smbayes._workers import one_blas_thread

# A script's own folder would come before PYTHONPATH.
_IMPORT = "import sys, time; sys.path[0] = {path!r}; import pandas as pd, smbayes as smb\n"
_FIT = "smb.system({formula!r}, pd.read_pickle({data!r})).fit(seed=1, n_jobs=1).save({file!r})"
_MARGINS = """
from smbayes._workers import as_job
res = smb.load({file!r})
with as_job(1):
    res.get_margeff(equation="lend")
    start = time.process_time()
    res.get_margeff(equation="lend")
print(time.process_time() - start)
"""


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    with one_blas_thread:
        start, result = time.process_time(), call()
        return time.process_time() - start, result


def with_dummies() -> list[Row]:
    """Margins beside the fit, whose target ratio is 1, and beside statsmodels', with 0.2."""
    rows, data = [], workloads.firms()
    for name, formula in workloads.FIRMS.items():
        turns = []
        for seed in range(1, 4):
            fit = partial(smb.system(formula, data).fit, seed=seed, n_jobs=1, disp=0)
            fitting, res = _timed(fit)
            turns.append((fitting, _timed(res.get_margeff)[0]))
        fitting, ours = map(statistics.median, zip(*turns, strict=True))
        rows.append(row(name, {"margins": ours, "beside": fitting, "ratio": ours / fitting}))
    formula = workloads.FIRMS["Probit"]
    fits = (
        smb.probit(formula, data).fit(method="mle", n_jobs=1),
        smf.probit(formula, data).fit(disp=0),
    )
    ours, peer = medians(3, *(lambda _, res=res: _timed(res.get_margeff)[0] for res in fits))
    cells = {"margins": ours, "beside": peer, "ratio": ours / peer}
    return [*rows, row("Probit by maximum likelihood, beside statsmodels", cells)]


def five_equations() -> list[Row]:
    """The margins of `lend`, beside those of the checkout in SMBAYES_RELEASE. The target is 0.2."""
    if not (release := os.environ.get("SMBAYES_RELEASE")):
        return [row("SMBAYES_RELEASE is not set", {})]
    imports = [_IMPORT.format(path=path) for path in (str(Path(smb.__file__).parents[1]), release)]
    with tempfile.TemporaryDirectory() as folder:
        data, file = f"{folder}/banks.pickle", f"{folder}/banks.smb"
        workloads.banks().to_pickle(data)
        run(imports[1] + _FIT.format(formula=workloads.BANKS, data=data, file=file))
        scripts = [start + _MARGINS.format(file=file) for start in imports]
        ours, old = medians(3, *(lambda _, own=own: float(run(own)) for own in scripts))
    return [
        row("Five equations, 1,794 banks", {"margins": ours, "beside": old, "ratio": ours / old})
    ]
