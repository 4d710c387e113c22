"""The cores and memory that this process may use, within any container's limits."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_cpu_quotas()])


def memory() -> int:
    """In bytes; 128 GiB where it cannot be read."""
    try:
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, OSError, ValueError):
        return 128 << 30
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max", group / "memory.limit_in_bytes")
    return min(limits)


@cache
def _cpu_quotas() -> list[int]:
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    found = (_numbers(*(group / name for name in files)) for group in _groups("cpu"))
    return [math.ceil(times[0] / times[1]) for times in found if len(times) == 2]


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in versions 2 and 1."""
    paths = {Path()}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                paths |= {own, *own.parents}
    return (root / path for root in (_CGROUPS, _CGROUPS / controller) for path in paths)


def _numbers(*files: Path) -> list[int]:
    """Without "max" and -1, which mean no limit."""
    words = []
    for file in files:
        with suppress(OSError):
            words += file.read_text().split()
    return [int(word) for word in words if word.isdigit() and int(word)]
