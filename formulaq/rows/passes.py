"""Computations written once for any source of rows.

A task is a generator: it yields the passes that it needs and is sent their results. A source
of rows runs it, and tasks put `together` share each reading of the data.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from formulaq.rows.block import Block

R = TypeVar("R")


class Pass(NamedTuple):
    """`function(block, *arguments)` on every block. `merge` must accept its own results."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    merge: Callable[[list[Any]], Any]


Task: TypeAlias = Generator[list[Pass], list[Any], R]


class Rows(Protocol):
    @property
    def n(self) -> int: ...

    def run(self, task: Task[R]) -> R: ...

    def run_all(self, tasks: Sequence[Task[R]]) -> list[R]:
        """Independent tasks, in whatever way suits the source."""

    def mapped(self, function: Callable[[Block], Block]) -> "Rows":
        """The same rows, transformed."""


def total(parts: list[Any]) -> Any:
    """The sum of numbers or arrays, or of each position in tuples of them."""
    if isinstance(parts[0], tuple):
        return tuple(total(list(position)) for position in zip(*parts))
    return sum(parts[1:], parts[0])


def scan(
    function: Callable[..., Any], *arguments: Any, merge: Callable[[list[Any]], Any] = total
) -> Task[Any]:
    (result,) = yield [Pass(function, arguments, merge)]
    return result


def together(tasks: Sequence[Task[R]]) -> Task[list[R]]:
    results: list[Any] = [None] * len(tasks)
    replies: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while True:
        wanted = {}
        for position, reply in replies.items():
            try:
                wanted[position] = tasks[position].send(reply)
            except StopIteration as finished:
                results[position] = finished.value
        if not wanted:
            return results
        answers = iter((yield [one for passes in wanted.values() for one in passes]))
        replies = {at: [next(answers) for _ in passes] for at, passes in wanted.items()}


def drive(task: Task[R], execute: Callable[[list[Pass]], list[Any]]) -> R:
    reply: Any = None
    while True:
        try:
            passes = task.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = execute(passes)
