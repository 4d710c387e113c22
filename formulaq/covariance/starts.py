"""Runs the iteration from the user's start or the estimator's, by way of a sample's solution."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._types import Floats
from formulaq.covariance import outlyingness
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.equations import Equations
from formulaq.covariance.iteration import Collapsed, Root, iterate
from formulaq.covariance.options import CovarianceOptions, CovarianceRecord
from formulaq.covariance.screening import Observations
from formulaq.doubts import doubt
from formulaq.errors import ArgumentError, DataError, DataWarning
from formulaq.rows import MemoryRows

R = TypeVar("R")


def diagonal_start(data: Observations) -> Ellipsoid:
    return Ellipsoid(data.medians, np.zeros(len(data.names)), np.diag(1 / data.scales))


def choose_start(
    data: Observations, options: CovarianceOptions, default: Callable[[Observations], Ellipsoid]
) -> Ellipsoid:
    location, A = _start_location(options, data.names), _start_a(options, data.names)
    start = default(data) if location is None or A is None else diagonal_start(data)
    start = start if A is None else replace(start, A=A)
    return start if location is None else replace(start, offset=location - data.medians)


def from_best_start(
    data: Observations, options: CovarianceOptions, fit: Callable[[Ellipsoid], R]
) -> R:
    """`fit` from the user's start or the high-breakdown one; or, if that collapses, a wide one."""
    try:
        return fit(choose_start(data, options, outlyingness.robust_start))
    except Collapsed:
        if options.start_a is not None:
            raise
    try:
        found = fit(choose_start(data, options, outlyingness.wide_start))
    except DataError:  # it grew so flat that no row has a weight
        raise Collapsed from None
    doubt(
        "From the high-breakdown start the estimate collapses on to tied rows, so this one is from "
        "the sample covariance, and may bear fewer outliers. method='mcd' names the ties.",
        DataWarning,
    )
    return found


def solve(
    data: Observations,
    equations: Equations,
    start: Ellipsoid,
    options: CovarianceOptions,
    steps_before: int = 0,
) -> Root:
    started = not (options.start_a is None and options.start_location is None)
    if len(data.sample) < data.rows.n and not started:
        rough = replace(options, tol=1e-3, max_iter=60)
        with suppress(Collapsed, DataError):  # the sample may miss a rare value
            root = iterate(MemoryRows(data.sample), equations, start, data.scales, rough)
            start = root.ellipsoid if root.converged else start
    report = reporter(data, options, steps_before)
    return iterate(data.rows, equations, start, data.scales, options, report)


def reporter(
    data: Observations, options: CovarianceOptions, steps_before: int = 0
) -> Callable[[int, float, Ellipsoid], None]:
    """Tells the progress bar and the monitor of each step."""

    def report(iteration: int, delta: float, ellipsoid: Ellipsoid) -> None:
        data.advance(1)
        if listener := options.listener(iteration + steps_before):
            location = pd.Series(ellipsoid.location, data.names)
            A = pd.DataFrame(ellipsoid.A, data.names, data.names)
            listener(CovarianceRecord(iteration + steps_before, delta, location, A))

    return report


def _start_location(options: CovarianceOptions, names: list[str]) -> Floats | None:
    location, m = options.start_location, len(names)
    if location is None:
        return None
    if isinstance(location, pd.Series) and set(map(str, location.index)) == set(names):
        location = location.rename(str)[names]
    location = _checks.finite_array("start_location", location)
    if location.shape not in ((), (m,)):
        raise ArgumentError(f"start_location must have {m} values, not shape {location.shape}.")
    return location


def _start_a(options: CovarianceOptions, names: list[str]) -> Floats | None:
    if options.start_a is None:
        return None
    A, m = _checks.finite_array("start_a", options.start_a), len(names)
    A = np.diag(A) if A.ndim == 1 else A
    if A.shape != (m, m) or np.triu(A, 1).any():
        raise ArgumentError(f"start_a must be a lower triangular {m} x {m} matrix or its diagonal.")
    if not A.diagonal().all():
        name = names[int(np.argmin(np.abs(A.diagonal())))]
        raise ArgumentError(
            f"start_a has a zero on its diagonal, for {name}, so it is singular. Put about "
            "1 / (the column's spread) there."
        )
    return A * np.sign(A.diagonal())[:, None]  # a row's sign does not change A'A
