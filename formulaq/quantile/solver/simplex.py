"""Solves a set of rows in memory to an exact vertex: step 3 of the fast path in docs/methods.md."""

import copy
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.doubts import Status
from formulaq.quantile.solver import pivot_kernel, row_kernels
from formulaq.quantile.solver.coordinates import Scales
from formulaq.rows.block import columns_at
from formulaq.rows.sparse import (
    Compressed,
    columns_scaled,
    compressed,
    dense,
    inverse,
    is_sparse,
    solve_square,
)

# The kernel returns after about this much arithmetic, so that Ctrl-C is heard.
_WORK_PER_CALL = 2e8
_FIRST_TOLERANCE = 4e-15
_FEW_COLUMNS = 30


class LinearProgram(NamedTuple):
    """Minimise sum w rho(y - X'b) - linear_term'b. Ties in y are broken in the order of `noise`."""

    X: Floats
    y: Floats
    w: Floats
    noise: Floats
    linear_term: Floats


class Vertex(NamedTuple):
    coef: Floats
    perturbed: Floats  # the optimum for the perturbed response
    basis: Ints
    side: Floats  # the sign that each row has in the proof of optimality; 0 in the basis
    objective: float
    pivots: int
    status: Status
    tolerance: float  # the relative rounding that was allowed in a residual

    @property
    def outside_tolerance(self) -> float:
        """For rows outside the program, whose rounding may be a little worse than any inside."""
        return max(10 * self.tolerance, 1e-13)

    def duals(self, program: LinearProgram, tau: float) -> Floats:
        """The dual solution: d in w[tau - 1, tau] with X d + linear_term = 0."""
        duals = program.w * (tau - (self.side < 0)) * np.abs(self.side)
        score = program.X @ duals + program.linear_term
        duals[self.basis] = -solve_square(program.X[:, self.basis], score)
        return duals


def rounding(X: Floats, y: Floats, coef: Floats, spread: float) -> Floats:
    """The size of the numbers that each residual is a difference of."""
    return np.abs(y) + np.abs(coef) @ abs(X) + spread


def wrong_sides(
    X: Floats,
    y: Floats,
    w: Floats,
    side: Floats,
    coef: Floats,
    tau: float,
    tolerance: float,
    scales: Scales,
) -> tuple[float, Ints]:
    """The check loss at `coef`, and the rows that are not on `side` by more than rounding."""
    fitted, rows = coef @ X, np.empty(len(y), dtype=np.intp)
    loss, count = row_kernels.check_rows(fitted, side, y, w, tau, tolerance, scales.spread, rows)
    rows = rows[:count]
    if count:
        sizes = rounding(X[:, rows], y[rows], coef, scales.spread)
        rows = rows[np.abs(y[rows] - fitted[rows]) > tolerance * sizes]
    return loss, rows


def solve_program(
    program: LinearProgram, scales: Scales, tau: float, start: Floats
) -> Vertex | None:
    """The optimal vertex, or None if these rows do not bound the problem."""
    return settle(Tableau(program, scales, tau, start))


def settle(tableau: "Tableau") -> Vertex | None:
    """Pivots run on a perturbed response, which has no ties to cycle on. The vertex is then formed
    from the true response, and the perturbation shrinks until the two agree in every sign."""
    if vertex := tableau.solve_plainly():
        return vertex
    program, scales, tau = tableau.program, tableau.scales, tableau.tau
    X, y, w = program.X, program.y, program.w
    jitter, tolerance, perturbed = scales.jitter, _FIRST_TOLERANCE, None
    with suppress(np.linalg.LinAlgError):
        for attempt in range(7):
            if not tableau.optimise():
                return None
            # The plane through the basis, and how it moves with each unit of jitter.
            basis, side = tableau.basis, tableau.side
            heights = np.array([y.take(basis), program.noise.take(basis)]).T
            coef, drift = solve_square(columns_at(X, basis).T, heights).T.copy()
            perturbed = coef + jitter * drift if perturbed is None else perturbed
            loss, wrong = wrong_sides(X, y, w, side, coef, tau, tolerance, scales)
            has_flat_edge = np.count_nonzero(tableau.flat)
            if len(wrong) or has_flat_edge:
                r = y - coef @ X
                r[np.abs(r) <= tolerance * rounding(X, y, coef, scales.spread)] = 0.0
            if not len(wrong):
                slides = has_flat_edge and tableau.can_slide(np.abs(r) <= 1e-12 * scales.spread)
                status = Status.NOT_UNIQUE if slides else Status.OK
                return Vertex(coef, perturbed, basis, side, loss, tableau.pivots, status, tolerance)
            if attempt < 3:
                jitter *= 1e-3
            else:  # the perturbation is below rounding, so what disagrees is rounding too
                tolerance *= 15
            tableau.restart(r + jitter * (program.noise - drift @ X))
    return None


class Tableau:
    """The state of the pivots, in whitened coordinates. Sparse columns are only scaled."""

    def __init__(self, program: LinearProgram, scales: Scales, tau: float, start: Floats) -> None:
        k = program.X.shape[0]
        self.scales, self.tau = scales, tau
        self.A: Compressed | None = None
        if is_sparse(program.X):
            self.Z = columns_scaled(program.X.T, scales.whitener.diagonal()).T
            self.A, self.sizes = compressed(self.Z), (np.ones(k) @ abs(self.Z))[None]
            self.tie_break = scales.scaled_tie_break
        else:
            self.Z = self.sizes = scales.whitener.T @ program.X
            self.tie_break = scales.tie_break
        self.basis, self.edges = np.array([-1] * k, dtype=np.intp), np.eye(k)
        self.r = program.y + scales.jitter * program.noise - start @ program.X
        self.side = np.copysign(1.0, self.r)
        self._begin(program)

    def _begin(self, program: LinearProgram) -> None:
        k, m = self.Z.shape
        self.program, self.w = program, program.w
        T, linear_term = self.scales.whitener, program.linear_term
        self.linear_term = linear_term * T.diagonal() if self.A else linear_term @ T
        self.work, self.rows = np.empty((9, max(m, k))), np.empty(m + 1, dtype=np.intp)
        self.flat, self.pivots = np.zeros(k), 0

    def reweighted(self, w: Floats, linear_term: Floats) -> "Tableau":
        """A copy at the same vertex, for the same rows under other weights."""
        other, own = copy.copy(self), self.program
        other.basis, other.edges = self.basis.copy(), self.edges.copy()
        other.r, other.side = self.r.copy(), self.side.copy()
        other._begin(LinearProgram(own.X, own.y, w, own.noise, linear_term))
        return other

    def restart(self, r: Floats) -> None:
        self.r, self.side = r, np.copysign(1.0, r)
        self.r[self.basis] = self.side[self.basis] = 0.0

    def take_basis(self, preference: Floats) -> None:
        """Start at the vertex of independent rows that are much preferred, which saves a pivot
        for each."""
        k, order = len(self.basis), np.argsort(-preference, kind="stable")
        is_plain = len(order) > k and preference[order[k - 1]] > 100 * preference[order[k]]
        with suppress(np.linalg.LinAlgError):
            rows = order[:k] if is_plain else _independent(dense(self.Z) * preference)
            edges = self._edges_of(rows)
            if np.abs(edges).max() < 1e9:
                self.basis, self.edges = rows, edges
                self.restart(self.r - self.r[rows] @ edges @ self.Z)

    def move_to(self, tau: float) -> None:
        """Go on from this vertex, at another quantile."""
        self.tau, self.pivots = tau, 0
        self.basis, self.side = self.basis.copy(), self.side.copy()  # the last vertex has these

    def solve_plainly(self) -> Vertex | None:
        """All of `settle` in one kernel, for the usual case. If not, the pivots made are kept."""
        program, scales, (k, m) = self.program, self.scales, self.Z.shape
        if self.A or k > _FEW_COLUMNS or k * m > _WORK_PER_CALL / 500:
            return None
        planes = np.empty((2, k))
        pivots, loss = pivot_kernel.solve_plainly(
            np.ascontiguousarray(program.X), program.y, program.noise, self.Z, self.r, self.w,
            self.side, self.basis, self.edges,
            self.flat, self.linear_term, self.tau, self.tie_break,
            scales.slope_tolerance, 200 + 2 * k, self.work, self.rows, planes,
        )  # fmt: skip
        self.pivots += pivots
        if math.isnan(loss):
            return None
        coef, perturbed = planes[0], planes[0] + scales.jitter * planes[1]
        return Vertex(
            coef, perturbed, self.basis, self.side, loss, self.pivots, Status.OK, _FIRST_TOLERANCE
        )

    def optimise(self) -> bool:
        """Pivot until edges computed afresh show that no pivot is left."""
        scales, (k, m) = self.scales, self.Z.shape
        most = int(min(max(_WORK_PER_CALL / ((5 if self.A else k) * (m + k)), 2), 200 + 2 * k))
        while self.pivots < 5000 + 200 * k:
            end, count = pivot_kernel.pivot(
                self.sizes, self.A, self.r, self.w, self.side, self.basis, self.edges, self.flat,
                self.linear_term, self.tau, self.tie_break, scales.slope_tolerance,
                most, self.work, self.rows,
            )  # fmt: skip
            self.pivots += count
            if end not in (pivot_kernel.OPTIMAL, pivot_kernel.PAUSED):
                return False
            if count == 0:
                return True
            is_due = end == pivot_kernel.OPTIMAL or (most > k and self.basis.min() >= 0)
            if is_due and not self._edges_are_exact():
                self.edges = self._edges_of(self.basis)
        return False

    def _edges_of(self, basis: Ints) -> Floats:
        return inverse(columns_at(self.Z, basis))

    def _edges_are_exact(self) -> bool:
        """Inverting a wide basis afresh costs as much as many pivots, and a probe may spare it."""
        if len(self.basis) < _FEW_COLUMNS:
            return False
        probe = np.sin(np.arange(1.0, len(self.basis) + 1) ** 2)
        miss = self.edges @ (columns_at(self.Z, self.basis) @ probe) - probe
        return bool(np.abs(miss).max() < self.scales.slope_tolerance)

    def can_slide(self, on_plane: Floats) -> bool:
        """Whether some flat edge has room: no other row on the plane would be crossed."""
        directions = (self.flat[:, None] * self.edges)[self.flat != 0]
        ties = np.flatnonzero(on_plane & (self.w > 0) & (self.side != 0))
        blocking = directions @ self.Z[:, ties] * self.side[ties] > 1e-9
        return not blocking.any(axis=1).all()


def _independent(Z: Floats) -> Ints:
    """The rows that Gaussian elimination picks, as it takes the largest at each step."""
    from scipy.linalg.lapack import dgetrf

    order = np.arange(Z.shape[1])
    for at, other in enumerate(dgetrf(Z.T, overwrite_a=True)[1]):
        order[at], order[other] = order[other], order[at]
    return order[: len(Z)]
