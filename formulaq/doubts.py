"""What is doubtful about a result. Code that finds a doubt calls `doubt`, and nothing else.

Inside `gathered` the doubt is kept for the result, where it is a note and a status flag, and
its warning comes once, at the end. Anywhere else, as in a prediction, it warns at once.
"""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntFlag
from types import FrameType

from formulaq._checks import listing
from formulaq.errors import FormulaqWarning

_PACKAGE = os.path.dirname(__file__) + os.sep


class Status(IntFlag):
    """The flags of one quantile. `OK` is zero, and the others add.

    Attributes
    ----------
    NOT_CONVERGED
        The solver stopped early; the estimates are its last iterate.
    SINGULAR
        The solver found no solution; the estimates are NaN.
    BANDWIDTH_TRUNCATED
        Too few rows lie beyond the quantile for the bandwidth.
    INTERVAL_NOT_CONVERGED
        A fit that the intervals rest on stopped early.
    NO_INTERVAL
        Some errors could not be estimated.
    NOT_UNIQUE
        Other coefficients fit equally well.
    THIN_TAIL
        Too few of the rows that a term rests on lie beyond the quantile.
    FEW_CLUSTERS
        A term rests on too few clusters.
    SHORT_GROUPS
        The groups of the fixed effects are too short, or too many for their length.
    ERRORS_TOO_SMALL
        The data contradict the method of inference, whose errors are far below the robust ones.
    BINDING
        An inequality constraint binds, so ordinary errors do not hold.
    UNIDENTIFIED
        The censoring or the instruments do not determine this quantile; the estimates are NaN.
    WEAK_INSTRUMENTS
        A first stage has an F under 10.
    HEAPED
        The response has a heap or a sharp peak at the quantile, which the errors do not allow for.
    """

    OK = 0
    NOT_CONVERGED = 1
    SINGULAR = 2
    BANDWIDTH_TRUNCATED = 4
    INTERVAL_NOT_CONVERGED = 8
    NO_INTERVAL = 16
    NOT_UNIQUE = 32
    THIN_TAIL = 64
    FEW_CLUSTERS = 128
    SHORT_GROUPS = 256
    ERRORS_TOO_SMALL = 512
    BINDING = 1024
    UNIDENTIFIED = 2048
    WEAK_INSTRUMENTS = 4096
    HEAPED = 8192

    def __str__(self) -> str:
        return str(self.name)


@dataclass(frozen=True)
class Doubt:
    text: str
    warning: type[FormulaqWarning] | None  # None for a note alone
    flag: Status
    tau: float | None  # None where it concerns every quantile
    terms: tuple[str, ...] = ()  # listed where the text has {terms}


_gathering: ContextVar[list[Doubt] | None] = ContextVar("doubts", default=None)


def doubt(
    text: str,
    warning: type[FormulaqWarning] | None,
    flag: Status = Status.OK,
    tau: float | None = None,
    terms: Iterable[str] = (),
) -> None:
    doubts, one = _gathering.get(), Doubt(text, warning, flag, tau, tuple(map(str, terms)))
    if doubts is not None:
        doubts.append(one)
    elif warning:
        _warn(next(iter(worded([one], name_taus=True))), warning)


def already_warned(tau: float) -> bool:
    """Whether a doubt gathered so far warns of this quantile, so that its symptoms need not."""
    return any(one.warning and one.tau == tau for one in _gathering.get() or ())


@contextmanager
def gathered(*, warn: bool = True) -> Iterator[list[Doubt]]:
    """The doubts that arise within, in this thread or those that it starts."""
    doubts: list[Doubt] = []
    token = _gathering.set(doubts)
    try:
        yield doubts
    finally:
        _gathering.reset(token)
    if not doubts:
        return
    # Threads may have worked on the quantiles in any order.
    doubts[:] = sorted(dict.fromkeys(doubts), key=lambda one: one.tau or 0)
    for text, warning in worded(doubts, name_taus=True).items():
        if warn and warning:
            _warn(text, warning)


def worded(doubts: Iterable[Doubt], name_taus: bool) -> dict[str, type[FormulaqWarning] | None]:
    """Each distinct text once, with the quantiles and terms that it concerns, and its warning."""
    alike: dict[str, list[Doubt]] = {}
    for one in doubts:
        alike.setdefault(one.text, []).append(one)
    lines = {}
    for text, group in alike.items():
        taus = listing(dict.fromkeys(f"{one.tau:g}" for one in group if one.tau is not None))
        terms = listing(dict.fromkeys(term for one in group for term in one.terms))
        text = text.replace("{terms}", terms) if terms else text
        warning = next((one.warning for one in group if one.warning), None)
        lines[f"tau {taus}: {text}" if taus and name_taus else text] = warning
    return lines


def _warn(message: str, category: type[FormulaqWarning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("contextlib", "functools")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
