"""Kernels: plain functions that numba compiles on first use and caches on disk."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}
_lock = threading.Lock()


class _Waiting:
    """Stands in for a kernel, so that numba is imported by the first fit and not before."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        module = self.function.__globals__
        with _lock:  # all of the module's kernels at once, since they call one another
            for name, value in list(module.items()):
                if isinstance(value, _Waiting):
                    module[name] = _compiled(value.function)
        return module[self.function.__name__](*arguments)


def _compiled(function: Any) -> Any:
    import numba

    if function.__name__.startswith("_"):
        # Only kernels call it, and their code holds its own. Wrappers would double its time.
        return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # nowhere to write a cache: compile in each process
        return numba.njit(**_OPTIONS)(function)
    if hasattr(compiled, "_cache"):
        compiled._cache = _ForgivingCache(compiled._cache)
    return compiled


class _ForgivingCache:
    """numba's cache of one kernel. A damaged file or a full disk costs a compilation, no more."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            self._cache.save_overload(*arguments)


def kernel(function: F) -> F:
    """Call a kernel through its module, as in `row_kernels.split_rows(...)`. One whose name
    begins with an underscore may be called by kernels alone."""
    return cast(F, _Waiting(function))
