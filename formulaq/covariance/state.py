"""Everything that a covariance estimate knows, as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from formulaq._distributions import chi2_above
from formulaq._storage import stored_as
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.covariance.fitting import Stage
from formulaq.covariance.inference import Errors, standard_errors
from formulaq.covariance.sums import Ellipsoid
from formulaq.formula.design import Blueprint
from formulaq.formula.recipe import Matrix
from formulaq.formula.source import FrameSource, Source, require
from formulaq.rows.block import Block
from formulaq.rows.passes import Rows, scan

OUTLIER_SHARE = 0.025


def to_block(matrix: Matrix) -> Block:
    return Block(matrix.columns, w=matrix.weights).without_zero_weights()


@stored_as("covariance state")
@dataclass
class CovarianceState:
    blueprint: Blueprint
    source: Source | None
    ellipsoid: Ellipsoid
    method: str
    kind: str  # "monotone", "mm" or "user": what is known of the breakdown point
    divisor: str
    correction: float
    consistent: bool
    n_iter: int
    converged: bool
    absorbed: float
    left_out: list[str]
    has_formula: bool
    alpha: float
    n_jobs: int | None
    # Weight functions may be lambdas, so they are not stored; all that needs them is.
    stages: tuple[Stage, Stage | None] | None
    stored_weights: Floats | None = None
    # These take passes of their own, so they wait until they are asked for.
    known_errors: Errors | None = None
    known_classical: tuple[Floats, Floats] | None = None
    known_outliers: float | None = None

    @property
    def n(self) -> float:
        return self.blueprint.tally.weight

    def _rows(self) -> Rows:
        return require(self.source, "This").rows(to_block, self.blueprint.tally.positive)

    def errors(self) -> Errors:
        if self.known_errors is None:
            assert self.stages is not None
            with own_threads(self.n_jobs):
                self.known_errors = standard_errors(self._rows(), self.n, *self.stages)
        return self.known_errors

    def classical(self) -> tuple[Floats, Floats]:
        """The mean and the sample covariance."""
        if self.known_classical is None:
            centre = self.ellipsoid.location
            with own_threads(self.n_jobs):
                first, second = self._rows().run(scan(_moments, centre))
            cov = (second - np.outer(first, first) / self.n) / (self.n - 1)
            self.known_classical = centre + first / self.n, cov
        return self.known_classical

    def cutoff(self, alpha: float = OUTLIER_SHARE) -> float:
        """The distance that a share alpha of normal rows exceed."""
        return float(np.sqrt(chi2_above(alpha, len(self.ellipsoid.A))))

    def count_outliers(self) -> float:
        if self.known_outliers is None:
            beyond = scan(_beyond, self.ellipsoid, self.cutoff() * np.sqrt(self.correction))
            with own_threads(self.n_jobs):
                self.known_outliers = float(self._rows().run(beyond))
        return self.known_outliers

    def completed(self) -> "CovarianceState":
        self.errors()
        self.classical()
        self.count_outliers()
        return self

    def without_rows(self) -> "CovarianceState":
        return replace(self.completed(), source=None, stages=None, stored_weights=None)

    def for_storage(self) -> "CovarianceState":
        if not isinstance(self.source, FrameSource):
            return self.without_rows()
        if self.stages is None:
            return self
        weights = self.stages[0].equations.u(self.ellipsoid.distances(self.source.matrix.columns))
        return replace(self.completed(), stages=None, stored_weights=np.array(weights))


def _moments(block: Block, centre: Floats) -> tuple[Floats, Floats]:
    centred = block.X - centre[:, None]
    return centred @ block.weights, block.weighted(centred) @ centred.T


def _beyond(block: Block, ellipsoid: Ellipsoid, cutoff: float) -> float:
    return float(block.weights @ (ellipsoid.distances(block.X) > cutoff))
