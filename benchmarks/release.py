"""Fits beside those of the last release, whose checkout SMBAYES_RELEASE names."""

import os
import tempfile
from pathlib import Path

import pandas as pd

import smbayes as smb
from benchmarks.measure import Row, row
from benchmarks.scripts import run

# A script's own folder would come before PYTHONPATH. The first fit only compiles.
_SCRIPT = """
import sys, time, warnings
sys.path[0] = {path!r}
import pandas as pd, smbayes as smb
warnings.simplefilter("ignore")
data = pd.read_pickle({file!r})
model = {model}
model.fit(draws=4, burn=0, chains=1, n_jobs=1, disp=0)
start = time.process_time()
res = model.fit(seed=1, n_jobs=1, disp=0, draws={draws})
print(time.process_time() - start, res.diagnostics().ess_bulk.min(), int(res.converged))
"""


def against_release(case: str, model: str, data: pd.DataFrame, draws: int | None = None) -> Row:
    """Return the least ESS for each CPU second of our default fit, and of the release's.

    `model` is the code that builds the model from `data`. `draws` fixes the length of the
    release's run, where its default one would take too long.
    """
    if not (release := os.environ.get("SMBAYES_RELEASE")):
        return row("SMBAYES_RELEASE is not set", {})
    with tempfile.TemporaryDirectory() as folder:
        data.to_pickle(file := f"{folder}/data.pickle")
        (seconds, ess, converged), (old_seconds, old_ess, _) = (
            map(float, run(_SCRIPT.format(path=path, file=file, model=model, draws=own)).split())
            for path, own in ((str(Path(smb.__file__).parents[1]), None), (release, draws))
        )
    ours, old = ess / seconds, old_ess / old_seconds
    cells = {"default fit": seconds, "smbayes": ours, "release": old, "ratio": ours / old}
    return row(case, cells) | {"converged": str(bool(converged))}
