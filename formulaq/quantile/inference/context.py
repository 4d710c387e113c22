"""What every method of inference starts from, and how it reports doubts."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from formulaq._distributions import NORMAL
from formulaq._storage import stored_as
from formulaq._types import Bools, Floats
from formulaq.quantile.inference.settings import Settings
from formulaq.quantile.solver.records import Solution
from formulaq.quantile.solver.solver import Solver
from formulaq.quantile.solver.workspace import Workspace
from formulaq.quantile.status import Status
from formulaq.rows.block import Block

_EDGE = 2.0**-26


@stored_as("note")
@dataclass(frozen=True)
class Note:
    """A line for the summary. `tau` is None where it concerns every quantile."""

    text: str
    tau: float | None = None
    status: int = 0
    warns: bool = True


@stored_as("plane")
@dataclass(frozen=True)
class Plane:
    """A fitted plane, and the size under which a residual from it counts as zero."""

    tau: float
    coef: Floats
    effects: Floats | None
    zero: float

    def fitted(self, block: Block) -> Floats:
        fitted = self.coef @ block.X
        return (
            fitted if self.effects is None else fitted + np.nan_to_num(self.effects)[block.groups]
        )

    def residuals(self, block: Block) -> tuple[Floats, Bools]:
        """The weighted residuals, and which rows lie on the plane. Theirs are exactly 0."""
        r = block.y - self.fitted(block)
        on_plane = np.abs(r) <= self.zero + 1e-14 * np.abs(block.y)
        r[on_plane] = 0.0
        return block.weighted(r), on_plane if block.w is None else on_plane & (block.w > 0)


@dataclass
class Context:
    solver: Solver
    workspace: Workspace
    solutions: list[Solution]
    settings: Settings
    names: list[str]  # of the user's columns
    total_weight: float
    progress: bool | None = None
    notes: list[Note] = field(default_factory=list)

    @property
    def n(self) -> int:
        return self.solver.rows.n

    @property
    def rank(self) -> int:
        return self.workspace.rank

    def plane(self, solution: Solution) -> Plane:
        spread, tau = self.workspace.geometry.spread, solution.tau
        typical = min(spread, solution.objective / (self.total_weight * min(tau, 1 - tau)))
        origins = self.workspace.origins
        level = (
            float(np.abs(origins.levels).mean()) if origins else self.workspace.coordinates.level
        )
        rounding = 1e-13 * spread + 1e-15 * abs(level)
        zero = max(self.solver.controls.options.epsilon * typical, rounding)
        return Plane(tau, solution.coef, solution.effects, zero)

    def bandwidth(self, tau: float) -> float:
        settings, z = self.settings, NORMAL.inv_cdf(tau)
        if settings.bandwidth == "bofinger":
            return (4.5 * NORMAL.pdf(z) ** 4 / (2 * z**2 + 1) ** 2 / self.n) ** (1 / 5)
        critical = NORMAL.inv_cdf(1 - settings.alpha * settings.bandwidth_alpha / 2)
        return (critical**2 * 1.5 * NORMAL.pdf(z) ** 2 / (2 * z**2 + 1) / self.n) ** (1 / 3)

    def neighbours(self, tau: float) -> tuple[float, float]:
        """tau - h and tau + h, kept inside (0, 1)."""
        h = self.bandwidth(tau)
        if not _EDGE < tau - h < tau + h < 1 - _EDGE:
            self.note(
                "The bandwidth reaches past 0 or 1 and was truncated, so the intervals may be too "
                "narrow: too few rows lie beyond this quantile. Try cov_type='rank' or a less "
                "extreme tau.",
                tau,
                Status.BANDWIDTH_TRUNCATED,
            )
        return max(tau - h, _EDGE), min(tau + h, 1 - _EDGE)

    def window_rows(self, tau: float) -> int:
        """How many residuals a density at zero is estimated from."""
        return max(self.rank + 1, math.ceil(self.n * self.bandwidth(tau)))

    def is_tied(self, tau: float, on_plane: int) -> bool:
        """With more rows on the plane than in that window, there is a mass and no density."""
        tied = on_plane - self.rank > self.window_rows(tau) or on_plane == self.n
        if tied:
            self.no_density(tau)
        return tied

    def no_density(self, tau: float) -> None:
        self.note(
            "No standard errors: the response is tied at this quantile, or fitted exactly, so it "
            "has no density there. Try cov_type='bootstrap'.",
            tau,
            Status.NO_INTERVAL,
        )

    def note(self, text: str, tau: Any = None, status: int = 0, warns: bool = True) -> None:
        self.notes.append(Note(text, tau, int(status), warns))
