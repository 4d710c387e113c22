"""How the mean row of a design moves with each variable of the data."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from formulaq._checks import listing
from formulaq._types import Floats, Ints
from formulaq.doubts import doubt, gathered
from formulaq.errors import ArgumentError, DataError, DataWarning, UnavailableError
from formulaq.formula.data import frames
from formulaq.formula.design.base import MemoryDesign
from formulaq.formula.design.model_frame import ModelFrame
from formulaq.formula.design.spec import FormulaSpec, level_codes
from formulaq.formula.variables.values import Labels, sorted_levels

_STEP = 1e-4  # of a column's spread
_MOST_LEVELS = 200  # of text that is no factor


class Margin(NamedTuple):
    name: str
    change: Floats  # in the mean of each of the design's columns, and last in the offset's
    is_contrast: bool


def margins(design: MemoryDesign, at: Mapping[str, object]) -> list[Margin]:
    """Slopes for numbers, and contrasts with the reference level for factors."""
    spec = design.spec
    if unknown := at.keys() - spec.regressors():
        raise ArgumentError(f"at names {listing(unknown)}, not among {listing(spec.regressors())}.")
    if any(np.ndim(np.asarray(value)) or pd.Series([value]).hasnans for value in at.values()):
        raise ArgumentError("at must give one value for each column, as in {'age': 40}.")
    if not isinstance(spec, FormulaSpec):
        units = zip(spec.terms, np.eye(len(spec.terms), len(spec.terms) + 1))
        return [Margin(name, unit, False) for name, unit in units][spec.has_intercept :]
    if spec.nonlocal_terms:
        raise UnavailableError(
            f"Marginal effects need terms that rest on their own row alone, unlike "
            f"{listing(spec.nonlocal_terms)}. Make it a column first."
        )
    design.check_callers_code()
    rows = design.weighted_rows(np.arange(design.counts.complete))
    if design.matrix.complete is not None:
        rows = np.flatnonzero(design.matrix.complete)[rows]
    columns = frames.Columns(design.frame)
    data = pd.DataFrame({name: columns[name].iloc[rows].array for name in spec.regressors()})
    weights = design.rows().whole.weights
    sample = _Sample(spec, data.reindex(range(len(rows))), dict(at), weights / weights.sum())
    with gathered(warn=False):  # the fit has warned of what the formula does to these rows
        found = list(sample.margins())
    if broken := [one.name for one in found if np.isnan(one.change).any()]:
        doubt(
            f"{listing(broken)}: no marginal effect, since the formula is flat, jumps or is "
            "infinitely steep in it. For a step, make a factor of it, as with cut().",
            DataWarning,
        )
    return found


@dataclass(frozen=True)
class _Sample:
    spec: FormulaSpec
    data: pd.DataFrame  # the rows of the fit
    at: dict[str, Any]
    shares: Floats

    @cached_property
    def _observed(self) -> ModelFrame:
        return self._read({}, {})

    @cached_property
    def _held(self) -> ModelFrame:
        frame = self._read(self.at, {})
        if frame.complete is not None or frame.counts.infinite:
            raise DataError(f"The formula is not defined at {self.at}.")
        self._columns(frame, {})  # which refuses a value of the wrong kind
        return frame

    def _read(self, at: dict[str, Any], changed: dict[str, Any]) -> ModelFrame:
        data = self.data.copy(deep=False)
        for name, values in (at | changed).items():
            data[name] = values
        return self.spec.read(data, {}, response=False)

    def _columns(self, frame: ModelFrame, factors: dict[int, Any]) -> tuple[Floats, Floats]:
        """The design and the offset, with these factors in place of the frame's, and the fixed
        effects as they are. Where the formula is not defined they are NaN."""
        n, width = len(self.data), len(self.spec.dummies) + len(self.spec.terms)
        if frame.complete is not None or frame.counts.infinite:
            return np.broadcast_to(np.nan, (width, n)), np.zeros(n)
        frame = replace(frame, variables=frame.variables | factors, effects=self._observed.effects)
        matrix = self.spec.build(frame)
        return matrix.X, np.zeros(n) if matrix.offset is None else matrix.offset

    def _means(self, frame: ModelFrame, factors: dict[int, Any]) -> Floats:
        X, offset = self._columns(frame, factors)
        return np.append(X @ self.shares, offset @ self.shares)

    def margins(self) -> Iterator[Margin]:
        formula, done = self.spec.formula, set()
        used = dict.fromkeys([*(i for term in formula.regressors for i in term), *formula.offsets])
        columns = {i: self._reads(i) for i in used}
        for name in dict.fromkeys(name for own in columns.values() for name in own):
            own = [i for i in used if name in columns[i]]
            factors = [i for i in own if i in self.spec.levels]
            column = frames.plain(self.data[name])
            renamed = [i for i in factors if columns[i] == [name] and self._renames(i, column)]
            if renamed:
                yield from self._contrasts(name, self._level_rows(renamed[0]))
                continue
            if len(factors) < len(own) and column.dtype.kind in "if":
                yield Margin(name, self._slopes(name, column.to_numpy(float)), False)
            elif (
                len(factors) < len(own)
                and column.nunique() <= _MOST_LEVELS
                and not frames.is_date(column)
            ):
                firsts = column.drop_duplicates()
                rows = dict(zip(firsts, firsts.index))
                yield from self._contrasts(name, [rows[level] for level in sorted_levels([*rows])])
                continue
            for position in (i for i in factors if i not in done):
                done.add(position)
                yield from self._factor_contrasts(position)

    def _reads(self, position: int) -> list[str]:
        mentions = sorted(self.spec.formula.variables[position].mentions())
        names = (name if name in self.data else name.split(".")[0] for name in mentions)
        return [name for name in dict.fromkeys(names) if name in self.data]

    def _codes(self, position: int) -> Ints:
        return level_codes(
            "", self._observed.variables[position], self.spec.levels[position], self._observed
        )

    def _renames(self, position: int, column: pd.Series) -> bool:
        """Whether a factor has a level for each value of the column, as C(x) has and cut(x) not."""
        return bool(column.nunique() == len(np.unique(self._codes(position))))

    def _level_rows(self, position: int) -> list[int]:
        return list(self._first_rows(position).values())

    def _first_rows(self, position: int) -> dict[int, int]:
        """A row of each level that has any, the reference's first."""
        levels, rows = np.unique(self._codes(position), return_index=True)
        contrasts = [
            matrix
            for part in self.spec.subterms
            for i, matrix in zip(part.variables, part.contrasts)
            if i == position and matrix is not None
        ]
        uncoded = np.any([~matrix.any(axis=0) for matrix in contrasts], axis=0)
        pairs = zip(levels.tolist(), rows.tolist())
        return dict(sorted(pairs, key=lambda pair: not uncoded[pair[0]]))

    def _contrasts(self, name: str, rows: list[int]) -> Iterator[Margin]:
        """Every row takes the value that each of `rows` has, in turn."""
        column = self.data[name]
        filled = ({name: column.array.take(np.full(len(column), row))} for row in rows)
        reference, *others = (self._means(self._read(self.at, own), {}) for own in filled)
        for row, means in zip(rows[1:], others):
            yield Margin(f"{name}[T.{column.iloc[row]}]", means - reference, True)

    def _factor_contrasts(self, position: int) -> Iterator[Margin]:
        """For a factor that groups the values of some columns."""
        levels, codes = self.spec.levels[position], list(self._first_rows(position))
        filled = ({position: Labels(np.full(len(self.data), code), levels)} for code in codes)
        reference, *others = (self._means(self._held, own) for own in filled)
        label = self.spec.formula.variables[position].label
        for code, means in zip(codes[1:], others):
            yield Margin(f"{label}[T.{levels[code]}]", means - reference, True)

    def _slopes(self, name: str, observed: Floats) -> Floats:
        """By central differences. Two steps must agree, or there is no derivative."""
        factors = {i: value for i, value in self._held.variables.items() if i in self.spec.levels}
        x, known = observed, observed[np.isfinite(observed)]
        if name in self.at:
            x = np.full(len(observed), float(self.at[name]))
        spread = known.std() or abs(known[0]) or 1.0
        low, high = min(known.min(), np.nanmin(x)), max(known.max(), np.nanmax(x))
        # A logarithm bends fast near zero, and a spline may end where the data do.
        size = np.clip(x, 1e-8 * spread, spread) if low > 0 else spread
        bounds = (low, high) if low < high else (None, None)

        def with_step(step: float) -> tuple[Floats, Floats]:
            """The mean slopes, and their mean sizes."""
            above, below = (np.clip(x + sign * step * size, *bounds) for sign in (1, -1))
            shares = np.divide(self.shares, above - below, np.zeros(len(x)), where=above > below)
            upper, lower = (
                self._columns(self._read(self.at, {name: v}), factors) for v in (above, below)
            )
            X, offset = upper[0] - lower[0], upper[1] - lower[1]
            slopes = np.append(X @ shares, offset @ shares)
            return slopes, np.append(abs(X) @ shares, abs(offset) @ shares)

        (slopes, sizes), (check, _) = with_step(_STEP), with_step(4 * _STEP)
        is_smooth = (np.abs(slopes - check) <= 0.05 * sizes + 1e-3 / spread * (sizes > 0)).all()
        return slopes if is_smooth and (sizes.any() or self.at) else np.nan * slopes
