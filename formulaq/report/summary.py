"""A result's summary, in every format."""

import re
from typing import Any

from formulaq import _checks
from formulaq.errors import ArgumentError, ArgumentTypeError
from formulaq.report import markup, numbers, text
from formulaq.report.table import Table
from formulaq.storage.plain import State, pack, unpack


class Summary:
    """A result's tables and notes. It prints as text, and renders as HTML in a notebook.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
    >>> print(str(fit.summary()).splitlines()[0])
    Quantile regression
    """

    def __init__(
        self, title: str, facts: dict[str, str], tables: list[Table], notes: list[str]
    ) -> None:
        self._content = title, facts, tables, notes

    def __getstate__(self) -> State:
        title, facts, tables, notes = self._content
        return pack({"content": (title, facts, [vars(table) for table in tables], notes)})

    def __setstate__(self, stored: State) -> None:
        title, facts, tables, notes = unpack(stored, _from_format_1)["content"]
        self._content = title, facts, [Table(**table) for table in tables], notes

    @property
    def tables(self) -> list[Any]:
        """The facts of the fit, then each table of estimates, as statsmodels' `SimpleTable`."""
        from formulaq.report.simple_table import simple_table

        title, facts, tables, _ = self._content
        top = simple_table([[f"{name}:", value] for name, value in facts.items()], None, title)
        return [top, *(simple_table(t.rows + t.footer, t.header, t.title) for t in tables)]

    def as_text(self) -> str:
        """The summary as plain text.

        Returns
        -------
        str
            At most 80 columns wide.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> "income" in fit.summary().as_text()
        True
        """
        return text.render(*self._content)

    def as_html(self) -> str:
        """The summary as HTML.

        Returns
        -------
        str
            One element, with the user's names escaped.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.summary().as_html().startswith("<div")
        True
        """
        return markup.as_html(*self._content)

    def as_latex(
        self, *, caption: str | None = None, label: str | None = None, notes: bool = True
    ) -> str:
        r"""The summary as LaTeX.

        Parameters
        ----------
        caption : str, optional
            Plain text. With this or a `label`, the table is a numbered float.
        label : str, optional
            The key for ``\ref``.
        notes : bool
            False leaves out the advice and the formula. The legend and the other facts stay.

        Returns
        -------
        str
            For a document that has ``\usepackage{booktabs}``.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> r"\toprule" in fit.summary().as_latex()
        True
        """
        if not (caption is None or isinstance(caption, str)):
            raise ArgumentTypeError(f"caption must be text, not {caption!r}.")
        if not (
            label is None or (isinstance(label, str) and re.fullmatch(r"[^\\{}%#~$&^\n]+", label))
        ):
            raise ArgumentError(f"label must be a key such as 'tab:wages', not {label!r}.")
        title, facts, tables, remarks = self._content
        if not _checks.flag("notes", notes):
            facts = {name: value for name, value in facts.items() if name != "Formula"}
            remarks = list(filter(numbers.is_legend, remarks))
        return markup.as_latex(title, facts, tables, remarks, caption, label)

    def as_markdown(self) -> str:
        """The summary as Markdown.

        Returns
        -------
        str
            With pipe tables.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> print(fit.summary().as_markdown().splitlines()[0])
        **Quantile regression**
        """
        return markup.as_markdown(*self._content)

    def as_csv(self) -> str:
        """The summary as CSV.

        Returns
        -------
        str
            With no cell that a spreadsheet would evaluate.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> print(fit.summary().as_csv().splitlines()[0])
        "Quantile regression"
        """
        return markup.as_csv(*self._content)

    def __repr__(self) -> str:
        return text.printable(self.as_text())

    _repr_html_ = as_html


def _from_format_1(old: State) -> State:
    title, facts, tables, notes = old["_content"]
    return {"content": (title, facts, list(map(vars, tables)), notes)}
