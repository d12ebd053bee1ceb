"""The models with latent classes or states."""

import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smbayes as smb
from benchmarks.cases import reference_data
from benchmarks.measure import Row, medians, row
from benchmarks.peers import HERE, ONE_THREAD
from benchmarks.release import against_release
from tests import families


def _seconds(model: Any, seed: int, **options: Any) -> float:
    start = time.process_time()
    model.fit(seed=seed, n_jobs=1, disp=0, **options)
    return time.process_time() - start


def _flexmix(formula: str, data: pd.DataFrame, starts: np.ndarray) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        pd.DataFrame(starts.T).to_csv(Path(folder, "starts.csv"), index=False)
        command = ["Rscript", HERE / "flexmix.R", folder, formula]
        printed = subprocess.check_output(command, text=True, env=os.environ | ONE_THREAD)
    return [float(word) for word in printed.split()]


def against_flexmix() -> list[Row]:
    """CPU seconds of EM from the same 20 starts, on one thread. The target ratio is 5."""
    rows, rng = [], np.random.default_rng(0)
    for name, formula, groups in (
        ("sumhes_growth", "growth ~ growth_lag + sr", "country_id"),
        ("faithful", "waiting ~ eruptions", None),
    ):
        data = reference_data(name)
        model = smb.mixture(formula, data, 2, groups)
        units = np.unique(data[groups] if groups else data.index, return_inverse=True)[1]
        starts = rng.integers(1, 3, (20, units.max() + 1))
        llf = model.fit(method="mle", starts=starts).llf
        (ours,) = medians(5, partial(_seconds, model, method="mle", starts=starts))
        theirs, height = _flexmix(formula + f" | {groups}" * bool(groups), data, starts[:, units])
        cells = {"smbayes": ours, "flexmix": theirs, "ratio": theirs / ours}
        rows.append(row(name, cells | {"gain in log likelihood": llf - height}))
    return rows


def dynamic() -> list[Row]:
    """Effective draws for each CPU second, beside SMBAYES_RELEASE. The target ratio is 5."""
    model = (
        "smb.dynamic_selection('v ~ rm', data, 'fund ~ tau + prev + v', 'firm', 'month', "
        "process='random_walk')"
    )
    data = families.rounds(np.random.default_rng(0), 300, 48, {"fund": (-1.8, 0.35, 0.33)})
    return [against_release("300 firms over 48 months", model, data, draws=3000)]


def _deals(investors: int, firms: int, seats: int, further: int = 0) -> pd.DataFrame:
    """Return 56 markets, in which the investors share so many seats and a firm has one."""
    rng, count = np.random.default_rng(0), 56
    market, investor, firm = np.indices((count, investors, firms)).reshape(3, -1)
    data = pd.DataFrame({"market": market, "investor": investor, "firm": firm})
    data["exper"] = rng.standard_normal((count, investors))[market, investor]
    data["stage"] = rng.integers(0, 2, (count, firms))[market, firm]
    data["dist"], quality, luck = rng.standard_normal((3, len(data)))
    room = 1 + rng.multinomial(seats - investors, np.ones(investors) / investors, count)
    deal, taken = np.zeros(len(data), dtype=bool), np.zeros((count, firms), dtype=bool)
    for at in np.argsort(-(0.5 * (data.exper + data.stage - data.dist) + quality).to_numpy()):
        if room[market[at], investor[at]] and not taken[market[at], firm[at]]:
            room[market[at], investor[at]] -= 1
            deal[at] = taken[market[at], firm[at]] = True
    growth = -1 + 0.2 * data.exper + 0.3 * data.stage + 0.4 * quality + 0.84**0.5 * luck
    others = {f"x{at}": rng.standard_normal(len(data)) for at in range(further)}
    outcomes = {"growth": growth.where(deal), "ipo": (1.0 * (growth > 0)).where(deal)}
    return data.assign(deal=deal, **outcomes, **others)


def matching() -> list[Row]:
    """The same for 56 markets with 25,200 pairs. The target ratio is 5."""
    rows = []
    for case, outcome, sizes in (
        ("15 investors and 30 firms", "ipo", (15, 30, 30, 0)),
        ("A continuous outcome", "growth", (15, 30, 30, 0)),
        ("Six more regressors", "ipo", (15, 30, 30, 6)),
        ("5 investors take 30 of 90 firms", "ipo", (5, 90, 30, 0)),
    ):
        more = "".join(f" + x{at}" for at in range(sizes[-1]))
        formula = f"deal ~ exper + stage + dist{more} | {outcome} ~ exper + stage{more}"
        model = f"smb.matching({formula!r}, data, ('investor', 'firm'), 'market')"
        rows.append(against_release(case, model, _deals(*sizes), draws=2500))
    return rows


def _model(name: str, units: int, periods: int) -> Any:
    rng, build = np.random.default_rng(0), families.small(name)[1]
    if name == "mixture":
        return build(families.two_classes(rng, 10 * units, periods))
    if name == "clubs":
        return build(families.three_clubs(rng, units, periods))
    if name == "dynamic_selection":
        return build(families.selected_series(rng, units, periods, [0, 1, 0.6], [0, 1, 1], 1, 0))
    if name == "merton":
        data = families.firm(rng, 10 * periods)
        return smb.merton("equity ~ debt", data, 0.03, 2, per_year=250)
    data = families.markets(rng, units, 4, 8, 2, [1, 1], [0, 1], 1, 0.5)
    return build(data.rename(columns={"size": "x"}))


def scaling() -> list[Row]:
    """CPU seconds of the default fit, and the cost of a fixed run on ten times the data."""
    rows = []
    for name in families.FAMILIES:
        sizes = {"fixed": (150, 40), "10 x units": (1500, 40), "10 x periods": (150, 400)}
        sizes.pop({"merton": "10 x units", "matching": "10 x periods"}.get(name, ""), None)
        models = [_model(name, *size) for size in sizes.values()]
        run = partial(_seconds, draws=300, burn=0, chains=1)
        base, *rest = medians(3, *(partial(run, model) for model in models))
        cells = {"rows": models[0].nobs, "default fit": _seconds(models[0], 1)}
        cells |= dict.fromkeys(["10 x units", "10 x periods"])
        cells |= {key: seconds / base for key, seconds in zip(list(sizes)[1:], rest, strict=True)}
        rows.append(row(name, cells))
    return rows
