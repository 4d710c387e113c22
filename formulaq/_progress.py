"""A progress bar that stays out of sight unless the run is long and someone is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BEFORE_SHOWING = 2.0


def is_shown(progress: bool | None) -> bool:
    if sys.stderr is None or getattr(sys.stderr, "closed", False):
        return False
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()


@contextmanager
def progress_bar(
    label: str, total: int | None, unit: str, progress: bool | None
) -> Iterator[Callable[[int], None]]:
    """Yields a function that any thread may call with the units that it has finished."""
    if not is_shown(progress):
        yield lambda _: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    delay = 0.0 if progress else _SECONDS_BEFORE_SHOWING
    with tqdm(total=total, desc=label, unit=unit, delay=delay, leave=False) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance
