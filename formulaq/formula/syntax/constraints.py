"""Linear constraints written as text, such as "x1 = x2, x3 >= 0", or as matrices."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import patsy

from formulaq._checks import finite_array, listing
from formulaq._types import Bools, Floats
from formulaq.errors import ArgumentError, ArgumentTypeError


@runtime_checkable
class LinearConstraint(Protocol):
    """As in scipy.optimize: lb <= A b <= ub."""

    A: Any
    lb: Any
    ub: Any


class Constraints(NamedTuple):
    """Each row of `matrix` times the coefficients is at least its bound, or exactly that."""

    labels: list[str]
    matrix: Floats
    bounds: Floats
    is_equality: Bools


_Constraint = tuple[str, Floats, float, bool]


def read_constraints(given: object, names: Sequence[str]) -> Constraints:
    found = [] if given is None else list(_each(given, names))
    matrix = np.array([row for _, row, _, _ in found]).reshape(len(found), len(names))
    bounds, is_equality = (
        np.array([one[at] for one in found], kind) for at, kind in ((2, float), (3, bool))
    )
    return Constraints([one[0] for one in found], matrix, bounds, is_equality)


def _each(given: object, names: Sequence[str]) -> Iterator[_Constraint]:
    whole = str | LinearConstraint | tuple
    if isinstance(given, str):
        for text in _outside_brackets(given, "[,;\n]")[::2]:
            yield from _written(text.strip(), names)
    elif isinstance(given, LinearConstraint):
        yield from _between(given.A, given.lb, given.ub, names)
    elif (
        isinstance(given, tuple)
        and len(given) == 2
        and not any(isinstance(part, str | LinearConstraint) for part in given)
    ):
        yield from _between(given[0], given[1], np.inf, names)
    elif isinstance(given, list | tuple) and all(isinstance(part, whole) for part in given):
        for part in given:
            yield from _each(part, names)
    else:
        raise ArgumentTypeError(
            "constraints must be text such as 'a >= 0, a + b = 1', a tuple (R, r) for R b >= r, "
            "SciPy's LinearConstraint, or a list of those."
        )


def _outside_brackets(text: str, pattern: str) -> list[str]:
    """re.split, with the separators, but not within a term's brackets or quotes."""
    masked, depth, quote = "", 0, ""
    for character in text:
        if character in "`'\"" and quote in ("", character):
            quote = "" if quote else character
        depth += 0 if quote else (character in "([") - (character in ")]")
        masked += "_" if depth or quote else character
    cuts = [0, *(end for found in re.finditer(pattern, masked) for end in found.span()), len(text)]
    return [text[start:end] for start, end in pairwise(cuts)]


def _written(text: str, names: Sequence[str]) -> Iterator[_Constraint]:
    """A chain, such as 0 <= a <= 1, is a constraint for each link."""
    parts = [part.strip() for part in _outside_brackets(text, "[<>=!]=|[<>=≤≥]")]
    if len(parts) == 1 and text:
        raise ArgumentError(f"The constraint {text!r} needs one of =, >= and <=.")
    for left, relation, right in zip(parts[::2], parts[1::2], parts[2::2]):
        label = f"{left} {relation} {right}"
        if relation in ("<", ">", "!="):
            raise ArgumentError(
                f"The constraint {label!r} must use =, >= or <=, since an optimum may lie on it."
            )
        (row,), (bound,) = linear_constraints(
            f"{left} = {right}", names, "", f"the constraint {label!r}"
        )
        sign = -1 if relation in ("<=", "≤") else 1
        yield label, sign * row, sign * bound, relation in ("=", "==")


def _between(A: Any, lower: Any, upper: Any, names: Sequence[str]) -> Iterator[_Constraint]:
    if isinstance(A, pd.DataFrame) and A.columns.dtype.kind != "i":
        if unknown := [name for name in A.columns if name not in names]:
            raise ArgumentError(
                f"The constraints name {listing(unknown)}. The terms are {listing(names, 12)}."
            )
        A = A.reindex(columns=list(names), fill_value=0.0)
    A = A.toarray() if hasattr(A, "toarray") else A
    A = np.atleast_2d(finite_array("The matrix of constraints", A))
    try:
        both = [np.broadcast_to(np.ravel(own), len(A)) for own in (lower, upper)]
        bounds = np.array(both, dtype=float).T
    except (TypeError, ValueError):
        raise ArgumentError(
            f"The constraints need a bound for each of their {len(A)} rows."
        ) from None
    if A.shape[1:] != (len(names),):
        raise ArgumentError(
            f"The matrix of constraints has shape {A.shape}, and needs a column for each of the "
            f"{len(names)} terms: {listing(names, 12)}."
        )
    if not ((bounds[:, 0] < np.inf) & (bounds[:, 1] > -np.inf)).all():
        raise ArgumentError("A bound of the constraints is NaN, or infinite on the wrong side.")
    for row, (low, high) in zip(A, bounds):
        left = spelt(row, names)
        if low > -np.inf:
            yield f"{left} {'=' if low == high else '>='} {low:g}", row, low, low == high
        if low != high < np.inf:
            yield f"{left} <= {high:g}", -row, -high, False


def spelt(row: Floats, names: Sequence[str]) -> str:
    text = ""
    for at in np.flatnonzero(row).tolist():
        size = "" if abs(row[at]) == 1 else f"{abs(row[at]):g} * "
        text += f" {'-' if row[at] < 0 else '+'} {size}{names[at]}"
    return text.removeprefix(" +").strip() or "0"


def hypothesis_matrices(
    given: object, terms: list[str], tagged: list[str]
) -> tuple[Floats, Floats]:
    """From R or (R, q). R has a column for each of the terms, or for each of the `tagged` ones."""
    R: Any = given
    q: Any = 0.0
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
        R, q = given
    if not np.ndim(np.array(R, dtype=object)):
        raise ArgumentTypeError("A hypothesis is text such as 'x1 = x2', a matrix R, or (R, q).")
    R = R.to_frame().T if isinstance(R, pd.Series) else R
    is_tagged = (
        not isinstance(R, pd.DataFrame)
        and np.shape(np.array(R, dtype=object))[-1] == len(tagged) > 0
    )
    found = list(_between(R, q, q, tagged if is_tagged else terms))
    if not found:
        raise ArgumentError("The hypothesis has no restriction.")
    rows = np.array([row for _, row, _, _ in found])
    padding = (len(terms), 0) if is_tagged else (0, len(tagged))
    return np.pad(rows, [(0, 0), padding]), np.array([value for _, _, value, _ in found])


def linear_constraints(
    text: object, names: Sequence[str], advice: str, what: str = ""
) -> tuple[Floats, Floats]:
    """R and q of the hypothesis R b = q."""
    parts = [text] if isinstance(text, str) else text
    if not (isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts)):
        raise ArgumentTypeError("A hypothesis is text such as 'x1 = x2', or a list of such texts.")
    written = [part.replace("`", "") if "`" not in "".join(names) else part for part in parts]
    what = what or f"the hypothesis {text!r}"
    known = patsy.DesignInfo(list(names))
    try:
        try:
            constraint = known.linear_constraint(written)
        except patsy.PatsyError:
            constraint = known.linear_constraint([_respelt(part, names) for part in written])
    except (patsy.PatsyError, ValueError) as error:
        reason = getattr(error, "message", error)
        raise ArgumentError(
            f"Cannot read {what}: {reason}. The terms are {listing(names, 12)}.{advice}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def _respelt(text: str, names: Sequence[str]) -> str:
    """With each term spelt as its label is, whatever spaces, quotes and power sign it had."""

    def bare(name: str) -> str:
        return re.sub(r"\s", "", _one_spelling(name))

    labels = {bare(name): name for name in names}
    spaced = (r"\s*".join(map(re.escape, name)) for name in sorted(labels, key=len, reverse=True))
    pattern = rf"(?<![\w.])(?:{'|'.join(spaced)})(?![\w.])"
    return re.sub(pattern, lambda found: labels[bare(found[0])], _one_spelling(text))


def _one_spelling(text: str) -> str:
    text = re.sub(r"\[\s*(0?\.\d+)\s*\]", lambda tau: f"[{float(tau[1]):.7g}]", text)
    return text.replace("**", "^").replace('"', "'")
