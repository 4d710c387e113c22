"""Quantile regression with instruments: the inverse method, and smoothed estimating equations.

The columns W are the exogenous ones and then the endogenous. Psi has their first-stage fits in
place of the endogenous ones. docs/methods.md has the formulas.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from formulaq._distributions import NORMAL
from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.errors import DataError
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.solver.problem import Problem, Solution
from formulaq.quantile.solver.solver import solve, solve_again
from formulaq.rows import Block, MemoryRows, effects, whole
from formulaq.rows.least_squares import residuals
from formulaq.rows.order import effective_count, robust_scale

# The search for a root goes this many doublings of a standard error to either side.
_DOUBLINGS = 16


class Estimate(NamedTuple):
    coef: Floats  # NaN if the equations have no solution
    effects: Floats | None
    n_iter: int
    status: Status
    bandwidth: float = math.nan


@dataclass(frozen=True)
class InstrumentedRows:
    block: Block  # W, without zero weights
    Z: Floats  # the instruments
    n_endogenous: int
    options: SolverOptions

    @property
    def exogenous(self) -> Floats:
        return self.block.X[: -self.n_endogenous]

    def beyond_exogenous(self, columns: Floats) -> Floats:
        """What least squares on the exogenous columns and any effects leaves of these."""
        w = self.block.weights
        within = effects.centred(replace(self.block, X=np.vstack([self.exogenous, columns])), w)
        return residuals(within[len(self.exogenous) :], within[: len(self.exogenous)], w)

    @cached_property
    def partialled(self) -> tuple[Floats, Floats]:
        """The endogenous columns and the instruments, beyond the exogenous ones."""
        both = self.beyond_exogenous(np.vstack([self.block.X[-self.n_endogenous :], self.Z]))
        return both[: self.n_endogenous], both[self.n_endogenous :]

    @cached_property
    def Psi(self) -> Floats:
        D, Z = self.partialled
        return np.vstack([self.exogenous, D - residuals(D, Z, self.block.weights)])

    def reweighted(self, w: Floats) -> "InstrumentedRows":
        rows = np.flatnonzero(w)
        return replace(self, block=replace(self.block, w=w).select(rows), Z=self.Z[:, rows])


class Trials:
    """Fits of y - a d on the exogenous columns and some instruments, each from its neighbours."""

    def __init__(self, rows: InstrumentedRows, instruments: Floats, tau: float) -> None:
        self.block = replace(rows.block, X=np.vstack([rows.exogenous, instruments]), derived={})
        self.problem = Problem.of(MemoryRows(self.block), options=rows.options)
        if not self.problem.coordinates.kept.all():
            raise DataError("The instruments do not move the endogenous term at all.")
        self.d, self.tau, self.count = rows.block.X[-1], tau, len(instruments)
        self.origins = self.problem.coordinates.origins
        self.working = whole(self.problem.rows)
        self.y = self.working.y
        self.fits = {0.0: solve(self.problem, [tau])[0]}
        # While few fits are known, least squares foretells how they move with a.
        X = effects.centred(self.working, self.block.weights)
        T = self.problem.scales.whitener
        gram = T.T @ self.block.weighted(X) @ X.T @ T
        self.trend = -T @ np.linalg.solve(gram, X @ self.block.weighted(self.d) @ T)

    def fit(self, a: float) -> Solution:
        if a not in self.fits:
            nearest = min(self.fits, key=lambda known: abs(known - a))
            start = self.fits[nearest].warm_start + (a - nearest) * self.trend
            near = replace(self.fits[nearest], coef=start, perturbed=None)
            self.fits[a] = solve_again(self.problem.redrawn(y=self.y - a * self.d), near)
        return self.fits[a]

    def gamma(self, a: float) -> Floats:
        """The instruments' coefficients."""
        return self.fit(a).params[-self.count :]

    def residuals(self, a: float) -> Floats:
        return self.fit(a).residuals(replace(self.working, y=self.y - a * self.d))


def rough_error(rows: InstrumentedRows, tau: float, r: Floats) -> float:
    """Of the one endogenous coefficient, were the residuals r normal."""
    block, fit = rows.block, rows.Psi[-1]
    scale = robust_scale(r, block.w) or float(np.abs(r).mean()) or 1.0
    spread = np.linalg.norm(block.weighted(fit)) / (block.weighted(fit) @ fit)
    return math.sqrt(tau * (1 - tau)) * scale / NORMAL.pdf(NORMAL.inv_cdf(tau)) * float(spread)


def inverse(rows: InstrumentedRows, tau: float) -> Estimate:
    """The a at which the first-stage fit has no coefficient. That coefficient is piecewise
    linear in a, so the root is exact once two trials lie on its piece."""
    from scipy.optimize import brentq

    trials, k = Trials(rows, rows.Psi[-1:], tau), len(rows.block.X)
    unit = rough_error(rows, tau, trials.residuals(0.0))

    def gamma(a: float) -> float:
        value = float(trials.gamma(a)[0])
        return value if abs(value) > 1e-11 * unit else 0.0

    if (ends := _bracket(gamma, gamma(0.0), unit)) is None:
        return Estimate(np.full(k, np.nan), None, len(trials.fits), Status.UNIDENTIFIED)
    a = ends[0] if ends[0] == ends[1] else brentq(gamma, *ends, xtol=1e-10 * unit)
    # Where the coefficient jumps over zero, the fits on both sides are optimal, and so is a mix.
    other = min((b for b in trials.fits if gamma(a) * gamma(b) <= 0), key=lambda b: abs(b - a))
    share = gamma(a) and gamma(a) / (gamma(a) - gamma(other))
    here, there = trials.fit(a), trials.fit(other)
    coef = here.params + share * (there.params - here.params)
    coef[-1], level = a + share * (other - a), None
    if trials.origins:
        level = here.user_effects() + share * (there.user_effects() - here.user_effects())
    status = (here.status | there.status) & (Status.NOT_CONVERGED | Status.SINGULAR)
    return Estimate(coef, level, sum(fit.n_iter for fit in trials.fits.values()), status)


def _bracket(
    gamma: Callable[[float], float], centre: float, unit: float
) -> tuple[float, float] | None:
    """Two values with a root between them, as near to `centre` as may be. The side that the
    usual slope of -1 points to is tried first."""
    at_centre = gamma(centre)
    if at_centre == 0:
        return centre, centre
    step, inner = math.copysign(max(1.2 * abs(at_centre), unit / 10), at_centre), [centre, centre]
    for doubling in range(_DOUBLINGS + 4):
        for side, distance in enumerate((step * 2**doubling, -step * 2 ** (doubling - 2))):
            if side == 0 or doubling >= 2:
                if gamma(centre + distance) * at_centre <= 0:
                    return inner[side], centre + distance
                inner[side] = centre + distance
    return None


def smoothed(
    rows: InstrumentedRows, tau: float, start: Floats, bandwidth: float | None
) -> Estimate:
    """Kaplan and Sun's. Unless it is given, the bandwidth is found twice, from each last fit."""
    block, coef, n_iter = rows.block, start, 0
    for _ in range(1 if bandwidth else 2):
        width = bandwidth or plug_in_bandwidth(block.y - coef @ block.X, block.w, tau, len(coef))
        found, steps = _newton(rows, tau, coef, width)
        if found is None:
            found, width = _from_wider(rows, tau, coef, width)
        if found is None:
            return Estimate(np.full(len(coef), np.nan), None, n_iter, Status.UNIDENTIFIED)
        coef, n_iter = found, n_iter + steps
    return Estimate(coef, None, n_iter, Status.OK, width)


def _from_wider(
    rows: InstrumentedRows, tau: float, start: Floats, width: float
) -> tuple[Floats | None, float]:
    """A very wide bandwidth gives two-stage least squares. The solution is followed from there,
    as far towards `width` as it goes."""
    coef, reached = None, width
    for wider in width * 2.0 ** np.arange(10, -0.25, -0.5):
        found, _ = _newton(rows, tau, start if coef is None else coef, wider)
        if found is None and coef is not None:
            break
        coef, reached = found, float(wider)
    return coef, reached


def _newton(
    rows: InstrumentedRows, tau: float, coef: Floats, width: float
) -> tuple[Floats | None, int]:
    block = rows.block
    # Orthonormal, so that the size of the equations is in standard errors.
    Psi = np.linalg.qr(block.weighted(rows.Psi).T).Q.T

    def equations(coef: Floats) -> Floats:
        return Psi @ (tau - np.clip((1 - (block.y - coef @ block.X) / width) / 2, 0, 1))

    miss = equations(coef)
    with suppress(np.linalg.LinAlgError):
        for step in range(60):
            if np.linalg.norm(miss) < 1e-9:
                return coef, step
            inside = np.abs(block.y - coef @ block.X) < width
            change = 2 * width * np.linalg.solve(Psi[:, inside] @ block.X[:, inside].T, miss)
            for _ in range(25):
                if np.linalg.norm(new := equations(coef + change)) < np.linalg.norm(miss):
                    break
                change /= 2
            else:
                break
            coef, miss = coef + change, new
    return None, 60


def plug_in_bandwidth(r: Floats, w: Floats | None, tau: float, k: int) -> float:
    """The least of Kaplan and Sun's three rules. The first two are infinite at the median."""
    scale, n, z = robust_scale(r, w), effective_count(r, w), NORMAL.inv_cdf(tau)
    if not scale > 0:
        raise DataError(
            f"Half of the residuals at tau {tau:g} are tied, so no bandwidth can be chosen. Give "
            "bandwidth=, or use method='inverse'."
        )
    height, root_pi = NORMAL.pdf(z), math.sqrt(math.pi)

    def kernel(u: Floats) -> Floats:
        return np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)

    with np.errstate(all="ignore"):
        squared = np.float64(z**2)
        s0 = scale * (2 * root_pi * n * height * (squared - 1) ** 2) ** -0.2
        s1 = scale * (3 / (4 * root_pi * n * height * squared * (3 - squared) ** 2)) ** (1 / 7)
        density = np.average(kernel(r / s0), weights=w) / s0
        slope = np.average(r / s1 * kernel(r / s1), weights=w) / s1**2
        rules = [
            (3 * k * density / (n * slope**2)) ** (1 / 3),
            scale * (3 * k / (n * squared * height)) ** (1 / 3),
        ]
    return float(min(width for width in [*rules, 1.06 * scale * n**-0.2] if width > 0))
