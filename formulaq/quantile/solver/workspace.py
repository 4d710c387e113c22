"""From rows in the user's columns to solutions, and from solutions back to the user's terms."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from formulaq._storage import stored_as
from formulaq._types import Floats
from formulaq.quantile.solver.coordinates import Coordinates, choose_coordinates
from formulaq.quantile.solver.records import Geometry, Solution
from formulaq.rows.block import Block
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Rows


@stored_as("origins")
@dataclass(frozen=True)
class Origins:
    """One row of each group. Taking it from the others leaves what the effects do not span, and
    unlike a mean it leaves exact zeros in a column that is constant within groups."""

    X: Floats
    levels: Floats  # each group's median response, so that large effects do not set the scale
    n_groups: int

    @classmethod
    def of(cls, block: Block) -> "Origins":
        assert block.groups is not None
        rows = np.flatnonzero(block.weights)
        chosen = np.full(int(block.groups.max()) + 1, -1)
        chosen[block.groups[rows]] = rows
        medians = pd.Series(block.y).groupby(block.groups).median()
        levels = medians.reindex(range(len(chosen)), fill_value=0.0).to_numpy()
        return cls(block.X[:, chosen], levels, int(np.count_nonzero(chosen >= 0)))

    def block(self, block: Block) -> Block:
        assert block.groups is not None
        X = self.X.take(block.groups, axis=1)
        y = block.y - self.levels[block.groups]
        return replace(block, X=np.subtract(block.X, X, out=X), y=y, derived={})


@stored_as("workspace")
@dataclass(frozen=True)
class Workspace:
    """The coordinates in which a problem is solved."""

    coordinates: Coordinates
    geometry: Geometry
    origins: Origins | None

    @property
    def rank(self) -> int:
        return self.coordinates.rank + (self.origins.n_groups if self.origins else 0)

    def working(self, rows: Rows) -> Rows:
        return self.coordinates.working(rows.mapped(self.origins.block) if self.origins else rows)

    def effects(self, solution: Solution) -> Floats:
        assert self.origins is not None and solution.effects is not None
        beta = self.coordinates.user_coef(solution.coef)
        return solution.effects + self.origins.levels - beta @ self.origins.X

    def starts(self, betas: Floats) -> list[Floats]:
        """The user's starting values, with a dropped term's share moved to the terms that
        determine it."""
        coordinates = self.coordinates
        basis = np.hstack([coordinates.to_user, coordinates.dependencies])
        origin = coordinates.user_coef(np.zeros(coordinates.rank))
        return [np.linalg.solve(basis, beta - origin)[: coordinates.rank] for beta in betas]


def column_lengths(block: Block) -> Floats:
    return np.sqrt([np.dot(column, column) for column in map(block.weighted, block.X)])


def open_workspace(
    rows: Rows, intercept: bool, rank_tol: float, sizes: Floats | None = None
) -> tuple[Workspace, Rows]:
    """The workspace, and the rows in it."""
    origins = None
    if isinstance(rows, MemoryRows) and rows.whole.groups is not None:
        origins = Origins.of(rows.whole)
        sizes = column_lengths(rows.whole) if sizes is None else sizes
        rows = rows.mapped(origins.block)
    coordinates, geometry = choose_coordinates(rows, intercept, rank_tol, sizes)
    return Workspace(coordinates, geometry, origins), coordinates.working(rows)
