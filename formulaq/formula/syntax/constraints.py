"""Linear constraints written as text, such as "x1 = x2, x3 = 0"."""

from collections.abc import Sequence

import patsy

from formulaq._checks import listing
from formulaq._types import Floats
from formulaq.errors import ArgumentError, ArgumentTypeError


def linear_constraints(text: object, names: Sequence[str], advice: str) -> tuple[Floats, Floats]:
    """R and q of the hypothesis R b = q."""
    parts = [text] if isinstance(text, str) else text
    if not (isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts)):
        raise ArgumentTypeError("A hypothesis is text such as 'x1 = x2', or a list of such texts.")
    written = [part.replace("`", "") if "`" not in "".join(names) else part for part in parts]
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(written)
    except (patsy.PatsyError, ValueError) as error:
        reason = getattr(error, "message", error)
        raise ArgumentError(
            f"Cannot read the hypothesis {text!r}: {reason}. The terms are "
            f"{listing(names, 12)}.{advice}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]
