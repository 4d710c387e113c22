"""Loops over the rows of a sparse matrix A. Unsigned places spare numba a test of their sign."""

import numpy as np

from formulaq._jit import kernel
from formulaq._types import Floats
from formulaq.rows.sparse import Compressed


@kernel
def add_gram(A: Compressed, W: Floats, out: Floats) -> None:
    """Add A'WA to the upper triangle of `out`. Each row's entries must be in order."""
    starts, columns, values = A
    for i in range(len(W)):
        if W[i] != 0:
            end = np.uintp(starts[i + 1])
            for at in range(np.uintp(starts[i]), end):
                target, factor = out[columns[at]], values[at] * W[i]
                for other in range(at, end):
                    target[np.uintp(columns[other])] += factor * values[other]


@kernel
def quadratic_forms(A: Compressed, M: Floats, out: Floats) -> None:
    """a'Ma for each row a."""
    starts, columns, values = A
    for i in range(len(out)):
        total, first, end = 0.0, np.uintp(starts[i]), np.uintp(starts[i + 1])
        for at in range(first, end):
            for other in range(first, end):
                total += values[at] * values[other] * M[columns[at], columns[other]]
        out[i] = total
