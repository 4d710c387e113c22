"""Incomplete rows, completed by their regression on the cells that they have."""

from collections.abc import Iterator

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.covariance.ellipsoid import Ellipsoid

_NUMBERS_AT_ONCE = 2**21


class Gaps:
    """Rows are batched by their number of gaps, and each pattern is factored once."""

    def __init__(self, X: Floats) -> None:
        self.X, self.missing = X, np.isnan(X)
        self.n_observed = len(X) - self.missing.sum(axis=0)
        self._batches = list(_batches(self.missing))

    def completed(
        self, ellipsoid: Ellipsoid, counts: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Each row less the location, with its gaps filled; and, given each row's count, the sum
        of the gaps' conditional covariances. A completed row has its observed cells' distance."""
        centred = self.X - ellipsoid.origin[:, None] - ellipsoid.offset[:, None]
        centred[self.missing] = 0.0
        precision = ellipsoid.A.T @ ellipsoid.A
        scores, uncertainty = precision @ centred, np.zeros(precision.shape)
        for rows, patterns, pattern_of_row in self._batches:
            block = patterns[:, :, None], patterns[:, None, :]
            conditional = np.linalg.inv(precision[block])
            cells = patterns[pattern_of_row], rows[:, None]
            centred[cells] = -np.einsum("ijk,ik->ij", conditional[pattern_of_row], scores[cells])
            if counts is not None:
                totals = np.bincount(pattern_of_row, counts[rows])
                np.add.at(uncertainty, block, conditional * totals[:, None, None])
        return centred, uncertainty

    def distances(self, ellipsoid: Ellipsoid) -> Floats:
        lengths = np.linalg.norm(ellipsoid.A @ self.completed(ellipsoid)[0], axis=0)
        return np.where(self.n_observed > 0, lengths, np.nan)


def _batches(missing: Bools) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Some rows with equally many gaps, the columns that each pattern lacks, each row's pattern."""
    sizes = missing.sum(axis=0)
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        for rows in np.array_split(alike, 1 + len(alike) * size**2 // _NUMBERS_AT_ONCE):
            columns = np.nonzero(missing[:, rows].T)[1].reshape(len(rows), size)
            patterns, pattern_of_row = np.unique(columns, axis=0, return_inverse=True)
            yield rows, patterns, pattern_of_row.ravel()
