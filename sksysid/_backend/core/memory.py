"""Refusal of fits that cannot be held in memory."""

import os
from pathlib import Path

_GIB = 2**30
_ASSUMED = 16 * _GIB  # where the operating system does not tell
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


def memory_limit() -> int:
    """Bytes that a fit may use: half the memory of the machine or its container."""
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, OSError, ValueError):
        sizes = [_ASSUMED]
    for path in _CONTAINER_LIMITS:
        try:
            sizes.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(sizes) // 2


def refuse_if_too_large(n_bytes: float, advice: str) -> None:
    """Raise a ValueError that ends in ``advice`` if ``n_bytes`` is over the limit."""
    limit = memory_limit()
    if n_bytes > limit:
        raise ValueError(
            f"This fit needs about {n_bytes / _GIB:.3g} GiB of memory, and the limit "
            f"is {limit / _GIB:.3g} GiB, half of what this machine has. {advice}"
        )
