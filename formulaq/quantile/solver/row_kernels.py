"""The loops of a pass over all rows. BLAS has already formed the fitted values."""

import numpy as np

from formulaq._jit import kernel
from formulaq._types import Floats, Ints


@kernel
def scrambled(start: int, stream: int, out: Floats) -> None:
    """Fixed numbers in (-1/2, 1/2) that look random and depend only on each row's number."""
    for i in range(len(out)):
        z = np.uint64(2 * (start + i) + stream + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53 - 0.5


@kernel
def split_rows(
    fitted: Floats,
    y: Floats,
    noise: Floats,
    root_leverage: Floats,
    w: Floats,
    tau: float,
    window: tuple[float, float, float, float],
    band: Ints,
) -> int:
    """List the rows in the band, and overwrite `fitted` with the others' duals."""
    jitter, tie_width, tied_limit, limit = window
    for i in range(len(y)):
        r = y[i] + jitter * noise[i] - fitted[i]
        inside = abs(r) < root_leverage[i] * (tied_limit if abs(r) < tie_width else limit)
        fitted[i] = 0.0 if inside else w[i] * (tau - 1.0 if r < 0 else tau)
    count = 0
    for i in range(len(y)):
        band[count] = i
        count += (fitted[i] == 0.0) & (w[i] > 0.0)
    return count


@kernel
def check_rows(
    fitted: Floats,
    assumed: Floats,
    y: Floats,
    w: Floats,
    tau: float,
    tolerance: float,
    spread: float,
    contrary: Ints,
) -> tuple[float, int]:
    """The check loss, and the rows whose residual lies against the sign of `assumed`."""
    loss, count = 0.0, 0
    for i in range(len(y)):
        r = y[i] - fitted[i]
        loss += w[i] * r * (tau - 1.0 if r < 0 else tau)
        count += r * assumed[i] < 0
    if count == 0:
        return loss, 0
    count = 0
    for i in range(len(y)):
        r = y[i] - fitted[i]
        if r * assumed[i] < 0 and w[i] > 0 and abs(r) > tolerance * (abs(y[i]) + spread):
            contrary[count] = i
            count += 1
    return loss, count


@kernel
def add_moments(X: Floats, w: Floats, out: Floats) -> float:
    """X W² X', and in a last row X w². Returns the sum of the weights."""
    k, weight = len(X), 0.0
    for i in range(len(w)):
        weight += w[i]
        for j in range(k):
            out[k, j] += X[j, i] * w[i] * w[i]
            for c in range(k):
                out[j, c] += (X[j, i] * w[i]) * (X[c, i] * w[i])
    return weight


@kernel
def lower_fit_first(sums: Floats, whitener: Floats, out: Floats) -> None:
    """The whitened direction of the mean fit. An irregular part settles what that leaves equal."""
    k, square = len(out), 0.0
    for j in range(k):
        out[j] = 0.0
    for c in range(k):
        for j in range(c, k):
            out[j] += sums[c] * whitener[c, j]
    for j in range(k):
        square += out[j] ** 2
    for j in range(k):
        out[j] += 1e-3 * (np.sqrt(square) if square > 0 else 1.0) * np.sin((j + 1.0) ** 2) / k
