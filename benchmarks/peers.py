"""Other programs, run in processes of their own and measured by our ESS."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import least_ess

HERE = Path(__file__).parent
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def r_rate(function: str, table: pd.DataFrame, draws: int, seed: int) -> float:
    """Return the effective draws per CPU second of a sampler in `peers.R`."""
    if shutil.which("Rscript") is None:
        raise SystemExit("R is missing: apt-get install r-cran-mcmcpack r-cran-bayesm")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "data.csv", index=False)
        command = ["Rscript", HERE / "peers.R", function, folder, str(draws), str(seed)]
        subprocess.run(command, check=True, capture_output=True, env=os.environ | ONE_THREAD)
        seconds = float((Path(folder) / "seconds.txt").read_text())
        return least_ess(np.loadtxt(Path(folder) / "draws.txt")[None]) / seconds
