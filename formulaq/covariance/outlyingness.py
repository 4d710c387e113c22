"""A deterministic, affine equivariant start that clustered outliers do not capture.

The smallest S-scale cannot choose the start: in ten dimensions it prefers an ellipsoid that
spans a 30% cluster until that lies about a hundred deviations away. Such a cluster is plain
in the right projection, though. So rows are ranked by their largest robust deviation along
many directions (Stahel and Donoho's outlyingness), and the better half gives the start.
"""

import numpy as np

from formulaq._distributions import chi2_above
from formulaq._types import Floats
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.screening import Observations
from formulaq.rows import rank

_ROWS = 1500
_DIRECTIONS = 100
# Rows beyond this many deviations in a column would swamp the others in floating point.
_GROSS = 1e5
_FAR = 2.5


def robust_start(data: Observations) -> Ellipsoid:
    block, medians, scales, m = data.sample, data.medians, data.scales, len(data.names)
    X, counts = block.X - medians[:, None], block.weights
    near = (np.abs(X) < _GROSS * scales[:, None]).all(axis=0)
    if counts[near].sum() > (counts.sum() + m) / 2:
        X, counts = X[:, near], counts[near]
    # Rows are taken evenly in order of distance, which no reordering or affine map changes.
    order = np.argsort(_fitted(X, counts).distances(X))
    size = int(min(max(round(counts.sum()), len(counts)), max(_ROWS, 20 * m)))
    marks = (np.arange(size) + 0.5) * counts.sum() / size
    X = X[:, order[np.searchsorted(np.cumsum(counts[order]), marks)]]

    half = min((size + m + 1) // 2, size)
    core = _without_lone_clusters(X, half)
    outlyingness, ellipsoid = np.zeros(core.shape[1]), _fitted(core)
    for _ in range(2):  # the second look, from the better half, finds what the first one masked
        outlyingness = np.maximum(outlyingness, _deviations(_projections(core, ellipsoid)))
        ellipsoid = _fitted(core[:, np.argsort(outlyingness, kind="stable")[:half]])
    median = np.median(ellipsoid.distances(core))
    return Ellipsoid(medians, ellipsoid.offset, ellipsoid.A * np.sqrt(chi2_above(0.5, m)) / median)


def _without_lone_clusters(X: Floats, half: int) -> Floats:
    """Leave out rows that lie far out by the measure of the shorter tail. A large, tight cluster
    shrinks the median deviation in other directions, so that by that measure the good rows would
    look the worse."""
    for _ in range(3):
        projections = _projections(X, _fitted(X))
        low, middle, high = np.quantile(projections, [0.05, 0.5, 0.95], axis=1, keepdims=True)
        deviations = np.abs(projections - middle)
        scales = np.maximum(np.minimum(middle - low, high - middle), _spread(deviations))
        # Along the one direction that sets a good share of the rows farthest apart.
        deviations /= scales
        far = deviations[np.quantile(deviations, 0.88, axis=1).argmax()] > _FAR
        if far.sum() < 0.1 * len(far) or len(far) - far.sum() < half:
            break
        X = X[:, ~far]
    return X


def _fitted(X: Floats, counts: Floats | None = None) -> Ellipsoid:
    """The mean and covariance."""
    counts = np.ones(X.shape[1]) if counts is None else counts
    mean = X @ counts / counts.sum()
    R = rank.triangle((X - mean[:, None]) * np.sqrt(counts / counts.sum()))
    found = rank.reduce_rank(R, np.linalg.norm(R, axis=0) + np.abs(mean))
    if not found.kept.all():
        raise Collapsed
    return Ellipsoid(np.zeros(len(X)), mean, found.whitener.T)


def _unit(directions: Floats) -> Floats:
    return directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)


def _projections(X: Floats, ellipsoid: Ellipsoid) -> Floats:
    """On directions towards some rows, turned to greater skewness, and to the best split in two."""
    Z = ellipsoid.standardized(X)
    towards = _unit(Z[:, :: -max(Z.shape[1] // _DIRECTIONS, 1)].T)
    skewed = towards
    for _ in range(4):
        skewed = _unit((skewed @ Z) ** 2 @ Z.T)
    split = np.vstack([towards, skewed])
    cut = np.zeros((len(split), 1))
    totals, n = Z.sum(axis=1), Z.shape[1]
    for _ in range(12):
        beyond = (split @ Z > cut).astype(float)
        count, far = beyond.sum(axis=1, keepdims=True), beyond @ Z.T
        far, near = far / np.maximum(count, 1), (totals - far) / np.maximum(n - count, 1)
        split = _unit(far - near)
        cut = np.sum(split * (far + near), axis=1, keepdims=True) / 2
    return np.vstack([towards, skewed, split]) @ Z


def _spread(deviations: Floats) -> Floats:
    return np.maximum(np.median(deviations, axis=1, keepdims=True), 1e-12)


def _deviations(projections: Floats) -> Floats:
    deviations = np.abs(projections - np.median(projections, axis=1, keepdims=True))
    return np.max(deviations / _spread(deviations), axis=0)
