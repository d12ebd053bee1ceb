"""Absorbed fixed effects, beside pyfixest.

Each program runs in a process of its own, on one thread. `PYFIXEST_PYTHON` names a Python that has
pyfixest, if this one does not. As a script, this file is that process.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_X = " + ".join(f"x{i}" for i in range(12))
_THREADS = ["OPENBLAS", "OMP", "NUMBA", "RAYON"]


def workers(rows: int, persons: int, firms: int) -> pd.DataFrame:
    """Persons who change firms in a fifth of their years."""
    rng = np.random.default_rng(0)
    person = np.arange(rows) * persons // rows
    spell = np.cumsum((np.diff(person, prepend=-1) > 0) | (rng.random(rows) < 0.2))
    firm = rng.integers(firms, size=spell[-1] + 1)[spell]
    effect = rng.normal(0, 0.4, persons)[person] + rng.normal(0, 0.3, firms)[firm]
    x0, x1, error = rng.standard_normal((3, rows))
    y = 0.5 * (x0 := x0 + effect) - 0.2 * x1 + effect + error
    columns = {"person": person, "firm": firm, "x0": x0, "x1": x1}
    return pd.DataFrame(columns | {"y": y, "s": 1.0 * (y > 0)})


def _megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _run(program: str, path: str, formula: str, factors: str) -> dict[str, float]:
    """Return the least CPU seconds of some fits, the process's peak memory and a coefficient."""
    data = pd.DataFrame(dict(np.load(path)))

    def fit(rows: pd.DataFrame) -> float:
        if program == "pyfixest":
            import pyfixest

            text = f"{formula} | {factors.replace(',', ' +')}"
            if formula.startswith("s"):
                return float(pyfixest.feglm(text, rows, "probit", vcov="iid").coef()["x0"])
            return float(pyfixest.feols(text, rows, vcov="iid").coef()["x0"])
        import smbayes as smb

        options: Any = {"method": "mle"} if program == "mle" else {"seed": 1}
        res = smb.system(f"{formula} + absorb({factors})", rows).fit(n_jobs=1, disp=0, **options)
        assert res.converged
        return float(res.params["x0"])

    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 5 and sum(seconds[1:]) < 2):
        start = time.process_time()
        slope = fit(data)
        seconds.append(time.process_time() - start)
    return {"seconds": min(seconds), "peak": _megabytes("VmHWM"), "slope": slope}


def _measure(programs: list[str], data: pd.DataFrame, *model: str) -> list[dict[str, float]]:
    found, threads = [], {f"{name}_NUM_THREADS": "1" for name in _THREADS}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/data.npz", **{name: data[name].to_numpy() for name in data})
        for program in programs:
            other = os.environ.get("PYFIXEST_PYTHON") if program == "pyfixest" else None
            command = [other or sys.executable, "-m", "benchmarks.absorb", program, path, *model]
            text = subprocess.check_output(command, env=os.environ | threads)
            found.append(json.loads(text.splitlines()[-1]))
    return found


def against_pyfixest() -> list[dict[str, str]]:
    """CPU seconds from the formula to the estimates, and the whole process's peak megabytes."""
    from benchmarks.measure import row
    from benchmarks.workloads import firms

    cases = {
        "ols_500": (firms(30_000, 500), f"y ~ {_X}", "ind, year"),
        "probit_500": (firms(100_000, 500), f"s ~ {_X}", "ind, year"),
        "a million rows": (workers(10**6, 10**5, 10**4), "y ~ x0 + x1", "person, firm"),
    }
    rows, names = [], ["pyfixest", "mle", "posterior"]
    for case, arguments in cases.items():
        found = dict(zip(names, _measure(names, *arguments), strict=True))
        assert abs(found["mle"]["slope"] - found["pyfixest"]["slope"]) < 1e-4
        cells: Any = {name: own["seconds"] for name, own in found.items()}
        rows.append(row(case, cells | {f"{name} MB": own["peak"] for name, own in found.items()}))
    return rows


def scaling() -> list[dict[str, str]]:
    """CPU seconds and peak megabytes under "mle", with ten times the rows or the levels."""
    from benchmarks.measure import row

    rows = []
    for size in [(10**5, 10**3, 10**2), (10**6, 10**3, 10**2), (10**5, 10**4, 10**3)]:
        cells: Any = {}
        for name, outcome in {"linear": "y", "probit": "s"}.items():
            (own,) = _measure(["mle"], workers(*size), f"{outcome} ~ x0 + x1", "person, firm")
            cells |= {name: own["seconds"], f"{name} MB": own["peak"]}
        rows.append(row("{:,} rows, {:,} persons, {:,} firms".format(*size), cells))
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(_run(*sys.argv[1:])))
