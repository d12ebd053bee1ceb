"""Calibrate every family and sampler, and measure the agreement with reference programs.

Run `python -m tests.validation [--repeats N] [name ...]`. It fails if any row does.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.calibration import RUNS, families
from tests.calibration.ranks import calibrate
from tests.cases import CASES, MIXTURES, build

LEVEL, CONVERGED = 0.01, 0.98


def calibration(name, repeats):
    """Systems have the default run control. The other families run for a fixed length."""
    design, method = RUNS[name]
    brief = design.__module__ == families.__name__
    fixed = {"draws": 1500, "chains": 2} if brief else {}
    ranks = calibrate(design, repeats, method, **fixed)
    cells = [ranks.table.shape[1], f"{ranks.pvalue:.3f}", "" if fixed else f"{ranks.converged:.1%}"]
    return cells, ranks.pvalue > LEVEL and (bool(fixed) or ranks.converged >= CONVERGED)


def agreement(name):
    """Return the gaps in the log likelihood, estimates, posterior means and log evidence."""
    case, gaps = (CASES | MIXTURES)[name], dict.fromkeys(["llf", "params", "means", "evidence"])
    model = build(name)
    if "loglik" in case:
        res, expected = model.fit(method="mle", disp=0), pd.DataFrame(case["params"]).iloc[0]
        gaps["llf"] = abs(res.llf - case["loglik"])
        gaps["params"] = (abs(res.params - expected) / res.bse).max(skipna=False)
    if "posterior" in case:
        res, expected = model.fit(seed=1, ess=10_000, disp=0), pd.DataFrame(case["posterior"])
        gaps["means"] = (abs(res.params - expected.iloc[0]) / expected.iloc[1]).max()
    if "log_marginal_likelihood" in case:
        found = model.fit(seed=1, ess=10_000, disp=0).marginal_likelihood()
        gaps["evidence"] = abs(found.value - case["log_marginal_likelihood"][0])
    # MNP has another prior, and flexmix stops short of the maximum.
    limits = [1e-3, 0.03 if name in MIXTURES else 1e-3, 0.75 if name == "mnp_mode" else 0.05, 0.05]
    passed = all(gap is None or gap < most for gap, most in zip(gaps.values(), limits, strict=True))
    cells = ["" if gap is None else f"{gap:.1g}" for gap in gaps.values()]
    return [case.get("source", "numerical integration"), *cells], passed


def report(columns, names, measure):
    passed = []
    print("\n| " + " | ".join([*columns, "Passes"]) + " |\n" + "|---" * (len(columns) + 1) + "|")
    for name in names:
        try:
            cells, good = measure(name)
        except pytest.skip.Exception as skipped:
            print(f"| {name} | skipped: {skipped} |")
            continue
        passed.append(good)
        print(
            "| " + " | ".join(map(str, [name, *cells, "yes" if good else "NO"])) + " |", flush=True
        )
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.validation")
    parser.add_argument("names", nargs="*", help="designs such as panel-gibbs, or reference cases")
    parser.add_argument("--repeats", type=int, default=300)
    given, references = parser.parse_args(), [*CASES, *MIXTURES]
    names = given.names or [*references, *RUNS]
    if unknown := set(names) - {*RUNS, *references}:
        parser.error(f"nothing is called {unknown.pop()}. Choose from {[*RUNS, *references]}.")
    warnings.simplefilter("ignore")
    columns = ["Case", "Source", "Log likelihood", "Estimates", "Posterior means", "Log evidence"]
    passed = report(columns, [name for name in names if name in references], agreement)
    columns, runs = ["Design", "Parameters", "p", "Converged"], [n for n in names if n in RUNS]
    passed += report(columns, runs, lambda name: calibration(name, given.repeats))
    raise SystemExit(not np.all(passed))
