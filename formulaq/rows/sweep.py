"""Weighted least squares on sparse columns, such as the dummies of fixed effects.

The columns are D, the dummies of one factor, and the rest R. D's block of the normal equations is
a diagonal T, and eliminating it leaves S = R'WR - C'T⁻¹C, with C = D'WR.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Self

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.rows import sparse_kernels
from formulaq.rows.sparse import Sparse, compressed, csr, entry_rows, rows_scaled

# S is singular where effects are not identified, and to rounding near a degenerate optimum.
_RIDGES = (1e-14, 1e-12, 1e-10)
# Up to this size S is factored. Beyond it, conjugate gradients are quicker.
_FACTORED_LIMIT = 1300
# The preconditioner holds this many rows for each column of R. More would fill its factor in.
_HEAVY_ROWS = 1.2
# While no weight is this many times the median, the diagonal of S is a better one.
_EVEN = 30
_MOST_ITERATIONS = 400
ACCURACY = 1e-12


class SparseColumns:
    """`matrix` is rows x columns, and its columns `dummies` are D. A row may be in no group."""

    def __init__(self, matrix: Sparse, dummies: slice) -> None:
        self.matrix, self.transpose, self.dummies = matrix, matrix.T, dummies
        self.n_groups, self.width = dummies.stop - dummies.start, matrix.shape[1]
        self.others = np.r_[: dummies.start, dummies.stop : self.width]

    @classmethod
    def of(cls, matrix: Sparse) -> Self:
        """D is the longest run of columns of ones that share no row."""
        columns, width = matrix.indices, matrix.shape[1]
        before = np.append(-1, columns[:-1])
        before[matrix.indptr[:-1][np.diff(matrix.indptr) > 0]] = -1
        clash = np.full(width, -1)  # the last column that cannot be in a run with each
        np.maximum.at(clash, columns, np.where(matrix.data == 1, before, columns))
        firsts = np.maximum.accumulate(clash) + 1
        last = int(np.argmax(np.arange(width) - firsts))
        return cls(matrix, slice(int(firsts[last]), last + 1))

    def times(self, coef: Floats) -> Floats:
        return self.matrix @ coef

    def transposed(self, values: Floats) -> Floats:
        return self.transpose @ values

    @cached_property
    def rest(self) -> Sparse:
        return self.matrix[:, self.others]

    @cached_property
    def groups(self) -> Ints:
        """Of each row; `n_groups` for none."""
        numbers = np.zeros(self.width)
        numbers[self.dummies] = np.arange(-self.n_groups, 0)
        return self.times(numbers).astype(np.intp) + self.n_groups

    @cached_property
    def cells(self) -> tuple[Sparse, Sparse]:
        """The pattern of C, and the matrix that takes W to its entries."""
        rest, width = self.rest, len(self.others)
        keys = self.groups[entry_rows(rest)] * width + rest.indices
        if (size := (self.n_groups + 1) * width) <= 4 * len(keys):  # quicker than sorting
            present = np.bincount(keys, minlength=size) > 0
            cells, places = np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
        else:
            cells, places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(cells, width * np.arange(self.n_groups + 1))
        pattern = csr(np.ones(starts[-1]), cells[: starts[-1]] % width, starts, width)
        return pattern, csr(rest.data, places, rest.indptr, len(cells)).T


class Sweep:
    """The normal equations under weights W. Where they are singular, any solution is given."""

    def __init__(self, columns: SparseColumns, W: Floats, accuracy: float = ACCURACY) -> None:
        self.columns, self.W = columns, W
        totals = np.bincount(columns.groups, W, columns.n_groups + 1)[:-1]
        self.inverse_totals = np.divide(1, totals, np.zeros(len(totals)), where=totals > 1e-300)
        if size := len(columns.others):
            pattern, summing = columns.cells
            self.cross = csr((summing @ W)[: pattern.nnz], pattern.indices, pattern.indptr, size)
            self.back = self.cross.T
            small = size <= _FACTORED_LIMIT
            self._solve_reduced = self._factored() if small else self._iterated(accuracy)

    def solve(self, rhs: Floats) -> Floats:
        columns = self.columns
        own = rhs[columns.dummies] * self.inverse_totals
        if not len(columns.others):
            return own
        coef = np.empty(columns.width)
        coef[columns.others] = rest = self._solve_reduced(rhs[columns.others] - self.back @ own)
        coef[columns.dummies] = own - (self.cross @ rest) * self.inverse_totals
        return coef

    def coef(self, values: Floats) -> Floats:
        """Of the regression of `values` on the columns."""
        return self.solve(self.columns.transposed(values * self.W))

    def fitted(self, values: Floats) -> Floats:
        return self.columns.times(self.coef(values))

    def regress(self, X: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the residuals of each variable."""
        coef, residuals = np.empty((len(X), self.columns.width)), np.empty(X.shape)
        for j, values in enumerate(X):
            coef[j] = self.coef(values)
            np.subtract(values, self.columns.times(coef[j]), out=residuals[j])
        return coef, residuals

    def _factored(self) -> Callable[[Floats], Floats]:
        from scipy.linalg.blas import dtrsv
        from scipy.linalg.lapack import dpotrf

        size = len(self.columns.others)
        for ridge in _RIDGES:
            S = np.zeros((size, size))
            sparse_kernels.add_gram(compressed(self.columns.rest), self.W, S)
            S.flat[:: size + 1] += _ridge(S.diagonal(), ridge)
            sparse_kernels.add_gram(compressed(self.cross), -self.inverse_totals, S)
            L, failed = dpotrf(S.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError
        return lambda rhs: dtrsv(L, dtrsv(L, rhs, lower=True), lower=True, trans=1)

    def _iterated(self, accuracy: float) -> Callable[[Floats], Floats]:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import LinearOperator, cg

        rest, cross, back, inverse = self.columns.rest, self.cross, self.back, self.inverse_totals
        gram = (rows_scaled(rest, self.W).T.tocsr() @ rest).tocsr()
        ridge = diags_array(_ridge(gram.diagonal(), _RIDGES[0]))
        gram = gram + ridge
        operator = partial(LinearOperator, gram.shape, dtype=float)
        S = operator(lambda v: gram @ v - back @ (cross @ v * inverse))
        if self.W.max() < _EVEN * np.median(self.W):
            diagonal = gram.diagonal() - inverse @ cross**2
            M = diags_array(1 / np.maximum(diagonal, 1e-6 * gram.diagonal()))
        else:
            M = operator(_sparse_solver(self._nearly_reduced() + ridge))
        exact: list[Callable[[Floats], Floats]] = []

        def solve(rhs: Floats) -> Floats:
            if not exact:
                coef, failed = cg(S, rhs, rtol=accuracy, maxiter=_MOST_ITERATIONS, M=M)
                if not failed:
                    return coef
                # Slow progress means long thin chains of levels, and their factor stays sparse.
                exact.append(_sparse_solver(gram - back @ rows_scaled(cross, inverse)))
            return exact[0](rhs)

        return solve

    def _nearly_reduced(self) -> Sparse:
        """A matrix like S that is cheap to factor. Each row of R is taken from the heaviest in
        its group. The heaviest differences enter whole, and the others on the diagonal alone.

        Near an optimum the weight lies on about as many rows as there are columns, and those are
        all of S."""
        from scipy.sparse import diags_array

        columns, W = self.columns, self.W
        heaviest, keys = np.zeros(columns.n_groups + 1), np.zeros(columns.n_groups + 1, np.intp)
        np.maximum.at(heaviest, columns.groups, W)
        rows = np.flatnonzero(heaviest[columns.groups] == W)
        keys[columns.groups[rows]] = rows
        key_rows = rows_scaled(columns.rest[keys], np.arange(len(keys)) < columns.n_groups)
        differences = columns.rest - key_rows[columns.groups]
        rows = np.flatnonzero(np.diff(differences.indptr))
        if (count := int(_HEAVY_ROWS * len(columns.others))) < len(rows):
            rows = rows[np.argpartition(-W[rows], count)[:count]]
        heavy, light = differences[rows], W.copy()
        light[rows] = 0.0
        return heavy.T @ rows_scaled(heavy, W[rows]) + diags_array(light @ differences.power(2))


def _sparse_solver(symmetric: Sparse) -> Callable[[Floats], Floats]:
    from scipy.sparse.linalg import splu

    try:
        return splu(symmetric.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    except RuntimeError:
        raise np.linalg.LinAlgError from None


def _ridge(diagonal: Floats, share: float) -> Floats:
    """A column with no weight gets a 1, which holds its coefficient at 0."""
    return np.where(diagonal > 0, share * diagonal, 1.0)
