"""Panels and unordered choice."""

import time
from functools import partial

import numpy as np
import pandas as pd

import smbayes as smb
from benchmarks import peers
from benchmarks.cases import Case, reference_data
from benchmarks.measure import Row, medians, our_rate, row


def against_peers() -> list[Row]:
    """Effective draws per CPU second on one thread. The target ratios are 50 and 1."""
    union, men = "union ~ educ + black + hisp + exper + married", smb.datasets.load_wagepan()
    mode = 'mprobit(choice, base="bus") ~ alt(cost) + alt(time)'
    plans = [
        (Case("Random-effects probit, wagepan", union, men, groups="nr"), "nutpie panel", 5000),
        (Case("Multinomial probit, mode", mode, reference_data("mode")), "mnp", 100_000),
    ]
    rows = []
    for case, peer, draws in plans:
        ours = [partial(our_rate, case.build, ess=ess) for ess in (1000, case.ess)]
        ours[0](0)  # compiles
        short, long, theirs = medians(3, *ours, partial(peers.rate, peer, case, draws))
        cells = {"ESS 1,000": short, "ESS 10,000": long, "peer": theirs}
        rows.append(row(case.name, cells | {"ratio": short / theirs, "longer": long / theirs}))
    return rows


def firms(count: int, periods: int = 11, seed: int = 0) -> pd.DataFrame:
    """Return a panel whose outcome is seen with a chance that depends on the firm's effect."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(count), periods)
    x, z, e, v = rng.standard_normal((4, len(firm)))
    a, b = rng.standard_normal((2, count))[:, firm]
    s = 0.5 + 0.5 * x + 0.7 * z + 0.8 * a + e > 0
    y = 1 + x + 0.6 * a + 0.8 * b + 0.4 * e + 0.9 * v
    return pd.DataFrame({"firm": firm, "x": x, "z": z, "s": s, "y": np.where(s, y, np.nan)})


def scaling() -> list[Row]:
    """The default fit of a panel with selection. Ten times the firms should cost ten times."""
    rows, first = [], None
    for count in (100, 1000, 10_000):
        model = smb.system("s ~ x + z | y ~ x if s", firms(count), groups="firm")
        start, clock = time.process_time(), time.perf_counter()
        res = model.fit(seed=1, disp=0)
        seconds, clock = time.process_time() - start, time.perf_counter() - clock
        cells = {"seconds": clock, "CPU seconds": seconds, "ratio": first and seconds / first}
        rows.append(row(f"{count:,} firms", cells) | {"converged": str(res.converged)})
        first = seconds if count > 100 else None
    return rows
