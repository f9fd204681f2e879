"""The threads, the memory and the devices that a fit may use."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import psutil
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()

_ROOT = Path("/")

_HOST_BYTES = 2**27  # of data to hold at once, on a device with no memory of its own


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """Return as many as BLAS may use, which joblib and Dask lower in their workers."""
    if pools := _blas().info():
        return max(pool["num_threads"] for pool in pools)
    # Apple's Accelerate does not tell. Those workers set this variable too.
    given = os.environ.get("OMP_NUM_THREADS", "")
    return int(given) if given.isdigit() else os.cpu_count() or 1


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Limit BLAS for the calling thread. Each worker thread must enter it itself.

    MKL has a limit for each thread, and OpenBLAS one for all. So a thread undoes only
    what it changed, and never brings back a limit that another had set.
    """
    with ExitStack() as limit:
        if wanted:
            with _lock:
                wide = [p["filepath"] for p in _blas().info() if p["num_threads"] > 1]
                limit.enter_context(_blas().select(filepath=wide).limit(limits=1))
        yield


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


@jax.tree_util.register_static
@dataclass(frozen=True)
class Devices:
    members: tuple[Any, ...]

    @classmethod
    def in_use(cls) -> Self:
        """Return the one that ``jax.default_device`` names, or else all of a kind."""
        chosen = jax.default_device.value
        if chosen is None or isinstance(chosen, str):
            return cls(tuple(jax.local_devices(backend=chosen)))
        return cls((chosen,))

    @property
    def room(self) -> int:
        """Return the bytes of data that may stay there."""
        limit = (self.members[0].memory_stats() or {}).get("bytes_limit")
        return limit // 4 if limit else _HOST_BYTES

    def put(self, tree: Any) -> Any:
        return jax.device_put(tree, self._sharding(), may_alias=False)

    def split(self, tree: Any) -> Any:
        """In compiled code, give each device a part of every array's first axis."""
        if len(self.members) == 1:
            return tree
        return jax.lax.with_sharding_constraint(tree, self._sharding("rows"))

    def _sharding(self, *axes: str) -> Any:
        if len(self.members) == 1:
            return self.members[0]
        return NamedSharding(Mesh(np.array(self.members), "rows"), PartitionSpec(*axes))
