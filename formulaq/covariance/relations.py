"""Linear relations that hold exactly in many rows, and the error for a fit that they collapse."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from formulaq._checks import listing
from formulaq._types import Bools, Floats, Ints
from formulaq.covariance import scales, subsets
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.screening import Observations
from formulaq.errors import DataError
from formulaq.rows import Block, scan

# A row is on a plane if it is within this many of the columns' robust deviations.
_THICKNESS = 1e-5


@dataclass(frozen=True)
class Plane:
    """normals (x - point) = 0. Each relation gives one column in terms of earlier, free ones."""

    free: Bools
    point: Floats
    normals: Floats  # relations x columns
    spreads: Floats

    @classmethod
    def through(cls, X: Floats, rows: Ints, spreads: Floats) -> Self:
        point = X[:, rows[0]] + (X[:, rows] - X[:, rows[:1]]).mean(axis=1)
        Z = (X[:, rows] - point[:, None]) / spreads[:, None]
        free, normals = np.zeros(len(X), dtype=bool), []
        for j, column in enumerate(Z):
            normal = np.eye(len(X))[j]
            if free.any():
                normal[free] = -np.linalg.lstsq(Z[free].T, column)[0]
            least = 2 * subsets.SINGULAR * max(np.mean(column**2), subsets.SINGULAR)
            free[j] = np.mean((normal @ Z) ** 2) > least
            if not free[j]:
                normals.append(np.where(np.abs(normal) > 1e-8, normal, 0.0) * spreads[j] / spreads)
        return cls(free, point, np.reshape(normals, (-1, len(X))), spreads)

    @property
    def _whitener(self) -> Floats:
        return self.normals / (_THICKNESS * self.spreads[~self.free, None])

    def holds(self, X: Floats) -> Bools:
        return (np.abs(self._whitener @ (X - self.point[:, None])) <= 1).all(axis=0)

    def lifted(self, within: Ellipsoid) -> Ellipsoid:
        """From the free columns to all, so thin that any row off the plane is far away."""
        free, m = self.free, len(self.free)
        A, origin, offset = np.zeros((m, m)), self.point.copy(), np.zeros(m)
        A[np.ix_(free, free)], A[~free] = within.A, self._whitener
        origin[free], offset[free] = within.origin, within.offset
        offset[~free] = -self.normals @ (origin - self.point + offset)
        return Ellipsoid(origin, offset, A, within.n_relations + len(self.normals))

    def equations(self, names: list[str]) -> list[str]:
        found = []
        for j, normal in zip(np.flatnonzero(~self.free), self.normals):
            # Terms that are within the plane's thickness come from rounding in the data.
            shown = np.abs(normal) * self.spreads > 0.1 * _THICKNESS * self.spreads[j]
            terms = [(-normal[k], names[k]) for k in np.flatnonzero(shown & self.free)]
            constant = normal[shown] @ self.point[shown]
            if abs(constant) > 1e-7 * (np.abs(normal) @ np.abs(self.point) + self.spreads[j]):
                terms.append((constant, ""))
            terms.sort(key=lambda term: term[0] < 0)
            found.append(f"{names[j]} = {_sum_in_words(terms)}")
        return found


def _sum_in_words(terms: list[tuple[float, str]]) -> str:
    text = ""
    for coefficient, name in terms:
        size = f"{abs(coefficient):.6g}"
        product = name if name and size == "1" else f"{size} {name}".strip()
        sign = "-" if coefficient < 0 else "+"
        text += f" {sign} {product}" if text else sign.strip("+") + product
    return text or "0"


def collapse_error(data: Observations) -> DataError:
    """Why the ellipsoid collapsed."""
    sample, names = data.sample, data.names
    if data.has_gaps:
        return DataError(
            "No estimate exists: the likelihood grows without end. Some columns are collinear or "
            "heavily tied, or too few rows have all of them. Leave out such columns."
        )

    def commonest(values: Floats) -> tuple[Any, float]:
        distinct, positions = np.unique(values, axis=0, return_inverse=True)
        counts = np.bincount(positions.ravel(), sample.weights)
        return distinct[counts.argmax()], counts.max() / counts.sum()

    row, identical = commonest(sample.X.T)
    tied = [(name, *commonest(column)) for name, column in zip(names, sample.X)]
    most, plane = max(share for _, _, share in tied), _commonest_plane(sample.X)
    count = 0.0 if plane is None else float(data.rows.run(scan(_count_on, plane)))
    advice = "Leave out the tied columns or rows, or use milder weights, such as fq.StudentT(30)."
    if plane is not None and plane.normals[:, plane.free].any() and count > most * data.weight:
        relations = listing(plane.equations(names))
        cause = f"{relations} holds in {count:,.10g} of {data.weight:,.10g} rows"
        advice = "Leave out one of those columns, or use method='mcd', which fits within the plane."
    elif identical > 0.2 and identical > 0.8 * most:
        cause = f"{identical:.0%} of the rows are identical ({listing(f'{v:g}' for v in row)})"
    elif most > 0.3:
        worst = [entry for entry in tied if entry[2] > 0.8 * most]
        cause = listing(
            f"{name} is tied at {v:g} in {share:.0%} of rows" for name, v, share in worst
        )
    else:
        cause = "too many rows are tied to one line or plane, or the weights ignore too many"
    return DataError(
        f"No robust covariance exists under these weights: {cause}, and the estimate collapses "
        f"on to them. {advice}"
    )


def _commonest_plane(X: Floats) -> Plane | None:
    m, n = X.shape
    if n < 2 * m + 2:
        return None
    Z, _, spreads = subsets.standardised(X, scales.tau_scale)
    for h in (math.ceil(0.95 * n), math.ceil(0.8 * n), (n + m + 1) // 2):
        try:
            subsets.least_determinant(Z, h)
        except subsets.ExactFit as found:
            plane = Plane.through(X, found.rows, spreads)
            return None if plane.free.all() else plane
    return None


def _count_on(block: Block, plane: Plane) -> float:
    return float(block.weights @ plane.holds(block.X))
