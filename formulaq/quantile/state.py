"""Everything that a fit knows, as arrays. The result classes put labels on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from formulaq._storage import stored_as
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.formula.design import Blueprint
from formulaq.formula.recipe import Matrix
from formulaq.formula.source import FrameSource, Source, require
from formulaq.quantile.inference.context import Context, Note
from formulaq.quantile.inference.estimate import Inference
from formulaq.quantile.inference.sandwich import Sandwich
from formulaq.quantile.inference.settings import Settings
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.solver.records import Controls, Solution
from formulaq.quantile.solver.solver import Solver
from formulaq.quantile.solver.workspace import Workspace, open_workspace
from formulaq.rows.block import Block
from formulaq.rows.passes import Rows, scan


def to_block(drop_zero_weights: bool, matrix: Matrix) -> Block:
    y = matrix.response if matrix.offset is None else matrix.response - matrix.offset
    block = Block(matrix.columns, y, matrix.weights, matrix.cluster, matrix.groups)
    return block.without_zero_weights() if drop_zero_weights else block


@stored_as("quantile model")
@dataclass
class Model:
    """The fit without its inference."""

    blueprint: Blueprint
    source: Source | None
    drop_zero_weights: bool
    weighted: bool
    options: SolverOptions
    interior_only: bool
    workspace: Workspace
    solutions: list[Solution]
    notes: list[Note]
    n_jobs: int | None
    # These take passes of their own, so they wait until they are asked for.
    null_objectives: dict[float, float] = field(default_factory=dict)
    crossing_rows: int | None = None

    @property
    def taus(self) -> list[float]:
        return [solution.tau for solution in self.solutions]

    @property
    def nobs(self) -> int:
        tally = self.blueprint.tally
        return tally.positive if self.drop_zero_weights else tally.kept

    @property
    def names(self) -> list[str]:
        """Of all columns: the dummies of the smaller fixed effects, then the terms."""
        recipe = self.blueprint.recipe
        return recipe.dummy_names + recipe.names

    @property
    def terms(self) -> slice:
        return slice(self.blueprint.recipe.n_dummies, None)

    @cached_property
    def betas(self) -> Floats:
        """Quantiles x columns."""
        return self.workspace.coordinates.user_coef(np.array([s.coef for s in self.solutions]))

    def effects(self, solution: Solution) -> Floats:
        """For each level of the absorbed factor; NaN where all of its rows have zero weight."""
        absorbed, known = self.blueprint.recipe.absorbed, self.workspace.effects(solution)
        assert absorbed is not None
        return np.pad(known, (0, len(absorbed.levels) - len(known)), constant_values=np.nan)

    def plain_rows(self, what: str) -> Rows:
        return require(self.source, what).rows(partial(to_block, self.drop_zero_weights), self.nobs)

    def working_rows(self, what: str = "A covariance across quantiles") -> Rows:
        return self.workspace.working(self.plain_rows(what))

    def context(self, settings: Settings, progress: bool | None, solver: Any = None) -> Context:
        if solver is None:
            controls = Controls(self.options, self.interior_only)
            rows = self.working_rows("Other inference")
            solver = Solver(rows, self.workspace.geometry, controls, self.taus)
        weight = self.blueprint.tally.weight
        return Context(
            solver, self.workspace, self.solutions, settings, self.names, weight, progress
        )

    def null_objective(self, taus: list[float]) -> list[float]:
        """The check loss of a constant alone."""
        together = taus if isinstance(self.source, FrameSource) else self.taus  # to share passes
        if wanted := [tau for tau in together if tau not in self.null_objectives]:
            with own_threads(self.n_jobs):
                rows = self.plain_rows("The pseudo R²").mapped(_constant_only)
                workspace, rows = open_workspace(rows, True, SolverOptions.rank_tol)
                solver = Solver(rows, workspace.geometry, Controls(SolverOptions()), wanted)
                self.null_objectives |= {fit.tau: fit.objective for fit in solver.fit(wanted)}
        return [self.null_objectives[tau] for tau in taus]

    def count_crossings(self) -> int:
        """The rows at which a higher quantile is fitted below a lower one."""
        if self.crossing_rows is None:
            ordered = sorted(self.solutions, key=lambda solution: solution.tau)
            count = 0
            if len(ordered) > 1:
                with own_threads(self.n_jobs):
                    rows = self.working_rows()
                    slack = 1e-9 * self.workspace.geometry.spread
                    count = rows.run(scan(_crossings, ordered, slack))
            self.crossing_rows = count
        return self.crossing_rows

    def restricted(self, chosen: Sequence[int]) -> "Model":
        """The model at some of its quantiles."""
        return replace(self, solutions=[self.solutions[at] for at in chosen], crossing_rows=None)

    def without_rows(self) -> "Model":
        if self.source is not None:
            self.null_objective(self.taus)
            self.count_crossings()
        return replace(self, source=None)

    def for_storage(self) -> "Model":
        options = replace(self.options, monitor=False, start=None)
        return replace(self, options=options)


def _constant_only(block: Block) -> Block:
    return Block(np.ones((1, len(block))), block.y, block.w, start=block.start)


def _crossings(block: Block, ordered: list[Solution], slack: float) -> int:
    crossed = np.zeros(len(block), dtype=bool)
    for lower, upper in pairwise(ordered):
        gap = (upper.coef - lower.coef) @ block.X
        if upper.effects is not None:
            gap += (upper.effects - lower.effects)[block.groups]
        crossed |= gap < -slack
    return int(np.count_nonzero(block.weighted(crossed)))


@stored_as("quantile state")
@dataclass(frozen=True)
class FitState:
    model: Model
    inference: Inference
    cluster_name: str | None

    def without_rows(self) -> "FitState":
        model, inference = self.model, self.inference
        if model.source is not None and isinstance(inference.estimate, Sandwich):
            with own_threads(model.n_jobs):
                sandwich = inference.estimate.without_rows(model.working_rows)
            inference = replace(inference, estimate=sandwich)
        return replace(self, model=model.without_rows(), inference=inference)

    def for_storage(self) -> "FitState":
        return self if isinstance(self.model.source, FrameSource) else self.without_rows()
