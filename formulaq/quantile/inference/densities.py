"""Estimates of each row's density at its fitted quantile: the f in H = sum f x x'."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from formulaq._distributions import NORMAL
from formulaq._storage import stored_as
from formulaq._types import Floats
from formulaq.quantile.inference.context import Context, Plane
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.solver.records import Controls
from formulaq.quantile.solver.solver import Solver
from formulaq.quantile.solver.workspace import open_workspace
from formulaq.quantile.status import Status
from formulaq.rows.block import Block, joined
from formulaq.rows.memory import MemoryRows
from formulaq.rows.order import quantiles
from formulaq.rows.passes import Task, scan, together


@stored_as("density")
@dataclass(frozen=True)
class Density:
    """`kind` is "constant", "gaussian", "uniform" or "quotient"."""

    kind: str
    plane: Plane
    width: float
    between: Plane | None = None  # for "quotient": the plane at tau + h less that at tau - h

    def at(self, block: Block, r: Floats) -> Floats:
        if self.kind == "gaussian":
            with np.errstate(over="ignore"):
                return np.exp(-0.5 * (r / self.width) ** 2) / (self.width * math.sqrt(2 * math.pi))
        if self.kind == "uniform":
            return (np.abs(r) < self.width) / (2 * self.width)
        if self.between is None:
            return np.full(len(r), 1 / self.width)
        distance = self.between.fitted(block)
        apart = (distance > self.between.zero) & (block.weights > 0)
        return np.divide(self.width, block.weighted(distance), np.zeros(len(r)), where=apart)


def estimate_densities(context: Context) -> list[Density | None]:
    """None where the quantile has no density to estimate; `context` then holds the reason."""
    kind, rows = context.settings.cov_type, context.solver.rows
    planes = [context.plane(solution) for solution in context.solutions]
    if kind == "hks":
        return _difference_quotients(context, planes)
    method = {"iid": sparsity, "cluster": _uniform_kernel}.get(kind, _gaussian_kernel)
    return rows.run_all([method(context, plane) for plane in planes])


def sparsity(context: Context, plane: Plane) -> Task[Density | None]:
    """The slope of the quantile function of the residuals nearest to zero."""
    tau, n, k = plane.tau, context.n, context.rank
    wanted = context.window_rows(tau) + 1
    merge = partial(_merge_nearest, wanted + k)
    on_plane, nearest = yield from scan(_nearest, plane, wanted + k, merge=merge)
    if context.is_tied(tau, on_plane):
        return None
    # Short of a vertex, the k rows that belong on the plane are only close to it.
    nearest = nearest[np.argsort(np.abs(nearest), kind="stable")][max(k - on_plane, 0) :][:wanted]
    if len(nearest) < 3:
        context.note(
            "No standard errors: too few rows lie off the fitted plane to estimate a density. "
            "Try cov_type='bootstrap' or 'rank'.",
            tau,
            Status.NO_INTERVAL,
        )
        return None
    context.neighbours(tau)
    if len(nearest) < wanted:
        context.note(
            "The density rests on fewer residuals than the bandwidth asks for, so the intervals "
            "are rough. Try cov_type='rank'.",
            tau,
            Status.BANDWIDTH_TRUNCATED,
        )
    rise = _median_slope(np.sort(nearest)) * len(nearest)
    if not rise > 1e-9 * np.abs(nearest).min():
        context.no_density(tau)
        return None
    return Density("constant", plane, rise / len(nearest) * (n - k))


def _smallest(r: Floats, count: int) -> Floats:
    """The `count` smallest in size. Of equal ones the earlier stay, however rows are split."""
    if len(r) <= count:
        return r
    sizes = np.abs(r)
    cut = np.partition(sizes, count - 1)[count - 1]
    rows = np.flatnonzero(sizes <= cut)
    if len(rows) > count:
        rows = np.sort(rows[np.argsort(sizes[rows], kind="stable")[:count]])
    return r[rows]


def _nearest(block: Block, plane: Plane, count: int) -> tuple[int, Floats]:
    r, on_plane = plane.residuals(block)
    return int(np.count_nonzero(on_plane)), _smallest(r[r != 0], count)


def _merge_nearest(count: int, parts: list[Any]) -> tuple[int, Floats]:
    return sum(part[0] for part in parts), _smallest(joined([part[1] for part in parts]), count)


def _median_slope(values: Floats) -> float:
    """The slope of the median regression of `values` on 0, 1, 2, ..."""
    options = SolverOptions()
    X = np.array([np.ones(len(values)), np.arange(len(values))])
    workspace, rows = open_workspace(MemoryRows(Block(X, values)), True, options.rank_tol)
    (solution,) = Solver(rows, workspace.geometry, Controls(options), [0.5]).fit([0.5])
    return float(workspace.coordinates.user_coef(solution.coef)[1])


def _residuals(plane: Plane, block: Block) -> Floats:
    return plane.residuals(block)[0]


def _sizes(plane: Plane, block: Block) -> Floats:
    return np.abs(_residuals(plane, block))


def _moments(block: Block, plane: Plane) -> tuple[float, float]:
    r = _residuals(plane, block)
    r = np.clip(r, -1e140, 1e140)  # so that an outlier's square does not overflow
    return float(r.sum()), float(r @ r)


def _gaussian_kernel(context: Context, plane: Plane) -> Task[Density | None]:
    """Powell's estimate."""
    n, rows = context.n, context.solver.rows
    (first, second), (lower, upper) = yield from together(
        [scan(_moments, plane), quantiles(rows, partial(_residuals, plane), [0.25, 0.75])]
    )
    deviation = math.sqrt(max(second - first**2 / n, 0.0) / (n - 1))
    return _kernel(context, "gaussian", plane, min(deviation, (upper - lower) / 1.34))


def _uniform_kernel(context: Context, plane: Plane) -> Task[Density | None]:
    """The estimate of Parente and Santos Silva."""
    (median,) = yield from quantiles(context.solver.rows, partial(_sizes, plane), [0.5])
    return _kernel(context, "uniform", plane, median)


def _kernel(context: Context, kind: str, plane: Plane, scale: float) -> Density | None:
    if not scale > 0:
        context.no_density(plane.tau)
        return None
    low, high = context.neighbours(plane.tau)
    return Density(kind, plane, float(scale) * (NORMAL.inv_cdf(high) - NORMAL.inv_cdf(low)))


def _difference_quotients(context: Context, planes: list[Plane]) -> list[Density | None]:
    """The estimate of Hendricks and Koenker, from fits on either side of tau."""
    pairs = [context.neighbours(plane.tau) for plane in planes]
    fits = iter(context.solver.fit([tau for pair in pairs for tau in pair]))
    densities: list[Density | None] = []
    for plane, low, high in zip(planes, fits, fits):
        if (low.status | high.status) & Status.SINGULAR:
            text = "No standard errors: a fit beside this quantile met a singular matrix."
            context.note(text, plane.tau, Status.NO_INTERVAL)
            densities.append(None)
            continue
        if (low.status | high.status) & Status.NOT_CONVERGED:
            text = "A fit that the standard errors rest on did not converge. Raise max_iter."
            context.note(text, plane.tau, Status.INTERVAL_NOT_CONVERGED)
        effects = None if low.effects is None else high.effects - low.effects
        between = Plane(plane.tau, high.coef - low.coef, effects, plane.zero)
        densities.append(Density("quotient", plane, high.tau - low.tau, between))
    return densities
