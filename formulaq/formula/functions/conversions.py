"""R's as.numeric() and its kin. A date is a number of days, whatever unit it is stored in."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from formulaq.doubts import doubt
from formulaq.errors import DataWarning
from formulaq.formula.data import frames, text
from formulaq.formula.functions import factors, operators
from formulaq.formula.functions.factors import Learn
from formulaq.formula.functions.vectors import as_character, as_float, has_text, items, like

_UNITS = {"secs": "1s", "mins": "1min", "hours": "1h", "days": "1D", "weeks": "7D"}


def _column(x: Any) -> pd.Series:
    return x if isinstance(x, pd.Series) else pd.Series(items(x))


def as_date(x: Any, format: str | None = None, origin: str | None = None) -> Any:
    return like(x, _times(x, format, origin).dt.floor("D"))


def _times(x: Any, format: str | None = None, origin: str | None = None) -> pd.Series:
    """Without a zone, as the clock showed them."""
    column = _column(x)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind in "if":
        if origin is None and column.notna().any():
            raise TypeError(
                "numbers are dates only from an origin. Write as.Date(x, origin='1970-01-01') for "
                "R's, '1960-01-01' for Stata's and '1899-12-30' for Excel's"
            )
        return pd.to_datetime(column, unit="D", origin=pd.Timestamp(origin or 0))
    if has_text(column):
        times = pd.to_datetime(column.astype(object), format=format or "ISO8601", errors="coerce")
        for unread in column[times.isna() & column.notna()].head(1):
            raise ValueError(
                f"{unread!r} is not a date of the form {format or '%Y-%m-%d'}. Give its form, as "
                "in as.Date(x, format='%d/%m/%Y')"
            )
        return times
    times = pd.to_datetime(column.astype(object) if column.dtype.kind == "O" else column)
    return times.dt.tz_localize(None) if times.dt.tz else times


def date_part(part: str, x: Any) -> Any:
    return like(x, as_float(getattr(_times(x).dt, part)))


def format_date(x: Any, format: str = "%Y-%m-%d") -> Any:
    if not frames.is_date(_column(x)):
        raise TypeError("format() takes dates. For numbers use as.character()")
    return like(x, _times(x).dt.strftime(format))


def difftime(time1: Any, time2: Any, units: str = "days") -> Any:
    first, second = (like(time, _times(time)) for time in (time1, time2))
    return (first - second) / pd.Timedelta(_UNITS[units])


def as_numeric(x: Any, units: str = "days", *, learn: Learn) -> Any:
    column = _column(x)
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if (levels := learn(lambda: _level_order(column) if is_factor else None)) is not None:
        codes = factors.Category(column, levels=levels).column().cat.codes
        return like(x, (codes + 1.0).where(codes >= 0))
    if not frames.is_date(column):
        return like(x, as_float(pd.to_numeric(column) if has_text(column) else column))
    known = column.dropna()
    if column.dtype.kind == "m" or (len(known) and isinstance(known.iloc[0], datetime.timedelta)):
        return like(x, as_float(pd.to_timedelta(column) / pd.Timedelta(_UNITS[units])))
    zoned = column.dtype.kind == "M" and column.dt.tz is not None
    times = _times(column.dt.tz_convert("UTC") if zoned else column).to_numpy("datetime64[us]")
    return like(x, (times - np.datetime64(0, "us")) / np.timedelta64(1, "D"))


def _level_order(column: pd.Series) -> list[Any]:
    text.refuse_partly_labelled(str(column.name), column)
    levels = column.cat.categories.tolist()
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    if numbers.notna().all() and numbers.tolist() != list(range(1, len(levels) + 1)):
        doubt(
            "as.numeric() of a factor numbers its levels 1, 2, ..., as in R. For the numbers that "
            "they spell, write as.numeric(as.character(x)).",
            DataWarning,
        )
    return levels


def as_integer(x: Any, *, learn: Learn) -> Any:
    return np.trunc(as_numeric(x, learn=learn))


def as_logical(x: Any) -> Any:
    if not has_text(x):
        return operators.truth(x)
    words = dict.fromkeys(("TRUE", "true", "True", "T"), True)
    words |= dict.fromkeys(("FALSE", "false", "False", "F"), False)
    return like(x, as_character(_column(x)).map(words).astype("boolean"))
