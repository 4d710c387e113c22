"""The search for h rows whose covariance has the least determinant.

It follows Hubert, Rousseeuw and Verdonck: six deterministic starts, each improved by C-steps.
Z is variables x rows, less its medians and over its robust scales.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.covariance import scales
from formulaq.covariance.scales import Scale
from formulaq.rows import whitened_lengths
from formulaq.rows.products import gram

# A variable is a linear function of others if they leave this share of its variance.
SINGULAR = 1e-12
# With more rows than the first number, the starts are compared on about the second number.
_ALL_STARTS_ROWS, _SAMPLE_ROWS = 5000, 1500


class ExactFit(Exception):
    """These rows lie on a plane, so their determinant is zero."""

    def __init__(self, rows: Ints) -> None:
        self.rows = rows


class Shrinkage(NamedTuple):
    """A subset's scatter is `ridge` I + `factor` times its covariance."""

    ridge: float = 0.0
    factor: float = 1.0


class Subset(NamedTuple):
    rows: Ints
    mean: Floats
    scatter: Floats
    log_det: float
    distances: Floats  # of all rows


def moments(Z: Floats, rows: Ints) -> tuple[Floats, Floats]:
    chosen = Z.take(rows, axis=1)
    mean = chosen.mean(axis=1)
    chosen -= mean[:, None]
    return mean, gram(chosen) / (len(rows) - 1)


def fitted(Z: Floats, rows: Ints, shrinkage: Shrinkage | None = None) -> Subset:
    mean, scatter = moments(Z, rows)
    if shrinkage:
        scatter = shrinkage.ridge * np.eye(len(Z)) + shrinkage.factor * scatter
    try:
        root = np.linalg.cholesky(scatter)
    except np.linalg.LinAlgError:
        raise ExactFit(rows) from None
    if (root.diagonal() ** 2 <= SINGULAR * np.maximum(scatter.diagonal(), SINGULAR)).any():
        raise ExactFit(rows)
    distances = whitened_lengths(Z, np.linalg.inv(root), (mean, np.zeros(len(Z))))
    return Subset(rows, mean, scatter, 2 * float(np.log(root.diagonal()).sum()), distances)


def nearest(distances: Floats, count: int) -> Ints:
    """In the rows' own order. Of tied rows, the first are taken."""
    limit = np.partition(distances, count - 1)[count - 1]
    rows = np.flatnonzero(distances <= limit)
    if len(rows) > count:
        rows = np.delete(rows, np.flatnonzero(distances[rows] == limit)[count - len(rows) :])
    return rows


def concentrated(Z: Floats, rows: Ints, shrinkage: Shrinkage | None = None) -> Subset:
    """C-steps: take the rows nearest to the subset's own fit, until the determinant stays."""
    best = fitted(Z, rows, shrinkage)
    while not np.array_equal(rows := nearest(best.distances, len(rows)), best.rows):
        candidate = fitted(Z, rows, shrinkage)
        if candidate.log_det >= best.log_det:
            break
        best = candidate
    return best


def starting_distances(Z: Floats, scale: Scale) -> Iterator[Floats]:
    """The rows' distances under each start. A start gives only axes; `scale` sets their lengths."""
    for matrix in _rough_shapes(Z, scale):
        axes = np.linalg.eigh(matrix)[1]
        along = axes.T @ Z
        sphered = axes @ (along / scales.never_zero(scale, along)[:, None])
        yield np.linalg.norm(sphered - scales.medians(sphered)[:, None], axis=0)


def _rough_shapes(Z: Floats, scale: Scale) -> Iterator[Floats]:
    from scipy.special import ndtri

    n, lengths = Z.shape[1], np.linalg.norm(Z, axis=0)
    ranks = np.array([_midranks(variable) for variable in Z])
    for scores in (np.tanh(Z), ranks, ndtri((ranks - 1 / 3) / (n + 1 / 3))):
        scores = scores - scores.mean(axis=1, keepdims=True)
        yield gram(scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-300))
    yield gram(Z / np.maximum(lengths, 1e-300))
    yield moments(Z, nearest(lengths, math.ceil(n / 2)))[1]
    yield scales.pairwise_correlations(Z, scale)


def _midranks(values: Floats) -> Floats:
    _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[positions]


def standardised(X: Floats, scale: Scale) -> tuple[Floats, Floats, Floats]:
    """Z, the medians and the scales."""
    middle = scales.medians(X)
    Z = X - middle[:, None]
    spreads = scales.never_zero(scale, Z)
    return np.ascontiguousarray(Z / spreads[:, None]), middle, spreads


def usual_scale(n: int) -> Scale:
    return scales.qn if n < 1000 else scales.tau_scale


def least_determinant(Z: Floats, h: int) -> Subset:
    """Raises ExactFit, with h rows, if it meets any."""
    m, n = Z.shape
    if m == 1:
        return concentrated(Z, _tightest_run(Z[0], h))
    if n <= max(_ALL_STARTS_ROWS, 40 * m):
        return _best_of_starts(Z, h)
    # Evenly spaced by their length, so that the order of the rows does not matter.
    step = n // max(_SAMPLE_ROWS, 20 * m)
    sample = Z.take(np.argsort(np.einsum("ij,ij->j", Z, Z))[step // 2 :: step], axis=1)
    try:
        rows = _best_of_starts(sample, math.ceil(h / n * sample.shape[1])).rows
    except ExactFit as found:
        rows = found.rows
    mean, scatter = moments(sample, rows)
    root = np.linalg.cholesky(scatter + np.diag(SINGULAR * (scatter.diagonal() + SINGULAR)))
    distances = whitened_lengths(Z, np.linalg.inv(root), (mean, np.zeros(m)))
    return concentrated(Z, nearest(distances, h))


def _best_of_starts(Z: Floats, h: int) -> Subset:
    n, starts = Z.shape[1], []
    for distances in starting_distances(Z, usual_scale(n)):
        starts.append(nearest(distances, h))
        # The paper goes by way of the nearest half. Neither way is always the better.
        with suppress(ExactFit):
            starts.append(nearest(fitted(Z, nearest(distances, math.ceil(n / 2))).distances, h))
    distinct = {rows.tobytes(): rows for rows in starts}.values()
    return min((concentrated(Z, rows) for rows in distinct), key=lambda subset: subset.log_det)


def _tightest_run(values: Floats, h: int) -> Ints:
    """In one variable the best subset is h neighbours, and every such run holds the median."""
    order = np.argsort(values, kind="stable")
    x, middle = values[order], len(values) - h

    def run_sums(terms: Floats) -> Floats:
        # Summed outwards, so that a wild value spoils only the runs that hold it.
        left = np.append(np.cumsum(terms[:middle][::-1])[::-1], 0.0)
        return left + np.cumsum(terms[middle:])[h - middle - 1 :]

    first = int(np.argmin(run_sums(x * x) - run_sums(x) ** 2 / h))
    return np.sort(order[first : first + h])
