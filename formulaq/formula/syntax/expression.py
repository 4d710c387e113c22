"""Translates the tokens of one variable, in R's spelling or Python's, to a syntax tree."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field

from formulaq.errors import FormulaError
from formulaq.formula.syntax.tokens import CLOSERS, Group, Item, Token, flatten, is_operator, label

# Python's words bind as R's symbols do: looser than comparisons, and ! before & before |.
_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_WORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
# These bind more tightly than * in R, and Python has no such level, so they become calls.
_TIGHT_OPERATORS = ((":",), ("%in%", "%%", "%/%"))


@dataclass(frozen=True)
class Expression:
    """One variable of a formula. Names in `tree` are `_0`, `_1`, ...: positions in `names`."""

    label: str
    source: str
    names: tuple[str, ...]
    quoted: frozenset[str] = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)
    # The position of each call in the text: the key of whatever that call learns from the data.
    call_numbers: dict[tuple[int, int | None], int] = field(compare=False, repr=False)

    def name_of(self, node: ast.Name) -> str:
        return self.names[int(node.id[1:])]

    @property
    def bare_name(self) -> str | None:
        return self.names[0] if self.source == "_0" else None

    def is_call_to(self, function: str) -> bool:
        tree = self.tree
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
            return False
        return self.name_of(tree.func) == function

    def mentions(self) -> set[str]:
        """Every name that might be a column, those inside Q() included."""
        texts = (node.value for node in ast.walk(self.tree) if isinstance(node, ast.Constant))
        quoted = {text for text in texts if isinstance(text, str)} if "Q" in self.names else set()
        called = {id(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        bare = {
            self.name_of(node)
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Name) and id(node) not in called
        }
        return bare | quoted


def column_expression(name: str) -> Expression:
    """A column taken as it is. Its name is never parsed."""
    return Expression(name, "_0", (name,), frozenset([name]), ast.Name("_0"), {})


def translate(items: Sequence[Item]) -> Expression:
    names: dict[str, int] = {}
    text = label(items)
    try:
        source = _source(items, "", names)
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError):
        raise FormulaError(
            f"Cannot read '{text}' in the formula. Is an operator missing? A name with spaces or "
            "symbols goes in backticks, as in `food exp`."
        ) from None
    except (RecursionError, MemoryError):
        raise FormulaError(f"The term '{text[:60]}...' is too long to read.") from None
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    spans = sorted((call.col_offset, call.end_col_offset) for call in calls)
    quoted = frozenset(token.text[1:-1] for token in flatten(items) if token.kind == "quoted")
    numbers = {span: number for number, span in enumerate(spans)}
    return Expression(text, source, tuple(names), quoted, tree, numbers)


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
            words.append(item.text.replace(".", "_"))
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
