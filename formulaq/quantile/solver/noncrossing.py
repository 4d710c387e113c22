"""Several quantiles at once, such that no two cross at any row.

Neighbouring quantiles are linked by the rows at which they have been seen to cross. Each run of
linked ones is one sparse program, with a band of rows for each quantile and an added row for each
link. When no other row crosses or changes sides, that is the optimum of the whole.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.doubts import Status
from formulaq.errors import UnavailableError
from formulaq.quantile.solver import band, direct, simplex
from formulaq.quantile.solver.constraints import GROWTH, ROUNDS, Inequalities
from formulaq.quantile.solver.coordinates import measure_scales
from formulaq.quantile.solver.crossover import solve_wide
from formulaq.quantile.solver.fast_path import narrow_band
from formulaq.quantile.solver.problem import Problem, Solution
from formulaq.quantile.solver.simplex import Vertex
from formulaq.rows import Block, MemoryRows, joined, weighted_gram, whole
from formulaq.rows.block import columns_at
from formulaq.rows.sparse import Sparse, as_csr, csr, is_sparse, rows_scaled

_MOST_PROJECTED = 1000  # coefficients of all quantiles


def solve_noncrossing(
    problem: Problem, separate: list[Solution], inequalities: Inequalities | None
) -> list[Solution]:
    """`separate` are the fits one by one, in order of tau. Those that need no change are kept."""
    joint = _Joint(problem, separate, inequalities)
    pairs = joint.link_crossings() and joint.approach()
    while pairs:
        for run in joint.runs():
            if pairs.intersection(run) and not joint.solve(run):
                return [replace(one, status=Status.NOT_CONVERGED) for one in joint.solutions]
        pairs = joint.link_crossings()
    return joint.solutions


@dataclass
class _Band:
    """One quantile's rows near the plane, and the duals of all others."""

    tau: float
    nearness: Floats
    duals: Floats
    rows: Ints

    def take(self, rows: Ints) -> None:
        self.rows = np.union1d(self.rows, rows)
        self.duals[rows] = 0.0

    def widen(self, size: int) -> None:
        size = min(size, len(self.duals))
        self.take(np.argpartition(self.nearness, size - 1)[:size])


class _Joint:
    def __init__(
        self, problem: Problem, separate: list[Solution], inequalities: Inequalities | None
    ) -> None:
        self.problem, self.solutions, self.inequalities = problem, list(separate), inequalities
        self.block = block = whole(problem.rows).without_zero_weights()
        T = problem.scales.whitener
        self.k, self.root_leverage = len(T), np.maximum(band.root_leverage_of(block, T), 1e-300)
        # Whitened columns keep the program well conditioned; sparse ones are so already.
        self.T = np.eye(self.k) if is_sparse(block.X) else T
        self.X = block.X if is_sparse(block.X) else T.T @ block.X
        self.links = [np.empty(0, dtype=np.intp) for _ in separate[1:]]
        self.coefs = np.array([solution.coef for solution in separate])  # the best known so far
        self.size = narrow_band(len(block), self.k) // 2

    def _gaps(self, pair: int) -> Floats:
        """How far the upper fit is above the lower, with rounding taken to be 0."""
        lower, upper = self.coefs[pair], self.coefs[pair + 1]
        gaps = (upper - lower) @ self.block.X
        rows = np.flatnonzero(gaps < 0)
        X = columns_at(self.block.X, rows)
        sizes = simplex.rounding(X, 0 * gaps[rows], upper, self.problem.scales.spread)
        gaps[rows[gaps[rows] > -1e-12 * sizes]] = 0.0
        return gaps

    def link_crossings(self) -> set[int]:
        """Link each pair of neighbours at its worst crossings, and give the pairs that had any."""
        pairs = set()
        for pair, links in enumerate(self.links):
            depth = self._gaps(pair) / self.root_leverage
            rows = np.flatnonzero(depth < 0)
            worst = rows[np.unique(depth[rows], return_index=True)[1]][: 2 * self.k]
            self.links[pair] = np.union1d(links, worst)
            pairs |= {pair} if len(worst) else set()
        return pairs

    def approach(self) -> set[int]:
        """On many rows the joint fits may lie far beyond a band about the separate ones. Newton's
        steps, each projected onto the links, find where to put the bands and which links matter.
        Gives the pairs that are linked."""
        rounds = 6 if len(self.block) > 4 * self.size and self.coefs.size <= _MOST_PROJECTED else 0
        for _ in range(rounds):
            before = self.coefs.copy()
            targets, roots, widths = map(np.array, zip(*map(self._newton, range(len(before)))))
            for _ in range(20):
                self.coefs = self._projected(targets, roots)
                if not self.link_crossings():
                    break
            moved = np.linalg.norm((self.coefs - before) @ self.problem.scales.root.T, axis=1)
            if (moved < widths * np.sqrt(self.k) / 3).all():
                break
        return {pair for pair, links in enumerate(self.links) if len(links)}

    def _newton(self, at: int) -> tuple[Floats, Floats, float]:
        """The optimum of a quadratic model of one quantile's loss, a root R of its inverse
        Hessian, R R', and the nearness that its band reaches."""
        own, T = self._band(at), self.problem.scales.whitener
        score = self.block.X @ own.duals
        own.widen(2 * self.size)
        width = max(own.nearness[own.rows].max(), 1e-300)
        masses = self.block.weights[own.rows] / (2 * self.root_leverage[own.rows])
        hessian = T.T @ weighted_gram(columns_at(self.block.X, own.rows), masses) @ T
        hessian += 0.02 * hessian.trace() / self.k * np.eye(self.k)
        root = T @ np.linalg.inv(np.linalg.cholesky(hessian)).T * np.sqrt(width)
        return self.coefs[at] + root @ (score @ root), root, width / 2

    def _projected(self, targets: Floats, roots: Floats) -> Floats:
        """The nearest coefficients to `targets` that meet the links, by Lawson and Hanson's least
        distance programming. They are kept a little apart, so that rounding links no more."""
        from scipy.linalg import block_diag
        from scipy.optimize import nnls

        links, bounds = self._constraints(range(len(targets)))
        links = links @ block_diag(*[np.linalg.inv(self.T)] * len(targets))
        root, unit = block_diag(*roots), np.sqrt(self.problem.scales.spread)
        G, short = links @ root, (bounds - links @ targets.ravel()) / unit + 1e-8 * unit
        system = np.vstack([G.T, short]) / np.maximum(np.linalg.norm(G, axis=1), 1e-300)
        last = np.eye(1, len(system), len(system) - 1)[0]
        with suppress(RuntimeError):
            miss = system @ nnls(system, last)[0] - last
            if miss[-1] < -1e-12:
                return targets - (root @ miss[:-1] * unit / miss[-1]).reshape(targets.shape)
        return self.coefs

    def _constraints(self, run: range) -> tuple[Sparse, Floats]:
        """The links and any inequalities, as rows of unit whitened length, and their bounds."""
        links = self.links[run.start : run.stop - 1]
        rows, lower = np.concatenate(links), np.arange(len(links)).repeat(list(map(len, links)))
        X = rows_scaled(as_csr(columns_at(self.X, rows).T), 1 / self.root_leverage[rows])
        matrix = _placed(X, lower + 1, len(run)) - _placed(X, lower, len(run))
        if not self.inequalities:
            return matrix, np.zeros(len(rows))
        A = self.inequalities.A @ self.T
        norms = np.maximum(np.linalg.norm(A, axis=1), 1e-300)
        copies = as_csr(np.tile(A / norms[:, None], (len(run), 1)))
        own = _placed(copies, np.arange(len(run)).repeat(len(A)), len(run))
        bounds = np.tile(self.inequalities.bounds / norms, len(run))
        return joined([matrix.T, own.T]).T, np.append(np.zeros(len(rows)), bounds)

    def runs(self) -> list[range]:
        ends = [pair + 1 for pair, links in enumerate(self.links) if not len(links)]
        return list(map(range, [0, *ends], [*ends, len(self.solutions)]))

    def solve(self, run: range) -> bool:
        """False if the solver fails."""
        n, bands = len(self.block), list(map(self._band, run))
        size, cost, growths = self.size, 0.3 * np.sqrt(n), 0
        while growths < ROUNDS:
            for own in bands:
                own.widen(size)
            if (found := self._solve_bands(run, bands, cost)) is None:
                if size >= n:
                    return False
                size *= 3
                continue
            coefs = found.coef.reshape(len(run), -1) @ self.T.T
            strays = list(map(self._strays, bands, coefs))
            if (most := max(map(len, strays))) > size:
                size *= 3
            elif most:
                for own, rows in zip(bands, strays):
                    own.take(rows)
            elif self._accept(run, coefs, found):
                return True
            else:
                cost, growths = cost * GROWTH, growths + 1
        return False

    def _strays(self, own: _Band, coef: Floats) -> Ints:
        rows = self.block.X, self.block.y, self.block.weights
        return simplex.wrong_sides(*rows, own.duals, coef, own.tau, 1e-13, self.problem.scales)[1]

    def _band(self, at: int) -> _Band:
        block, tau = self.block, self.solutions[at].tau
        r = block.y + self.problem.scales.jitter * band.noise_of(block) - self.coefs[at] @ block.X
        duals = block.weights * (tau - (r < 0))
        return _Band(tau, np.abs(r) / self.root_leverage, duals, np.empty(0, np.intp))

    def _accept(self, run: range, coefs: Floats, found: Vertex) -> bool:
        """Keep these fits, and say whether they meet the links and any inequalities."""
        for at, coef in zip(run, coefs):
            tau, n_iter = self.solutions[at].tau, self.solutions[at].n_iter + found.pivots
            loss, self.coefs[at] = direct.check_loss(self.block, coef, tau), coef
            self.solutions[at] = self.problem.solution(tau, coef, loss, n_iter, found.status)
        if self.inequalities and any((self.inequalities.slack(coef) < 0).any() for coef in coefs):
            return False
        return all((self._gaps(pair)[self.links[pair]] >= 0).all() for pair in run[:-1])

    def _solve_bands(self, run: range, bands: list[_Band], cost: float) -> Vertex | None:
        """None if the bands do not bound the program. It is posed at the median, and each
        row's own quantile enters the linear term."""
        block, (links, bounds), unit = self.block, self._constraints(run), self.block.weights.mean()
        rows, sizes = np.concatenate([own.rows for own in bands]), [len(own.rows) for own in bands]
        data = _placed(
            as_csr(columns_at(self.X, rows).T), np.arange(len(run)).repeat(sizes), len(run)
        )
        X = joined([data.T, links.T * (cost / unit)])
        y = np.append(block.y[rows], bounds * (cost / unit))
        w = np.append(block.weights[rows], np.full(len(bounds), unit))
        taus = np.repeat([*(own.tau for own in bands), 1.0], [*sizes, len(bounds)])
        linear_term = np.concatenate([self.X @ own.duals for own in bands]) + X @ (w * (taus - 0.5))
        joint = MemoryRows(Block(X, y, w))
        try:
            scales = measure_scales(joint)
        except UnavailableError:
            return None
        own = self.problem.scales
        scales = replace(
            scales, spread=own.spread, jitter=own.jitter, slope_tolerance=10 * own.slope_tolerance
        )
        problem = replace(
            self.problem, rows=joint, scales=scales, linear_term=linear_term, subsample=None
        )
        program = direct.whole_program(joint.whole, linear_term)
        start = np.linalg.solve(self.T, self.coefs[run].T).T.ravel()
        vertex = solve_wide(program, problem, 0.5, start)
        if vertex is None and len(rows) == len(run) * len(block):
            return simplex.solve_program(program, scales, 0.5, start)
        return vertex


def _placed(X: Sparse, places: Ints, count: int) -> Sparse:
    """Each row among the columns of one of `count` quantiles."""
    columns = X.indices + X.shape[1] * places.repeat(np.diff(X.indptr))
    return csr(X.data, columns, X.indptr, count * X.shape[1])
