"""The iteration's options, and the record that a monitor receives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq.doubts import doubt
from formulaq.errors import FormulaqWarning


@dataclass(frozen=True)
class CovarianceRecord:
    """The iterate after one step, as a monitor receives it.

    Attributes
    ----------
    iteration : int
        The steps so far.
    delta : float
        The change that is compared with `tol`.
    location : pandas.Series
        The location.
    a : pandas.DataFrame
        The lower triangular matrix that standardises the rows.
    """

    iteration: int
    delta: float
    location: pd.Series
    a: pd.DataFrame

    def __str__(self) -> str:
        table = self.a.to_string(float_format="{:.6g}".format)
        location = " ".join(f"{value:.6g}" for value in self.location)
        return (
            f"iteration {self.iteration}  delta {self.delta:.3e}\nlocation {location}\nA\n{table}"
        )


@dataclass(frozen=True)
class CovarianceOptions:
    """Options for `robust_cov`.

    Parameters
    ----------
    max_iter, tol : int, float
        The iteration stops when no part of the estimate changes by more than `tol`, relatively.
    bl, bd : float
        Bounds on the off-diagonal and diagonal entries of each of Huber's steps.
    start_location, start_a : array_like, optional
        A starting location, and a lower triangular A (or its diagonal). By default they come
        from the medians and the median absolute deviations.
    monitor : bool, int or callable
        True prints every iteration, a number k the first and every k-th; a callable receives a
        record of each.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.robust_cov(data, options=fq.CovarianceOptions(tol=1e-4)).converged
    True
    """

    max_iter: int = 500
    tol: float = 1e-8
    bl: float = 0.9
    bd: float = 0.9
    start_location: Any = None
    start_a: Any = None
    monitor: bool | int | Callable[[CovarianceRecord], object] = False

    def __post_init__(self) -> None:
        _checks.integer("max_iter", self.max_iter, 1)
        for name in ("tol", "bl", "bd"):
            _checks.number(name, getattr(self, name))
        if not (isinstance(self.monitor, bool) or callable(self.monitor)):
            _checks.integer("monitor", self.monitor, 0)

    def listener(self, iteration: int) -> Callable[[CovarianceRecord], object] | None:
        """The function that receives this iteration's record, if there is one."""
        if callable(self.monitor):
            return self.monitor
        return print if self.monitor and (iteration == 1 or iteration % self.monitor == 0) else None


def review_unused(options: CovarianceOptions, unused: Iterable[str], reason: str) -> None:
    """Warn of those among the `unused` that the user has set."""
    defaults = vars(CovarianceOptions())
    given = [name for name in unused if not np.array_equal(getattr(options, name), defaults[name])]
    if given:
        subject = "option {} has" if len(given) == 1 else "options {} have"
        doubt(f"The {subject.format(_checks.listing(given))} no effect {reason}.", FormulaqWarning)
