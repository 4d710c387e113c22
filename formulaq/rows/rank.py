"""Finds the columns that earlier columns determine, by a test that does not depend on units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from formulaq._types import Bools, Floats
from formulaq.rows import product_kernels
from formulaq.rows.block import Block

RANK_TOLERANCE = 1e-13
SINGLE_ROUNDING = 2.0**-23
_FEW_COLUMNS = 30


@dataclass(frozen=True)
class ColumnBasis:
    kept: Bools
    whitener: Floats  # columns x rank: the data times this have orthonormal columns
    dependencies: Floats  # columns x dropped: the data times this vanish


def triangle(X: Floats) -> Floats:
    """R of the QR decomposition of X', a few thousand rows at a time to stay in cache."""
    size = max(4096, 8 * len(X))
    return merge_triangles([_r(X[:, at : at + size].T) for at in range(0, X.shape[1], size)])


def merge_triangles(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else _r(np.vstack(parts))


def _r(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def reduce_rank(R: Floats, sizes: Floats, tolerance: float = RANK_TOLERANCE) -> ColumnBasis:
    """Gram-Schmidt on the columns of R, in order, so that it is the later column that goes.

    `sizes` are the lengths of the columns before any centring. They bound the rounding in each,
    and a column goes when what is left of it is no more than the rounding of what it is made of.
    """
    p = R.shape[1]
    orthonormal, combinations = np.zeros((p, len(R))), np.zeros((p, p))
    kept, dependencies, rank = np.zeros(p, dtype=bool), [], 0
    for j in range(p):
        rest, combination = R[:, j].copy(), np.zeros(p)
        combination[j] = 1.0
        for _ in range(2):  # the second sweep restores orthogonality
            shares = orthonormal[:rank] @ rest
            rest -= shares @ orthonormal[:rank]
            combination -= shares @ combinations[:rank]
        length, parts = np.linalg.norm(rest), np.abs(combination) * sizes
        if length > tolerance * parts.sum():
            orthonormal[rank], combinations[rank], kept[j] = (
                rest / length,
                combination / length,
                True,
            )
            rank += 1
        else:
            combination[:j][parts[:j] <= 1e-9 * parts.sum()] = 0.0
            dependencies.append(combination)
    return ColumnBasis(kept, combinations[:rank].T.copy(), np.array(dependencies).reshape(-1, p).T)


def exact_relations(
    block: Block, gram: Floats, sizes: Floats, tolerance: float, limit: float
) -> ColumnBasis | None:
    """What `reduce_rank` would find, from the Gram matrix of a sparse design. That cannot tell
    a relation from a near one, so each is checked on the rows. None if one is only near, or if
    the other columns have no `cholesky_whitener`."""
    lengths = np.where(gram.diagonal() > 0, np.sqrt(gram.diagonal()), 1.0)
    try:
        # With a ridge, a determined column leaves a tiny pivot and does not disturb later ones.
        L = np.linalg.cholesky(gram / lengths / lengths[:, None] + 1e-12 * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return None
    kept = L.diagonal() > 1 / limit
    T = cholesky_whitener(gram[np.ix_(kept, kept)], limit) if kept.any() else None
    if T is None:
        return None
    whitener, relations = np.zeros((len(gram), len(T))), np.eye(len(gram))[:, ~kept]
    whitener[kept] = T
    relations -= whitener @ (whitener.T @ gram[:, ~kept])
    for j, relation in zip(np.flatnonzero(~kept), relations.T):
        if gram[j, j] > 0:
            left = block.weighted(block.weighted(relation @ block.X))
            relation -= whitener @ (block.X @ left @ whitener)
            parts = np.abs(relation) * sizes
            if np.linalg.norm(block.weighted(relation @ block.X)) > tolerance * parts.sum():
                return None
            relation[parts <= 1e-9 * parts.sum()] = 0.0
    return ColumnBasis(kept, whitener, relations)


def with_rounding(
    sizes: Floats, rounded: Sequence[int], tolerance: float = RANK_TOLERANCE
) -> Floats:
    """The `sizes` under which `reduce_rank` allows the `rounded` columns float32's rounding."""
    enlarged = sizes.copy()
    enlarged[list(rounded)] *= max(SINGLE_ROUNDING / tolerance, 1.0)
    return enlarged


def cholesky_whitener(gram: Floats, limit: float) -> Floats | None:
    """Upper triangular T with T' gram T = I, or None if some column's part that the others
    leave unexplained is under 1 / `limit` of its length."""
    if len(gram) <= _FEW_COLUMNS:  # LAPACK's overhead would be most of the time
        T = np.zeros(gram.shape)
        return T if product_kernels.whitener(np.ascontiguousarray(gram), T) < limit else None
    from scipy.linalg.lapack import dpotrf, dtrtri

    L, failed = dpotrf(gram.T, lower=True)
    if failed:
        return None
    T = dtrtri(L, lower=True, overwrite_c=True)[0].T
    largest = np.maximum(T.max(axis=1), -T.min(axis=1)) * np.sqrt(gram.diagonal())
    return T if largest.max() < limit else None
