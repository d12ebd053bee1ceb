"""Simulators of the models with latent classes or states. They share no code with the package."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import smbayes as smb


def clubs_panel(rng, starts, drifts, walk, sigmas, moves, shares, periods, slope=0.0, probit=None):
    """Return a panel with each row's true club. There is a unit for each of the sigmas."""
    k, units = len(starts), len(sigmas)
    steps = np.array(drifts)[:, None] + np.array(walk)[:, None] * rng.standard_normal(
        (k, periods - 1)
    )
    paths = np.column_stack([starts, steps]).cumsum(axis=1)
    x, z, noise, hidden = rng.standard_normal((4, periods, units))
    club, chances = np.zeros((periods, units), dtype=int), np.tile(shares, (units, 1))
    for t in range(periods):
        club[t] = (rng.random((units, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        chances = np.array(moves)[club[t]]
    if probit is not None:
        club = np.searchsorted(probit[1:], probit[0] * z + hidden)
    year, unit = np.indices(club.shape)
    level = paths[club, year]
    columns = {"y": level + slope * (x - x.mean()) + sigmas * noise, "x": x, "z": z, "level": level}
    columns |= {"unit": unit, "year": 1970 + year, "club": club + 1}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    frame.attrs["means"] = paths.mean(axis=1).tolist()
    return frame


def three_clubs(rng, units=150, periods=40, **options):
    moves = 0.01 + 0.97 * np.eye(3)
    sigmas = rng.uniform(0.15, 0.45, units)
    return clubs_panel(
        rng,
        [7, 8, 9],
        [0.005, 0.015, 0.025],
        [0.03] * 3,
        sigmas,
        moves,
        [1 / 3] * 3,
        periods,
        **options,
    )


def selected_series(rng, units, periods, outcome, selection, sigma, rho):
    """`outcome` is the intercept and slopes on x and the lag; `selection` those on z and y."""
    x, z, u, v = rng.standard_normal((4, periods, units))
    y = rng.standard_normal((periods, units))
    for t in range(1, periods):
        y[t] = outcome[0] + outcome[1] * x[t] + outcome[2] * y[t - 1] + sigma * u[t]
    seen = (
        selection[0] + selection[1] * z + selection[2] * y + rho * u + (1 - rho**2) ** 0.5 * v > 0
    )
    seen[0] = True
    t, unit = np.indices(y.shape)
    columns = {
        "y": np.where(seen, y, np.nan),
        "true": y,
        "s": seen,
        "x": x,
        "z": z,
        "t": t,
        "unit": unit,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def rounds(
    rng, units, periods, events, drift=-0.057, beta=2.8, sigma=0.41, rhos=None, exclusive=False
):
    """A monthly random walk of firms' values, which are seen at events such as funding rounds.

    `events` gives by name each probit's intercept, and its slopes on the years since the value was
    last seen and on the change since then. With `exclusive` an event rules out those after it.
    """
    market = rng.normal(0.005, 0.045, periods)
    value, tau, prev = np.zeros((3, periods, units))
    marks = np.zeros((len(events), periods, units), dtype=int)
    value[0], marks[0, 0] = rng.standard_normal(units), 1
    for t in range(1, periods):
        seen, shock = marks[:, t - 1].any(axis=0), rng.standard_normal(units)
        value[t] = value[t - 1] + drift + beta * market[t] + sigma * shock
        tau[t], prev[t] = tau[t - 1] * ~seen + 1 / 12, np.where(seen, value[t - 1], prev[t - 1])
        for j, (level, wait, gain) in enumerate(events.values()):
            rho = rhos[j] if rhos else 0
            error = rho * shock + (1 - rho**2) ** 0.5 * rng.standard_normal(units)
            ruled_out = marks[:j, t].any(axis=0) & exclusive
            marks[j, t] = (
                level + wait * tau[t] + gain * (value[t] - prev[t]) + error > 0
            ) & ~ruled_out
    month, firm = np.indices(value.shape)
    columns = {"firm": firm, "month": month, "rm": market[month], "tau": tau, "prev": prev}
    columns |= {"true": value, "v": np.where(marks.any(axis=0), value, np.nan)}
    columns |= dict(zip(events, marks, strict=True))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def call(assets, debt, rate, maturity, sigma):
    spread = sigma * np.sqrt(maturity)
    upper = (np.log(assets / debt) + rate * maturity) / spread + spread / 2
    return assets * special.ndtr(upper) - debt * np.exp(-rate * maturity) * special.ndtr(
        upper - spread
    )


def firm(rng, periods, mu=0.08, sigma=0.25, error=0.02, per_year=250, debt=80.0):
    """The rate is 3%, and the debt is always due in two years."""
    steps = (mu - sigma**2 / 2) / per_year + sigma / per_year**0.5 * rng.standard_normal(periods)
    assets = 100 * np.exp(steps.cumsum())
    equity = call(assets, debt, 0.03, 2, sigma) * np.exp(error * rng.standard_normal(periods))
    return pd.DataFrame({"equity": equity, "debt": debt, "assets": assets})


def markets(rng, count, banks, firms, quota, value, outcome, sigma, rho):
    """Match by taking the best pair that is left, again and again. A firm takes one bank.

    `value` has the slopes on w and on the bank's size, and `outcome` an intercept and one on size.
    """
    w, e, noise = rng.standard_normal((3, count, banks, firms))
    market, bank, firm = np.indices(w.shape)
    size = rng.standard_normal((count, banks))[market, bank]
    worth, matched = value[0] * w + value[1] * size + e, np.zeros(w.shape, dtype=int)
    for own, values in zip(matched, worth, strict=True):
        for i, j in zip(
            *np.unravel_index(np.argsort(-values, axis=None), values.shape), strict=True
        ):
            own[i, j] = own[i].sum() < quota and not own[:, j].any()
    y = outcome[0] + outcome[1] * size + sigma * (rho * e + (1 - rho**2) ** 0.5 * noise)
    columns = {"m": matched, "y": np.where(matched, y, np.nan), "w": w, "size": size}
    columns |= {"market": market, "bank": bank, "firm": firm}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def two_classes(rng, units=60, periods=8, level=0.0):
    """Two classes differ in the slope on x and in sigma. `level` is the s.d. of the units' own."""
    unit = rng.permutation(np.repeat(np.arange(units), periods))
    second, (x, z, noise) = (rng.random(units) < 0.4)[unit], rng.standard_normal((3, len(unit)))
    y = 1 + level * rng.standard_normal(units)[unit] + 0.5 * z
    y += np.where(second, 2 * x + noise, -x + 0.5 * noise)
    return pd.DataFrame({"y": y, "x": x, "z": z, "unit": unit, "kind": 1 + second})


def small(name, seed=0):
    """Return a small data set for a family, and a function that builds its model from one."""
    rng, selection = np.random.default_rng(seed), "s ~ z + y"
    if name == "mixture":
        return two_classes(rng, 20), partial(smb.mixture, "y ~ x", k=2, groups="unit")
    if name == "clubs":
        build = partial(smb.clubs, "y ~ x", k=3, groups="unit", time="year")
        return three_clubs(rng, 15, 8), build
    if name == "dynamic_selection":
        build = partial(
            smb.dynamic_selection, "y ~ x", selection=selection, groups="unit", time="t"
        )
        return selected_series(rng, 15, 8, [0, 0.5, 0.6], [0.3, 1, 0.5], 1, 0), build
    if name == "merton":
        build = partial(smb.merton, "y ~ x", rate=0.03, maturity=2, time="t", per_year=250)
        data = firm(rng, 60).rename(columns={"equity": "y"})
        return data.assign(x=np.linspace(79, 81, 60), t=range(60)), build
    build = partial(smb.matching, "m ~ w | y ~ x", sides=("bank", "firm"), market="market")
    return markets(rng, 8, 3, 6, 2, [1, 1], [0, 1], 1, 0.5).rename(columns={"size": "x"}), build


FAMILIES = ["mixture", "clubs", "dynamic_selection", "merton", "matching"]
