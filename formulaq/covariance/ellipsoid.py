"""A location and a scatter matrix, in the form that gives distances."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from formulaq._types import Floats
from formulaq.rows import whitened_lengths

# A column that earlier ones determine is given this share of its spread to vary by.
_THICKNESS = 1e-7


@dataclass(frozen=True)
class Ellipsoid:
    """z = A (x - origin - offset), with A lower triangular. The location is kept in two parts,
    so that data far from zero do not limit its precision."""

    origin: Floats
    offset: Floats
    A: Floats
    n_relations: int = 0  # the rank that the scatter matrix lacks

    @classmethod
    def of(cls, location: Floats, scatter: Floats) -> Self:
        """If `scatter` is singular, a row off its plane is millions of deviations away."""
        m, n_relations = len(scatter), 0
        root = np.zeros((m, m))
        for j in range(m):  # Cholesky's factor
            rest = scatter[j:, j] - root[j:, :j] @ root[j, :j]
            if rest[0] > _THICKNESS**2 * scatter[j, j]:
                root[j:, j] = rest / np.sqrt(rest[0])
            else:
                root[j, j] = _THICKNESS * (np.sqrt(scatter[j, j]) or abs(location[j]) or 1.0)
                n_relations += 1
        return cls(location, np.zeros(m), np.tril(np.linalg.inv(root)), n_relations)

    @classmethod
    def in_units(cls, mean: Floats, scatter: Floats, origin: Floats, scales: Floats) -> Self:
        """From the mean and the regular scatter of (x - origin) / scales."""
        return cls(
            origin, mean * scales, np.tril(np.linalg.inv(np.linalg.cholesky(scatter))) / scales
        )

    @property
    def location(self) -> Floats:
        return self.origin + self.offset

    def root(self) -> Floats:
        return np.tril(np.linalg.inv(self.A))

    def scatter(self) -> Floats:
        root = self.root()
        return root @ root.T

    def partial_corr(self) -> Floats:
        partial = -correlations(self.A.T @ self.A)
        np.fill_diagonal(partial, 1.0)
        return partial

    def standardized(self, X: Floats) -> Floats:
        centred = X - self.origin[:, None]
        centred -= self.offset[:, None]
        return self.A @ centred

    def distances(self, X: Floats, Z: Floats | None = None) -> Floats:
        """The length of each row's z. The z themselves are written to Z, if that is given."""
        return whitened_lengths(X, self.A, (self.origin, self.offset), Z)


def correlations(cov: Floats) -> Floats:
    deviations = np.sqrt(cov.diagonal())
    corr = np.clip(cov / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(corr, 1.0)
    return corr
