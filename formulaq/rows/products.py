"""The matrix products of a pass, by kernel or by BLAS, whichever is quicker for the shape.

`@` keeps the interpreter's lock when its result is small, however long the sum, which would
leave the other threads idle. np.dot lets go of it, but copies a strided matrix whole.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from formulaq._types import Floats
from formulaq.rows import product_kernels, sparse_kernels
from formulaq.rows.sparse import compressed, is_sparse

# Fewer rows would not repay compiling a kernel, and with more columns BLAS wins.
_KERNEL_ROWS, _KERNEL_COLUMNS = 4000, 48
_PIECE = 4096


def _suits_kernels(X: Floats) -> bool:
    tall = X.shape[1] >= _KERNEL_ROWS and len(X) <= _KERNEL_COLUMNS
    return tall and X.strides[1] == 8 and X.strides[0] > 0


def _flat(X: Floats) -> tuple[Floats, int]:
    """The memory that X spans, and the distance between its rows."""
    if X.flags.c_contiguous:
        return X.reshape(-1), X.shape[1]
    stride = X.strides[0] // 8
    return as_strided(X, ((len(X) - 1) * stride + X.shape[1],), (8,)), stride


def _padded_zeros(k: int) -> Floats:
    return np.zeros((k + -k % 4,) * 2)


def times_vector(X: Floats, vector: Floats) -> Floats:
    return np.dot(X, vector) if not is_sparse(X) and X.flags.c_contiguous else X @ vector


def gram(X: Floats, scales: Floats | None = None) -> Floats:
    """X X', with each column of X first multiplied by its scale."""
    k, n = X.shape
    if is_sparse(X):
        out = np.zeros((k, k))
        sparse_kernels.add_gram(compressed(X), np.ones(n) if scales is None else scales**2, out)
        return np.where(np.tri(k, dtype=bool), out.T, out)
    if _suits_kernels(X):
        out = _padded_zeros(k)
        product_kernels.gram(*_flat(X), k, np.ones(n) if scales is None else scales, out)
        out = out[:k, :k]
        return np.where(np.tri(k, dtype=bool), out, out.T)
    if scales is None and X.flags.c_contiguous:
        return np.dot(X, X.T)
    total = np.zeros((k, k))
    for at in range(0, n, _PIECE):
        part = X[:, at : at + _PIECE]
        part = part.copy() if scales is None else part * scales[at : at + _PIECE]
        total += np.dot(part, part.T)
    return total


def weighted_gram(X: Floats, weights: Floats) -> Floats:
    return gram(X, np.sqrt(weights))


def whitened_lengths(
    X: Floats, A: Floats, centre: tuple[Floats, Floats] | None = None, Z: Floats | None = None
) -> Floats:
    """The column lengths of A (X - centre[0] - centre[1]), for a lower triangular A. The
    product itself is written to Z, if that is given."""
    k, n = X.shape
    lengths = np.empty(n)
    if is_sparse(X):
        sparse_kernels.quadratic_forms(compressed(X), np.dot(A.T, A), lengths)
        return np.sqrt(np.maximum(lengths, 0.0))
    if _suits_kernels(X):
        padded = _padded_zeros(k)
        padded[:k, :k] = A
        origin, offset = centre or np.zeros((2, k))
        kept = np.empty((0, 0)) if Z is None else Z
        product_kernels.whiten(*_flat(X), origin, offset, padded, kept, lengths)
        return lengths
    size = max(512, 2**15 // k)
    for at in range(0, n, size):
        part = X[:, at : at + size]
        part = A @ (part - centre[0][:, None] - centre[1][:, None] if centre else part)
        np.einsum("ji,ji->i", part, part, out=lengths[at : at + size])
        if Z is not None:
            Z[:, at : at + size] = part
    return np.sqrt(lengths, out=lengths)
