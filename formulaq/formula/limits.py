"""Limits that lie beyond any real model and make absurd ones fail at once."""

import os

FORMULA_CHARACTERS = 200_000
NESTING = 50
TERMS = 10_000
FACTORS_IN_A_TERM = 32
# patsy's search for a full-rank coding is exponential in this.
CATEGORICALS_IN_A_TERM = 8
COLUMNS = 10_000


def design_bytes() -> int:
    """Half of the memory that this process may use, or 64 GiB where that cannot be read."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return 64 << 30
    try:
        with open("/sys/fs/cgroup/memory.max") as container_limit:
            memory = min(memory, int(container_limit.read()))
    except (OSError, ValueError):
        pass
    return memory // 2
