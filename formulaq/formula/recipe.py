"""All that a formula learnt from the data, so that it can build the same columns for new rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from formulaq._checks import listing
from formulaq._storage import stored_as
from formulaq._types import Bools, Floats, Ints
from formulaq.errors import DataError, DataWarning, warn
from formulaq.formula import captured, coding, frames, text
from formulaq.formula.parse import Formula, parse
from formulaq.formula.reading import Reading, Request, read
from formulaq.formula.scope import Memory, Scope
from formulaq.formula.values import Labels, Numbers


@stored_as("matrix")
@dataclass(frozen=True)
class Matrix:
    """The complete rows of a frame as arrays of our own."""

    columns: Floats  # one row for each column of the design
    response: Floats | None
    offset: Floats | None
    weights: Floats | None
    cluster: Ints | None
    groups: Ints | None  # levels of the absorbed fixed effect
    kept: Bools | None  # which rows of the frame these are; None for all


@stored_as("effect")
@dataclass(frozen=True)
class Effect:
    name: str
    levels: list[Any]


@stored_as("recipe")
@dataclass(frozen=True)
class Recipe:
    """With fixed effects, the design starts with dummies for all but the largest of them."""

    text: str
    dot_columns: tuple[str, ...]
    numeric_only: bool
    namespace: dict[str, Any]
    memory: Memory
    required: tuple[str, ...]  # the columns that were read
    levels: dict[int, list[Any]]
    subterms: list[coding.Subterm]
    names: list[str]
    effects: list[Effect]
    nonlocal_variables: list[str]

    @property
    def formula(self) -> Formula:
        return parse(self.text, self.dot_columns)

    @property
    def response_name(self) -> str:
        response = self.formula.response
        return response.label if response else ""

    @property
    def intercept(self) -> int | None:
        """The position of the constant column."""
        return 0 if self.subterms and not self.subterms[0].variables else None

    @property
    def absorbed(self) -> Effect | None:
        return max(self.effects, key=lambda effect: len(effect.levels), default=None)

    @property
    def n_dummies(self) -> int:
        absorbed = self.absorbed
        return sum(len(effect.levels) - 1 for effect in self.effects if effect is not absorbed)

    @property
    def dummy_names(self) -> list[str]:
        smaller = [effect for effect in self.effects if effect is not self.absorbed]
        return [f"{effect.name}[T.{level}]" for effect in smaller for level in effect.levels[1:]]

    @property
    def nonlocal_terms(self) -> list[str]:
        return [name for name in self.nonlocal_variables if name != self.response_name]

    def for_storage(self) -> "Recipe":
        namespace = {name: captured.storable(name, v) for name, v in self.namespace.items()}
        return replace(self, namespace=namespace)

    def scope(self, frame: pd.DataFrame, partitioned: bool = False) -> Scope:
        return Scope(frame, self.namespace, self.memory, self.required, partitioned)

    def new_frame(self, new: Any) -> pd.DataFrame:
        """New rows as a frame. A Series may be one row, and where the fit took all columns of an
        array or frame, an array may stand for them in order."""
        if isinstance(new, pd.Series) and set(self.required) & set(map(str, new.index[:1000])):
            return new.to_frame().T.infer_objects()
        unnamed = isinstance(new, list | tuple) or (
            isinstance(new, np.ndarray) and not new.dtype.names
        )
        if not (self.numeric_only and self.dot_columns and (unnamed or isinstance(new, pd.Series))):
            return frames.as_frame(new)
        frame, names = (
            frames.array_frame(new, "the new data"),
            self.names[self.intercept is not None :],
        )
        frame = frame.T.reset_index(drop=True) if frame.shape == (len(names), 1) else frame
        if frame.shape[1] != len(names):
            raise DataError(
                f"The new data have {frame.shape[1]} columns, and the fit had {len(names)}."
            )
        return frame.set_axis(names, axis=1)

    def matrix_for(self, frame: pd.DataFrame) -> Matrix:
        """The design for new rows, which need no response."""
        for name in self.nonlocal_terms:
            warn(
                f"{name} depends on other rows, and was computed afresh from the new ones. If it "
                "should keep the meaning that it had in the fit, make it a column first.",
                DataWarning,
            )
        request = Request(response=False, numeric_only=self.numeric_only)
        reading = read(self.formula, self.scope(frame), request)
        reading.tally.refuse_infinite()
        return self.build(reading)

    @cached_property
    def _widths(self) -> dict[int, int]:
        return {i: n for part in self.subterms for i, n in zip(part.variables, part.widths)}

    def build(self, reading: Reading) -> Matrix:
        out = np.empty((self.n_dummies + len(self.names), reading.tally.kept))
        numbers, codes = {}, {}
        variables = self.formula.variables
        for position, value in reading.variables.items():
            name = variables[position].label
            if position in self.levels:
                codes[position] = _codes(name, value, self.levels[position], reading)
            elif isinstance(value, Numbers):
                numbers[position] = value.columns
                if len(value.columns) != self._widths[position]:
                    raise DataError(f"{name} gives another number of columns than in the fit.")
            elif value.levels:
                text.refuse_misread(name, value.levels, value.codes)
                raise DataError(
                    f"{name} was numeric in the fit, and here holds {value.levels[0]!r}."
                )
        if reading.tally.kept:
            coding.fill(out[self.n_dummies :], self.subterms, numbers, codes, reading.kept)
        groups, dummies = None, iter(out)
        for effect, labels in zip(self.effects, reading.effects):
            effect_codes = _codes(effect.name, labels, effect.levels, reading)
            if effect is self.absorbed:
                groups = effect_codes
            else:
                for level in range(1, len(effect.levels)):
                    next(dummies)[:] = effect_codes == level

        def own(column: Any) -> Any:
            return (
                np.array(column)
                if reading.kept is None and column is not None
                else reading.keep(column)
            )

        cluster = reading.cluster and reading.cluster.codes
        extras = (reading.response, reading.offset, reading.weights, cluster)
        response, offset, weights, cluster = map(own, extras)
        return Matrix(out, response, offset, weights, cluster, groups, reading.kept)


def _codes(name: str, value: Numbers | Labels, levels: list[Any], reading: Reading) -> Ints:
    if isinstance(value, Numbers):  # a Categorical of numbers, given as plain numbers
        codes, uniques = pd.factorize(value.columns[0])
        value = Labels(codes, uniques.tolist())
    codes = reading.keep(value.recoded(levels))
    if len(codes) and codes.min() < 0:
        new = np.unique(reading.keep(value.codes)[codes < 0])
        raise DataError(
            f"{name} has a level that the fit did not see: "
            f"{listing(repr(value.levels[i]) for i in new)}. It knows {listing(map(repr, levels))}."
        )
    return codes
