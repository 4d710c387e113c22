"""What may be doubtful about a fit."""

from enum import IntFlag


class Status(IntFlag):
    """The flags of one quantile. `OK` is zero, and the others add."""

    OK = 0
    NOT_CONVERGED = 1
    SINGULAR = 2
    BANDWIDTH_TRUNCATED = 4
    INTERVAL_NOT_CONVERGED = 8
    NO_INTERVAL = 16
    NOT_UNIQUE = 32

    def __str__(self) -> str:
        return str(self.name)
