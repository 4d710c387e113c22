"""The responses of the wild bootstrap: Feng, He and Hu's scheme, with smoothed residuals."""

from collections.abc import Callable

import numpy as np

from formulaq._types import Floats
from formulaq.errors import ArgumentError
from formulaq.quantile.inference.density import hall_sheather, within_groups
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem, Solution, fast_path
from formulaq.quantile.solver.refit import converged_coef
from formulaq.quantile.solver.solver import solve_again
from formulaq.rows import Block, cholesky_whitener, weighted_gram, whitened_lengths, whole
from formulaq.rows.effects import inverse_masses

# A bootstrap's two functions: one draws at random, and the other refits the model to a draw.
Scheme = tuple[Callable[[np.random.Generator], Floats], Callable[[Floats], Floats]]


def wild_scheme(model: Model, problem: Problem, alpha: float) -> Scheme:
    if model.methods_of() != "linear":
        raise ArgumentError("boot_method='wild' is for quantreg() alone. Use 'xy' or 'weighted'.")
    block = whole(problem.rows)
    responses = [WildResponses(block, solution, alpha) for solution in model.solutions]
    fast_path.prepare(problem, model.taus)

    def draw(stream: np.random.Generator) -> Floats:
        return np.array([stream.random(len(block)), stream.standard_normal(len(block))])

    def refit(luck: Floats) -> Floats:
        problems = (problem.redrawn(y=own.draw(*luck)) for own in responses)
        coefs = list(map(converged_coef, map(solve_again, problems, model.solutions)))
        return model.coordinates.user_coef(np.array(coefs))

    return draw, refit


class WildResponses:
    """Each row keeps the size of its residual, and falls below the plane with probability tau.

    The draws' spread rests on the few residuals nearest to zero, which the fit has drawn in and
    which are noisy. So each is first moved to where it would be had its row been left out, and
    then blurred by a bandwidth. Without that, the intervals are too narrow.
    """

    def __init__(self, block: Block, solution: Solution, alpha: float) -> None:
        self.tau = tau = solution.tau
        self.fitted = solution.fitted(block)
        r = solution.residuals(block)
        h = min(hall_sheather(tau, len(block), alpha), 0.9 * min(tau, 1 - tau))
        low, high = np.quantile(r[block.weights > 0], [tau - h, tau + h])
        self.blur = (high - low) / 2
        self.centres = r + _influence(block, r, self.blur) * (tau - (r < 0)) if self.blur else r

    def draw(self, uniform: Floats, normal: Floats) -> Floats:
        sizes = np.abs(self.centres + self.blur * normal)
        return self.fitted + sizes * 2 * ((uniform >= self.tau) - self.tau)


def _influence(block: Block, r: Floats, width: float) -> Floats:
    """How far a unit of a row's score moves its own fit: w x'H⁻¹x, under a Gaussian kernel."""
    f = np.exp(-0.5 * np.minimum(np.abs(r / width), 30) ** 2) / (width * np.sqrt(2 * np.pi))
    X, masses = within_groups(block, f / np.maximum(block.weights, 1e-300)), block.weighted(f)
    whitener = cholesky_whitener(weighted_gram(X, masses), 1e7)
    influence = np.zeros(len(r)) if whitener is None else whitened_lengths(X, whitener.T) ** 2
    if block.groups is not None:
        influence += inverse_masses(block.groups, masses)
    # A row with no neighbour near the plane would otherwise be sent arbitrarily far.
    return np.minimum(block.weighted(influence), np.abs(r) + 10 * width)
