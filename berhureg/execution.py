"""Progress bars, BLAS threads and joblib: the tools for running long computations."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

from berhureg.errors import stderr_is_open

T = TypeVar("T")

_SECONDS_BEFORE_BAR = 2.0
"""A bar for shorter work would only flicker."""


class Progress:
    """A tqdm bar that appears by default only for long work, in a terminal or a notebook."""

    def __init__(self, show: bool | str = False, label: str = "", unit: str = "λ") -> None:
        self._bar: Any = None
        if not show or not stderr_is_open():
            return
        in_terminal = getattr(sys.stderr, "isatty", lambda: False)()
        if show is True or in_terminal or "ipykernel" in sys.modules:
            from tqdm import tqdm

            delay = 0.0 if show is True else _SECONDS_BEFORE_BAR
            self._bar = tqdm(total=0, desc=label, unit=unit, delay=delay, leave=False)

    def expect(self, steps: int) -> None:
        """Announce more work."""
        if self._bar is not None:
            self._bar.total += steps

    def advance(self, steps: int = 1) -> None:
        """Report work done."""
        if self._bar is not None:
            self._bar.update(steps)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SingleThreaded:
    """Holds BLAS to one thread while any fit runs, in however many Python threads.

    NumPy and SciPy each bring a pool of spinning threads, and alternating between them on small
    matrices is several times slower than one thread. It also makes sums independent of `n_jobs`.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


single_threaded = _SingleThreaded()


def interruptible(call: Callable[[], T]) -> T:
    """Run compiled code in a thread, so that Ctrl-C need not wait for it to return."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=run, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)  # a wait without a timeout ignores Ctrl-C on Windows
    return outcome.result()


class _Shared(Generic[T]):
    """The function of every task, with the data that it is bound to."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.function = function

    def __sizeof__(self) -> int:
        # joblib sends an argument to a Dask cluster once if it seems to have over a kilobyte, and
        # else with every task. Dask cannot see the arrays behind a bound method.
        return 1 << 20


def _run_task(shared: _Shared[T], arguments: tuple[Any, ...]) -> T:
    with single_threaded():
        return shared.function(*arguments)


def run_tasks(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[T]:
    """Call `function` on each tuple of arguments through joblib, and yield the results in order."""
    from joblib import Parallel, delayed

    shared = _Shared(function)
    if not stderr_is_open():  # starting a process flushes it
        return (_run_task(shared, arguments) for arguments in tasks)
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend returns lists only
        parallel = Parallel(n_jobs=n_jobs)
    return iter(parallel(delayed(_run_task)(shared, arguments) for arguments in tasks))


def run_each(
    function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None, progress: Progress
) -> list[T]:
    """Call `function` on each item through joblib, with a step of the bar for each."""
    progress.expect(len(items))
    outcomes = []
    for outcome in run_tasks(function, [(item,) for item in items], n_jobs):
        outcomes.append(outcome)
        progress.advance()
    return outcomes
