"""Linear constraints written as text, such as "x1 = x2, x3 = 0"."""

import re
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
    known = patsy.DesignInfo(list(names))
    try:
        try:
            constraint = known.linear_constraint(written)
        except patsy.PatsyError:
            constraint = known.linear_constraint([_respelt(part, names) for part in written])
    except (patsy.PatsyError, ValueError) as error:
        reason = getattr(error, "message", error)
        raise ArgumentError(
            f"Cannot read the hypothesis {text!r}: {reason}. The terms are "
            f"{listing(names, 12)}.{advice}"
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
