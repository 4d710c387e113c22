"""Linear constraints. Equalities become coordinates, and inequalities added rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from formulaq._types import Bools, Floats
from formulaq.doubts import Status
from formulaq.errors import ArgumentError
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.solver.added_rows import AddedRows, Optimum, solve_with_rows
from formulaq.quantile.solver.coordinates import Coordinates
from formulaq.quantile.solver.problem import Problem
from formulaq.rows import Block

# A shortfall costs ever more, by this factor, until there is none. A finite cost is enough.
GROWTH, ROUNDS = 30.0, 6


class Inequalities(NamedTuple):
    """A b >= bounds."""

    A: Floats
    bounds: Floats

    def slack(self, coef: Floats) -> Floats:
        """Exactly 0 where it is only rounding."""
        slack = self.A @ coef - self.bounds
        sizes = np.abs(self.bounds) + np.linalg.norm(self.A, axis=1) * np.linalg.norm(coef)
        return np.where(np.abs(slack) <= 1e-12 * sizes, 0.0, slack)


def restricted(problem: Problem, E: Floats, values: Floats, A: Floats) -> tuple[Coordinates, bool]:
    """Whitened coordinates for the user's coefficients with E b = values, and whether the rows
    identify them all. A dropped term comes back if it matters to these or to inequalities A."""
    old, T = problem.coordinates, problem.scales.whitener
    basis, k = old.to_user @ T, len(T)
    constraints = np.vstack([E, A])
    sizes = np.abs(constraints) @ np.abs(old.dependencies)
    touched = (np.abs(constraints @ old.dependencies) > 1e-9 * sizes).any(axis=0)
    loose = old.dependencies[:, touched]
    lengths = np.linalg.norm(basis, axis=1)
    # Scaled so that they move the kept terms about as much as the others do.
    moves = np.divide(np.abs(loose).T, lengths, np.zeros(loose.T.shape), where=lengths > 0)
    basis = np.hstack([basis, loose / np.where(moves.any(axis=1), moves.max(axis=1, initial=0), 1)])
    origin = old.user_coef(np.zeros(k))

    reduced = E @ basis
    norms = np.maximum(np.linalg.norm(reduced, axis=1), 1e-300)
    left, singular, right = np.linalg.svd(reduced / norms[:, None])
    rank = int(np.sum(singular > 1e-10))
    if rank == len(right):
        raise ArgumentError("The constraints fix every coefficient, so nothing is left to fit.")
    particular = (((values - E @ origin) / norms) @ left[:, :rank] / singular[:rank]) @ right[:rank]
    free = right[rank:].T
    transform = basis @ free
    transform[np.linalg.norm(transform, axis=1) < 1e-10 * np.linalg.norm(basis, axis=1)] = 0.0
    shift = np.zeros(len(origin)) if old.shift is None else old.shift
    transform[0] += shift @ transform
    kept = old.kept.copy()
    kept[np.flatnonzero(~old.kept)[touched]] = True
    identified = free.shape[1] <= k and np.linalg.svd(free[:k], compute_uv=False).min() > 1e-8
    new = replace(old, kept=kept, dependencies=old.dependencies[:, ~touched], shift=shift)
    return replace(new, transform=transform, offset=basis @ particular), bool(identified)


def in_working(coordinates: Coordinates, A: Floats, bounds: Floats) -> Inequalities:
    """With rows of unit length, or of zeros where equalities settle the matter."""
    origin = coordinates.user_coef(np.zeros(coordinates.to_user.shape[1]))
    working = A @ coordinates.to_user
    norms = np.linalg.norm(working, axis=1)
    settled = norms <= 1e-10 * np.abs(A) @ np.linalg.norm(coordinates.to_user, axis=1)
    norms[settled] = np.inf
    return Inequalities(working / norms[:, None], (bounds - A @ origin) / norms)


def solve_constrained(
    block: Block, inequalities: Inequalities, tau: float, options: SolverOptions
) -> Optimum:
    """`block` is whitened, so that no score is much longer than the root of the rows."""
    cost = 0.3 * np.sqrt(len(block))
    for _ in range(ROUNDS):
        added = AddedRows(cost * inequalities.A.T, cost * inequalities.bounds, 1.0)
        found = solve_with_rows(block, added, tau, options)
        if found.status & Status.SINGULAR:  # rounding has tilted a ray of equal optima downwards
            found = solve_with_rows(block, added._replace(tau=1 - 1e-11), tau, options)
        if not (inequalities.slack(found.coef) < 0).any():
            return found
        cost *= GROWTH
    return found._replace(status=Status.NOT_CONVERGED)


def conflicting(A: Floats, bounds: Floats, is_equality: Bools) -> list[int]:
    """Constraints that cannot all hold, and none of which is spare; empty if all can."""
    from scipy.optimize import linprog

    A = A[:, A.any(axis=0)] if A.any() else A[:, :1]
    A = A / np.maximum(np.abs(A).max(axis=0), 1e-300)
    norms = np.where(A.any(axis=1), np.linalg.norm(A, axis=1), 1.0)
    A, bounds = A / norms[:, None], bounds / norms
    bounds = bounds / (np.abs(bounds).max() or 1.0)

    def can_hold(some: list[int]) -> bool:
        rows, limits, equal = A[some], bounds[some], is_equality[some]
        found = linprog(
            np.zeros(A.shape[1]), -rows[~equal], -limits[~equal], rows[equal], limits[equal],
            (None, None), options={"primal_feasibility_tolerance": 1e-10},
        )  # fmt: skip
        return found.status != 2

    needed = list(range(len(A)))
    if can_hold(needed):
        return []
    for one in range(len(A)):
        others = [at for at in needed if at != one]
        needed = needed if not others or can_hold(others) else others
    return needed
