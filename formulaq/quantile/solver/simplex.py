"""Solves a set of rows in memory to an exact vertex."""

import copy
from dataclasses import dataclass

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.quantile.solver import pivot_kernel, row_kernels
from formulaq.quantile.solver.records import Geometry

# The kernel returns after about this much arithmetic, so that Ctrl-C is heard.
_WORK_PER_CALL = 2e8
_FIRST_TOLERANCE = 4e-15


@dataclass(frozen=True)
class Program:
    """Minimise sum w rho(y - X'b) - outside'b. Ties in y are broken in the order of `noise`."""

    X: Floats
    y: Floats
    w: Floats
    noise: Floats
    outside: Floats


@dataclass(frozen=True)
class Vertex:
    coef: Floats
    point: Floats  # the optimum for the perturbed response
    basis: Ints
    side: Floats  # the sign that each row has in the proof of optimality; 0 in the basis
    objective: float
    pivots: int
    unique: bool
    tolerance: float  # the relative rounding that was allowed in a residual

    def duals(self, program: Program, tau: float) -> Floats:
        """The dual solution: d in w[tau - 1, tau] with X d + outside = 0."""
        duals = program.w * (tau - (self.side < 0)) * np.abs(self.side)
        pull = program.X @ duals + program.outside
        duals[self.basis] = -np.linalg.solve(program.X[:, self.basis], pull)
        return duals


def rounding(X: Floats, y: Floats, coef: Floats, spread: float) -> Floats:
    """The size of the numbers that each residual is a difference of."""
    return np.abs(y) + np.abs(coef) @ np.abs(X) + spread


def checking_tolerance(vertex: Vertex) -> float:
    """For rows outside the program, whose rounding may be a little worse than any inside."""
    return max(10 * vertex.tolerance, 1e-13)


def contradictions(
    X: Floats,
    y: Floats,
    w: Floats,
    side: Floats,
    coef: Floats,
    tau: float,
    tolerance: float,
    spread: float,
) -> tuple[float, Ints]:
    """The check loss at `coef`, and the rows that are not on `side` by more than rounding."""
    fitted, rows = coef @ X, np.empty(len(y), dtype=np.intp)
    loss, count = row_kernels.check_rows(fitted, side, y, w, tau, tolerance, spread, rows)
    rows = rows[:count]
    if count:
        sizes = rounding(X[:, rows], y[rows], coef, spread)
        rows = rows[np.abs(y[rows] - fitted[rows]) > tolerance * sizes]
    return loss, rows


def solve_program(program: Program, geometry: Geometry, tau: float, start: Floats) -> Vertex | None:
    """The optimal vertex, or None if these rows do not bound the problem."""
    return settle(Tableau(program, geometry, tau, start))


def settle(tableau: "Tableau") -> Vertex | None:
    """Pivots run on a perturbed response, which has no ties to cycle on. The vertex is then formed
    from the true response, and the perturbation shrinks until the two agree in every sign."""
    program, geometry, tau = tableau.program, tableau.geometry, tableau.tau
    X, y, w = program.X, program.y, program.w
    jitter, tolerance = geometry.jitter, _FIRST_TOLERANCE
    point = None
    try:
        for attempt in range(7):
            if not tableau.optimise():
                return None
            basis = tableau.basis
            sides = np.array([y.take(basis), program.noise.take(basis)]).T
            coef, drift = np.linalg.solve(X.take(basis, axis=1).T, sides).T.copy()
            point = coef + jitter * drift if point is None else point
            loss, wrong = contradictions(
                X, y, w, tableau.side, coef, tau, tolerance, geometry.spread
            )
            flat = np.count_nonzero(tableau.flat)
            if len(wrong) or flat:
                r = y - coef @ X
                r[np.abs(r) <= tolerance * rounding(X, y, coef, geometry.spread)] = 0.0
            if not len(wrong):
                unique = not (flat and tableau.can_slide(np.abs(r) <= 1e-12 * geometry.spread))
                side, pivots = tableau.side, tableau.pivots
                return Vertex(coef, point, basis, side, loss, pivots, unique, tolerance)
            if attempt < 3:
                jitter *= 1e-3
            else:  # the perturbation is below rounding, so what disagrees is rounding too
                tolerance *= 15
            tableau.restart(r + jitter * (program.noise - drift @ X))
    except np.linalg.LinAlgError:
        pass
    return None


class Tableau:
    """The state of the pivots, in whitened coordinates."""

    def __init__(self, program: Program, geometry: Geometry, tau: float, start: Floats) -> None:
        k = len(program.X)
        self.geometry, self.tau = geometry, tau
        self.Z = geometry.whitener.T @ program.X
        self.basis, self.edges = np.array([-1] * k, dtype=np.intp), np.eye(k)
        self.r = program.y + geometry.jitter * program.noise - start @ program.X
        self.side = np.copysign(1.0, self.r)
        self._begin(program)

    def _begin(self, program: Program) -> None:
        k, m = self.Z.shape
        self.program, self.w = program, program.w
        self.outside = program.outside @ self.geometry.whitener
        self.work, self.rows = np.empty((5, max(m, k))), np.empty(m + 1, dtype=np.intp)
        self.flat, self.pivots = np.zeros(k), 0

    def reweighted(self, w: Floats, outside: Floats) -> "Tableau":
        """A copy at the same vertex, for the same rows under other weights."""
        other, own = copy.copy(self), self.program
        other.basis, other.edges = self.basis.copy(), self.edges.copy()
        other.r, other.side = self.r.copy(), self.side.copy()
        other._begin(Program(own.X, own.y, w, own.noise, outside))
        return other

    def restart(self, r: Floats) -> None:
        self.r, self.side = r, np.copysign(1.0, r)
        self.r[self.basis] = self.side[self.basis] = 0.0

    def optimise(self) -> bool:
        """Pivot until edges computed afresh show that no pivot is left."""
        k, m = self.Z.shape
        most = int(min(max(_WORK_PER_CALL / (k * (m + k)), 2), 200 + 2 * k))
        while self.pivots < 5000 + 200 * k:
            outcome, count = pivot_kernel.pivot(
                self.Z,
                self.r,
                self.w,
                self.outside,
                self.tau,
                self.basis,
                self.edges,
                self.side,
                self.flat,
                self.geometry.tilt,
                self.geometry.slope_tolerance,
                most,
                self.work,
                self.rows,
            )
            self.pivots += count
            if outcome not in (pivot_kernel.OPTIMAL, pivot_kernel.PAUSED):
                return False
            if count == 0:
                return True
            if outcome == pivot_kernel.OPTIMAL or (most > k and self.basis.min() >= 0):
                self.edges = np.linalg.inv(self.Z.take(self.basis, axis=1))
        return False

    def can_slide(self, on_plane: Floats) -> bool:
        """Whether some flat edge has room: no other row on the plane would be crossed."""
        ties = on_plane & (self.w > 0)
        directions = (self.flat[:, None] * self.edges)[self.flat != 0]
        blocking = directions @ self.Z[:, ties] * self.side[ties] > 1e-9
        return not blocking.any(axis=1).all()
