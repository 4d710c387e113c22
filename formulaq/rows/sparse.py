"""SciPy's sparse matrices, which are imported only when a design needs them.

A sparse X is variables x rows like a dense one, and compressed by column: the transpose of the
usual CSR design, whose arrays it shares.
"""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from formulaq._types import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array"
Compressed: TypeAlias = tuple[Ints, Ints, Floats]


def is_sparse(X: object) -> bool:
    return hasattr(X, "tocsr")


def dense(X: Floats) -> Floats:
    sparse: Sparse = X
    return sparse.toarray(order="C") if is_sparse(X) else X


def csr(values: Floats, columns: Ints, starts: Ints, width: int) -> Sparse:
    from scipy.sparse import csr_array

    kind = np.int32 if max(len(values), width) < 2**31 else np.int64
    columns, starts = columns.astype(kind, copy=False), starts.astype(kind, copy=False)
    return csr_array((values, columns, starts), (len(starts) - 1, width))


def as_csr(matrix: Floats) -> Sparse:
    """A copy of any matrix, with each row's entries in order and none of them zero."""
    from scipy.sparse import csr_array

    own = csr_array(matrix, dtype=float, copy=True)
    own.sum_duplicates()
    own.eliminate_zeros()
    return csr(own.data, own.indices, own.indptr, own.shape[1])


def side_by_side(parts: list[Sparse]) -> Sparse:
    from scipy.sparse import hstack

    return hstack(parts, format=parts[0].format)


def compressed(A: Sparse) -> Compressed:
    """As the kernels take it."""
    return A.indptr, A.indices, A.data


def entry_rows(A: Sparse) -> Ints:
    return np.arange(A.shape[0]).repeat(np.diff(A.indptr))


def rows_scaled(A: Sparse, factors: Floats) -> Sparse:
    return csr(A.data * factors.repeat(np.diff(A.indptr)), A.indices, A.indptr, A.shape[1])


def columns_scaled(A: Sparse, factors: Floats) -> Sparse:
    return csr(A.data * factors[A.indices], A.indices, A.indptr, A.shape[1])


def column_products(A: Sparse, B: Sparse) -> Sparse:
    """Each column of A times each of B, with those of A changing fastest."""
    copies = A[entry_rows(B)]  # of A's row, for each entry in that row of B
    lengths, width = np.diff(copies.indptr), A.shape[1]
    columns = copies.indices + width * B.indices.repeat(lengths)
    values = copies.data * B.data.repeat(lengths)
    return csr(values, columns, copies.indptr[B.indptr], width * B.shape[1])


def solve_square(matrix: Floats, rhs: Floats) -> Floats:
    """As np.linalg.solve, for a sparse matrix too."""
    if not is_sparse(matrix):
        from scipy.linalg.lapack import dgesv

        *_, solution, failed = dgesv(matrix, rhs)
        if failed:
            raise np.linalg.LinAlgError
        return solution
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    try:
        return splu(csc_array(matrix)).solve(rhs)
    except RuntimeError:
        raise np.linalg.LinAlgError from None


def inverse(matrix: Floats) -> Floats:
    """Dense, in C order."""
    from scipy.linalg.lapack import dgetrf, dgetri

    if is_sparse(matrix):
        return np.ascontiguousarray(solve_square(matrix.T, np.eye(matrix.shape[0])).T)
    factors, swaps, failed = dgetrf(matrix.T)
    if failed:
        raise np.linalg.LinAlgError
    return dgetri(factors, swaps, lwork=64 * len(matrix), overwrite_lu=True)[0].T
