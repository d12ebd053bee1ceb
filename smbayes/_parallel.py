"""Many fits at once, on any back end of joblib."""

import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from statsmodels.tools.sm_exceptions import ModelWarning

from smbayes._data.clusters import listed_ways
from smbayes._errors import InputError, Note, holding_warnings, issue
from smbayes._samplers.options import read_seed, thread_count
from smbayes._workers import Workers, as_job, job_threads

Outcome = tuple[Any, list[Note]]  # a value or an exception, and the warnings on the way to it


def fit_all(
    models: Iterable[Any] | Mapping[Any, Any],
    *,
    seed: Any = None,
    n_jobs: int | None = None,
    disp: bool | None = None,
    **options: Any,
) -> Any:
    """Fit many models side by side, on the back end that `joblib.parallel_config` sets.

    Parameters
    ----------
    models : iterable or dict
        Models, or functions without arguments that build one. A function runs on the worker.
    seed : int, optional
        The first model's seed. The next has ``seed + 1``, and so on, on any back end.
    n_jobs : int, optional
        The number of workers. The default is joblib's setting, or else every core.
    disp : bool, optional
        False hides the progress bar.
    **options
        Passed to every `fit`.

    Returns
    -------
    list or dict
        The results, in order or by name. In place of a fit that failed stands its exception.

    Warns
    -----
    ModelWarning
        For each fit that failed. The fits' own warnings come too, with the model's name.
    """
    if isinstance(models, str) or not isinstance(models, Iterable):
        raise InputError("fit_all takes a list or a dict of models, as smb.system builds them.")
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    for name, model in named.items():
        if not hasattr(model, "fit") and not callable(model):
            raise InputError(
                f"Model {name!r} is a {type(model).__name__}. Pass models that are not yet fitted, "
                "or functions that build them."
            )
    if n_jobs is not None:
        thread_count(n_jobs)
    # Maximum likelihood needs no seed, and without one gives the same result every time.
    first = (
        None if seed is None and options.get("method") in ("mle", "twostep") else read_seed(seed)
    )
    tasks = []
    for at, model in enumerate(named.values()):
        own = {"seed": None if first is None else first + at, "disp": disp}
        tasks.append(partial(_fit, model, _with_clusters(model, options) | own))
    outcomes = _spread(tasks, n_jobs, -1, "Fits", disp is None or bool(disp))
    values = [value for value, _ in outcomes]
    if values and all(isinstance(value, TypeError | InputError) for value in values):
        raise values[0]  # nothing is lost, and an argument is the likely cause
    for name, (value, notes) in zip(named, outcomes, strict=True):
        if isinstance(value, Exception):
            notes.append(Note(f"The fit failed. {type(value).__name__}: {value}", ModelWarning))
        issue(Note(f"Model {name!r}: {note.text}", note.category) for note in notes)
    return dict(zip(named, values, strict=True)) if isinstance(models, Mapping) else values


def _with_clusters(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Replace the names of clusters by their columns, which a pickled model would leave behind."""
    given, frame = options.get("cov_kwds"), getattr(getattr(model, "data", None), "frame", None)
    groups = given.get("groups") if isinstance(given, Mapping) else None
    if frame is None or not (ways := listed_ways(groups, frame)):
        return options
    return options | {"cov_kwds": {**options["cov_kwds"], "groups": ways}}


def _fit(model: Any, options: dict[str, Any]) -> Any:
    return (model if hasattr(model, "fit") else model()).fit(**options)


def run_all(
    tasks: Sequence[Callable[[], Any]],
    title: str,
    show_progress: bool,
    n_jobs: int | None = None,
    default: int = 1,
    advice: Sequence[str] = (),
) -> list[Any]:
    """Return the values of tasks that must all succeed.

    They are often shorter than the start of a process, so they run here unless `n_jobs`, joblib's
    configuration or else `default` asks for workers. `advice` is that of `Workers`.
    """
    outcomes = _spread(tasks, n_jobs, default, title, show_progress, advice)
    for value, notes in outcomes:
        issue(notes)
        if isinstance(value, Exception):
            raise value
    return [value for value, _ in outcomes]


def _attempt(at: int, task: Callable[[], Any], threads: int) -> tuple[int, Outcome]:
    """Run one task, and return its position, its value or exception, and its warnings."""
    with holding_warnings() as notes, as_job(threads):
        try:
            return at, (task(), notes)
        except Exception as error:
            if not isinstance(error, InputError):  # a traceback does not survive pickling
                error.add_note("".join(traceback.format_tb(error.__traceback__)))
            return at, (error, notes)


def _spread(
    tasks: Sequence[Callable[[], Any]],
    n_jobs: int | None,
    default: int,
    title: str,
    show: bool,
    advice: Sequence[str] = (),
) -> list[Outcome]:
    """Run tasks through joblib, sharing the cores among them, and return outcomes in order.

    `default` is the number of workers if neither `n_jobs` nor joblib's configuration gives one.
    """
    import joblib  # most scripts never need it

    backend, configured = joblib.parallel.get_active_backend()
    alone = job_threads() is not None or len(tasks) < 2
    count = 1 if alone else joblib.effective_n_jobs(n_jobs or configured or default)
    cores = job_threads() or thread_count(n_jobs)
    threads, done = max(cores // min(count, len(tasks) or 1), 1), {}
    # Large arrays would otherwise be mapped read-only, and the kernels compiled anew for that.
    settings: dict[str, Any] = {"n_jobs": count, "max_nbytes": None, "batch_size": 1}
    if backend.supports_return_generator:
        settings["return_as"] = "generator_unordered"

    def run(places: list[int]) -> None:
        try:
            jobs = (joblib.delayed(_attempt)(at, tasks[at], threads) for at in places)
            for at, outcome in joblib.Parallel(**settings)(jobs):
                done[at] = outcome
                progress.advance(1)
        except Exception as error:  # a worker died, or a task cannot be sent: find which, by halves
            if len(places) == 1:
                done[places[0]] = error, []
                return
            left = [at for at in places if at not in done]
            for half in filter(None, (left[: len(left) // 2], left[len(left) // 2 :])):
                run(half)

    with Workers(1, show, advice) as progress:
        progress.stage(title, len(tasks))
        run(list(range(len(tasks))))
    return [done[at] for at in range(len(tasks))]
