"""Translates the tokens of one variable, in R's spelling or Python's, to a syntax tree."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field
from keyword import iskeyword

from formulaq.errors import FormulaError
from formulaq.formula.syntax.tokens import CLOSERS, Group, Item, Token, flatten, is_operator, label

# Python's words bind as R's symbols do: looser than comparisons, and ! before & before |.
_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_WORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
# These bind more tightly than * in R, and Python has no such level, so they become calls.
_TIGHT_OPERATORS = ((":",), ("%in%", "%%", "%/%"))
_ONLY_IN_R = {
    "if(": "ifelse(test, yes, no) for R's if",
    "function(": "a Python function with def, and call it by name",
    "% * %": "@ for R's %*%",
}
_NUMBERED = (ast.Call, ast.Name, ast.Attribute, ast.Subscript)
_ONE_NAME = ast.parse("_0", mode="eval").body
Span = tuple[int, int]


@dataclass(frozen=True)
class Expression:
    """One variable of a formula. Names in `tree` are `_0`, `_1`, ...: positions in `names`."""

    label: str
    source: str
    names: tuple[str, ...]
    quoted: frozenset[str] = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)
    numbers: dict[Span, int] = field(compare=False, repr=False)

    def number(self, node: ast.expr | None) -> int | None:
        """The key of whatever this part learns from the data. Stored results rely on it."""
        return self.numbers.get(_span(node)) if isinstance(node, _NUMBERED) else None

    def name_of(self, node: ast.Name) -> str:
        return self.names[int(node.id[1:])]

    @property
    def bare_name(self) -> str | None:
        return self.names[0] if self.source == "_0" else None

    def is_call_to(self, function: str) -> bool:
        tree = self.tree
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
            return False
        return self.name_of(tree.func).rpartition(":")[2] == function

    def mentions(self, part: ast.expr | None = None) -> set[str]:
        """Every name that might be a column, those inside Q() included."""
        nodes = list(ast.walk(part or self.tree))
        texts = (node.value for node in nodes if isinstance(node, ast.Constant))
        quoted = {text for text in texts if isinstance(text, str)} if "Q" in self.names else set()
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        bare = {
            self.name_of(node)
            for node in nodes
            if isinstance(node, ast.Name) and id(node) not in called
        }
        return bare | quoted


def column_expression(name: str) -> Expression:
    """A column taken as it is. Its name is never parsed."""
    return Expression(name, "_0", (name,), frozenset([name]), _ONE_NAME, {})


def _span(node: ast.expr) -> Span:
    return node.col_offset, node.end_col_offset or 0


def _numbers(tree: ast.expr) -> dict[Span, int]:
    """Calls count from 0 in the order of the text. Other parts have the numbers below 0."""
    parts = [node for node in ast.walk(tree) if isinstance(node, _NUMBERED)]
    calls = sorted(_span(part) for part in parts if isinstance(part, ast.Call))
    others = sorted(_span(part) for part in parts if not isinstance(part, ast.Call))
    return {span: at for at, span in enumerate([*others, *calls], start=-len(others))}


def translate(items: Sequence[Item]) -> Expression:
    names: dict[str, int] = {}
    text = label(items)
    try:
        source = _source(items, "", names)
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError):
        for spelling, advice in _ONLY_IN_R.items():
            if spelling in text:
                raise FormulaError(
                    f"Cannot read '{text}' in the formula. Write {advice}."
                ) from None
        raise FormulaError(
            f"Cannot read '{text}' in the formula. Is an operator missing? A name with spaces or "
            "symbols goes in backticks, as in `food exp`."
        ) from None
    except (RecursionError, MemoryError):
        raise FormulaError(f"The term '{text[:60]}...' is too long to read.") from None
    quoted = frozenset(token.text[1:-1] for token in flatten(items) if token.kind == "quoted")
    return Expression(text, source, tuple(names), quoted, tree, _numbers(tree))


def _source(items: Sequence[Item], bracket: str, names: dict[str, int]) -> str:
    items = list(items)
    for operators in _TIGHT_OPERATORS if bracket in ("", "(") else _TIGHT_OPERATORS[1:]:
        items = _as_calls(items, operators)
    words = []
    for position, item in enumerate(items):
        following = items[position + 1] if position + 1 < len(items) else None
        if isinstance(item, Group):
            inner = _source(item.items, item.bracket, names)
            words.append(f"{item.bracket}{inner}{CLOSERS[item.bracket]}")
        elif position and is_operator(items[position - 1], "$"):
            words[-1] = f"[{item.text.strip('`')!r}]"
        elif item.kind == "name" and following is not None and is_operator(following, "="):
            words.append(item.text.replace(".", "_") + "_" * iskeyword(item.text))
        elif item.kind == "quoted" or (item.kind == "name" and item.text not in _WORDS):
            name = item.text[1:-1] if item.kind == "quoted" else item.text
            words.append(f"_{names.setdefault(name, len(names))}")
        elif item.kind == "number":
            words.append(item.text.removesuffix("L"))
        else:
            words.append(_OPERATORS.get(item.text, item.text))
    return " ".join(words)


def _as_calls(items: list[Item], operators: tuple[str, ...]) -> list[Item]:
    """Rewrite each `left op right` as `op(left, right)`, from left to right."""
    done: list[Item] = []
    position = 0
    while position < len(items):
        item = items[position]
        position += 1
        if not (isinstance(item, Token) and is_operator(item, *operators)):
            done.append(item)
            continue
        start = len(done)
        while start and _in_operand(done[start - 1]):
            start -= 1
        if (
            start
            and is_operator(done[start - 1], "-")
            and not (start > 1 and _in_operand(done[start - 2]))
        ):
            start -= 1  # a sign belongs to its operand
        end = position + (position < len(items) and is_operator(items[position], "-"))
        while end < len(items) and _in_operand(items[end]):
            end += 1
        arguments = (*done[start:], Token("operator", ","), *items[position:end])
        done[start:] = [Token("name", item.text), Group("(", arguments)]
        position = end
    return done


def _in_operand(item: Item) -> bool:
    if isinstance(item, Group) or is_operator(item, "^", "**", "$"):
        return True
    return item.kind != "operator" and item.text not in _WORDS - {"True", "False", "None"}
