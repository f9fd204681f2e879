"""How much memory this process may use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_ROOT = Path("/")


def memory_limit() -> int:
    """Bytes for a fit: half of what the machine, the job and the process allow."""
    return min([psutil.virtual_memory().total, *_group_limits(), *_caps()]) // 2


def _group_limits() -> Iterator[int]:
    """Yield the limits of Docker, Slurm or systemd, which psutil does not read.

    They may sit on the process's own control group or on any above it.
    """
    groups = {"/"}
    with suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups.add(group)
    for own in map(Path, groups):
        for path in own, *own.parents:
            for file in f".{path}/memory.max", f"memory{path}/memory.limit_in_bytes":
                with suppress(OSError, ValueError):  # it is absent, or says "max"
                    yield int((_ROOT / "sys/fs/cgroup" / file).read_text())


def _caps() -> Iterator[int]:
    """Yield those of ``ulimit``, which Windows lacks."""
    with suppress(ImportError):
        import resource

        for kind in resource.RLIMIT_AS, resource.RLIMIT_DATA:
            if (cap := resource.getrlimit(kind)[0]) > 0:
                yield cap
