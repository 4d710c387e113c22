"""A table as plain text cells, before any format's markup."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Table:
    """The first cell of each row is its label, which may be a user's text. The others are ours."""

    header: list[str]
    rows: list[list[str]]
    footer: list[list[str]] = field(default_factory=list)
    title: str = ""

    @property
    def lines(self) -> list[list[str]]:
        return [self.header, *self.rows, *self.footer]

    def part(self, columns: range) -> "Table":
        """The labels with some of the other columns."""

        def cut(row: list[str]) -> list[str]:
            return [row[0], *(row[column] for column in columns)]

        title = self.title if columns.start == 1 or not self.title else f"{self.title} (continued)"
        return Table(cut(self.header), [*map(cut, self.rows)], [*map(cut, self.footer)], title)

    def parts(self, most: int) -> list["Table"]:
        count = len(self.header)
        return [self.part(range(at, min(at + most, count))) for at in range(1, count, most)]
