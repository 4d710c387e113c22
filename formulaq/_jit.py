"""Kernels: plain functions that numba compiles on first use and caches on disk."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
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

    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write a cache: compile in each process
        return numba.njit(**_OPTIONS)(function)


def kernel(function: F) -> F:
    """Call a kernel through its module, as in `row_kernels.split_rows(...)`."""
    return cast(F, _Waiting(function))
