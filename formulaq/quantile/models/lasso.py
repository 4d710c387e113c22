"""Quantile regression under an L1 penalty."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from formulaq import _checks
from formulaq._checks import listing
from formulaq._threads import thread_map
from formulaq._types import Bools, Floats, Ints
from formulaq.doubts import Doubt, doubt
from formulaq.errors import ArgumentError, ArgumentTypeError, DataError, UnavailableError
from formulaq.formula import Design, DesignSpec
from formulaq.quantile.model import Model, Settings
from formulaq.quantile.models import strength as rules
from formulaq.quantile.models.linear import review_dropped, review_solutions
from formulaq.quantile.models.selection import after_selection
from formulaq.quantile.solver import Coordinates, Problem, Solution
from formulaq.quantile.solver.lasso import PenalisedRows, Step, column_moments
from formulaq.quantile.solver.origins import GroupOrigins
from formulaq.quantile.solver.problem import zero_residual
from formulaq.rows import whole

_RULES = {"pivotal": "the pivotal rule", "bic": "BIC", "cv": "5-fold cross-validation"}


@dataclass(frozen=True)
class Lasso:
    """A penalty that sets some coefficients exactly to zero.

    The fit minimises the mean check loss plus ``strength * sum(s * abs(b))``. The intercept and
    any fixed effects go free.

    Parameters
    ----------
    strength : float or {"pivotal", "bic", "cv"}
        A number, or the rule that chooses one for each tau.
    standardize : bool
        Whether s is each column's standard deviation, or 1.
    exempt : str or sequence of str
        Terms that go free, and that `post_selection` gives intervals for. A factor's name
        stands for all of its columns.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import stackloss
    >>> data = stackloss.load_pandas().data
    >>> fq.quantreg("STACKLOSS ~ .", data, penalty=fq.Lasso(0.2)).selected
    ['AIRFLOW', 'WATERTEMP']
    """

    strength: float | str = "pivotal"
    standardize: bool = True
    exempt: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        if isinstance(self.strength, str):
            _checks.choice("strength, if it is not a number,", self.strength, list(_RULES))
        else:
            checked_strengths([self.strength])
        _checks.flag("standardize", self.standardize)
        is_several = isinstance(self.exempt, Iterable) and not isinstance(self.exempt, str)
        names = tuple(self.exempt) if is_several else (self.exempt,)
        if not all(isinstance(name, str) for name in names):
            raise ArgumentTypeError(f"exempt must be the names of terms, not {self.exempt!r}.")
        object.__setattr__(self, "exempt", names)


def checked_strengths(given: Iterable[object]) -> list[float]:
    strengths = []
    for value in given:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ArgumentTypeError(f"A strength must be a number, not {value!r}.")
        if not 0 <= float(value) < math.inf:
            raise ArgumentError(f"A strength must be finite and not negative, not {value}.")
        strengths.append(float(value))
    return strengths


@dataclass(kw_only=True)
class LassoModel(Model):
    estimator, title = "lasso", "Lasso quantile regression"
    has_objective = has_likelihood = True
    without_errors = (
        "A lasso's coefficients have no standard errors: the penalty biases them towards zero, and "
        "the same rows chose the terms. For intervals, name terms in Lasso(exempt=) and call "
        "post_selection()."
    )
    strengths: list[float]  # one for each solution
    penalised: Bools  # by column
    exempt: Ints  # columns
    rule: str  # in words; empty for a strength that was given

    def at(self, positions: Sequence[int]) -> Self:
        return replace(super().at(positions), strengths=[self.strengths[at] for at in positions])

    def strength_of(self, at: int) -> float:
        return self.strengths[at]

    def selected_at(self, at: int) -> list[str]:
        return np.array(self.columns)[self.penalised & (self.params[at] != 0)].tolist()

    def after_selection(self, positions: Sequence[int]) -> tuple[Model, Problem]:
        if not len(self.exempt):
            raise UnavailableError(
                "post_selection() gives intervals for the exempt terms, and there are none. Name "
                "them, as in Lasso(exempt='treatment')."
            )
        return after_selection(self.at(positions), self.penalised, self.exempt)

    def ranks(self, positions: Sequence[int]) -> list[int]:
        unused = self.penalised & (self.params[positions] == 0)
        return (self.coordinates.rank - unused.sum(axis=1)).tolist()

    def listed_terms(self, positions: Sequence[int]) -> list[str]:
        listed = ~self.penalised | self.params[positions].any(axis=0)
        return np.array(self.term_names)[listed[self.terms]].tolist()

    def facts(self, positions: Sequence[int]) -> dict[str, str]:
        strengths = listing(dict.fromkeys(f"{self.strengths[at]:.4g}" for at in positions), 9)
        chosen = [self.selected_at(at) for at in positions]
        selected = f"{listing(map(len, chosen), 9)} of {self.penalised.sum():,} penalised terms"
        if len(chosen) == 1 and chosen[0]:
            selected += f": {listing(chosen[0], 12)}"
        own = {
            "Strength": strengths + (f", by {self.rule}" if self.rule else ""),
            "Selected": selected,
        }
        if len(self.exempt):
            own["Exempt"] = listing(np.array(self.columns)[self.exempt], 12)
        return super().facts(positions) | own


def fit_lasso(
    design: Design,
    taus: list[float],
    penalty: Lasso,
    seed: int,
    settings: Settings,
    doubts: list[Doubt],
) -> LassoModel:
    rows, rule = penalised_rows(design, penalty, settings), penalty.strength

    def at(tau: float) -> Step:
        empty = rows.empty(tau)
        if rule == "bic":
            return rules.by_bic(rows, tau, empty)
        if rule == "cv":
            strength = rules.cross_validated(rows, tau, empty, seed)
        else:
            strength = rules.pivotal(rows, tau, seed) if rule == "pivotal" else float(rule)
        # Halving the strength finds the columns sooner than one leap would.
        on_the_way = (empty.strength / 2**step for step in range(1, 11))
        return list(rows.path(tau, [*(s for s in on_the_way if s > strength), strength], empty))[-1]

    steps = thread_map(at, taus, 50_000 < rows.block.X.size < 2e7)
    words = _RULES[rule] if isinstance(rule, str) else ""
    if rule in ("pivotal", "cv"):
        words += f", seed {seed}"
    return lasso_model(design, rows, penalty, taus, steps, words, settings, doubts)


def penalised_rows(design: Design, penalty: Lasso, settings: Settings) -> PenalisedRows:
    spec, block = design.spec, whole(design.rows())
    if len(block) < 2:
        raise DataError("A lasso needs at least two usable rows.")
    means, deviations = column_moments(block)
    # A constant column has no deviation, and its size stands in.
    scales = np.where(deviations > 0, deviations, np.where(means != 0, np.abs(means), 1.0))
    scales = scales if penalty.standardize else np.ones(len(means))
    scales[: len(spec.dummies) + spec.has_intercept] = 0.0
    scales[_exempt_columns(spec, penalty.exempt)] = 0.0
    if penalty.standardize and not spec.has_intercept:
        scales[(deviations == 0) & (means != 0)] = 0.0  # the user's own constant
    if not scales.any():
        raise ArgumentError("The lasso has no term to penalise. Leave penalty= out.")
    return PenalisedRows(block, scales, means, deviations, spec.has_intercept, settings.options)


def _exempt_columns(spec: DesignSpec, names: Iterable[str]) -> Ints:
    columns: list[int] = []
    for name in names:
        own = [at for at, term in enumerate(spec.terms) if term == name]
        starts = (f"{name}[", f"C({name})[", f"factor({name})[")
        own = own or [
            at for at, term in enumerate(spec.terms) if term.startswith(starts) and "]:" not in term
        ]
        if not own:
            raise ArgumentError(
                f"exempt names {name!r}, not among the terms: {listing(spec.terms, 12)}."
            )
        columns += own
    columns = [at for at in sorted(set(columns)) if at or not spec.has_intercept]
    return len(spec.dummies) + np.array(columns, dtype=np.intp)


def lasso_model(
    design: Design,
    rows: PenalisedRows,
    penalty: Lasso,
    taus: list[float],
    steps: list[Step],
    rule: str,
    settings: Settings,
    doubts: list[Doubt],
) -> LassoModel:
    coordinates = _own_coordinates(rows, steps[0].kept)
    solutions = [_solution(rows, coordinates, tau, step) for tau, step in zip(taus, steps)]
    review_dropped(design.spec, coordinates)
    review_solutions(solutions, len(rows.block), bool(design.spec.effects), lowest=False)
    doubt(str(LassoModel.without_errors), None)
    return LassoModel(
        design=design,
        solutions=solutions,
        doubts=doubts,
        strengths=[step.strength for step in steps],
        penalised=rows.scales > 0,
        exempt=_exempt_columns(design.spec, penalty.exempt),
        rule=rule,
        **settings._asdict(),
    )


def _own_coordinates(rows: PenalisedRows, kept: Bools) -> Coordinates:
    """The user's columns as they are, which keeps zeros exact."""
    block, origins, p = rows.block, None, len(kept)
    if block.groups is not None:
        found = GroupOrigins.of(replace(block, X=block.X[:0], derived={}))
        origins = found._replace(X=np.zeros((p, len(found.y))), y=np.zeros(len(found.y)))
    transform = None if kept.all() else np.eye(p)[:, kept]
    return Coordinates(kept, np.empty((p, 0)), None, transform, origins=origins)


def _solution(rows: PenalisedRows, coordinates: Coordinates, tau: float, step: Step) -> Solution:
    typical = step.loss / (rows.block.weights.sum() * min(tau, 1 - tau))
    level = float(np.abs(step.coef) @ np.abs(rows.means))
    zero = zero_residual(level, typical, typical, rows.options.epsilon)
    coef: Floats = step.coef[coordinates.kept]
    return Solution(coordinates, tau, coef, step.loss, step.n_iter, step.status, step.effects, zero)
