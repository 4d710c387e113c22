"""Tables as HTML, LaTeX, Markdown and CSV. In each, a user's names stay text."""

import csv
import html
import io
import re
import unicodedata

from formulaq.report.table import Table
from formulaq.report.text import one_line

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]\d+)?|inf)")
_COLUMNS_ON_A_PAGE = 7
_ROWS_ON_A_PAGE = 40


def html_text(text: str) -> str:
    # Notebooks hand $...$ and \(...\) to MathJax, which does not look across elements.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(one_line(text)))


def as_html(title: str, facts: dict[str, str], tables: list[Table], notes: list[str]) -> str:
    left, right = (
        'style="text-align:left;padding-right:1em"',
        'style="text-align:right;padding:0 .6em"',
    )

    def row(cells: list[str], tag: str = "td", style: str = "") -> str:
        rest = "".join(f"<{tag} {right}>{html_text(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr{style}><th {left}>{html_text(cells[0])}</th>{rest}</tr>"

    lines = [
        '<div class="formulaq-summary">',
        f"<p><strong>{html_text(title)}</strong></p>",
        "<table>",
    ]
    for name, value in facts.items():
        lines.append(
            f"<tr><th {left}>{html_text(name)}</th><td {left}>{html_text(value)}</td></tr>"
        )
    lines.append("</table>")
    rule = "1px solid #888"
    for table in (part for whole in tables for part in whole.parts(10)):
        lines.append(
            f'<table style="border-collapse:collapse;border-bottom:{rule};margin-top:1em">'
        )
        if table.title:
            lines.append(f"<caption {left}>{html_text(table.title)}</caption>")
        header = row(table.header, "th", f' style="border-top:{rule};border-bottom:{rule}"')
        lines += [f"<thead>{header}</thead>", "<tbody>", *map(row, table.rows), "</tbody>"]
        if table.footer:
            lines += [f'<tfoot style="border-top:{rule}">', *map(row, table.footer), "</tfoot>"]
        lines.append("</table>")
    lines += [f"<p><small>{html_text(note)}</small></p>" for note in notes]
    return "\n".join([*lines, "</div>"])


_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{chr(0x3B1 + at): rf"$\{name}$" for at, name in enumerate(_GREEK.split()) if name != "o"},
    **{c: rf"$\{unicodedata.name(c).split()[-1].title()}$" for c in "ΓΔΘΞΠΣΦΨΩ"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABEZHIKMNOPTYXo")),
    "Λ": r"$\Lambda$",
    **{c: f"${c}$" for c in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\^{}",
    "[": "{[}",  # after a line break, LaTeX would read [ and * as its arguments
    "*": "{*}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "²": "$^2$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "€": r"\texteuro{}",
    "–": "--",
    "—": "---",
    "’": "'",
}
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"


def latex_text(text: str) -> str:
    """pdflatex has accented Latin letters. Other scripts would stop it, so they are spelt out."""

    def character(c: str) -> str:
        if c in _LATEX or c.isascii():
            return _LATEX.get(c, c)
        base, *accents = list(unicodedata.normalize("NFD", c))
        known = set(accents) <= set(_ACCENTS)
        if c in "ßæÆøØœŒłŁıșȘțȚ£§°µ×" or (base.isascii() and known and ord(c) < 0x180):
            return c
        return f"<U+{ord(c):04X}>".replace("<", "$<$").replace(">", "$>$")

    return "".join(map(character, unicodedata.normalize("NFC", one_line(text))))


def _latex_number(cell: str) -> str:
    number = cell.rstrip("*")
    stars = rf"\rlap{{$^{{{cell[len(number) :]}}}$}}" if number != cell else ""
    if not re.fullmatch(r"[-+<(\[\]), .\de]*(inf[-, inf.\d\]]*)?", number) or not number:
        return latex_text(cell)
    number = re.sub(r"e([-+]\d+)", lambda m: rf"\times10^{{{int(m[1])}}}", number)
    number = re.sub(r"(?<=\d),(?=\d)", "{,}", number).replace("inf", r"\infty")
    return f"${number}${stars}"


def as_latex(
    title: str,
    facts: dict[str, str],
    tables: list[Table],
    notes: list[str],
    caption: str | None = None,
    label: str | None = None,
) -> str:
    def row(cells: list[str]) -> str:
        return " & ".join([latex_text(cells[0]), *map(_latex_number, cells[1:])]) + r" \\"

    opening, closing = [r"\begin{center}"], r"\end{center}"
    if caption is not None or label is not None:
        caption = latex_text(title if caption is None else caption)
        opening, closing = (
            [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption}}}"],
            r"\end{table}",
        )
        opening += [rf"\label{{{label}}}", r"\medskip"] if label else [r"\medskip"]
    lines = [r"% Needs \usepackage{booktabs}", *opening]
    for table in (part for whole in tables for part in whole.parts(_COLUMNS_ON_A_PAGE)):
        count = len(table.header)
        starred = any(cell.endswith("*") for cells in table.rows for cell in cells[1:])
        # A tabular cannot break across pages, so a long one goes in pieces.
        for at in range(0, len(table.rows), _ROWS_ON_A_PAGE):
            column = r"r@{\hspace{2em}}" if starred else "r"
            lines += [rf"\begin{{tabular}}{{l{column * (count - 1)}}}", r"\toprule"]
            if table.title:
                lines.append(rf"\multicolumn{{{count}}}{{l}}{{{latex_text(table.title)}}} \\")
            lines.append(" & ".join(map(latex_text, table.header)) + r" \\")
            lines += [r"\midrule", *map(row, table.rows[at : at + _ROWS_ON_A_PAGE])]
            if table.footer and at + _ROWS_ON_A_PAGE >= len(table.rows):
                lines += [r"\midrule", *map(row, table.footer)]
            lines += [r"\bottomrule", r"\end{tabular}\par\medskip"]
    remarks = [f"{title}.", *(f"{name}: {value}." for name, value in facts.items()), *notes]
    lines += [r"\begin{minipage}{0.9\linewidth}\footnotesize", *map(latex_text, remarks)]
    return "\n".join([*lines, r"\end{minipage}", closing])


def _markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*_\[\]|$~#!]", r"\\\g<0>", one_line(text))
    return html.escape(escaped, quote=False)


def as_markdown(title: str, facts: dict[str, str], tables: list[Table], notes: list[str]) -> str:
    def row(cells: list[str]) -> str:
        return f"| {' | '.join(map(_markdown_text, cells))} |"

    lines = [f"**{title}**", ""]
    lines += [f"- {name}: {_markdown_text(value)}" for name, value in facts.items()]
    for table in (part for whole in tables for part in whole.parts(10)):
        lines += ["", _markdown_text(table.title), ""] if table.title else [""]
        lines += [row(table.header), f"| :-- |{' --: |' * (len(table.header) - 1)}"]
        lines += map(row, table.rows + table.footer)
    for note in notes:
        lines += ["", _markdown_text(note)]
    return "\n".join(lines) + "\n"


def csv_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula, and from
    reading (1.5) as -1.5."""
    cell = one_line(cell)
    risky = cell.lstrip().startswith(("=", "+", "-", "@", "(")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def as_csv(title: str, facts: dict[str, str], tables: list[Table], notes: list[str]) -> str:
    rows = [[title], *map(list, facts.items())]
    for table in tables:
        rows += [[], *([[table.title]] if table.title else []), *table.lines]
    rows += [[], *([note] for note in notes)]
    out = io.StringIO()
    # All quoted, since some spreadsheets also split on semicolons.
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([csv_text(cell) for cell in row] for row in rows)
    return out.getvalue()
