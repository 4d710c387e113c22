"""Standard errors from the sandwich of the estimating equations.

The parameters are a shift t and a symmetric stretch E of the standardised rows, z - t - Ez.
The equations are w z and u (zz' - r²I/m) + s I, where s is the equation for the size. Their
terms are bounded or nearly so, which is why the errors hold under heavy tails.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from formulaq._distributions import chi2_above
from formulaq._types import Floats
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.equations import Function, bisquare_loss
from formulaq.covariance.iteration import Root
from formulaq.rows import Block, Rows, scan

# The full sandwich has (m² / 2)² entries, and needs several rows for each of its parameters.
_MOST_COLUMNS = 30
_ROWS_FOR_A_PARAMETER = 3
_NUMBERS_IN_A_TILE = 300_000


class StandardErrors(NamedTuple):
    """Those of the covariance are before its correction."""

    location: Floats
    cov: Floats
    corr: Floats
    elliptical: bool  # whether they had to assume elliptical symmetry
    partial_corr: Floats | None = None  # not stored in format 1


def standard_errors(rows: Rows, n: float, final: Root, first: Root | None) -> StandardErrors:
    m = len(final.ellipsoid.A)
    root = np.linalg.inv(final.ellipsoid.A)
    if m > _MOST_COLUMNS or n < _ROWS_FOR_A_PARAMETER * m * (m + 3) / 2:
        return _elliptical(final.ellipsoid, rows.run(scan(_radial_sums, n, final, first)))
    slopes, meat, w_total, uz, mean_square, size_slope = rows.run(scan(_sums, n, final, first))
    j, k = np.tril_indices(m)
    diagonal, pairs = m + np.flatnonzero(j == k), m + np.arange(len(j))
    # Minus the Jacobian: to what acts through the distance, add what acts on z directly.
    slopes[:m, :m] += w_total * np.eye(m)
    slopes[pairs, j] += uz[k]
    slopes[pairs, k] += uz[j]
    slopes[pairs, pairs] += 2 * mean_square
    slopes[np.ix_(diagonal, diagonal)] += size_slope / m
    bread = np.linalg.pinv(slopes)
    cov = bread @ meat @ bread.T

    def spread(loadings: Floats, block: Floats) -> Floats:
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", loadings @ block, loadings), 0))

    def symmetric(entries: Floats) -> Floats:
        matrix = np.zeros((m, m))
        matrix[j, k] = matrix[k, j] = entries
        return matrix

    # The precision, A'(I - 2E)A, moves as the covariance does, with A' for the root.
    moves = *_moves(root), _moves(final.ellipsoid.A.T)[1]
    of_cov, of_corr, of_partial = (symmetric(spread(own, cov[m:, m:])) for own in moves)
    return StandardErrors(spread(root, cov[:m, :m]), of_cov, of_corr, False, of_partial)


def _moves(root: Floats) -> tuple[Floats, Floats]:
    """How each entry of root (I + 2E) root', and each correlation, moves with each entry of E."""
    j, k = np.tril_indices(len(root))
    moves = root[j][:, j] * root[k][:, k] + root[j][:, k] * root[k][:, j]
    moves *= np.where(j == k, 1.0, 2.0)
    scatter = root @ root.T
    variances = scatter.diagonal()
    relative = moves[j == k] / variances[:, None]
    corr_moves = moves - scatter[j, k][:, None] * (relative[j] + relative[k]) / 2
    return moves, corr_moves / (np.sqrt(variances[j]) * np.sqrt(variances[k]))[:, None]


def _slope(function: Function, derivative: Function | None, r: Floats, n: float) -> Floats:
    if derivative is not None:
        return derivative(r)
    # A wide difference, so that it counts a jump in the weights as a density estimate would.
    h = 0.5 * n**-0.2 * np.minimum(r, 1)
    return (function(r + h) - function(r - h)) / (2 * h)


def _terms(block: Block, n: float, final: Root, first: Root | None, width: int = 0) -> Any:
    """For each tile: counts, z, r, u, u', w, w', s, s' and, for MM, r s' under the S-estimate."""
    equations, m = final.equations, len(block.X)
    size = max(256, _NUMBERS_IN_A_TILE // (width or m))
    for at in range(0, len(block), size):
        rows = slice(at, at + size)
        Z = final.ellipsoid.standardized(block.X[:, rows])
        r = np.linalg.norm(Z, axis=0)
        # Where weights are unbounded at the centre, a row there would swamp the slopes.
        count = (1.0 if block.w is None else block.w[rows]) * (r > 1e-4)
        r = np.maximum(r, 1e-4)
        u, w = equations.u(r), equations.w(r)
        du, dw = _slope(equations.u, equations.du, r, n), _slope(equations.w, equations.dw, r, n)
        s, ds, apart = u * r * r / m, (du * r + 2 * u) * r / m, np.zeros(len(r))
        if first is not None:
            # The S-scale is stationary in its own location and shape, so only its size counts.
            own, radius = first.ellipsoid.distances(block.X[:, rows]), first.equations.radius
            s, ds = bisquare_loss(own, radius) - 0.5, np.zeros(len(r))
            apart = 6 * (own / radius) ** 2 * first.equations.u(own)
        elif equations.size == "median":
            excess, h = r - math.sqrt(chi2_above(0.5, m)), 0.6 * n**-0.2
            s = np.where(excess > 0, 0.5, -0.5)
            ds = np.exp(-0.5 * (excess / h) ** 2) / (h * math.sqrt(2 * math.pi))
        else:
            s, ds = (s - u, ds - du) if equations.size == "weights" else (s - 1, ds)
        yield count, Z, r, u, du, w, dw, s, ds, apart


def _sums(block: Block, n: float, final: Root, first: Root | None) -> tuple[Any, ...]:
    m = len(block.X)
    j, k = np.tril_indices(m)
    diagonal, twice = m + np.flatnonzero(j == k), np.append(np.ones(m), np.where(j == k, 1.0, 2.0))
    totals: list[Any] = [0.0] * 6
    for count, Z, r, u, du, w, dw, s, ds, apart in _terms(block, n, final, first, len(twice)):
        features = np.vstack([Z, Z[j] * Z[k]])
        values = np.vstack([Z * w, features[m:] * u])
        values[diagonal] += s - u * r * r / m
        values *= np.sqrt(count)
        rates = np.vstack([Z * dw, features[m:] * du])
        rates[diagonal] += ds - (du * r + 2 * u) * r / m
        rates *= count / r
        matrices = rates @ features.T * twice, values @ values.T
        parts = (*matrices, count @ w, Z @ (count * u), count @ (u * r * r) / m, count @ apart)
        totals = [total + part for total, part in zip(totals, parts)]
    return tuple(totals)


def _radial_sums(block: Block, n: float, final: Root, first: Root | None) -> Floats:
    m, totals = len(block.X), np.zeros(6)
    for count, _, r, u, du, w, dw, s, ds, apart in _terms(block, n, final, first):
        location = (w * r) ** 2 / m, w + dw * r / m
        shape = (u * r * r) ** 2 / (m * (m + 2)), (u + du * r / (m + 2)) * r * r / m
        totals += np.array([*location, *shape, s * s, ds * r + apart]) @ count
    return totals


def _elliptical(ellipsoid: Ellipsoid, totals: Floats) -> StandardErrors:
    """Under elliptical symmetry the sandwich reduces to three numbers."""
    with np.errstate(all="ignore"):
        location, shape, size = totals[::2] / totals[1::2] ** 2
    scatter, m = ellipsoid.scatter(), len(ellipsoid.A)
    deviations = np.sqrt(scatter.diagonal())
    scale = np.outer(deviations, deviations)
    squared = np.minimum((scatter / scale) ** 2, 1.0)
    shape = shape if m > 1 else 0.0
    cov = scale * np.sqrt(np.maximum(shape * (1 + (1 - 2 / m) * squared) + 4 * size * squared, 0))
    corr, partial = (np.sqrt(shape) * (1 - r2) for r2 in (squared, ellipsoid.partial_corr() ** 2))
    return StandardErrors(deviations * np.sqrt(location), cov, corr, True, partial)
