"""Transforms that learn from the data, so that new rows are treated as the fitted ones were.

Each learns in two steps, `summarize` on a part of the rows and `combine` on the summaries,
so that one code serves a frame and the partitions of a Dask frame.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import doubt
from formulaq.errors import DataWarning

State = dict[str, Any]


class Transform:
    """Built from the call's arguments other than the column."""

    needs_all_rows = False

    def width(self, x: Floats) -> int:
        return math.prod(x.shape[1:])

    def summarize(self, x: Floats) -> Any:
        raise NotImplementedError

    def combine(self, summaries: list[Any]) -> State:
        raise NotImplementedError

    def apply(self, state: State, x: Floats) -> Floats:
        raise NotImplementedError


class Standardize(Transform):
    def __init__(self, center: Any = True, rescale: Any = True, ddof: int = 0) -> None:
        self.center, self.rescale, self.ddof = center, rescale, ddof

    def summarize(self, x: Floats) -> Any:
        mean = x.mean(axis=0)
        return len(x), mean, ((x - mean) ** 2).sum(axis=0)

    def combine(self, summaries: list[Any]) -> State:
        n = sum(count for count, _, _ in summaries)
        mean = sum(count / n * mean for count, mean, _ in summaries)
        center = mean if self.center is True else self.center or 0.0
        about = mean if self.spread_about_mean() else center
        squares = sum(within + count * (own - about) ** 2 for count, own, within in summaries)
        scale = np.sqrt(squares / (n - self.ddof)) if self.rescale is True else self.rescale or 1.0
        if not np.all(scale > 0):
            raise ValueError("the column is constant, so it cannot be scaled")
        return {"center": center, "scale": scale}

    def spread_about_mean(self) -> bool:
        return True

    def apply(self, state: State, x: Floats) -> Floats:
        return (x - state["center"]) / state["scale"]


class Center(Standardize):
    def __init__(self) -> None:
        super().__init__(rescale=False)


class Scale(Standardize):
    """R's scale(): the divisor is n - 1, and the spread is taken about the centre used."""

    def __init__(
        self, center: Any = True, scale: Any = True, ddof: int = 1, rescale: Any = None
    ) -> None:
        super().__init__(center, scale if rescale is None else rescale, ddof)

    def spread_about_mean(self) -> bool:
        return False


class Poly(Transform):
    """Orthonormal polynomials, by the three-term recurrence."""

    def __init__(self, degree: int = 1, *, raw: bool = False) -> None:
        if np.ndim(degree) or degree != int(degree) or not 1 <= degree <= 50:
            raise ValueError("poly() takes columns and a whole degree from 1 to 50")
        self.degree, self.raw = int(degree), raw

    def width(self, x: Floats) -> int:
        return math.comb(super().width(x) + self.degree, self.degree) - 1

    def summarize(self, x: Floats) -> Any:
        if x.ndim > 1:
            return [self.summarize(column) for column in x.T]
        # A Gauss quadrature rule has the moments that the recurrence needs, in a few points.
        points, counts = np.unique(x, return_counts=True)
        if len(points) <= self.degree + 1 or self.raw:
            return points[: self.degree + 1], counts[: self.degree + 1]
        middle = points[len(points) // 2]
        means, norms = _recurrence(points - middle, counts, self.degree + 1)
        nodes, vectors = np.linalg.eigh(np.diag(means) + np.diag(norms[1:], -1))
        return nodes + middle, len(x) * vectors[0] ** 2

    def combine(self, summaries: list[Any]) -> State:
        if isinstance(summaries[0], list):
            return {"each": [self.combine(list(own)) for own in zip(*summaries)]}
        if self.raw:
            return {}
        points, masses = (np.concatenate(part) for part in zip(*summaries))
        if len(np.unique(points)) <= self.degree:
            raise ValueError("the degree must be less than the number of distinct values")
        middle = np.average(points, weights=masses)
        means, norms = _recurrence(points - middle, masses, self.degree + 1)
        return {"middle": middle, "means": means, "norms": norms}

    def apply(self, state: State, x: Floats) -> Floats:
        if x.ndim > 1:
            return self._products([self.apply(*own) for own in zip(state["each"], x.T)])
        if self.raw:
            return x[:, None] ** np.arange(1, self.degree + 1)
        x, means, norms = x - state["middle"], state["means"], state["norms"]
        columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
        for j in range(self.degree):
            columns.append(((x - means[j]) * columns[-1] - norms[j] * columns[-2]) / norms[j + 1])
        return np.array(columns[2:]).T

    def _products(self, bases: list[Floats]) -> Floats:
        """Up to the degree in all, in R's order: the first variable's power varies fastest."""
        products = [(0, np.ones(len(bases[0])))]
        for basis in bases:
            products += [
                (degree + power, column * basis[:, power - 1])
                for power in range(1, self.degree + 1)
                for degree, column in products
                if degree + power <= self.degree
            ]
        return np.column_stack([column for _, column in products[1:]])


def _recurrence(points: Floats, masses: Floats, steps: int) -> tuple[Floats, Floats]:
    means, norms = np.empty(steps), np.empty(steps)
    previous, current = np.zeros(len(points)), np.ones(len(points))
    for j in range(steps):
        norms[j] = np.sqrt(masses @ current**2)
        current = current / norms[j]
        means[j] = masses @ (points * current**2)
        previous, current = current, (points - means[j]) * current - norms[j] * previous
    return means, norms


class BSpline(Transform):
    """bs(), with the arguments of R and of patsy. Beyond the bounds the end pieces go on."""

    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        include_intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        self.degree, self.intercept = int(degree), bool(intercept or include_intercept)
        self.bounds = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
        self.knots = None if knots is None else np.sort(np.array(knots, dtype=float, ndmin=1))
        self.n_inner = 0 if df is None else int(df) - self.columns_without_knots()
        if self.n_inner < 0:
            raise ValueError(f"df must be at least {self.columns_without_knots()}")
        if df is not None and self.knots is not None and len(self.knots) != self.n_inner:
            raise ValueError(f"df={df} needs {self.n_inner} knots, not {len(self.knots)}")
        self.needs_all_rows = self.knots is None and self.n_inner > 0

    def columns_without_knots(self) -> int:
        return self.degree + self.intercept

    def width(self, x: Floats) -> int:
        if x.ndim > 1:
            raise ValueError("a spline takes one column")
        inner = self.n_inner if self.knots is None else len(self.knots)
        return inner + self.columns_without_knots()

    def breaks_basis(self, inner: Floats, low: float, high: float) -> bool:
        """A knot on the upper bound makes the whole basis zero there."""
        return bool(np.any(inner == high))

    def summarize(self, x: Floats) -> Any:
        return x if self.needs_all_rows else np.array([x.min(), x.max()])

    def combine(self, summaries: list[Any]) -> State:
        x = np.concatenate(summaries)
        low = x.min() if self.bounds[0] is None else self.bounds[0]
        high = x.max() if self.bounds[1] is None else self.bounds[1]
        inner = self.knots
        if inner is None:
            shares = np.linspace(0, 1, self.n_inner + 2)[1:-1]
            inner = np.quantile(x[(x >= low) & (x <= high)], shares) if self.n_inner else shares
            if self.breaks_basis(inner, low, high) and (within := (x > low) & (x < high)).any():
                inner = np.quantile(x[within], shares)
        if not low < high or np.any(inner < low) or np.any(inner > high):
            raise ValueError(f"the knots must lie within the bounds, {low:g} and {high:g}")
        if self.breaks_basis(inner, low, high):
            raise ValueError(f"a knot lies on a bound. Knots go between {low:g} and {high:g}")
        ends = np.ones(self.degree + 1)
        return {"knots": np.concatenate([low * ends, inner, high * ends])}

    def _basis(self, state: State) -> Callable[..., Floats]:
        from scipy.interpolate import BSpline as Basis

        count = len(state["knots"]) - self.degree - 1
        return Basis(state["knots"], np.eye(count)[:, (not self.intercept) :], self.degree)

    def apply(self, state: State, x: Floats) -> Floats:
        low, high = state["knots"][[0, -1]]
        if np.any((x < low) | (x > high)):
            doubt(
                f"bs() is extended beyond its bounds, {low:g} and {high:g}, where its polynomials "
                "soon run wild. ns() goes on in a straight line.",
                DataWarning,
            )
        return self._basis(state)(x)


class NaturalSpline(BSpline):
    """ns(): cubic between the bounds and straight beyond them."""

    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        super().__init__(df, knots, 3, intercept, Boundary_knots=Boundary_knots)

    def columns_without_knots(self) -> int:
        return 1 + self.intercept

    def breaks_basis(self, inner: Floats, low: float, high: float) -> bool:
        return bool(np.isin(inner, (low, high)).any())

    def apply(self, state: State, x: Floats) -> Floats:
        basis, ends = self._basis(state), state["knots"][[0, -1]]
        inside = np.clip(x, *ends)
        values = basis(inside) + (x - inside)[:, None] * basis(inside, nu=1)
        rotation = np.linalg.qr(basis(ends, nu=2).T, mode="complete").Q
        return values @ rotation[:, 2:]


TRANSFORMS: dict[str, type[Transform]] = {
    "center": Center,
    "scale": Scale,
    "standardize": Standardize,
    "poly": Poly,
    "bs": BSpline,
    "ns": NaturalSpline,
}
