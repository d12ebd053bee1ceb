"""Threads that run compiled work in short steps, with a progress bar and Ctrl-C.

The kernels release the GIL, so threads run in parallel. Compiled code cannot be interrupted, so a
long task is a generator that yields between short steps.
"""

import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (so that its BLAS is among those found)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from smbayes._forecast import Forecast
from smbayes._kernels.compile import announcing

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUIET_SECONDS = 2.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} elapsed"


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class _OneBlasThread:
    """Hold BLAS to one thread while any fit runs, so that results do not depend on the cores."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
_job: ContextVar[int | None] = ContextVar("job", default=None)
job_threads = _job.get
_idle: ContextVar["Workers | None"] = ContextVar("idle", default=None)


@contextmanager
def as_job(threads: int) -> Iterator[None]:
    """Hold work to its share of the cores, and to no progress bar, as one job among many."""
    token = _job.set(threads)
    try:
        yield
    finally:
        _job.reset(token)


def spread(function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    """Return ``function(item)`` for each item, on the fit's threads unless this is one of them."""
    if (workers := _idle.get()) is None or workers.threads == 1:
        return [function(item) for item in items]
    errors = np.geterr()

    def work(item: Item) -> Result:
        with np.errstate(**errors):  # a thread does not inherit that state
            return function(item)

    return workers.map(work, items)


class Workers:
    """A pool of threads for one fit. Use it as a context manager.

    With `advice` on how to shorten the work, it has a `forecast` whenever it shows progress.
    """

    def __init__(
        self, threads: int = 1, show_progress: bool = False, advice: Sequence[str] = ()
    ) -> None:
        share = job_threads()
        self.threads = min(threads, share or threads)
        self.show_progress = show_progress and share is None
        self.forecast = Forecast(advice) if advice and self.show_progress else None
        self._stop = threading.Event()
        self._lock = threading.Lock()
        self._pool: futures.ThreadPoolExecutor | None = None
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._stack.enter_context(one_blas_thread)
        self._stack.callback(_idle.reset, _idle.set(self))
        if self.threads > 1:
            self._pool = futures.ThreadPoolExecutor(self.threads, "smbayes", _idle.set, (None,))
            self._stack.callback(self._pool.shutdown, cancel_futures=True)
        if self.show_progress:
            self._stack.enter_context(announcing())
            options = {"delay": _QUIET_SECONDS, "miniters": 0, "bar_format": _BAR}
            self._bar = self._stack.enter_context(tqdm(total=1, file=sys.stderr, **options))
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._stack.close()

    @property
    def stopped(self) -> bool:
        """Whether the fit has ended or been interrupted, so that long tasks should give up."""
        return self._stop.is_set()

    def stage(self, name: str, total: float, done: float = 0, then: float | None = 0) -> None:
        """Tell the progress bar what is being done, and how much of it there is.

        `then` is about how many such steps will follow it. None says that the steps are uneven.
        """
        if self._bar is not None:
            with self._lock:
                self._bar.desc, self._bar.total = name, max(total, 1)
                self._bar.n = self._bar.last_print_n = done
                if self.forecast:
                    self.forecast.stage(None if then is None else total - done + then)

    def advance(self, amount: float) -> None:
        """Move the progress bar."""
        if self._bar is not None:
            with self._lock:
                self._bar.update(min(amount, self._bar.total - self._bar.n))
                if self.forecast:
                    self.forecast.advance(amount)

    def run(self, tasks: Iterable[Iterator[float]]) -> None:
        """Run tasks that yield their progress. Each yield is a chance to be interrupted."""
        self.map(self._drain, list(tasks))

    def map(self, function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        """Return ``function(item)`` for each item, in order. No call may take long."""
        if self._pool is None or len(items) < 2:
            return [function(item) for item in items]
        running = [self._pool.submit(function, item) for item in items]
        # A wait with no timeout cannot be interrupted on Windows.
        while (state := futures.wait(running, 0.2, futures.FIRST_EXCEPTION)).not_done:
            for finished in state.done:
                finished.result()
        return [finished.result() for finished in running]

    def _drain(self, task: Iterator[float]) -> None:
        for amount in task:
            if self._stop.is_set():
                return
            self.advance(amount)
