"""The solver's options, and the records that a monitor receives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from formulaq import _checks
from formulaq.errors import ArgumentError, ArgumentTypeError
from formulaq.rows.rank import RANK_TOLERANCE


@dataclass(frozen=True)
class IterationRecord:
    """One step of a fit, as a monitor receives it.

    Attributes
    ----------
    tau : float
        The quantile.
    stage : str
        ``"interior-point"``, ``"simplex"`` or ``"done"``.
    iteration : int
        The steps so far.
    gap : float
        The duality gap.
    params : pandas.Series
        The coefficients at this step.
    """

    tau: float
    stage: str
    iteration: int
    gap: float
    params: pd.Series

    def __str__(self) -> str:
        head = f"tau {self.tau:g}  {self.stage:<14} {self.iteration:>5}  duality gap {self.gap:.3e}"
        return f"{head}\n{self.params.to_string()}" if self.stage == "done" else head


@dataclass(frozen=True)
class DrawRecord:
    """The estimates from one bootstrap draw, as a monitor receives them.

    Attributes
    ----------
    tau : float
        The quantile.
    draw : int
        The draw's number, from 1.
    params : pandas.Series
        Its coefficients.
    stage : str
        Always ``"bootstrap"``.
    """

    tau: float
    draw: int
    params: pd.Series
    stage: str = "bootstrap"

    def __str__(self) -> str:
        estimates = " ".join(f"{value:12.6g}" for value in self.params)
        return f"tau {self.tau:g}  draw {self.draw:>5}  {estimates}"


@dataclass(frozen=True)
class SolverOptions:
    """Options for `quantreg`.

    Parameters
    ----------
    max_iter, tol, sigma : int, float, float
        The interior point method's iteration limit, its duality gap relative to the objective,
        and the share of the way to the boundary that a step goes.
    epsilon : float
        A residual under this share of the typical residual counts as zero.
    rank_tol : float
        A column is dropped when earlier ones explain all but this share of it.
    start : array_like, optional
        Starting coefficients: one for each term, or a terms x tau table.
    monitor : bool or callable
        True prints each iteration and bootstrap draw; a callable receives them as records.

    Examples
    --------
    >>> import formulaq as fq
    >>> records = []
    >>> options = fq.SolverOptions(monitor=records.append)
    >>> fit = fq.quantreg("y ~ 1", {"y": range(99)}, options=options)
    >>> records[-1].stage
    'done'
    """

    max_iter: int = 100
    tol: float = 1e-10
    sigma: float = 0.99995
    epsilon: float = 2.0**-26
    rank_tol: float = RANK_TOLERANCE
    start: Any = None
    monitor: bool | Callable[[Any], object] = False

    def __post_init__(self) -> None:
        _checks.integer("max_iter", self.max_iter, 1)
        _checks.number("tol", self.tol)
        _checks.number("sigma", self.sigma, 0, 1)
        _checks.number("rank_tol", self.rank_tol, 0, 1)
        if _checks.number("epsilon", self.epsilon, -float("inf")) < 0:
            raise ArgumentError(f"epsilon must not be negative, and it is {self.epsilon}.")
        if not (isinstance(self.monitor, bool) or callable(self.monitor)):
            raise ArgumentTypeError(f"monitor must be True, False or a callable: {self.monitor!r}.")

    @property
    def listener(self) -> Callable[[Any], object] | None:
        """The function that receives the records, if there is one."""
        return self.monitor if callable(self.monitor) else print if self.monitor else None


DEFAULT_OPTIONS = SolverOptions()
