"""Our tables as statsmodels' SimpleTable, which on its own lets names through unescaped."""

from collections.abc import Callable
from typing import Any

from statsmodels.iolib.table import SimpleTable

from formulaq.report import markup


class _EscapedTable(SimpleTable):
    source: tuple[list[list[str]], list[str] | None, str]

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        rows, header, title = self.source
        cells = [[escape(cell) for cell in row] for row in rows]
        return SimpleTable(cells, header and [*map(escape, header)], title=escape(title) or None)

    def as_html(self, **formats: Any) -> str:
        return str(self._escaped(markup.html_text).as_html(**formats))

    def as_csv(self, **formats: Any) -> str:
        def quoted(cell: str) -> str:
            cell = markup.csv_text(cell)
            return '"{}"'.format(cell.replace('"', '""')) if set(cell) & set(',;"') else cell

        return str(self._escaped(quoted).as_csv(**{"data_aligns": "l", **formats}))

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        table = self._escaped(markup.latex_text)
        return str(table.as_latex_tabular(center, **{"replacements": {}, **formats}))


def simple_table(rows: list[list[str]], header: list[str] | None, title: str) -> SimpleTable:
    table = _EscapedTable(rows, header, title=title or None)
    table.source = rows, header, title
    return table
