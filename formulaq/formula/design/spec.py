"""All that is needed to build a design's columns again, for new rows or for a partition."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from formulaq._checks import listing
from formulaq._types import Floats, Ints
from formulaq.doubts import doubt
from formulaq.errors import DataError, DataWarning
from formulaq.formula.data import frames, text
from formulaq.formula.design import coding
from formulaq.formula.design.matrix import ModelMatrix
from formulaq.formula.design.model_frame import ModelFrame, RowCounts, Sides, read
from formulaq.formula.syntax.parse import Formula, parse
from formulaq.formula.variables import captured, values
from formulaq.formula.variables.scope import Memory, Scope
from formulaq.formula.variables.values import Labels, Numbers, Value
from formulaq.rows.sparse import as_csr, is_sparse, side_by_side


class Effect(NamedTuple):
    name: str
    levels: list[Any]
    absorbed: bool = True  # or else coded as dummies


@dataclass(frozen=True, kw_only=True)
class DesignSpec:
    """A design of numeric columns, taken as they are.

    The dummies of any fixed effects that are not absorbed come before the terms.
    """

    text: str  # what the summary shows as the formula
    response_name: str
    terms: list[str]
    has_intercept: bool  # as the first term
    required: tuple[str, ...]  # the columns that were read
    effects: list[Effect] = field(default_factory=list)
    nonlocal_terms: list[str] = field(default_factory=list)
    rounded_terms: list[int] = field(default_factory=list)  # those that were stored as float32
    by_position: bool = True  # whether an array may stand for the terms of new rows
    sparse: bool = False
    keeps_gaps: bool = False  # whether rows may hold NaN
    endogenous: list[str] = field(default_factory=list)  # among the terms
    instruments: list[str] = field(default_factory=list)  # the names of a side matrix

    @cached_property
    def absorbed(self) -> dict[str, slice]:
        """The numbers that each absorbed effect's levels have among all, the largest first."""
        effects = [effect for effect in self.effects if effect.absorbed]
        places, start = {}, 0
        for effect in sorted(effects, key=lambda effect: -len(effect.levels)):
            places[effect.name] = slice(start, start := start + len(effect.levels))
        return places

    @cached_property
    def dummies(self) -> list[str]:
        smaller = [effect for effect in self.effects if not effect.absorbed]
        return [f"{effect.name}[T.{level}]" for effect in smaller for level in effect.levels[1:]]

    @property
    def runs_callers_code(self) -> bool:
        return False

    @cached_property
    def term_index(self) -> pd.Index:
        return pd.Index(self.terms, dtype=str)

    def regressors(self) -> dict[str, bool]:
        """The columns that the right side reads, and whether each is read as a factor."""
        return dict.fromkeys(self.terms[self.has_intercept :], False)

    def new_frame(self, new: Any) -> pd.DataFrame:
        """New rows as a frame. A Series may be one row."""
        if isinstance(new, pd.Series) and set(self.required) & set(map(str, new.index[:1000])):
            return new.to_frame().T.infer_objects()
        unnamed = isinstance(new, list | tuple | pd.Series) or (
            isinstance(new, np.ndarray) and not new.dtype.names
        )
        names = self.terms[self.has_intercept :]
        if not (self.by_position and unnamed):
            return frames.as_frame(new)
        frame = frames.array_frame(new, "the new data")
        frame = frame.T.reset_index(drop=True) if frame.shape == (len(names), 1) else frame
        self._require_width(frame.shape[1])
        return frame.set_axis(names, axis=1)

    def new_rows(self, new: Any) -> tuple[ModelMatrix, pd.Index]:
        """The design of new rows in any form, and their index."""
        if is_sparse(new) and self.by_position:
            self._require_width(new.shape[-1])
            frame, X = self.read_sparse(new, {}, None)
            frame.counts.refuse_infinite()
            return ModelMatrix.of(frame, X), pd.RangeIndex(frame.counts.total)
        data = self.new_frame(new)
        return self.matrix_for(data), data.index

    def _require_width(self, width: int) -> None:
        if width != (fitted := len(self.terms) - self.has_intercept):
            raise DataError(f"The new data have {width} columns, and the fit had {fitted}.")

    def read_sparse(
        self, X: Any, sides: Sides, data: pd.DataFrame | None
    ) -> tuple[ModelFrame, Floats]:
        """The frame and the columns, from a SciPy matrix and any `data` with the response."""
        if X.ndim != 2 or X.dtype.kind not in "biuf":
            raise DataError(f"X must be a matrix of real numbers, not {X.ndim}-D {X.dtype}.")
        X = as_csr(X)
        sizes = pd.Series(abs(X) @ np.full(X.shape[1], 1e-10))  # NaN or inf where an entry is
        named = {"X": values.numeric_value("X", values.column_value("X", sizes))}
        frame = ModelFrame(RowCounts(len(sizes)), {})
        if data is not None:
            name = self.response_name
            named[name] = values.numeric_value(name, values.column_value(name, data[name]))
            frame.response = named[name].vector
        frame.find_complete_rows(
            list(named.items()), sides, frames.Columns(sizes.to_frame() if data is None else data)
        )
        X = X if frame.complete is None else X[frame.complete]
        return frame, side_by_side([as_csr(np.ones((X.shape[0], int(self.has_intercept)))), X]).T

    def matrix_for(self, new: pd.DataFrame) -> ModelMatrix:
        """The design for new rows, which need no response."""
        for name in self.nonlocal_terms:
            _doubt_nonlocal(name)
        frame = self.read(new, {}, response=False)
        for name in frame.nonlocal_variables:  # some show it only among other rows than the fit's
            if name not in self.nonlocal_terms:
                _doubt_nonlocal(name)
        frame.counts.refuse_infinite()
        return self.build(frame)

    def read(self, data: pd.DataFrame, sides: Sides, *, response: bool) -> ModelFrame:
        columns = frames.Columns(data)
        regressors = self.terms[self.has_intercept :]
        named = {
            name: values.numeric_value(name, values.column_value(name, columns[name]))
            for name in [self.response_name] * response + regressors
        }
        frame = ModelFrame(RowCounts(len(data)), dict(enumerate(named[n] for n in regressors)))
        frame.response = named[self.response_name].vector if response else None
        frame.find_complete_rows(list(named.items()), sides, columns)
        return frame

    def build(self, frame: ModelFrame) -> ModelMatrix:
        X = np.empty((len(self.terms), frame.counts.complete))
        numbers = {position: [value.vector] for position, value in frame.variables.items()}
        subterms = [coding.Subterm((), (), ())] * self.has_intercept
        subterms += [coding.Subterm((position,), (None,), (1,)) for position in numbers]
        coding.fill(X, subterms, numbers, {}, frame.complete)
        return ModelMatrix.of(frame, X)


@dataclass(frozen=True, kw_only=True)
class FormulaSpec(DesignSpec):
    """A design whose columns a formula makes, with all that the formula learnt from the data."""

    dot_columns: tuple[str, ...]
    numeric_only: bool
    namespace: dict[str, Any]  # the caller's variables that the formula uses
    memory: Memory
    levels: dict[int, list[Any]]  # of each factor, by its position in the formula
    subterms: list[coding.Subterm]

    @property
    def formula(self) -> Formula:
        return parse(self.text, self.dot_columns)

    @property
    def runs_callers_code(self) -> bool:
        own = (value for name, value in self.namespace.items() if name not in ("np", "pd"))
        return not all(map(captured.is_plain, own))

    @cached_property
    def term_index(self) -> pd.Index:
        names, index = self.formula.plain_labels
        return index if names == self.terms else pd.Index(self.terms, dtype=str)

    def regressors(self) -> dict[str, bool]:
        formula = self.formula
        own = {position for term in formula.regressors + formula.effects for position in term}
        mentioned = {
            name for at in {*own, *formula.offsets} for name in formula.variables[at].mentions()
        }
        mentioned |= {name.split(".")[0] for name in mentioned}
        factors = [*self.levels, *(position for term in formula.effects for position in term)]
        labelled = {name for position in factors for name in formula.variables[position].mentions()}
        return {name: name in labelled for name in self.required if name in mentioned}

    def read(
        self, data: pd.DataFrame, sides: Sides, *, response: bool, partitioned: bool = False
    ) -> ModelFrame:
        scope = Scope(data, self.namespace, self.memory, self.required, partitioned)
        return read(
            self.formula,
            scope,
            sides,
            response=response,
            numeric_only=self.numeric_only,
            keeps_gaps=self.keeps_gaps,
        )

    def build(self, frame: ModelFrame) -> ModelMatrix:
        widths = {i: n for part in self.subterms for i, n in zip(part.variables, part.widths)}
        numbers, codes, variables = {}, {}, self.formula.variables
        for position, value in frame.variables.items():
            name = variables[position].label
            if position in self.levels:
                codes[position] = level_codes(name, value, self.levels[position], frame)
            elif isinstance(value, Numbers):
                numbers[position] = value.columns
                if len(value.columns) != widths[position]:
                    raise DataError(f"{name} gives another number of columns than in the fit.")
            elif value.levels:
                text.refuse_misread(name, value.levels, value.codes)
                raise DataError(
                    f"{name} was numeric in the fit, and here holds {value.levels[0]!r}."
                )
        n = frame.counts.complete
        if self.sparse and n:
            return ModelMatrix.of(
                frame, coding.sparse_columns(self.subterms, numbers, codes, frame.complete, n)
            )
        X = np.empty((len(self.dummies) + len(self.terms), n))
        if n:
            coding.fill(X[len(self.dummies) :], self.subterms, numbers, codes, frame.complete)
        absorbed, dummies = {}, iter(X)
        for effect, labels in zip(self.effects, frame.effects):
            effect_codes = level_codes(effect.name, labels, effect.levels, frame)
            if effect.absorbed:
                absorbed[effect.name] = effect_codes
            else:
                for level in range(1, len(effect.levels)):
                    next(dummies)[:] = effect_codes == level
        groups = [absorbed[name] + places.start for name, places in self.absorbed.items()]
        return ModelMatrix.of(frame, X, np.array(groups) if groups else None)


def _doubt_nonlocal(name: str) -> None:
    doubt(
        f"{name} depends on other rows, and was computed afresh from the new ones. If it should "
        "keep the meaning that it had in the fit, make it a column first.",
        DataWarning,
    )


def level_codes(name: str, value: Value, levels: list[Any], frame: ModelFrame) -> Ints:
    if isinstance(value, Numbers):  # a Categorical of numbers, given as plain numbers
        codes, uniques = pd.factorize(value.vector)
        value = Labels(codes, uniques.tolist())
    codes = frame.on_complete_rows(value.recoded(levels))
    if len(codes) and codes.min() < 0:
        new = np.unique(frame.on_complete_rows(value.codes)[codes < 0])
        raise DataError(
            f"{name} has a level that the fit did not see: "
            f"{listing(repr(value.levels[i]) for i in new)}. It knows {listing(map(repr, levels))}."
        )
    return codes
