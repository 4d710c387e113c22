"""Fitted values, residuals and predictions, with intervals for the conditional quantile.

The functions give rows x quantiles, and may be sent to a worker.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import t_critical
from formulaq._types import Floats, Ints
from formulaq.doubts import doubt
from formulaq.errors import CollinearityWarning, InferenceWarning, UnavailableError
from formulaq.formula import ModelMatrix, frames, in_memory
from formulaq.quantile.inference.base import Inference, around
from formulaq.quantile.inference.effect_errors import errors_with_effects
from formulaq.quantile.solver import Solution
from formulaq.rows.effects import summed
from formulaq.rows.sparse import dense
from formulaq.storage import regression

Table = TypeVar("Table", pd.Series, pd.DataFrame)
_ROWS_AT_ONCE = 4096


def effects_at(solution: Solution, levels: Ints) -> Floats:
    """NaN for a level all of whose rows have zero weight, which the solver may not have seen."""
    return np.append(solution.user_effects(), np.nan).take(levels, mode="clip")


def fitted(solutions: list[Solution], matrix: ModelMatrix) -> Floats:
    coordinates = solutions[0].coordinates
    values = np.array([solution.coef for solution in solutions]) @ coordinates.columns(matrix.X)
    values += coordinates.level
    if coordinates.offset is not None:
        values += coordinates.offset @ matrix.X
    if matrix.groups is not None:
        values += [effects_at(solution, matrix.groups).sum(axis=0) for solution in solutions]
    if matrix.offset is not None:
        values += matrix.offset
    return values.T


Outcomes = Callable[[Floats], Floats]  # from the response to what was fitted, if that differs


def residuals(
    solutions: list[Solution], matrix: ModelMatrix, outcomes: Outcomes | None = None
) -> Floats:
    values, y = fitted(solutions, matrix), np.asarray(matrix.response)
    return np.subtract(outcomes(y) if outcomes else y[:, None], values, out=values)


def weighted_residuals(
    solutions: list[Solution], matrix: ModelMatrix, outcomes: Outcomes | None = None
) -> Floats:
    r, w = residuals(solutions, matrix, outcomes), matrix.sides.get("weights")
    return r if w is None else np.where(w[:, None] > 0, r * w[:, None], 0.0)


def predicted(solutions: list[Solution], matrix: ModelMatrix) -> Floats:
    """Of new rows. NaN where the rows of the fit do not connect their fixed effects."""
    coordinates, values = solutions[0].coordinates, fitted(solutions, matrix)
    dependencies, origins, X = coordinates.dependencies.T, coordinates.origins, matrix.X
    if len(dependencies):
        sizes = abs(X)
        if origins and matrix.groups is not None:
            levels = matrix.groups.clip(max=len(origins.y) - 1)
            X, sizes = X - summed(origins.X, levels), sizes + summed(np.abs(origins.X), levels)
        broken = np.abs(dependencies @ X) > 1e-7 * np.abs(dependencies) @ sizes
        if count := int(np.sum(broken.any(axis=0) & ~np.isnan(values[:, 0]))):
            doubt(
                f"The fit cannot tell the quantile of {_checks.counted(count, 'new row')}, "
                "which need a term that was dropped. Their predictions take it to be 0.",
                CollinearityWarning,
            )
    if origins and matrix.groups is not None:
        apart = origins.identification.is_unidentified(matrix.groups) & ~np.isnan(values[:, 0])
        if apart.any():
            values[apart] = np.nan
            doubt(
                f"The fit cannot tell the quantile of {_checks.counted(apart.sum(), 'new row')}: "
                "none of its rows connect their levels of the fixed effects. They are NaN.",
                CollinearityWarning,
            )
    return values


def predicted_in_order(solutions: list[Solution], matrix: ModelMatrix) -> Floats:
    """For quantiles that were fitted not to cross."""
    values = predicted(solutions, matrix)
    ordered = values[:, np.argsort([solution.tau for solution in solutions])]
    slack = max(solution.zero for solution in solutions) + 1e-12 * np.abs(ordered[:, 1:])
    if count := int((np.diff(ordered) < -slack).any(axis=1).sum()):
        doubt(
            f"The quantiles cross at {_checks.counted(count, 'new row')}: they were kept in order "
            "only at the rows of the fit. predict(rearrange=True) sorts them.",
            InferenceWarning,
        )
    return values


def rearranged(solutions: list[Solution], matrix: ModelMatrix) -> Floats:
    places = np.argsort(np.argsort([solution.tau for solution in solutions]))
    return np.sort(predicted(solutions, matrix), axis=1)[:, places]


class Prediction(Generic[Table]):
    """Predicted quantiles with intervals for them. These are not intervals for a new response.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
    >>> fit.get_prediction({"income": [1000]}).predicted.round(1).tolist()
    [641.7]
    """

    def __init__(self, inference: Inference, positions: list[int], single: bool, new: Any) -> None:
        design = inference.model.design
        inference.require_covariance("get_prediction()")
        if frames.is_dask(new):
            raise UnavailableError("get_prediction() takes new rows in memory, not a Dask frame.")
        if new is None:
            design = in_memory(design, "get_prediction() without new data")
            matrix, index = replace(design.matrix, complete=None), design.index
        else:
            design.check_callers_code()
            matrix, index = design.spec.new_rows(new)
        values = predicted([inference.model.solutions[at] for at in positions], matrix)
        # With fixed effects the errors need the rows of the fit, so they cannot wait.
        self._with_effects: tuple[Floats, ...] | None = None
        if matrix.groups is not None:
            errors, dfs = errors_with_effects(inference, positions, matrix.X, matrix.groups)
            self._with_effects = values, np.where(np.isnan(values), np.nan, errors), dfs
        self._inference, self._positions, self._single = inference, positions, single
        self._matrix, self._index = matrix, index

    def __getstate__(self) -> dict[str, Any]:
        rows = (self._single, self._matrix, self._index, self._with_effects)
        return regression.stored_prediction(self._inference, self._positions, rows)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._inference, self._positions, rows = regression.restored_prediction(stored)
        self._single, self._matrix, self._index, self._with_effects = rows

    def _each(self, function: Callable[[Floats, int], Floats]) -> Floats:
        """Rows x quantiles, a few rows at a time, since draws x rows could be vast."""
        X, parts = self._matrix.X.T, []
        for start in range(0, max(X.shape[0], 1), _ROWS_AT_ONCE):
            some = dense(X[start : start + _ROWS_AT_ONCE])
            parts.append(np.stack([function(some, at) for at in self._positions], axis=1))
        return np.concatenate(parts)

    def _limits(self, alpha: float) -> Floats:
        """Rows x quantiles x (lower, upper)."""
        if self._with_effects:
            values, errors, dfs = self._with_effects
            return around(values, t_critical(alpha, dfs) * errors)
        limits = self._each(partial(self._inference.limits, alpha=alpha))
        offset = self._matrix.offset
        return limits if offset is None else limits + offset[:, None, None]

    def _labelled(self, values: Floats) -> Any:
        taus = pd.Index([self._inference.model.taus[at] for at in self._positions], name="tau")
        table = pd.DataFrame(self._matrix.with_gaps(values), self._index, taus)
        return table.iloc[:, 0] if self._single else table

    @cached_property
    def predicted(self) -> Table:
        """The predicted quantiles: a Series for one fit, and a column for each tau for a set."""
        if self._with_effects:
            return self._labelled(self._with_effects[0])
        solutions = [self._inference.model.solutions[at] for at in self._positions]
        return self._labelled(fitted(solutions, self._matrix))

    @cached_property
    def se(self) -> Table:
        """Their standard errors."""
        known = self._with_effects
        return self._labelled(known[1] if known else self._each(self._inference.errors))

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """The predictions, their errors and their limits.

        Parameters
        ----------
        alpha : float, optional
            The level is 1 - alpha. By default, alpha is that of the fit.

        Returns
        -------
        pandas.DataFrame
            Columns predicted, se, lower and upper; for a set, rows (tau, row).

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.get_prediction({"income": [1000]}).summary_frame().round(1)
           predicted   se  lower  upper
        0      641.7  6.2  629.5  653.8
        """
        alpha = _checks.significance(alpha, self._inference.method.alpha)
        limits = self._matrix.with_gaps(self._limits(alpha))
        names = ["predicted", "se", "lower", "upper"]
        centres, errors = pd.DataFrame(self.predicted), pd.DataFrame(self.se)
        tables = {
            tau: pd.DataFrame(np.c_[centres[tau], errors[tau], limits[:, at]], self._index, names)
            for at, tau in enumerate(centres)
        }
        return tables.popitem()[1] if self._single else pd.concat(tables, names=["tau"])

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Limits for the conditional quantile.

        Parameters
        ----------
        alpha : float, optional
            As in `summary_frame`.

        Returns
        -------
        pandas.DataFrame
            Columns lower and upper; for a set, rows (tau, row).

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.get_prediction({"income": [1000]}).conf_int().round(1).to_numpy().tolist()
        [[629.5, 653.8]]
        """
        return self.summary_frame(alpha)[["lower", "upper"]]

    def __repr__(self) -> str:
        return repr(self.summary_frame())
