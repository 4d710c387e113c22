"""Linear quantile regression."""

import math
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import NORMAL
from formulaq._types import Floats, Ints
from formulaq.doubts import Doubt, Status, doubt
from formulaq.errors import (
    ArgumentError,
    CollinearityWarning,
    ConvergenceWarning,
    DataError,
    InferenceWarning,
)
from formulaq.formula import Design, DesignSpec
from formulaq.quantile.model import Model, Refit, Settings
from formulaq.quantile.options import IterationRecord
from formulaq.quantile.solver import Coordinates, Problem, Solution, solve
from formulaq.quantile.solver.refit import Refitter

# With fewer rows than this beyond the quantile in a typical group, slopes are visibly biased.
_ROWS_BEYOND_IN_A_GROUP = 5


class LinearModel(Model):
    estimator = "linear"
    has_least_squares = has_objective = has_likelihood = True

    def refit_function(self, problem: Problem, clusters: Ints | None, drops_rows: bool) -> Refit:
        return Refitter(problem, self.solutions, clusters, drops_rows)


def fit_linear(
    design: Design, taus: list[float], settings: Settings, doubts: list[Doubt]
) -> tuple[LinearModel, Problem]:
    problem = open_problem(design, settings)
    solutions = _solve(problem, design.spec, taus)
    review_dropped(design.spec, problem.coordinates)
    review_solutions(solutions, problem.rows.n, bool(design.spec.effects))
    model = LinearModel(
        design=design,
        solutions=solutions,
        doubts=doubts,
        scales=problem.scales,
        **settings._asdict(),
    )
    return model, problem


def open_problem(design: Design, settings: Settings, wide: bool = False) -> Problem:
    """Unless it may be `wide`, there must be more rows than coefficients."""
    spec, rows = design.spec, design.rows(settings.drop_zero_weights)
    require_rows(rows.n, design.counts.positive, 1 if wide else len(spec.terms))
    problem = Problem.of(
        rows,
        intercept=spec.has_intercept,
        options=settings.options,
        interior_only=settings.interior_only,
        rounded=[len(spec.dummies) + at for at in spec.rounded_terms],
    )
    require_rows(rows.n, design.counts.positive, 1 if wide else problem.coordinates.rank)
    return problem


def require_rows(n: int, positive: int, coefficients: int) -> None:
    if n <= coefficients or positive < coefficients:
        raise DataError(
            f"The model has {_checks.counted(coefficients, 'coefficient')} and the data have "
            f"{_checks.counted(positive, 'usable row')}; a fit needs more rows than coefficients."
        )


def _solve(problem: Problem, spec: DesignSpec, taus: list[float]) -> list[Solution]:
    listener, start = problem.options.listener, _start(problem.options.start, spec, taus)
    if listener is None:
        return solve(problem, taus, start)
    gaps: dict[float, float] = {}

    def monitor(tau: float, stage: str, iteration: int, gap: float, coef: Floats) -> None:
        gaps[tau] = gap
        params = pd.Series(problem.coordinates.user_coef(coef)[len(spec.dummies) :], spec.terms)
        listener(IterationRecord(tau, stage, iteration, float(gap), params))

    solutions = solve(problem, taus, start, monitor)
    for one in solutions:
        proved = not (problem.interior_only or one.status & Status.NOT_CONVERGED)
        monitor(one.tau, "done", one.n_iter, 0.0 if proved else gaps.get(one.tau, np.nan), one.coef)
    return solutions


def _start(start: Any, spec: DesignSpec, taus: list[float]) -> Floats | None:
    """The user's starting values, as quantiles x columns."""
    if start is None:
        return None
    terms, p = spec.terms, len(spec.terms)
    if isinstance(start, pd.Series | pd.DataFrame) and start.index.dtype.kind != "i":
        if set(start.index) != set(terms):
            raise ArgumentError(f"start must be labelled with the terms: {_checks.listing(terms)}.")
        start = start.loc[terms]
    if isinstance(start, pd.DataFrame) and set(taus) <= set(start.columns):
        start = start[taus]
    values = _checks.finite_array("start", start)
    if values.shape not in ((p,), (p, len(taus))):
        raise ArgumentError(
            f"start must have shape ({p},) or ({p}, {len(taus)}), terms by tau, not {values.shape}."
        )
    return np.pad(np.atleast_2d(values.T), [(0, 0), (len(spec.dummies), 0)])


def review_dropped(spec: DesignSpec, coordinates: Coordinates) -> None:
    kept, origins = coordinates.kept[len(spec.dummies) :], coordinates.origins
    if not kept.all():
        cause = "the fixed effects or earlier terms" if spec.effects else "earlier terms"
        dropped = _checks.listing(np.array(spec.terms)[~kept], 12)
        doubt(f"Dropped, being zero or determined by {cause}: {dropped}.", CollinearityWarning)
    if origins and (count := origins.identification.n_sets) > 1:
        doubt(
            f"The levels of the fixed effects fall into {count:,} sets that no row connects, or "
            "one factor is nested in another. Effects can be compared only within a set.",
            None,
        )


def review_solutions(
    solutions: list[Solution], n: int, has_effects: bool, lowest: bool = True
) -> None:
    """`lowest` says that of equal optima the one with the lowest fit was chosen."""
    origins = solutions[0].coordinates.origins
    for solution in solutions:
        tau, status = solution.tau, solution.status
        if status == Status.NOT_CONVERGED:
            text = (
                "The solver stopped before it converged, so these estimates are not the optimum. "
                "Raise max_iter or tol, or use method='auto'."
            )
            doubt(text, ConvergenceWarning, status, tau)
        elif status == Status.SINGULAR:
            text = (
                "The solver met a singular matrix, so there are no estimates. Use method='auto', "
                "or a larger rank_tol."
            )
            doubt(text, ConvergenceWarning, status, tau)
        elif status == Status.NOT_UNIQUE:
            text = (
                "The optimum is not unique. Often that concerns only the fixed effects, as the "
                "median of an even number of rows is not unique; each is then the lowest of its "
                "range."
                if has_effects
                else "The optimum is not unique: other coefficients fit equally well."
                + " The ones shown give the lowest fitted values." * lowest
            )
            doubt(text, None, status, tau)
        if origins:
            _review_groups(origins.n_groups, n / origins.n_groups, tau)


def _review_groups(count: int, length: float, tau: float) -> None:
    """Noise in the effects biases the slopes by some multiple of 1 / length, which the errors
    leave out. In simulation that is up to `bias` errors, and at 0.8 intervals cover 88%."""
    bias = (0.1 + 0.2 * abs(NORMAL.inv_cdf(tau))) * math.sqrt(count / length)
    if round(length * min(tau, 1 - tau), 9) < _ROWS_BEYOND_IN_A_GROUP or bias > 0.8:
        doubt(
            f"Groups are short ({length:.3g} rows on average, in {count:,} groups), so their "
            "effects are noisy. Where the spread depends on the terms that biases the slopes, and "
            "more groups only narrow the intervals about the bias. Use longer groups, a tau "
            "nearer 0.5, or moments_quantreg().",
            InferenceWarning,
            Status.SHORT_GROUPS,
            tau,
        )
