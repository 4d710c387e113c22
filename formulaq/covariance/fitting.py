"""Chooses the start and runs the iteration, in one stage or, for MM, in two."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import chi2_above
from formulaq._types import Floats
from formulaq.covariance.options import CovarianceOptions, CovarianceRecord
from formulaq.covariance.outlyingness import robust_start
from formulaq.covariance.screening import Screening, screen, ties_error
from formulaq.covariance.solver import Collapsed, Outcome, iterate
from formulaq.covariance.sums import Ellipsoid
from formulaq.covariance.weights import MM, NEAREST, Equations, Family
from formulaq.errors import ArgumentError, DataError
from formulaq.rows.block import Block
from formulaq.rows.memory import MemoryRows
from formulaq.rows.order import quantiles
from formulaq.rows.passes import Rows


@dataclass(frozen=True)
class Stage:
    """An estimate and the equations that it solves."""

    ellipsoid: Ellipsoid
    equations: Equations


def estimate(
    rows: Rows, names: list[str], family: Family, equations: Equations, options: CovarianceOptions
) -> tuple[Outcome, Stage | None]:
    """The estimate, and for MM the S-estimate that set its size."""
    location, A = _given_start(options, names)
    seen = screen(rows, names)
    try:
        if isinstance(family, MM) and (location is None or A is None):
            start = robust_start(seen.sample, seen.medians, seen.scales)
        else:
            start = Ellipsoid(seen.medians, np.zeros(len(names)), np.diag(1 / seen.scales))
        start = start if A is None else replace(start, A=A)
        start = start if location is None else replace(start, offset=location - seen.medians)
        run = partial(_run, rows, seen, names, options)
        if not isinstance(family, MM):
            outcome = run(equations, start, 0)
            return (
                _sized_by_median(rows, outcome) if equations.size == "median" else outcome
            ), None
        s_equations = family.s_equations(len(names))
        first = run(s_equations, start, 0)
        second = run(equations, first.ellipsoid, first.n_iter)
        outcome = replace(
            second,
            n_iter=first.n_iter + second.n_iter,
            converged=first.converged and second.converged,
        )
        outcome = replace(outcome, absorbed=_absorbed(seen.sample, start, outcome.ellipsoid))
        return outcome, Stage(first.ellipsoid, s_equations)
    except Collapsed:
        raise ties_error(seen.sample, names) from None


def _run(
    rows: Rows,
    seen: Screening,
    names: list[str],
    options: CovarianceOptions,
    equations: Equations,
    start: Ellipsoid,
    steps_before: int,
) -> Outcome:
    if len(seen.sample) < rows.n and options.start_a is None and options.start_location is None:
        rough = replace(options, tol=1e-3, max_iter=60)
        with suppress(Collapsed, DataError):  # the sample may miss a rare value
            outcome = iterate(MemoryRows(seen.sample), equations, start, seen.scales, rough)
            start = outcome.ellipsoid if outcome.converged else start

    def report(iteration: int, delta: float, ellipsoid: Ellipsoid) -> None:
        if listener := options.listener(iteration + steps_before):
            location, A = (
                pd.Series(ellipsoid.location, names),
                pd.DataFrame(ellipsoid.A, names, names),
            )
            listener(CovarianceRecord(iteration + steps_before, delta, location, A))

    outcome = iterate(rows, equations, start, seen.scales, options, report)
    if outcome.shrinking:
        raise Collapsed
    return outcome


def _absorbed(sample: Block, start: Ellipsoid, final: Ellipsoid) -> float:
    """Bisquare weights reach far, so a cluster at a moderate distance draws them in."""
    m, n = len(sample.X), sample.weights.sum()
    # The start rests on half of the rows, and with few of them the others look farther out.
    apart = start.distances(sample.X) ** 2 > chi2_above(1e-4, m) * (1 + 4 * m / n) ** 2
    flagged = final.distances(sample.X) ** 2 > chi2_above(0.025, m)
    return float(sample.weights @ (apart & ~flagged) / n)


def _distances(ellipsoid: Ellipsoid, block: Block) -> Floats:
    return ellipsoid.distances(block.X)


def _sized_by_median(rows: Rows, outcome: Outcome) -> Outcome:
    ellipsoid = outcome.ellipsoid
    distances: Callable[[Block], Floats] = partial(_distances, ellipsoid)
    (median,) = rows.run(quantiles(rows, distances, [0.5], counted=True))
    if median < 10 * NEAREST:
        raise Collapsed
    factor = math.sqrt(chi2_above(0.5, len(ellipsoid.A))) / median
    return replace(outcome, ellipsoid=replace(ellipsoid, A=ellipsoid.A * factor))


def _given_start(options: CovarianceOptions, names: list[str]) -> tuple[Any, Any]:
    m, location, A = len(names), options.start_location, options.start_a
    if isinstance(location, pd.Series) and set(map(str, location.index)) == set(names):
        location = location.rename(str)[names]
    if location is not None:
        location = _checks.finite_array("start_location", location)
        if location.shape not in ((), (m,)):
            raise ArgumentError(f"start_location must have {m} values, not shape {location.shape}.")
    if A is not None:
        A = _checks.finite_array("start_a", A)
        A = np.diag(A) if A.ndim == 1 else A
        if A.shape != (m, m) or np.triu(A, 1).any():
            raise ArgumentError(
                f"start_a must be a lower triangular {m} x {m} matrix or its diagonal."
            )
        if not A.diagonal().all():
            name = names[int(np.argmin(np.abs(A.diagonal())))]
            raise ArgumentError(
                f"start_a has a zero on its diagonal, for {name}, so it is singular. Put about "
                "1 / (the column's spread) there."
            )
        A = A * np.sign(A.diagonal())[:, None]  # a row's sign does not change A'A
    return location, A
