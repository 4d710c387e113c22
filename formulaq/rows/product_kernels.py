"""Products with a tall, thin matrix, for which BLAS spends most of its time packing.

Each works on tiles of a fixed width in one scratch array. Rows then lie at offsets that the
compiler knows, so it vectorises loops that feed each number loaded to several multiplications.
"""

import numpy as np

from formulaq._jit import kernel
from formulaq._types import Floats

T = 128


@kernel
def whiten(
    flat: Floats, stride: int, origin: Floats, offset: Floats, A: Floats, Z: Floats, r: Floats
) -> None:
    """Z = A (X - origin - offset), and r its columns' lengths. Z may have no rows, to get r alone.

    Row j of X starts at flat[j * stride]. A is lower triangular, padded to a multiple of four.
    """
    k, size = len(origin), len(A)
    tile, z = np.zeros(size * T), np.empty(4 * T)
    for at in range(0, len(r), T):
        count, squares = min(T, len(r) - at), r[at:]
        for j in range(k):
            source, target = flat[j * stride + at :], tile[j * T :]
            for i in range(count):
                target[i] = source[i] - origin[j]
            for i in range(count):  # apart, or the two subtractions could be merged
                target[i] -= offset[j]
        for i in range(count):
            squares[i] = 0.0
        for j in range(0, size, 4):
            for i in range(4 * T):
                z[i] = 0.0
            for c in range(0, j + 4, 4):
                x = tile[c * T :]
                a0, a1, a2, a3 = A[j, c], A[j, c + 1], A[j, c + 2], A[j, c + 3]
                b0, b1, b2, b3 = A[j + 1, c], A[j + 1, c + 1], A[j + 1, c + 2], A[j + 1, c + 3]
                c0, c1, c2, c3 = A[j + 2, c], A[j + 2, c + 1], A[j + 2, c + 2], A[j + 2, c + 3]
                d0, d1, d2, d3 = A[j + 3, c], A[j + 3, c + 1], A[j + 3, c + 2], A[j + 3, c + 3]
                for i in range(T):
                    x0, x1, x2, x3 = x[i], x[i + T], x[i + 2 * T], x[i + 3 * T]
                    z[i] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
                    z[i + T] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
                    z[i + 2 * T] += c0 * x0 + c1 * x1 + c2 * x2 + c3 * x3
                    z[i + 3 * T] += d0 * x0 + d1 * x1 + d2 * x2 + d3 * x3
            for i in range(count):
                squares[i] += z[i] ** 2 + z[i + T] ** 2 + z[i + 2 * T] ** 2 + z[i + 3 * T] ** 2
            for row in range(j, min(j + 4, len(Z))):
                source, target = z[(row - j) * T :], Z[row, at:]
                for i in range(count):
                    target[i] = source[i]
        for i in range(count):
            squares[i] = np.sqrt(squares[i])


@kernel
def gram(flat: Floats, stride: int, k: int, scales: Floats, out: Floats) -> None:
    """Add to the lower triangle of `out`, padded to a multiple of four, that of (X scales) times
    its transpose."""
    W = 2 * T
    tile = np.zeros(len(out) * W)
    for at in range(0, len(scales), W):
        count, scale = min(W, len(scales) - at), scales[at:]
        for j in range(k):
            source, target = flat[j * stride + at :], tile[j * W :]
            for i in range(count):
                target[i] = source[i] * scale[i]
        for j in range(0, len(out), 4):
            x = tile[j * W :]
            for c in range(0, j + 4, 2):
                y = tile[c * W :]
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
                for i in range(count):
                    x0, x1, x2, x3 = x[i], x[i + W], x[i + 2 * W], x[i + 3 * W]
                    a, b = y[i], y[i + W]
                    a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
                    b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
                for row, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                    out[j + row, c] += a
                    out[j + row, c + 1] += b


@kernel
def whitener(gram: Floats, out: Floats) -> float:
    """Upper triangular T with T' gram T = I, into zeros. Returns the largest entry that it would
    have if the columns had unit length, or infinity if there is no such T."""
    k, largest = len(gram), 0.0
    L = np.zeros((k, k))
    for j in range(k):
        for c in range(j + 1):
            rest = gram[j, c]
            for before in range(c):
                rest -= L[j, before] * L[c, before]
            if c == j and not rest > 0:
                return np.inf
            L[j, c] = np.sqrt(rest) if c == j else rest / L[c, c]
        for c in range(j + 1):
            rest = 1.0 if c == j else 0.0
            for before in range(c, j):
                rest -= L[j, before] * out[c, before]
            out[c, j] = rest / L[j, j]
            largest = max(largest, abs(out[c, j]) * np.sqrt(gram[c, c]))
    return largest
