"""The exact solver, on arrays. The way in is `solve(Problem.of(...), taus)`, in `solver.py`."""

from formulaq.quantile.solver.coordinates import Coordinates, Scales
from formulaq.quantile.solver.problem import Problem, Solution
from formulaq.quantile.solver.solver import solve
