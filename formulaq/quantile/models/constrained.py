"""Quantile regression under linear constraints, or with quantiles that may not cross."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from formulaq._checks import listing
from formulaq._types import Bools, Floats
from formulaq.doubts import Doubt, Status, doubt
from formulaq.errors import ArgumentError, CollinearityWarning
from formulaq.formula import Design
from formulaq.formula.syntax.constraints import Constraints, read_constraints
from formulaq.quantile.model import Settings
from formulaq.quantile.models import linear
from formulaq.quantile.models.linear import LinearModel
from formulaq.quantile.solver import Problem, Solution, constraints, solve
from formulaq.quantile.solver.constraints import Inequalities
from formulaq.quantile.solver.coordinates import measure_scales
from formulaq.quantile.solver.noncrossing import solve_noncrossing
from formulaq.rows import whole


@dataclass(kw_only=True)
class ConstrainedModel(LinearModel):
    """Equalities are in the coordinates, so all inference holds under them."""

    estimator, family, title = "constrained", "linear", "Constrained quantile regression"
    has_least_squares = False
    labels: list[str]
    matrix: Floats  # constraints x columns, which is at least or exactly `bounds`
    bounds: Floats
    is_equality: Bools
    binding: dict[float, list[int]]  # by tau, the inequalities that hold with equality
    noncrossing: bool

    @property
    def forbids_crossing(self) -> bool:
        return self.noncrossing

    @cached_property
    def params(self) -> Floats:
        """A term that is at a bound of its own is exactly there."""
        params = self.coordinates.user_coef(np.array([s.coef for s in self.solutions]))
        for own, tau in zip(params, self.taus):
            for row in [*self.binding[tau], *np.flatnonzero(self.is_equality)]:
                if len(columns := np.flatnonzero(self.matrix[row])) == 1:
                    own[columns] = self.bounds[row] / self.matrix[row, columns] + 0.0
        return params

    def binding_at(self, at: int) -> list[str]:
        return [self.labels[row] for row in self.binding[self.taus[at]]]

    def why_unsolved(self, tau: float) -> str:
        if not self.binding[tau]:
            return super().why_unsolved(tau)
        return (
            "No standard errors: where an inequality binds the estimates are not normal, and "
            "neither the usual errors nor a bootstrap hold. To test it, fit without it."
        )

    def facts(self, positions: Sequence[int]) -> dict[str, str]:
        own = {"Constraints": listing(self.labels, 12)} if self.labels else {}
        crossing = {"Crossing": "forbidden at every row of the data"} if self.noncrossing else {}
        return super().facts(positions) | own | crossing


def fit_constrained(
    design: Design,
    taus: list[float],
    given: object,
    noncrossing: bool,
    settings: Settings,
    doubts: list[Doubt],
) -> tuple[ConstrainedModel, Problem | None]:
    """There is no problem where only the constraints tell some terms apart."""
    spec = design.spec
    if noncrossing and spec.effects:
        raise ArgumentError(
            "noncrossing=True does not take fixed effects after '|'. Write C(group)."
        )
    found = _read(given, design)
    A, bounds = found.matrix[~found.is_equality], found.bounds[~found.is_equality]
    problem, identified = linear.open_problem(design, settings, wide=bool(found.labels)), True
    coordinates = problem.coordinates
    if found.labels:
        equalities = found.matrix[found.is_equality], found.bounds[found.is_equality]
        coordinates, identified = constraints.restricted(problem, *equalities, A)
        identified &= coordinates.rank < design.counts.positive
        rows = coordinates.working(design.rows(settings.drop_zero_weights))
        scales = measure_scales(rows) if identified else problem.scales
        problem = Problem(
            rows, coordinates, scales, np.zeros(len(scales.whitener)), settings.options
        )
    inequalities = constraints.in_working(coordinates, A, bounds)
    solutions = _each_quantile(problem, taus, inequalities, identified)
    if noncrossing and not identified:
        raise ArgumentError("noncrossing=True needs terms that are not collinear. Drop some.")
    if noncrossing:
        solutions = _in_order(problem, solutions, inequalities if len(A) else None)
    linear.review_dropped(spec, coordinates)
    linear.review_solutions(solutions, problem.rows.n, bool(spec.effects), lowest=False)
    binding = {s.tau: _review_binding(s, inequalities, found) for s in solutions}
    if not identified:
        text = "No standard errors: the terms are collinear or too many for the rows to determine."
        doubt(text, CollinearityWarning, Status.NO_INTERVAL)
    model = ConstrainedModel(
        design=design,
        solutions=[
            replace(s, status=s.status | Status.BINDING) if binding[s.tau] else s for s in solutions
        ],
        doubts=doubts,
        scales=problem.scales if identified else None,
        binding=binding,
        noncrossing=noncrossing,
        **found._asdict(),
        **settings._asdict(),
    )
    return model, problem if identified else None


def _read(given: object, design: Design) -> Constraints:
    found = read_constraints(given, design.spec.terms)
    if found.labels and (culprits := constraints.conflicting(*found[1:])):
        names = listing((found.labels[at] for at in culprits), 12)
        raise ArgumentError(f"The constraints are infeasible. These cannot all hold: {names}.")
    return found._replace(matrix=np.pad(found.matrix, [(0, 0), (len(design.spec.dummies), 0)]))


def _each_quantile(
    problem: Problem, taus: list[float], inequalities: Inequalities, identified: bool
) -> list[Solution]:
    """A fit that meets the inequalities by itself is left as it is."""
    plain = dict(zip(taus, solve(problem, taus))) if identified else {}
    block, solutions = whole(problem.rows).without_zero_weights(), []
    for tau in taus:
        if tau in plain and not (inequalities.slack(plain[tau].coef) < 0).any():
            solutions.append(plain[tau])
            continue
        found = constraints.solve_constrained(block, inequalities, tau, problem.options)
        solutions.append(
            problem.measured(tau, found.coef, found.n_iter, found.status, found.effects)
        )
    return solutions


def _in_order(
    problem: Problem, separate: list[Solution], inequalities: Inequalities | None
) -> list[Solution]:
    ordered = sorted(separate, key=lambda solution: solution.tau)
    joint = solve_noncrossing(problem, ordered, inequalities)
    if moved := [f"{new.tau:g}" for new, old in zip(joint, ordered) if new is not old]:
        doubt(
            f"The separate fits crossed, so those at tau {listing(moved)} were made jointly. "
            "Errors are computed as for separate fits, which joint ones approach in large samples.",
            None,
        )
    by_tau = {solution.tau: solution for solution in joint}
    return [by_tau[solution.tau] for solution in separate]


def _review_binding(
    solution: Solution, inequalities: Inequalities, found: Constraints
) -> list[int]:
    holds = (inequalities.slack(solution.coef) == 0) & inequalities.A.any(axis=1)
    rows = np.flatnonzero(~found.is_equality)[holds].tolist()
    if rows:
        doubt(f"Binding: {listing((found.labels[at] for at in rows), 12)}.", None, tau=solution.tau)
    elif len(holds):
        text = "No inequality binds. Any intervals ignore them, and may pass a bound."
        doubt(text, None, tau=solution.tau)
    return rows
