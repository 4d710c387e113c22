"""Threads that last for one call, so that nothing is left behind for a fork to inherit."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from formulaq._checks import integer
from formulaq._machine import cores

T = TypeVar("T")
R = TypeVar("R")

# Passes are bound by memory, which more threads than this do not make faster.
_DEFAULT_MOST = 8
_FEW_NUMBERS = 5000
_allowed: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count(n_jobs: int | None) -> int:
    if n_jobs is None:
        return _allowed.get() or min(cores(), _DEFAULT_MOST)
    return cores() if n_jobs == -1 else integer("n_jobs (or -1 for all cores)", n_jobs, 1)


@cache
def _blas() -> Any:
    """NumPy's BLAS, and SciPy's own, which must be loaded to be found."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _set_blas_threads(counts: list[tuple[Any, int]]) -> None:
    if counts:
        # Whoever sets a count keeps threadpoolctl from obeying other threads, until a `with`
        # block of theirs ends. This one restores nothing, since it starts after the change.
        for library, count in counts:
            library.set_num_threads(count)
        with _blas().limit():
            pass


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs; the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                counts = ((own, own.get_num_threads()) for own in _blas().lib_controllers)
                self._saved = [(library, count) for library, count in counts if count != 1]
                _set_blas_threads([(library, 1) for library, _ in self._saved])
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users = max(self._users - 1, 0)
            if self._users == 0:
                self._restore()

    def _restore(self) -> None:
        _set_blas_threads(self._saved)
        self._saved = []

    def after_fork(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._restore()


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.after_fork)


def own_threads(
    n_jobs: int | None = None, numbers: float = math.inf
) -> AbstractContextManager[None]:
    """Within this, `thread_map` uses `n_jobs` threads and BLAS uses one.

    Work on few `numbers` starts no threads of either kind, so BLAS is then left alone."""
    return nullcontext() if numbers < _FEW_NUMBERS and n_jobs is None else _own_threads(n_jobs)


@contextmanager
def _own_threads(n_jobs: int | None) -> Iterator[None]:
    token = _allowed.set(thread_count(n_jobs))
    try:
        with _serial_blas:
            yield
    finally:
        _allowed.reset(token)


def thread_map(function: Callable[[T], R], items: Sequence[T], worthwhile: bool = True) -> list[R]:
    """`function` of each item, in order. The caller works too, so that Ctrl-C reaches it."""
    count = min(thread_count(None), len(items)) if worthwhile and len(items) > 1 else 1
    if count == 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    failures: list[BaseException] = []
    positions = iter(range(len(items)))
    lock = threading.Lock()

    def work() -> None:
        _allowed.set(1)
        try:
            while not failures:
                with lock:
                    position = next(positions, None)
                if position is None:
                    return
                results[position] = function(items[position])
        except BaseException as failure:
            failures.append(failure)

    helpers = [
        threading.Thread(target=copy_context().run, args=(work,), daemon=True)
        for _ in range(count - 1)
    ]
    for helper in helpers:
        helper.start()
    copy_context().run(work)
    for helper in helpers:
        if not (failures and isinstance(failures[0], KeyboardInterrupt)):
            helper.join()
    if failures:
        raise failures[0]
    return results
