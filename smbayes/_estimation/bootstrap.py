"""The bootstrap of any estimator that is a function of reweighted rows."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from smbayes._data.dataset import Dataset
from smbayes._data.resampling import Resampling
from smbayes._errors import InputError, Note, counted, listing
from smbayes._estimation.fit import Maximum, Replicates
from smbayes._parallel import run_all
from smbayes._tables.replicated import Replicated
from smbayes._typing import Floats, Mask
from smbayes._workers import one_blas_thread

_MOST_FAILED = 0.2
_SELECTED = 0.05  # the share of the replicates that an error can lose without a warning
_BATCHES, _LONG = 40, 20.0  # tasks, and the seconds that make it worth starting workers

# From a resample to its estimates, and which of them it leaves undetermined. It must pickle.
Estimator = Callable[[Dataset], tuple[Floats, Mask]]


class Failed(Exception):
    """A resample has no estimates. The text says why, and completes "in 3 of them ..."."""


@dataclass(frozen=True)
class Bootstrap:
    """The estimates on numbered resamples."""

    data: Dataset
    resampling: Resampling
    estimator: Estimator
    seed: int

    def run(self, reps: int, n_jobs: int | None, show_progress: bool) -> Replicates:
        """Return the replicates that succeed, or raise if too many fail."""
        found, start = self.batch(range(1)), time.perf_counter()  # the first also prepares
        found += self.batch(range(1, 2))
        long = (time.perf_counter() - start) * reps > _LONG
        step = -(-reps // _BATCHES)
        tasks = [
            partial(self.batch, range(at, min(at + step, reps))) for at in range(2, reps, step)
        ]
        advice = ["lower reps in cov_kwds=", "use a robust cov_type= in place of the bootstrap"]
        for batch in run_all(tasks, "Bootstrap", show_progress, n_jobs, -1 if long else 1, advice):
            found += batch
        failures = dict(Counter(own for own in found if isinstance(own, str)).most_common())
        kept = [own for own in found if not isinstance(own, str)]
        if reps - len(kept) > _MOST_FAILED * reps:
            raise InputError(
                f"{_failures(failures, reps)} The rest would misstate the errors. Merge rare "
                "levels or simplify the model, or use another cov_type or the posterior."
            )
        values, unknown = map(np.array, zip(*kept, strict=True))
        return Replicates(values, unknown, self.seed, self.resampling.words, failures)

    def batch(self, numbers: range) -> list[tuple[Floats, Mask] | str]:
        """Return each resample's estimates, or why it has none."""
        found: list[tuple[Floats, Mask] | str] = []
        with one_blas_thread, np.errstate(all="ignore"):
            for number in numbers:
                data = self.resampling.resample(self.data, self.seed, number)
                try:
                    _check_outcomes(data)
                    found.append(self.estimator(data))
                except Failed as failure:
                    found.append(str(failure))
        return found


def _check_outcomes(data: Dataset) -> None:
    for equation in data.equations:
        if not equation.count():
            raise Failed(f"'{equation.label}' had no rows")
        states = len(equation.levels) or 2
        outcome = equation.outcome
        if outcome.kind.seen_as_state and not equation.weights.tally(outcome.values, states).all():
            raise Failed(f"a level of '{equation.label}' was absent")


def _failures(failures: dict[str, int], reps: int) -> str:
    causes = "; ".join(f"in {count:,} {cause}" for cause, count in failures.items())
    return f"{sum(failures.values()):,} of {reps:,} bootstrap replicates failed: {causes}."


def require_converged(found: Maximum) -> None:
    """Refuse to resample an estimate that does not exist."""
    if not found.converged:
        why = " ".join(note.text for note in found.notes if note.category is ConvergenceWarning)
        raise InputError(f"The bootstrap needs an estimate from the whole sample. {why}")


def with_replicates(
    found: Maximum, replicates: Replicates, names: list[str], use_t: bool
) -> tuple[Maximum, Floats]:
    """Return the estimates with the replicates' covariance and notes, and `Fit.sandwich`."""
    inference = Replicated.of_parameters(found.params, replicates.values, replicates.unknown)
    cov, kept = np.nan_to_num(inference.cov()), len(replicates.values)
    text = (
        f"Standard errors are the s.d. of {counted(kept, 'bootstrap replicate')} (seed "
        f"{replicates.seed}), which resample {replicates.words}. Tests and intervals take those "
        f"errors with {'the t' if use_t else 'the normal'} distribution, and are not percentiles."
    )
    notes = [note for note in found.notes if not note.text.startswith("Standard errors")]
    notes.append(Note(text))
    if replicates.failures:
        text = " They are left out, so the errors may be too small."
        notes.append(Note(_failures(replicates.failures, replicates.reps) + text, ValueWarning))
    notes += _partial_notes(inference, np.array(names, dtype=object), ~found.unknown)
    if long := [name for name, own in zip(names, inference.long_tails(), strict=True) if own]:
        text = (
            f"The replicates of {listing(long, 6)} have long tails, so a few decide the standard "
            "error. Report percentiles of the results' replicates."
        )
        notes.append(Note(text, ValueWarning))
    return replace(found, cov=cov, notes=tuple(notes)), np.array([cov, found.cov])


def _partial_notes(inference: Replicated, names: np.ndarray, exist: Mask) -> list[Note]:
    """Name the parameters that only some of the replicates determine, among those that `exist`."""
    counts, none = inference.counts, np.isnan(inference.sd) & exist
    notes, some = [], (counts < inference.size) & ~np.isnan(inference.sd)
    cause = "since a level is absent or predicts the outcome exactly"
    if some.any():
        fewest = counts[some].min()
        text = (
            f"Some resamples do not determine {listing(names[some].tolist(), 6)}, {cause}. Their "
            f"errors come from the other replicates, as few as {fewest:,}, and may be too small. "
            "The other parameters use every replicate."
        )
        notes.append(
            Note(text, ValueWarning if fewest < (1 - _SELECTED) * inference.size else None)
        )
    if none.any():
        text = (
            f"Most resamples do not determine {listing(names[none].tolist(), 6)}, {cause}, so "
            "there is no bootstrap error for those. Merge rare levels."
        )
        notes.append(Note(text, ValueWarning))
    return notes
