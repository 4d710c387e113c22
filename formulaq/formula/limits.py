"""Limits that lie beyond any real model and make absurd ones fail at once."""

from typing import NamedTuple

from formulaq import _machine
from formulaq._checks import counted
from formulaq.errors import DataError

FORMULA_CHARACTERS = 200_000
NESTING = 50
TERMS = 10_000
FACTORS_IN_A_TERM = 32
# patsy's search for a full-rank coding is exponential in this.
CATEGORICALS_IN_A_TERM = 8
COLUMNS = 10_000
VECTOR_LENGTH = 10_000_000
BOOTSTRAP_DRAWS = 10_000_000


def design_bytes() -> int:
    return _machine.memory() // 2


def is_too_large(n_numbers: float) -> bool:
    return 8 * n_numbers > 2**28 and 8 * n_numbers > design_bytes()


def check_basis(width: float, n_rows: int, all_rows: bool) -> None:
    """Before a spline or polynomial is built, with `all_rows` on those of a fit."""
    most = min(COLUMNS, max(n_rows, 500)) if all_rows else COLUMNS
    if width > most:
        raise ValueError(f"it has {width:,.0f} columns; the limit is {most:,} on these rows")
    if is_too_large(width * (n_rows + 4 * width)):
        raise ValueError(f"its {width:,.0f} columns exceed the limit, half of the memory")


class Room(NamedTuple):
    """What limits the columns of a design."""

    n_rows: int
    rows_at_once: int
    wide: bool = False  # whether the model can have more columns than rows

    def require(self, widths: list[tuple[int, str]], sparse: bool = False) -> None:
        """Before the columns are built. `widths` say how many each term gives."""
        columns, n_rows = sum(width for width, _ in widths), self.n_rows
        # What counts for a sparse design is a dozen square matrices.
        numbers = columns * (min(self.rows_at_once, 12 * columns) if sparse else self.rows_at_once)
        most = COLUMNS if self.wide else min(COLUMNS, max(n_rows, 500))
        if columns <= most and not is_too_large(numbers):
            return
        width, name = max(widths)
        if is_too_large(numbers):
            limit = f"the limit is {design_bytes() / 1e9:,.1f} GB, half of the memory"
        else:
            limit = f"the limit is {COLUMNS if self.wide else min(COLUMNS, n_rows):,} columns"
        advice = "Pass a Dask DataFrame to fit in pieces."
        if width > columns / 4:
            advice = (
                f"{name} alone gives {counted(width, 'column')}. If it identifies rows, leave it "
                f"out; if it names groups, absorb it, as in y ~ x | {name}."
            )
        elif columns > most:
            advice = "Leave some terms out."
        raise DataError(
            f"The design would have {n_rows:,} rows and {columns:,} columns "
            f"({8 * numbers / 1e9:,.2f} GB); {limit}. {advice}"
        )
