"""PyMC with nutpie, on orthogonalised designs. It runs as a script, without smbayes.

Usage: python nutpie_peer.py model folder draws seed. The files are as in peers.R. It also writes
compile.txt, the seconds that compilation took.
"""

import sys
import time
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

kind, folder, draws, seed = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4])
inverses = {}


def _read(name: str) -> np.ndarray:
    return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)


def _index(number: int) -> pt.TensorVariable:
    x = _read(f"x{number}")
    q, r = np.linalg.qr(x / np.sqrt(len(x)))
    inverses[f"b{number}"] = np.linalg.inv(r)
    return np.sqrt(len(x)) * q @ pm.Normal(f"b{number}", 0, 2.5, shape=x.shape[1])


def _residual(number: int) -> tuple[pt.TensorVariable, pt.TensorVariable]:
    """Return the standardised residuals, and the log of their scale."""
    y, sigma = _read(f"y{number}"), pm.HalfNormal(f"sigma{number}", 2.5)
    centre = 0 if kind == "tobit" else y.mean()
    return ((y - centre) / y.std() - _index(number)) / sigma, pt.log(sigma)


def _log_cdf(x: pt.TensorVariable) -> pt.TensorVariable:
    return pm.logcdf(pm.Normal.dist(), x).sum()


def _likelihood() -> pt.TensorVariable:
    y = _read("y1")
    if kind == "probit":
        return _log_cdf((2 * y - 1) * _index(1))
    if kind == "logit":
        return -pt.softplus((1 - 2 * y) * _index(1)).sum()
    if kind == "poisson":
        index = _index(1)
        return (y * index - pt.exp(index)).sum()
    if kind == "panel":
        units, sigma = _read("units").astype(int), pm.HalfNormal("sigma_u", 2.5)
        effects = sigma * pm.Normal("effects", shape=int(units.max()) + 1)
        return _log_cdf((2 * y - 1) * (_index(1) + effects[units]))
    if kind == "tobit":
        e, scale = _residual(1)
        return _log_cdf(e[y == 0]) - (e[y > 0] ** 2 / 2 + scale).sum()
    rho, (e, scale) = pm.Uniform("rho", -1, 1), _residual(2)
    total, left = -(e**2 / 2 + scale).sum(), pt.sqrt(1 - rho**2)
    if kind == "heckman":
        index = _index(1)
        return total + _log_cdf(-index[y == 0]) + _log_cdf((index[y == 1] + rho * e) / left)
    first, scale = _residual(1)
    return total - (((first - rho * e) / left) ** 2 / 2 + scale + pt.log(left)).sum()


with pm.Model() as model:
    pm.Potential("likelihood", _likelihood())
start = time.perf_counter()
compiled = nutpie.compile_pymc_model(model)
(folder / "compile.txt").write_text(str(time.perf_counter() - start))
start = time.process_time()
trace = nutpie.sample(compiled, draws=draws, chains=1, cores=1, seed=seed, progress_bar=False)
(folder / "seconds.txt").write_text(str(time.process_time() - start))
found = {v.name: trace.posterior[v.name].values[0] for v in model.free_RVs if v.name != "effects"}
columns = [v @ inverses[name].T if name in inverses else v for name, v in found.items()]
np.savetxt(folder / "draws.txt", np.column_stack(columns))
