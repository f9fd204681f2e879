"""Control of BLAS threads, which slow small matrices down many times over."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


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
