"""Numbers as text that keeps its significant digits at any size."""

import math

STAR_LEGEND = "* p < 0.1, ** p < 0.05, *** p < 0.01"


def is_legend(note: str) -> bool:
    """Whether a note says how to read the table. The others are advice."""
    return note.endswith(("Standard errors in parentheses.", "% intervals in brackets."))


def significant(value: float, digits: int = 4) -> str:
    if not math.isfinite(value) or value == 0:
        return "" if math.isnan(value) else "0" if value == 0 else f"{value}"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.split("e")[1])
    if not -4 <= exponent < max(7, digits):
        return scientific
    return f"{value:.{max(digits - 1 - exponent, 0)}f}"


def estimate(value: float, error: float, digits: int = 4) -> str:
    """With more digits where the error is too small for the usual ones to show it."""
    if math.isfinite(value) and value and 0 < error < math.inf:
        needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
        digits = min(max(digits, needed), 12)
    return significant(value, digits)


def fixed(value: float, decimals: int) -> str:
    if math.isnan(value):
        return ""
    return f"{value:z.{decimals}f}" if abs(value) < 1e5 else significant(value, 3)


def decimals(value: float, count: int) -> str:
    """As the user asked, whatever the size."""
    return "" if math.isnan(value) else f"{value:z.{count}f}"


def pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else fixed(value, 3)


def stars(p: float) -> str:
    return "*" * sum(p < level for level in (0.1, 0.05, 0.01))


def limit_headers(alpha: float) -> list[str]:
    return [f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
