"""Recognises numbers and dates that were read as text, which must never become dummies."""

import re
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from formulaq._types import Ints
from formulaq.doubts import doubt
from formulaq.errors import DataError, DataWarning

_NUMBER = re.compile(
    r"['=]?\"?[-+−–(]?\s*(?:[$€£¥]|USD|EUR|GBP|CHF)?\s*[-−]?[.,]?\d[\d.,'’\s_]*"
    r"(?:[eEdD][-+−]?\d+)?\s*(?:[%$€£¥]|USD|EUR|GBP|CHF)?[-)]?\"?"
)
_DATE = re.compile(r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}|\d\d?/\d\d?/\d\d)\b.*")
_MISSING = {
    *("", ".", "..", "...", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "null", "none"),
    *("missing", "<na>", "#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "\\n"),
}
# A column's verdict rests on this many of its distinct values.
_VALUES_READ = 2000


def refuse_misread(name: str, levels: Sequence[Any], codes: Ints, as_term: bool = True) -> None:
    """Raise if the distinct values `levels` of a text column are mostly numbers or dates.
    Where the column could not be a factor (`as_term` is false), dates are left to the caller."""
    texts = {i: str(level).strip() for i, level in enumerate(levels[:_VALUES_READ])}
    content = {i: text for i, text in texts.items() if text.lower() not in _MISSING}
    dates = [text for text in content.values() if _DATE.fullmatch(text)]
    if dates and len(dates) >= 0.8 * len(content):
        if not as_term:
            return
        raise DataError(
            f"The column {name!r} holds dates as text, such as {dates[0]!r}. Convert them to a "
            f"number, as in (pd.to_datetime(d) - start).dt.days, or write C({name}) for a dummy "
            "for each."
        )
    numeric = [i for i, text in content.items() if _NUMBER.fullmatch(text)]
    if not numeric:
        return
    if len(numeric) < 0.8 * len(content):
        rows = np.bincount(codes + 1, minlength=len(levels) + 1)[1:]
        if rows[numeric].sum() < 0.9 * rows[list(content)].sum():
            return
    value, remedy = _remedy([str(level) for level in levels[: 50 * _VALUES_READ]])
    opt_in = f" If the values are categories, write C({name})." if as_term else ""
    raise DataError(
        f"The column {name!r} holds numbers as text, such as {value!r}. {remedy}{opt_in}"
    )


def refuse_partly_labelled(name: str, column: pd.Series) -> None:
    """read_stata makes categories of a numeric column as soon as one value has a label."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.categories.dtype != object:
        return
    levels = column.dtype.categories.tolist()
    labels = [level for level in levels if isinstance(level, str)]
    if labels and sum(isinstance(level, Real) for level in levels) >= 0.8 * len(levels):
        raise DataError(
            f"The column {name!r} holds numbers as text: only some values have labels, such as "
            f"{labels[0]!r}. Read the file with read_stata(..., convert_categoricals=False). If "
            f"the values are categories, write C({name})."
        )


def refuse_misread_column(name: str, column: pd.Series) -> None:
    refuse_partly_labelled(name, column)
    if is_text(column):
        codes, levels = pd.factorize(column)
        refuse_misread(name, levels.tolist(), codes, as_term=False)


def is_text(values: object) -> bool:
    return isinstance(values, pd.Series) and pd.api.types.is_string_dtype(values.dtype)


def _remedy(values: list[str]) -> tuple[str, str]:
    """The value that best shows why the column is text, and what to do about it."""
    odd = [value for value in values if not _NUMBER.fullmatch(value.strip())]
    rules = [
        (r"%", "Strip the sign after read_csv: pd.to_numeric(column.str.rstrip('%'))."),
        (r"[$€£¥]", "Strip the currency sign after read_csv, then use pd.to_numeric."),
        (r"\d,\d{3}(\.\d|,\d{3})", "Read the file with read_csv(..., thousands=',')."),
        (
            r"\d\.\d{3}(,\d|\.\d{3})",
            "Read the file with read_csv(..., thousands='.', decimal=',').",
        ),
        (r"\d,(\d{1,2}|\d{4,})\b", "Read the file with read_csv(..., decimal=',')."),
        (r"\d,\d", "Read the file with read_csv(..., thousands=',') or decimal=',', as it means."),
        (r"\d['’\s]\d", "Give its separator of thousands to read_csv(..., thousands=)."),
    ]
    gaps = (
        f"If {odd[0]!r} marks a missing value, use read_csv(..., na_values={odd[:3]!r})."
        if odd
        else ""
    )
    numbers = [value for value in values if _NUMBER.fullmatch(value.strip())]
    for pattern, remedy in rules:
        for value in filter(re.compile(pattern).search, numbers):
            return value, f"{remedy} {gaps}".strip()
    if odd:
        return odd[0], gaps
    return values[0], "Convert it with pd.to_numeric, or give read_csv(..., dtype=) its type."


def review_levels(name: str, levels: Sequence[Any], n_rows: int) -> None:
    """Look for signs that the levels of a text factor are not what the user means."""
    seen: dict[str, str] = {}
    for level in filter(lambda level: isinstance(level, str), levels):
        twin = seen.setdefault(unicodedata.normalize("NFC", level.strip()), level)
        if twin != level:
            doubt(
                f"{name} has levels {twin!r} and {level!r}, which look alike but are fitted "
                "apart. Clean them with .str.strip() or .str.normalize('NFC').",
                DataWarning,
            )
            break
    for marker in sorted(seen.keys() & {"", ".", "n/a", "#N/A", "NA", "N/A"})[:1]:
        doubt(
            f"{name} has a level {seen[marker]!r}. If it marks a missing value, use "
            f"read_csv(..., na_values=[{seen[marker]!r}]); if not, write C({name}).",
            DataWarning,
        )
    if len(levels) > max(50, n_rows // 2):
        doubt(
            f"{name} is text with {len(levels):,} values in {n_rows:,} rows, and each gets a "
            f"dummy. If that is meant, write C({name}).",
            DataWarning,
        )
