"""Tables as plain text, 80 columns wide."""

import sys
import textwrap
import unicodedata

from formulaq.report.numbers import is_legend
from formulaq.report.table import Table

WIDTH = 80
_GAP = 2
_LONGEST_LABEL = 44  # a longer one is shortened, unless there is room


def one_line(text: str) -> str:
    """Control characters in a name would break any format's layout, so they are spelt out."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text
    )


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def render(title: str, facts: dict[str, str], tables: list[Table], notes: list[str]) -> str:
    indent = max(map(len, facts)) + 3
    lines = [title, "=" * WIDTH]
    for name, value in facts.items():
        lines += _wrapped(value, f"{name}:".ljust(indent))
    for table in tables:
        for part in _fitted(_stars_aligned(table)):
            lines += ["", *_lines(part)]
    lines += [""] if notes else []
    for note in notes:
        lines += _wrapped(note, "" if is_legend(note) else "Note: ")
    return "\n".join(line.rstrip() for line in lines)


def _wrapped(text: str, lead: str) -> list[str]:
    indent = " " * len(lead)
    return textwrap.wrap(
        one_line(text), WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )


def _stars_aligned(table: Table) -> Table:
    """Pad so that last digits line up, with stars and closing brackets hanging beyond them."""

    def overhang(cell: str) -> int:
        return len(cell) - len(cell.rstrip("*)]"))

    body = table.rows + table.footer
    most = [
        max((overhang(row[column]) for row in body), default=0)
        for column in range(1, len(table.header))
    ]

    def padded(row: list[str], hanging: bool = True) -> list[str]:
        cells = [one_line(cell) for cell in row]
        return [cells[0], *(c + " " * (n - hanging * overhang(c)) for c, n in zip(cells[1:], most))]

    rows, footer = [*map(padded, table.rows)], [*map(padded, table.footer)]
    return Table(padded(table.header, hanging=False), rows, footer, table.title)


def _widths(table: Table) -> list[int]:
    return [max(map(_width, column)) for column in zip(*table.lines)]


def _fitted(table: Table) -> list[Table]:
    """The table in as few parts as fit beside its labels."""
    label, *widths = _widths(table)
    label = min(label, _LONGEST_LABEL)
    if label + sum(widths) + len(widths) <= WIDTH:
        return [table]
    most = max((WIDTH - label) // (max(widths) + _GAP), 1)
    count = -(-len(widths) // most)
    return table.parts(-(-len(widths) // count))


def _lines(table: Table) -> list[str]:
    label, *widths = _widths(table)
    label = max(min(label, WIDTH - sum(widths) - len(widths)), 0)
    gap = max(min((WIDTH - label - sum(widths)) // len(widths), 5), 1)
    rule = "-" * min(label + sum(widths) + gap * len(widths), WIDTH)

    shortened: list[str] = []

    def written(rows: list[list[str]]) -> list[str]:
        lines = []
        for name, *cells in rows:
            if _width(name) > label:
                shortened.append(name)
                name = _cut(name, f" [{len(shortened)}]", label)
            values = (" " * (gap + n - _width(cell)) + cell for cell, n in zip(cells, widths))
            lines.append(name + " " * (label - _width(name)) + "".join(values))
        return lines

    lines = [*_wrapped(table.title, ""), *written([table.header]), rule]
    lines += [*written(table.rows), rule, *written(table.footer)]
    for number, name in enumerate(shortened, 1):
        lines += _wrapped(name, f"[{number}] ")
    return lines


def _cut(name: str, mark: str, width: int) -> str:
    """Both ends stay, since terms often differ only in their last letters."""
    for kept in range(width // 2, 0, -1):
        if _width(short := f"{name[:kept]}..{name[-kept:]}{mark}") <= width:
            return short
    return mark.strip()


def printable(text: str) -> str:
    """With a stand-in for each character that the console's encoding lacks, such as 2 for ²."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def character(c: str) -> str:
        options = (c, unicodedata.normalize("NFKD", c)[0], "?")
        return next(option for option in options if option.encode(encoding, "ignore"))

    return "".join(c if c.isascii() else character(c) for c in text)
