"""A result's summary, in every format."""

from typing import Any

from formulaq.report import markup, text
from formulaq.report.table import Table


class Summary:
    """Prints as text, and renders as HTML in a notebook."""

    def __init__(
        self, title: str, facts: dict[str, str], tables: list[Table], notes: list[str]
    ) -> None:
        self._content = title, facts, tables, notes

    @property
    def tables(self) -> list[Any]:
        """statsmodels `SimpleTable`s: the facts of the fit, then each table of estimates."""
        from formulaq.report.simple_table import simple_table

        title, facts, tables, _ = self._content
        top = simple_table([[f"{name}:", value] for name, value in facts.items()], None, title)
        return [top, *(simple_table(t.rows + t.footer, t.header, t.title) for t in tables)]

    def as_text(self) -> str:
        return text.render(*self._content)

    def as_html(self) -> str:
        return markup.as_html(*self._content)

    def as_latex(self) -> str:
        r"""For a document that has \usepackage{booktabs}."""
        return markup.as_latex(*self._content)

    def as_markdown(self) -> str:
        return markup.as_markdown(*self._content)

    def as_csv(self) -> str:
        return markup.as_csv(*self._content)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
