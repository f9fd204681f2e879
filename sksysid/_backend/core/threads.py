"""Control of BLAS threads, which slow small matrices down many times over."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limit, _n_holders = threading.Lock(), ExitStack(), 0


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """As many as BLAS may use, which joblib and Dask lower in their workers."""
    return max((pool["num_threads"] for pool in _blas().info()), default=1)


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """The setting is global, so the last of concurrent fits is the one to undo it."""
    global _n_holders
    with _lock:
        if wanted and not _n_holders:
            _limit.enter_context(_blas().limit(limits=1))
        _n_holders += wanted
    try:
        yield
    finally:
        with _lock:
            _n_holders -= wanted
            if not _n_holders:
                _limit.close()
