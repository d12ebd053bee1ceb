"""The bootstrap, beside a loop that resamples the frame and fits again."""

import time

import smbayes as smb
from benchmarks.cases import mroz_heckman
from benchmarks.measure import Row, medians, row

_REPS = 999


def against_refits() -> list[Row]:
    """CPU seconds for 999 replicates, on one core. The target ratio is a third."""
    case = mroz_heckman()
    options = {"method": "mle", "n_jobs": 1, "disp": False}

    def bootstrap(seed: int) -> float:
        model, start = smb.system(case.formula, case.data), time.process_time()
        model.fit(cov_type="bootstrap", cov_kwds={"reps": _REPS}, seed=seed, **options)
        return time.process_time() - start

    def refits(seed: int, whole: bool) -> float:
        """Time a ninth of the fits, with or without the building of their models."""
        seconds = 0.0
        for number in range(_REPS // 9):
            frame = case.data.sample(frac=1, replace=True, random_state=seed * _REPS + number)
            start = time.process_time()
            model = smb.system(case.formula, frame.reset_index(drop=True))
            start = start if whole else time.process_time()
            model.fit(**options)
            seconds += time.process_time() - start
        return 9 * seconds

    ours, whole, fits = medians(3, bootstrap, lambda s: refits(s, True), lambda s: refits(s, False))
    return [
        row(name, {"bootstrap": ours, "999 fits": theirs, "ratio": ours / theirs})
        for name, theirs in [(f"{case.name}, from the formula", whole), ("`fit` alone", fits)]
    ]
