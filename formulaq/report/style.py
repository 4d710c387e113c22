"""What a user may choose about a table: its terms, their order and labels, digits and stars."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

from formulaq import _checks
from formulaq.errors import ArgumentError, ArgumentTypeError
from formulaq.report import numbers

Terms: TypeAlias = str | Sequence[str] | None
_LEVEL = re.compile(r"(.+?)\[(?:T\.)?(.*)\]", re.DOTALL)
_FACTOR_CALL = re.compile(r"(?:C|factor|as\.factor|relevel)\(\s*([^,()]+?)\s*(?:,.*)?\)", re.DOTALL)
# A colon that no bracket encloses.
_INTERACTION = re.compile(r":(?![^(\[]*[)\]])")


@dataclass(frozen=True)
class Style:
    labels: dict[str, str]  # of the terms to show, in their order
    digits: int | None = None
    has_stars: bool = True

    @classmethod
    def of(
        cls, terms: list[str], listed: list[str], labels: Mapping[str, str] | None, keep: Terms,
        drop: Terms, order: Terms, digits: int | None, stars: bool,
    ) -> Self:  # fmt: skip
        """Of all `terms`, those `listed` are shown unless the user says which to keep."""
        shown = listed if keep is None else _named("keep", keep, terms)
        dropped = _named("drop", drop, terms)
        first = [term for term in _named("order", order, terms) if term in shown]
        shown = [term for term in dict.fromkeys(first + shown) if term not in dropped]
        if listed and not shown:
            raise ArgumentError("keep and drop leave no term to show.")
        if not (labels is None or isinstance(labels, Mapping)):
            raise ArgumentTypeError("labels must map names to labels, as in {'educ': 'Schooling'}.")
        if digits is not None and _checks.integer("digits", digits, 0) > 15:
            raise ArgumentError(f"digits must be at most 15, not {digits}.")
        named = {term: _label(term, labels or {}) for term in shown}
        return cls(named, digits, _checks.flag("stars", stars))

    def number(self, value: float, significant: int = 4, error: float = 0.0) -> str:
        """With `digits` decimals, or else with enough to show its `error`."""
        if self.digits is None:
            return numbers.estimate(value, error, significant)
        return numbers.decimals(value, self.digits)

    def stars(self, pvalue: float) -> str:
        return numbers.stars(pvalue) if self.has_stars else ""


def _names_of(term: str) -> list[str]:
    """Its own; and for a level, its factor's, as written and as the bare column."""
    level = None if _INTERACTION.search(term) else _LEVEL.fullmatch(term)
    if not level:
        return [term]
    call = _FACTOR_CALL.fullmatch(level[1])
    return [term, level[1], *([call[1]] if call else [])]


def _named(argument: str, given: Terms, terms: list[str]) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(names, Iterable) and all(isinstance(name, str) for name in names)):
        raise ArgumentTypeError(f"{argument} must be the names of terms, not {given!r}.")
    found = []
    for name in names:
        pattern = re.compile(".*".join(map(re.escape, name.split("*"))), re.DOTALL)
        own = [term for term in terms if name in _names_of(term)]
        if not (own := own or list(filter(pattern.fullmatch, terms))):
            raise ArgumentError(
                f"{argument} names {name!r}, not among the terms: {_checks.listing(terms, 12)}."
            )
        found += own
    return list(dict.fromkeys(found))


def _label(term: str, labels: Mapping[str, str]) -> str:
    """A label for a column serves its levels and its interactions too."""
    if term in labels:
        return str(labels[term])
    if len(parts := _INTERACTION.split(term)) > 1:
        labelled = [_label(part, labels) for part in parts]
        return term if labelled == parts else " × ".join(labelled)
    factor, level = next((n for n in _names_of(term) if n in labels), None), _LEVEL.fullmatch(term)
    return f"{labels[factor]}: {level[2]}" if factor and level else term
