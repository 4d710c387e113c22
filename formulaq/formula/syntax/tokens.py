"""Splits a formula into tokens of R and of Python, grouped by their brackets."""

import re
import tokenize
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from patsy.tokens import pretty_untokenize

from formulaq.errors import FormulaError
from formulaq.formula import limits


class Token(NamedTuple):
    kind: str  # name, quoted, attribute, number, string or operator
    text: str


class Group(NamedTuple):
    bracket: str
    items: tuple["Token | Group", ...]


Item: TypeAlias = Token | Group
CLOSERS = {"(": ")", "[": "]", "{": "}"}

_TOKEN = re.compile(
    r"""
      (?P<space>\s+|\#[^\n]*)
    | (?P<string>[rRbBuU]{0,2}(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))
    | (?P<quoted>`[^`]+`)
    | (?P<number>0[xX][0-9a-fA-F]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
    | (?P<name>(?:[A-Za-z][\w.]*:::?(?=[\w.]+\s*\())?  # R's package::function
               \.?(?:[^\W\d]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*)
    | (?P<operator>%in%|%/%|%%|\*\*|//|<<|>>|[<>=!]=|&&|\|\||[-+*/%^:~|&!<>=,.@$()\[\]{}])
    """,
    re.VERBOSE,
)


def is_operator(item: Item, *texts: str) -> bool:
    return isinstance(item, Token) and item.kind == "operator" and item.text in texts


def read(text: str) -> tuple[Item, ...]:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Use '.' to stand for all other columns."
        )
    open_groups: list[tuple[str, list[Item]]] = [("", [])]
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            problem = "an unclosed quote" if text[position] in "\"'`" else "a stray character"
            raise _pointing(f"The formula has {problem}", text, position)
        kind, word = str(match.lastgroup), match.group()
        bracket, items = open_groups[-1]
        if word in CLOSERS:
            if len(open_groups) > limits.NESTING:
                raise FormulaError(f"The formula nests brackets more than {limits.NESTING} deep.")
            open_groups.append((word, []))
        elif word in CLOSERS.values():
            if CLOSERS.get(bracket) != word:
                raise _pointing("The formula closes a bracket that is not open", text, position)
            open_groups.pop()
            open_groups[-1][1].append(Group(bracket, tuple(items)))
        elif kind != "space":
            follows_value = bool(items) and not (
                isinstance(items[-1], Token) and items[-1].kind == "operator"
            )
            is_attribute = kind == "name" and word[0] == "." and follows_value
            items.append(Token("attribute" if is_attribute else kind, word))
        position = match.end()
    if len(open_groups) > 1:
        raise FormulaError(f"The formula opens a '{open_groups[-1][0]}' and never closes it.")
    return tuple(open_groups[0][1])


def _pointing(problem: str, text: str, position: int) -> FormulaError:
    start = max(position - 40, 0)
    excerpt = text[start : position + 30].replace("\n", " ")
    return FormulaError(f"{problem}:\n    {excerpt}\n    {' ' * (position - start)}^")


def split(items: Sequence[Item], separator: str) -> list[list[Item]]:
    parts: list[list[Item]] = [[]]
    for item in items:
        if is_operator(item, separator):
            parts.append([])
        else:
            parts[-1].append(item)
    return parts


def flatten(items: Sequence[Item]) -> Iterator[Token]:
    for item in items:
        if isinstance(item, Token):
            yield item
        else:
            yield Token("operator", item.bracket)
            yield from flatten(item.items)
            yield Token("operator", CLOSERS[item.bracket])


def label(items: Sequence[Item]) -> str:
    """The name of a term: spaced as statsmodels spaces it, and without backticks."""
    kinds = {"name": tokenize.NAME, "quoted": tokenize.NAME, "number": tokenize.NUMBER}
    pieces = []
    for kind, text in flatten(items):
        if kind == "quoted":
            text = text[1:-1]
        elif kind == "operator" and text in ("%in%", "%%", "%/%", "&&", "||"):
            text = f" {text} "
        # patsy decides spaces by comparing text. A subclass that equals nothing gets none.
        verbatim = kind == "quoted" or text == "^"
        pieces.append((kinds.get(kind, tokenize.OP), _Verbatim(text) if verbatim else text))
    return str(pretty_untokenize(pieces))


class _Verbatim(str):
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other
