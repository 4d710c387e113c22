"""Limits that lie beyond any real model and make absurd ones fail at once."""

from formulaq import _machine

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
