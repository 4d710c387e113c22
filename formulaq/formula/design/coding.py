"""Asks patsy how each term is coded, and fills the columns without it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix

from formulaq._threads import thread_map
from formulaq._types import Bools, Floats, Ints
from formulaq.errors import FormulaError
from formulaq.formula import limits
from formulaq.formula.syntax.parse import Term
from formulaq.rows.sparse import as_csr, column_products, csr, side_by_side

# For each variable of a subterm: its position, and whether a factor keeps all of its levels.
Shape = tuple[tuple[int, bool], ...]


class Subterm(NamedTuple):
    """Adjacent columns: every product of one column from each variable."""

    variables: tuple[int, ...]
    contrasts: tuple[Floats | None, ...]  # columns x levels; None for numbers
    widths: tuple[int, ...]

    def combinations(self) -> list[tuple[int, ...]]:
        """In patsy's order, with the first variable changing fastest."""
        if math.prod(self.widths) == 1:
            return [(0,) * len(self.widths)]
        ranges = [range(width) for width in reversed(self.widths)]
        return [combination[::-1] for combination in itertools.product(*ranges)]


class _StandIn:
    """A variable in patsy's factor protocol. The coding depends only on its kind."""

    origin = None

    def __init__(self, position: int, categorical: bool) -> None:
        self.position, self.categorical = position, categorical

    def name(self) -> str:
        return f"v{self.position}"

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return np.array([False, True] if self.categorical else [0.0, 1.0])


@lru_cache(maxsize=128)
def shapes(terms: tuple[Term, ...], categorical: frozenset[int]) -> tuple[Shape, ...]:
    """The subterms that give a design without redundant dummies, in patsy's order."""
    if any(len(categorical.intersection(term)) > limits.CATEGORICALS_IN_A_TERM for term in terms):
        raise FormulaError(
            f"A term crosses more than {limits.CATEGORICALS_IN_A_TERM} factors, the limit."
        )
    stand_ins = {i: _StandIn(i, i in categorical) for term in terms for i in term}
    described = [patsy.Term([stand_ins[i] for i in term]) for term in terms]
    environment = patsy.EvalEnvironment([])
    (info,) = patsy.design_matrix_builders([described], lambda: iter([{}]), environment)
    return tuple(
        tuple(
            (f.position, f.categorical and subterm.contrast_matrices[f].matrix.shape[1] == 2)
            for f in subterm.factors
        )
        for subterms in info.term_codings.values()
        for subterm in subterms
    )


def width(shape: Shape, sizes: Mapping[int, int], categorical: frozenset[int]) -> int:
    """The columns of a subterm under the usual contrasts, known before any is built."""
    return math.prod(sizes[i] - (i in categorical and not full) for i, full in shape)


def contrast(name: str, levels: Sequence[Any], chosen: Any, full: bool) -> tuple[Floats, list[str]]:
    """A factor's matrix, columns x levels, and the names of its columns."""
    try:
        coded = code_contrast_matrix(full, list(levels), chosen, default=patsy.Treatment)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        reason = getattr(error, "message", error)
        if callable(chosen) and not isinstance(chosen, type):
            reason = "its contrast must be one such as Sum, contr.sum or Treatment('b')"
        raise FormulaError(f"Cannot code {name}, with levels {levels[:8]}: {reason}.") from None
    if len(coded.matrix) != len(levels):
        raise FormulaError(
            f"The contrasts of {name} have {len(coded.matrix)} rows for {len(levels)} levels."
        )
    matrix = np.ascontiguousarray(coded.matrix.T, dtype=float)
    return matrix, [name + suffix for suffix in coded.column_suffixes]


def fill(
    out: Floats,
    subterms: Sequence[Subterm],
    numbers: Mapping[int, list[Floats]],
    codes: Mapping[int, Ints],
    complete: Bools | None,
) -> None:
    """Write each column of the design to a row of `out`. `codes` hold the complete rows only."""

    def write(job: tuple[Floats, tuple[Subterm, tuple[int, ...]]]) -> None:
        target, (subterm, combination) = job
        if not combination:
            target.fill(1.0)
        parts = zip(subterm.variables, subterm.contrasts, combination)
        for step, (variable, matrix, column) in enumerate(parts):
            if matrix is not None:
                direct = None if step else target
                values = matrix[column].take(codes[variable], out=direct, mode="clip")
            else:
                values = numbers[variable][column]
                values = values if complete is None else values[complete]
            if step:
                with np.errstate(all="ignore"):
                    target *= values
            elif values is not target:
                target[:] = values

    columns = [(subterm, c) for subterm in subterms for c in subterm.combinations()]
    thread_map(write, list(zip(out, columns)), worthwhile=out.size > 500_000)


def sparse_columns(
    subterms: Sequence[Subterm],
    numbers: Mapping[int, list[Floats]],
    codes: Mapping[int, Ints],
    complete: Bools | None,
    n: int,
) -> Floats:
    """What `fill` would write, as a sparse matrix."""

    def coded(variable: int, matrix: Floats | None) -> Floats:
        if matrix is not None:
            return as_csr(matrix.T)[codes[variable]]
        columns = [own if complete is None else own[complete] for own in numbers[variable]]
        if len(columns) == 1:
            return column(columns[0])
        rows = [np.flatnonzero(own != 0) for own in columns]
        values = np.concatenate([own[at] for own, at in zip(columns, rows)])
        return csr(values, np.concatenate(rows), np.cumsum([0, *map(len, rows)]), n).T.tocsr()

    def column(values: Floats) -> Floats:
        return csr(values, np.zeros(n, dtype=np.int32), np.arange(n + 1), 1)

    factors = [list(map(coded, subterm.variables, subterm.contrasts)) for subterm in subterms]
    X = side_by_side([reduce(column_products, own or [column(np.ones(n))]) for own in factors])
    X.eliminate_zeros()
    return X.T


def entries_in_a_row(subterm: Subterm, numbers: Mapping[int, list[Floats]]) -> float:
    """About how many of its columns are not zero."""
    count = 1.0
    for variable, matrix in zip(subterm.variables, subterm.contrasts):
        if matrix is not None:
            count *= np.count_nonzero(matrix) / matrix.shape[1]
        elif len(columns := numbers[variable]) > 1:
            count *= sum(map(np.count_nonzero, columns)) / len(columns[0])
    return count


def is_worth_sparse(rows: int, columns: int, entries_in_a_row: float) -> bool:
    return columns >= max(50, 8 * entries_in_a_row) and rows * columns >= 200_000
