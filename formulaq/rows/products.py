"""Matrix products for threads. `@` keeps the interpreter's lock when its result is small,
however long the sum; np.dot lets go of it, but copies a strided matrix whole."""

import numpy as np

from formulaq._types import Floats


def times_vector(X: Floats, vector: Floats) -> Floats:
    return np.dot(X, vector) if X.flags.c_contiguous else X @ vector


def gram(X: Floats, scales: Floats | None = None) -> Floats:
    """X X', with each column of X first multiplied by its scale."""
    if scales is None and X.flags.c_contiguous:
        return np.dot(X, X.T)
    total = np.zeros((len(X), len(X)))
    for at in range(0, X.shape[1], 4096):
        part = X[:, at : at + 4096]
        part = part.copy() if scales is None else part * scales[at : at + 4096]
        total += np.dot(part, part.T)
    return total


def weighted_gram(X: Floats, weights: Floats) -> Floats:
    return gram(X, np.sqrt(weights))
