"""A deterministic, affine equivariant start that clustered outliers do not capture.

The smallest S-scale cannot choose the start: in ten dimensions it prefers an ellipsoid that
spans a 30% cluster until that lies about a hundred deviations away. Such a cluster is plain
in the right projection, though. So rows are ranked by their largest robust deviation along
many directions (Stahel and Donoho's outlyingness), and the better half gives the start.
"""

import numpy as np

from formulaq._distributions import chi2_above
from formulaq._types import Bools, Floats
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.scales import medians
from formulaq.covariance.screening import Observations
from formulaq.rows import rank

_ROWS = 1500
_DIRECTIONS = 100
# Rows beyond this many deviations in a column would swamp the others in floating point.
_GROSS = 1e5
_FAR = 2.5


def wide_start(data: Observations) -> Ellipsoid:
    """The medians and the sample covariance, which ties do not flatten."""
    return Ellipsoid(data.medians, np.zeros(len(data.names)), _fitted(*_without_gross(data)).A)


def _without_gross(data: Observations) -> tuple[Floats, Floats]:
    """The sample less its medians, and its counts."""
    X, counts = data.sample.X - data.medians[:, None], data.sample.weights
    near = (np.abs(X) < _GROSS * data.scales[:, None]).all(axis=0)
    is_most = counts[near].sum() > (counts.sum() + len(X)) / 2
    return (X[:, near], counts[near]) if is_most else (X, counts)


def robust_start(data: Observations) -> Ellipsoid:
    (X, counts), m = _without_gross(data), len(data.names)
    # Rows are taken evenly in order of distance, which no reordering or affine map changes.
    order = np.argsort(_fitted(X, counts).distances(X))
    size = int(min(max(round(counts.sum()), len(counts)), max(_ROWS, 20 * m)))
    marks = (np.arange(size) + 0.5) * counts.sum() / size
    X = X[:, order[np.searchsorted(np.cumsum(counts[order]), marks)]]

    half = min((size + m + 1) // 2, size)
    core = _without_lone_clusters(X, half)
    outlyingness, ellipsoid = np.zeros(core.shape[1]), _fitted(core)
    for _ in range(2):  # the second look, from the better half, finds what the first one masked
        deviations = _deviations(_projections(ellipsoid.standardized(core)))
        outlyingness = np.maximum(outlyingness, deviations)
        ellipsoid = _fitted_to_first(core[:, np.argsort(outlyingness, kind="stable")], half)
    if not (median := np.median(ellipsoid.distances(core))):
        raise Collapsed
    A = ellipsoid.A * np.sqrt(chi2_above(0.5, m)) / median
    return Ellipsoid(data.medians, ellipsoid.offset, A)


def _without_lone_clusters(X: Floats, half: int) -> Floats:
    """Leave out rows that lie far out by the measure of the shorter tail. A large, tight cluster
    shrinks the median deviation in other directions, so that by that measure the good rows would
    look the worse."""
    for _ in range(3):
        Z = _fitted(X).standardized(X)
        # Along the one direction that sets a good share of the rows farthest apart.
        distance, far = _farthest_apart(_projections(Z))
        if len(splits := _clean_splits(Z)):
            split_distance, split_far = _farthest_apart(splits)
            far = split_far if split_distance > 1.5 * distance else far
        if far.sum() < 0.1 * len(far) or len(far) - far.sum() < half or not _spans(X[:, ~far]):
            break
        X = X[:, ~far]
    return X


def _farthest_apart(projections: Floats) -> tuple[float, Bools]:
    """How far out the farthest eighth lies on the best projection, and which rows are far on it."""
    low, middle, high = _quantiles(projections, [0.05, 0.5, 0.95])
    deviations = np.abs(projections - middle)
    median, eighth = _quantiles(deviations, [0.5, 0.88])
    scales = np.maximum(np.minimum(middle - low, high - middle), np.maximum(median, 1e-12))
    best = np.argmax(eighth / scales)
    return float((eighth / scales)[best, 0]), deviations[best] > _FAR * scales[best]


def _quantiles(values: Floats, shares: list[float]) -> list[Floats]:
    """Of each row, as columns. Sorting is several times quicker than np.quantile."""
    ordered, places = np.sort(values, axis=1), np.array(shares) * (values.shape[1] - 1)
    below, above = (ordered[:, side(places).astype(int)] for side in (np.floor, np.ceil))
    return list((below + (above - below) * (places % 1)).T[:, :, None])


def is_separate(values: Floats, group: Bools) -> bool:
    """Whether the values have a trough between the group and the others."""
    if group.all():
        return False
    near, far = np.median(values[~group]), np.median(values[group])
    if near == far:
        return False
    # Windows a quarter of the way wide, the last of them around the group.
    counts = np.histogram((values - near) / (far - near), np.arange(1, 10, 2) / 8)[0]
    return bool(counts[-1] >= max(0.05 * len(values), 10, 3 * counts[:-1].min()))


def _spans(X: Floats) -> bool:
    try:
        _fitted(X)
    except Collapsed:
        return False
    return True


def _fitted_to_first(X: Floats, count: int) -> Ellipsoid:
    """With more rows if those lie on a plane. Whether too many do is for the iteration to find."""
    while count < X.shape[1]:
        try:
            return _fitted(X[:, :count])
        except Collapsed:
            count += max(X.shape[1] // 20, 1)
    return _fitted(X)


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
    return directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-30)


def _projections(Z: Floats) -> Floats:
    """On directions towards some rows, turned to greater skewness, and to the best split in two."""
    towards = skewed = _towards_rows(Z, _DIRECTIONS)
    for _ in range(4):
        skewed = _unit((skewed @ Z) ** 2 @ Z.T)
    return np.vstack([towards, skewed, _two_means(Z, np.vstack([towards, skewed]), 12)]) @ Z


def _towards_rows(Z: Floats, count: int) -> Floats:
    return _unit(Z[:, :: -max(Z.shape[1] // count, 1)].T)


def _two_means(Z: Floats, directions: Floats, steps: int) -> Floats:
    cut = np.zeros((len(directions), 1))
    totals, n = Z.sum(axis=1), Z.shape[1]
    for _ in range(steps):
        beyond = (directions @ Z > cut).astype(float)
        count, far = beyond.sum(axis=1, keepdims=True), beyond @ Z.T
        far, near = far / np.maximum(count, 1), (totals - far) / np.maximum(n - count, 1)
        directions = _unit(far - near)
        cut = np.sum(directions * (far + near), axis=1, keepdims=True) / 2
    return directions


def _clean_splits(Z: Floats) -> Floats:
    """Projections on which the whitened rows fall into two distinct groups, if any are found.

    With many columns, two-means stalls, since each row draws the direction towards itself.
    Hyvärinen's FastICA step takes that bias off. Its contrast here is a step at about the place
    where a cluster of 20 to 45% would begin, and it also starts from Peña and Prieto's kurtosis.
    """
    (m, n), squares = Z.shape, np.sum(Z * Z, axis=0)
    by_kurtosis = np.linalg.eigh((Z * squares) @ Z.T)[1].T
    special = _unit(np.vstack([Z @ squares, by_kurtosis[:4], by_kurtosis[-4:]]))
    rough = Z.astype(np.float32)
    directions = np.vstack([special, -special, _towards_rows(Z, 5 * min(m, 30))]).astype(np.float32)
    for _ in range(20):
        sides = np.tanh(2 * (directions @ rough - 0.4))
        slopes = 2 * (1 - np.mean(sides * sides, axis=1, keepdims=True))
        # With all of the bias taken off, it oscillates.
        turned = _unit(sides @ rough.T / n - 0.8 * slopes * directions)
        directions = turned * np.sign(np.sum(turned * directions, axis=1, keepdims=True))
    projections = _two_means(Z, directions.astype(float), 3) @ Z
    # The share of the variance that lies between the rows above the mean and those below.
    above = np.clip(np.mean(projections > 0, axis=1), 1 / n, 1 - 1 / n)
    between = np.mean(np.maximum(projections, 0), axis=1) ** 2 / (above * (1 - above))
    return projections[between > 0.85]


def _deviations(projections: Floats) -> Floats:
    deviations = np.abs(projections - medians(projections)[:, None])
    return np.max(deviations / np.maximum(medians(deviations), 1e-12)[:, None], axis=0)
