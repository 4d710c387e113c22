"""Checks on arguments, and the phrases that their messages share."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import signature
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from formulaq._types import Floats
from formulaq.errors import ArgumentError, ArgumentTypeError

T = TypeVar("T")
_TAU_MARGIN = 2.0**-26


def listing(items: Iterable[object], most: int = 6) -> str:
    texts = [str(item) for item in items]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most:,} more"
    return ", ".join(texts)


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def choice(name: str, value: object, allowed: Sequence[str]) -> str:
    if isinstance(value, str) and value in allowed:
        return value
    raise ArgumentError(f"{name} must be one of {listing(map(repr, allowed), 12)}, not {value!r}.")


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a float strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        bound = f"above {low:g}" if high == math.inf else f"strictly between {low:g} and {high:g}"
        raise ArgumentError(f"{name} must be a finite number {bound}, not {value}.")
    return float(value)


def between(name: str, value: Any, low: float, high: float) -> float:
    """`value` as a float from `low` to `high`."""
    if not low <= number(name, value, -math.inf) <= high:
        raise ArgumentError(f"{name} must be a number from {low:g} to {high:g}, not {value}.")
    return float(value)


def integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ArgumentTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ArgumentError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def seed(given: object, default: int | None = None) -> int:
    """A whole number that a summary can print, so that any run can be repeated."""
    given = default if given is None else given
    if given is None or isinstance(given, np.random.Generator):
        return int(np.random.default_rng(given).integers(2**32))
    return integer("seed", given, 0)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ArgumentTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def finite_array(name: str, value: Any) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentTypeError(f"{name} must hold numbers only.") from None
    if not np.isfinite(array).all():
        raise ArgumentError(f"{name} must hold finite numbers only.")
    return array


def significance(alpha: object, default: float = 0.05) -> float:
    return default if alpha is None else number("alpha", alpha, 0, 1)


def refuse_keywords(
    function: Callable[..., object], unknown: Mapping[str, object], elsewhere: Mapping[str, str]
) -> None:
    """Those that a public function gathered as `**unknown`."""
    if unknown:
        refuse_unknown(function.__name__, unknown, signature(function).parameters, elsewhere)


def refuse_unknown(
    function: str, unknown: Iterable[str], known: Iterable[str], elsewhere: Mapping[str, str]
) -> None:
    """Refuse keywords; `elsewhere` maps other packages' names to what to write here."""
    for name in unknown:
        close = elsewhere.get(name) or "".join(difflib.get_close_matches(name, list(known), 1))
        hint = f" Did you mean {close}?" if close else ""
        raise ArgumentTypeError(f"{function}() has no keyword {name!r}.{hint}")


def optional_flag(name: str, value: object) -> bool | None:
    return None if value is None else flag(name, value)


def options(given: object, default: T) -> T:
    if given is None:
        return default
    if not isinstance(given, type(default)):
        expected, found = type(default).__name__, type(given).__name__
        raise ArgumentTypeError(f"options must be a {expected}, not {found}.")
    return given


def quantiles(tau: Any) -> tuple[list[float], bool]:
    """The quantiles, and whether `tau` was a single number."""
    tau = tau.item() if isinstance(tau, np.ndarray) and tau.ndim == 0 else tau
    single = not isinstance(tau, Iterable) or isinstance(tau, str)
    given = [tau] if single else sorted(tau) if isinstance(tau, set) else list(tau)
    if not given:
        raise ArgumentError("tau is empty. Give quantiles in the open interval (0, 1).")
    for value in given:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ArgumentTypeError(f"tau must be a number in (0, 1) or several, not {value!r}.")
        if not _TAU_MARGIN < (share := float(value)) < 1 - _TAU_MARGIN:
            hint = f" Did you mean {share / 100:g}?" if 1 < share < 100 else ""
            hint = " It must also be 1.5e-8 or more from either end." if 0 < share < 1 else hint
            raise ArgumentError(f"tau must lie in the open interval (0, 1), not {value}.{hint}")
    taus = [float(value) for value in given]
    for lower, upper in pairwise(sorted(taus)):
        if upper - lower < 1e-12:
            raise ArgumentError(
                f"tau {lower:g} is repeated. Give distinct quantiles in the open interval (0, 1)."
            )
    return taus, single
