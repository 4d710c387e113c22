"""Reads a formula into its parts: response ~ terms | effects | endogenous ~ instruments.

Each variable is replaced by a placeholder, and patsy expands what remains.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import pandas as pd
from patsy import ModelDesc, PatsyError

from formulaq.errors import FormulaError
from formulaq.formula import limits
from formulaq.formula.syntax import tokens
from formulaq.formula.syntax.expression import Expression, column_expression, translate
from formulaq.formula.syntax.tokens import Group, Item, Token, is_operator

Term = tuple[int, ...]  # positions in Formula.variables; the intercept is ()
_PRODUCTS = ("*", "/", ":", "**", "^", "%in%")
_ROLES = {"effects": "fixed effect", "endogenous": "endogenous term", "instruments": "instrument"}


@dataclass(frozen=True)
class Formula:
    text: str
    dot_columns: tuple[str, ...]  # the names that '.' may stand for
    variables: tuple[Expression, ...]
    response: Expression | None
    terms: tuple[Term, ...]
    offsets: tuple[int, ...]
    effects: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    removed: tuple[int, ...]  # variables that were named only to be taken out
    doubts: tuple[str, ...]  # kept as text, since a parsed formula is cached

    @property
    def used(self) -> list[Expression]:
        """The variables on the right side."""
        return [v for position, v in enumerate(self.variables) if position not in self.removed]

    @cached_property
    def plain_labels(self) -> tuple[list[str], pd.Index]:
        """The columns' names if each term makes one; also as an index, which is slow to make."""
        names = [self.term_label(term) or "Intercept" for term in self.regressors]
        return names, pd.Index(names, dtype=str)

    @cached_property
    def regressors(self) -> tuple[Term, ...]:
        """The terms of the design: the exogenous ones, and any others."""
        return self.terms + tuple(term for term in self.endogenous if term not in self.terms)

    def term_label(self, term: Term) -> str:
        return ":".join(self.variables[position].label for position in term)


@lru_cache(maxsize=128)
def uses_dot(text: str) -> bool:
    return any(is_operator(token, ".") for token in tokens.flatten(tokens.read(text)))


@lru_cache(maxsize=128)
def parse(text: str, dot_columns: tuple[str, ...] = ()) -> Formula:
    parts, reader = _parts(tokens.read(text)), _Reader()
    response = translate(parts["response"]) if parts.get("response") else None
    # These are read first, so that '.' leaves their variables out.
    named = {role: reader.part(parts, role) for role in ("effects", "endogenous", "instruments")}
    taken = [*reader.variables, *([response] if response else [])]
    mentioned = {name for variable in taken for name in variable.mentions()}
    reader.dot = [name for name in dot_columns if name not in mentioned]
    terms = reader.terms(parts["terms"])
    variables = tuple(reader.variables)
    offsets = [term for term in terms if any(variables[i].is_call_to("offset") for i in term)]
    if any(len(term) > 1 for term in offsets):
        raise FormulaError("offset() cannot be part of an interaction.")
    if response in variables and (own := (variables.index(response),)) in terms:
        terms.remove(own)
        reader.doubts.append(f"The response {variables[own[0]].label} was left out of the terms.")
    if named["effects"] and () not in terms:
        terms.insert(0, ())  # the effects span a constant, so factors are coded as beside one
    used = {position for part in (terms, *named.values()) for term in part for position in term}
    return Formula(
        text=text,
        dot_columns=dot_columns,
        variables=variables,
        response=response,
        terms=tuple(term for term in terms if term not in offsets),
        offsets=tuple(term[0] for term in offsets),
        **named,
        removed=tuple(i for i in range(len(variables)) if i not in used),
        doubts=tuple(reader.doubts),
    )


def _parts(items: Sequence[Item]) -> dict[str, list[Item]]:
    """The items of each part that the formula has."""
    sides, parts = tokens.split(items, "~"), {}
    if len(sides) > 1:
        parts["response"] = sides.pop(0)
    parts["terms"], *barred = tokens.split(sides[0], "|")
    if len(sides) == 2 and barred:
        parts["endogenous"], parts["instruments"] = barred.pop(), sides.pop()
    if len(sides) > 1:
        raise FormulaError("The formula has more than one '~'.")
    if len(barred) > 1:
        raise FormulaError("The formula has more than one '|'. Write y ~ x | firm + year.")
    return {**parts, "effects": _crossings(barred[0])} if barred else parts


def _crossings(effects: list[Item]) -> list[Item]:
    """fixest writes a^b for an effect of each combination."""
    written = list(effects)
    for at, (item, following) in enumerate(pairwise(effects)):
        if is_operator(item, "^") and not (
            isinstance(following, Token) and following.kind == "number"
        ):
            written[at] = Token("operator", ":")
    return written


@dataclass
class _Piece:
    """Part of a formula in placeholders, with a bound on the terms that it expands to."""

    text: str
    count: int
    members: list[int]


class _Reader:
    def __init__(self) -> None:
        self.variables: dict[Expression, int] = {}
        self.dot: list[str] = []
        self.doubts: list[str] = []

    def part(self, parts: dict[str, list[Item]], role: str) -> tuple[Term, ...]:
        """The terms of a part after '|', which has no intercept."""
        terms = tuple(filter(None, self.terms(parts[role]))) if role in parts else ()
        if role in parts and not terms:
            raise FormulaError(f"The formula names no {_ROLES[role]} after '|'.")
        return terms

    def terms(self, items: Sequence[Item]) -> list[Term]:
        try:
            described = ModelDesc.from_formula("~ " + self._sum(items).text)
        except PatsyError as error:
            raise FormulaError(
                f"Cannot read '{tokens.label(items)}' in the formula: {error.message}. "
                "Arithmetic goes inside I(), as in I(2 * x)."
            ) from None
        except RecursionError:
            raise FormulaError("The formula alternates between + and - too often.") from None
        return [tuple(int(f.code[1:]) for f in term.factors) for term in described.rhs_termlist]

    def _sum(self, items: Sequence[Item]) -> _Piece:
        signed: list[tuple[str, list[Item]]] = [("+", [])]
        for item in items:
            if isinstance(item, Token) and is_operator(item, "+", "-"):
                sign = item.text
                if not signed[-1][1] and signed.pop()[0] == "-":
                    sign = "+" if sign == "-" else "-"
                signed.append((sign, []))
            else:
                signed[-1][1].append(item)
        pieces = [(sign, self._product(part)) for sign, part in signed]
        count = _within_limit(sum(piece.count for sign, piece in pieces if sign == "+"))
        # Runs of one sign become balanced trees: patsy recurses once for each level.
        runs: list[tuple[str, list[str]]] = []
        for sign, piece in pieces:
            if runs and runs[-1][0] == sign and piece.members and "v" in runs[-1][1][0]:
                runs[-1][1].append(piece.text)
            else:
                runs.append((sign, [piece.text]))
        text = " ".join(f"{sign} {_balanced(run)}" for sign, run in runs).removeprefix("+ ")
        if runs[0][0] == "-" and pieces[0][1].members:
            text = f"{runs[0][1][0]} {text}"  # patsy wants something to subtract from
        return _Piece(text, count, [i for _, piece in pieces for i in piece.members])

    def _product(self, items: Sequence[Item]) -> _Piece:
        operands: list[tuple[str, list[Item]]] = [("", [])]
        for item in items:
            if isinstance(item, Token) and is_operator(item, *_PRODUCTS):
                operands.append((item.text, []))
            else:
                operands[-1][1].append(item)
        if len(operands) > limits.FACTORS_IN_A_TERM:
            raise FormulaError(f"A term joins more than {limits.FACTORS_IN_A_TERM} variables.")
        joined: list[tuple[str, _Piece]] = []
        for operator, operand in operands:
            piece = self._operand(operand)
            if operator in ("^", "**"):
                joined[-1] = (joined[-1][0], self._power(joined[-1][1], piece, items))
            elif operator == "%in%":
                product = ":".join(f"v{i}" for i in piece.members)
                joined.append((":", _Piece(product, 1, piece.members)))
            else:
                joined.append((operator, piece))
        count = joined[0][1].count
        for operator, piece in joined[1:]:
            crossed = 0 if operator == "/" else count * piece.count
            count = _within_limit(crossed + (0 if operator == ":" else count + piece.count))
        text = "".join(operator + piece.text for operator, piece in joined)
        return _Piece(text, count, [i for _, piece in joined for i in piece.members])

    def _power(self, base: _Piece, exponent: _Piece, items: Sequence[Item]) -> _Piece:
        written = tokens.label(items)
        if not exponent.text.isdigit() or int(exponent.text) < 1:
            raise FormulaError(f"For a power of a variable write I({written}), not {written}.")
        if base.count == 1:
            self.doubts.append(
                f"In a formula, {written} crosses a term with itself, which adds nothing. "
                f"For the power write I({written})."
            )
        count = 0
        for order in range(1, min(int(exponent.text), base.count) + 1):
            count = _within_limit(count + math.comb(base.count, order))
        return _Piece(f"({base.text}**{exponent.text})", count, base.members)

    def _operand(self, items: Sequence[Item]) -> _Piece:
        if not items:
            raise FormulaError("The formula lacks a term after '~' or beside an operator.")
        first = items[0]
        if len(items) == 1 and isinstance(first, Group) and first.bracket == "(":
            if any(is_operator(item, "|") for item in first.items):
                raise FormulaError(
                    f"Random effects such as {tokens.label(items)} are not supported. Fixed "
                    "effects are written y ~ x | firm, and a logical 'or' goes inside I()."
                )
            inner = self._sum(first.items)
            return _Piece(f"({inner.text})", inner.count, inner.members)
        if len(items) == 1 and isinstance(first, Token) and first.kind == "number":
            return _Piece(first.text, 1, [])
        if len(items) == 1 and is_operator(first, "."):
            if not self.dot:
                raise FormulaError("The '.' in the formula stands for no column: none is left.")
            variables = [column_expression(name) for name in self.dot]
        else:
            variables = [translate(items)]
        members = [self.variables.setdefault(v, len(self.variables)) for v in variables]
        return _Piece(_balanced([f"v{i}" for i in members]), _within_limit(len(members)), members)


def _balanced(texts: list[str]) -> str:
    if len(texts) == 1:
        return texts[0]
    middle = len(texts) // 2
    return f"({_balanced(texts[:middle])} + {_balanced(texts[middle:])})"


def _within_limit(count: int) -> int:
    if count > limits.TERMS:
        raise FormulaError(f"The formula expands to more than {limits.TERMS:,} terms, the limit.")
    return count
