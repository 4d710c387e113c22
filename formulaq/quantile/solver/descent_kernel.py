"""The least squares lasso, which double selection uses to choose controls."""

import numpy as np

from formulaq._jit import kernel
from formulaq._types import Floats


@kernel
def descend(X: Floats, squares: Floats, penalties: Floats, coef: Floats, r: Floats) -> float:
    """One sweep of coordinate descent on |r|²/2 + sum penalty |b|. Gives the largest squared
    change in the fit."""
    largest = 0.0
    for j in range(len(X)):
        if squares[j] > 0:
            score = coef[j] * squares[j]
            for i in range(len(r)):
                score += X[j, i] * r[i]
            change = np.sign(score) * max(abs(score) - penalties[j], 0.0) / squares[j] - coef[j]
            if change != 0:
                for i in range(len(r)):
                    r[i] -= change * X[j, i]
                coef[j] += change
                largest = max(largest, change * change * squares[j])
    return largest
