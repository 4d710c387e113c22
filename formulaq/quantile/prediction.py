"""Fitted values, residuals and predictions, with intervals for the conditional quantile."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._types import Floats
from formulaq.errors import CollinearityWarning, UnavailableError, warn
from formulaq.formula import frames
from formulaq.formula.recipe import Matrix
from formulaq.formula.source import in_memory, with_gaps
from formulaq.quantile import uncertainty
from formulaq.quantile.solver.coordinates import Coordinates
from formulaq.quantile.state import FitState, Model

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Planes:
    """The fitted planes alone, small enough to send to a worker."""

    coordinates: Coordinates
    coefs: Floats  # quantiles x working columns
    effects: Floats | None  # quantiles x groups
    taus: list[float]

    @classmethod
    def of(cls, model: Model, chosen: list[int]) -> "Planes":
        solutions, workspace = [model.solutions[at] for at in chosen], model.workspace
        effects = np.array([model.effects(s) for s in solutions]) if workspace.origins else None
        coefs = np.array([solution.coef for solution in solutions])
        return cls(workspace.coordinates, coefs, effects, [s.tau for s in solutions])

    def fitted(self, matrix: Matrix) -> Floats:
        fitted = self.coefs @ self.coordinates.columns(matrix.columns)
        fitted += self.coordinates.level
        if self.effects is not None:
            fitted += self.effects[:, matrix.groups]
        if matrix.offset is not None:
            fitted += matrix.offset
        return fitted.T

    def residuals(self, matrix: Matrix) -> Floats:
        fitted = self.fitted(matrix)
        return np.subtract(np.asarray(matrix.response)[:, None], fitted, out=fitted)

    def weighted_residuals(self, matrix: Matrix) -> Floats:
        residuals, weights = self.residuals(matrix), matrix.weights
        if weights is None:
            return residuals
        return np.where(weights[:, None] > 0, residuals * weights[:, None], 0.0)

    def predicted(self, matrix: Matrix) -> Floats:
        dependencies = self.coordinates.dependencies.T
        if len(dependencies) and self.effects is None:
            broken = np.abs(dependencies @ matrix.columns)
            sizes = np.abs(dependencies) @ np.abs(matrix.columns)
            if count := int((broken > 1e-7 * sizes).any(axis=0).sum()):
                warn(
                    f"The fit cannot tell the quantile of {_checks.counted(count, 'new row')}, "
                    "which need a term that was dropped. Their predictions take it to be 0.",
                    CollinearityWarning,
                )
        return self.fitted(matrix)

    def rearranged(self, matrix: Matrix) -> Floats:
        return np.sort(self.predicted(matrix), axis=1)[:, np.argsort(np.argsort(self.taus))]


class Prediction:
    """Predicted quantiles with intervals for them. These are not intervals for a new response.

    `predicted` and `se` are Series for one fit, and have a column for each tau for a set.
    """

    def __init__(self, state: FitState, chosen: list[int], single: bool, new: Any) -> None:
        model = state.model
        uncertainty.require_covariance(state, "get_prediction()")
        if model.workspace.origins is not None:
            raise UnavailableError(
                "get_prediction() is not supported with absorbed fixed effects, whose errors are "
                "not estimated. Use predict(), or write C(group)."
            )
        if frames.is_dask(new):
            raise UnavailableError("get_prediction() takes new rows in memory, not a Dask frame.")
        if new is None:
            source = in_memory(model.source, "get_prediction() without new data")
            self._matrix, self._index = source.matrix, source.index
        else:
            frame = model.blueprint.recipe.new_frame(new)
            self._matrix, self._index = model.blueprint.recipe.matrix_for(frame), frame.index
        self._state, self._chosen, self._single, self._new = state, chosen, single, new is not None
        self._planes = Planes.of(model, chosen)
        self.predicted = self._labelled(self._planes.predicted(self._matrix))
        self.se = self._labelled(self._each(uncertainty.standard_errors))

    def _each(self, function: Any, *arguments: Any) -> Floats:
        """Rows x quantiles, a few rows at a time, since draws x rows could be vast."""
        X = self._matrix.columns.T
        parts = np.array_split(X, len(X) // _ROWS_AT_ONCE + 1)
        by_tau = [
            np.concatenate([function(self._state, position, part, *arguments) for part in parts])
            for position in self._chosen
        ]
        return np.stack(by_tau, axis=1)

    def _all_rows(self, values: Floats) -> Floats:
        return with_gaps(values, self._matrix) if self._new else values

    def _labelled(self, values: Floats) -> Any:
        taus = pd.Index(self._planes.taus, name="tau")
        table = pd.DataFrame(self._all_rows(values), self._index, taus)
        return table.iloc[:, 0] if self._single else table

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """Columns predicted, se, lower and upper; for a set, rows (tau, row)."""
        alpha = _checks.significance(alpha, self._state.inference.settings.alpha)
        limits = self._each(uncertainty.limits, alpha)
        if self._matrix.offset is not None:
            limits += self._matrix.offset[:, None, None]
        columns = {
            "predicted": self.predicted,
            "se": self.se,
            "lower": self._labelled(limits[..., 0]),
            "upper": self._labelled(limits[..., 1]),
        }

        def table(pick: Any) -> pd.DataFrame:
            return pd.DataFrame({k: pick(v).to_numpy() for k, v in columns.items()}, self._index)

        if self._single:
            return table(lambda column: column)
        tables = {tau: table(lambda column, tau=tau: column[tau]) for tau in self._planes.taus}
        return pd.concat(tables, names=["tau"])

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        return self.summary_frame(alpha)[["lower", "upper"]]

    def __repr__(self) -> str:
        return repr(self.summary_frame())
