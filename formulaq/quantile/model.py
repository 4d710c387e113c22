"""An estimator fitted to a design at some quantiles, before any inference."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np

from formulaq import _checks
from formulaq._checks import counted
from formulaq._threads import own_threads
from formulaq._types import Floats, Ints
from formulaq.doubts import Doubt, Status
from formulaq.errors import ArgumentError, UnavailableError
from formulaq.formula import Design, MemoryDesign
from formulaq.quantile.options import DEFAULT_OPTIONS, SolverOptions
from formulaq.quantile.solver import Coordinates, Problem, Scales, Solution, solve
from formulaq.quantile.solver.coordinates import measure_scales
from formulaq.rows import Block, Rows, scan

# Takes a weight for each row to the coefficients: quantiles x columns, NaN where unidentified.
Refit = Callable[[Floats], Floats]
_WITHOUT_ERRORS = Status.SINGULAR | Status.BINDING | Status.UNIDENTIFIED
ESTIMATORS: dict[str, type["Model"]] = {}


class Settings(NamedTuple):
    """The fields of a `Model` that the user chose."""

    drop_zero_weights: bool = True
    options: SolverOptions = DEFAULT_OPTIONS
    interior_only: bool = False
    n_jobs: int | None = None

    @classmethod
    def of(cls, drop_zero_weights: bool, method: str, options: object, n_jobs: int | None) -> Self:
        interior_only = _checks.choice("method", method, ("auto", "interior-point")) != "auto"
        drop_zero_weights = _checks.flag("drop_zero_weights", drop_zero_weights)
        return cls(
            drop_zero_weights, _checks.options(options, DEFAULT_OPTIONS), interior_only, n_jobs
        )

    def require_plain(self, what: str) -> None:
        """For estimators that solve many problems."""
        if self.interior_only or self.options.start is not None or self.options.monitor:
            raise ArgumentError(
                f"method='interior-point', a start and a monitor do not apply with {what}."
            )


@dataclass(kw_only=True)
class Model:
    """A subclass names its `estimator`. Its own fields are stored, so they hold plain values."""

    estimator: ClassVar[str]
    title: ClassVar[str] = "Quantile regression"
    family: ClassVar[str | None] = None  # another estimator, whose methods of inference it takes
    without_errors: ClassVar[str | None] = None  # why it has none
    has_least_squares: ClassVar[bool] = False  # as a counterpart, for its plot
    is_conditional: ClassVar[bool] = True  # whether it fits quantiles of each row's response
    has_objective: ClassVar[bool] = False  # whether it minimises a sum of check losses
    has_likelihood: ClassVar[bool] = False  # whether that sum is the plain one
    why_draws_fail: ClassVar[str | None] = None  # unless it is that they lose a rare level

    design: Design
    solutions: list[Solution]
    doubts: list[Doubt]
    drop_zero_weights: bool = True
    options: SolverOptions = DEFAULT_OPTIONS
    interior_only: bool = False
    n_jobs: int | None = None
    # These take passes of their own, so they wait until they are needed.
    scales: Scales | None = None
    null_objectives: dict[float, float] = field(default_factory=dict)
    n_crossings: int | None = None
    known_constant: list[int] | None = None

    def __init_subclass__(cls) -> None:
        ESTIMATORS[cls.estimator] = cls

    @classmethod
    def methods_of(cls) -> str:
        return cls.family or cls.estimator

    def refit_function(self, problem: Problem, clusters: Ints | None, drops_rows: bool) -> Refit:
        """For the bootstrap. `clusters` number the rows whose weights vary together, and with
        `drops_rows` some weights may be zero."""
        raise ArgumentError(f"The {self.estimator} estimator has no bootstrap.")

    @property
    def settings(self) -> Settings:
        return Settings(self.drop_zero_weights, self.options, self.interior_only, self.n_jobs)

    @property
    def taus(self) -> list[float]:
        return [solution.tau for solution in self.solutions]

    @property
    def coordinates(self) -> Coordinates:
        return self.solutions[0].coordinates

    @property
    def nobs(self) -> int:
        counts = self.design.counts
        return counts.positive if self.drop_zero_weights else counts.complete

    @property
    def columns(self) -> list[str]:
        """The dummies of any fixed effects that are not absorbed, then the terms."""
        return self.design.spec.dummies + self.design.spec.terms

    @property
    def terms(self) -> slice | Ints:
        """The columns that results show."""
        return slice(len(self.design.spec.dummies), None)

    @property
    def term_names(self) -> list[str]:
        return self.design.spec.terms

    @property
    def forbids_crossing(self) -> bool:
        return False

    def outcomes(self, taus: list[float], response: Floats) -> Floats:
        """What the fitted values are fitted to: rows x quantiles, or one column for all."""
        return response[:, None]

    def part_errors(self, problem: Problem, clustered: bool) -> dict[str, Floats]:
        """The standard errors of any estimates that do not go by tau."""
        return {}

    def term_params(self, positions: Sequence[int]) -> Floats:
        return self.params[positions][:, self.terms]

    def ranks(self, positions: Sequence[int]) -> list[int]:
        """The parameters that each fit has used."""
        return [self.coordinates.rank] * len(positions)

    def listed_terms(self, positions: Sequence[int]) -> list[str]:
        """Those that summaries and plots show."""
        return self.term_names

    @property
    def term_loadings(self) -> Floats:
        """Each term as a combination of the columns."""
        places = np.arange(len(self.columns))
        return (places[self.terms, None] == places).astype(float)

    @cached_property
    def params(self) -> Floats:
        """Quantiles x columns."""
        return self.coordinates.user_coef(np.array([s.coef for s in self.solutions]))

    def solved(self) -> list[int]:
        """The positions of the quantiles that can have errors."""
        return [at for at, one in enumerate(self.solutions) if not one.status & _WITHOUT_ERRORS]

    def why_unsolved(self, tau: float) -> str:
        """Empty where the doubt about the estimates says it all."""
        unidentified = self.solutions[self.taus.index(tau)].status & Status.UNIDENTIFIED
        return "" if unidentified else "No standard errors, because the fit failed."

    def working_terms(self) -> Floats:
        """Each term as a combination of the working coefficients."""
        return self.coordinates.to_user[self.terms]

    def facts(self, positions: Sequence[int]) -> dict[str, str]:
        """What the summary says above its tables."""
        spec, counts = self.design.spec, self.design.counts
        rows = f"{self.nobs:,}{', weighted' if self.design.weighted else ''}"
        left_out = {
            "dropped for missing values": counts.total - counts.complete,
            "of zero weight left out": counts.complete - self.nobs,
        }
        if reasons := [f"{count:,} {reason}" for reason, count in left_out.items() if count]:
            rows += f" ({'; '.join(reasons)})"
        facts = {"Formula": " ".join(spec.text.split()), "Observations": rows}
        effects = ", ".join(f"{e.name} ({counted(len(e.levels), 'level')})" for e in spec.effects)
        return facts | {"Fixed effects": effects} if effects else facts

    def rows(self, what: str) -> Rows:
        """In the user's columns. `what` needs them, and is named if they are gone."""
        return self.design.require_rows(what).rows(self.drop_zero_weights)

    def problem(self, what: str) -> Problem:
        """The check loss on these rows. It may hold a copy of them, so it is not kept."""
        rows = self.coordinates.working(self.rows(what))
        self.scales = self.scales or measure_scales(rows)
        nothing = np.zeros(len(self.scales.whitener))
        return Problem(
            rows, self.coordinates, self.scales, nothing, self.options, self.interior_only
        )

    def null_objective(self, taus: list[float]) -> list[float]:
        """The check loss of a constant alone."""
        together = taus if isinstance(self.design, MemoryDesign) else self.taus  # to share passes
        if wanted := [tau for tau in together if tau not in self.null_objectives]:
            with own_threads(self.n_jobs):
                rows = self.rows("The pseudo R²").mapped(_constant_only)
                solutions = solve(Problem.of(rows, intercept=True), wanted)
            self.null_objectives |= {solution.tau: solution.objective for solution in solutions}
        return [self.null_objectives[tau] for tau in taus]

    def count_crossings(self) -> int:
        """The rows at which a higher quantile is fitted below a lower one."""
        if self.n_crossings is None and len(self.solutions) > 1 and self.is_conditional:
            ordered = sorted(self.solutions, key=lambda solution: solution.tau)
            with own_threads(self.n_jobs):
                rows = self.coordinates.working(self.rows("A count of crossings"))
                slack = 1e-9 * self.scales.spread if self.scales else ordered[0].zero
                self.n_crossings = rows.run(scan(_crossings, ordered, slack))
        return self.n_crossings or 0

    def constant_terms(self) -> list[int]:
        """The positions of the terms that add up to a constant, if any do."""
        spec = self.design.spec
        if spec.has_intercept or spec.effects:
            return [0] if spec.has_intercept else []
        if self.known_constant is None:
            with own_threads(self.n_jobs):
                problem = self.problem("A test of the slopes")
                sums, squares = problem.rows.run(scan(_sums))
            # The regression of a column of ones on the design, in whitened coordinates.
            T = problem.scales.whitener
            coef, to_user = sums @ T, self.coordinates.to_user @ T
            rounding = 1e-6 * squares**0.5 * np.linalg.norm(to_user, axis=1)
            involved = np.abs(to_user @ coef) > rounding
            spanned = coef @ coef > (1 - 1e-8) * squares
            self.known_constant = np.flatnonzero(involved & spanned).tolist()
        return self.known_constant

    def at(self, positions: Sequence[int]) -> Self:
        """The model at some of its quantiles."""
        return replace(self, solutions=[self.solutions[at] for at in positions], n_crossings=None)

    def without_rows(self) -> Self:
        if self.has_likelihood:
            self.null_objective(self.taus)
        self.count_crossings()
        with suppress(UnavailableError):
            self.constant_terms()
        return replace(self, design=self.design.without_rows())


def _constant_only(block: Block) -> Block:
    return Block(np.ones((1, len(block))), block.y, block.w, start=block.start)


def _sums(block: Block) -> tuple[Floats, float]:
    squares = block.weights**2
    return block.X @ squares, float(squares.sum())


def _crossings(block: Block, ordered: list[Solution], slack: float) -> int:
    crossed = np.zeros(len(block), dtype=bool)
    for lower, upper in pairwise(ordered):
        crossed |= upper.less(lower).fitted(block) < -slack
    return int(np.count_nonzero(block.weighted(crossed)))
