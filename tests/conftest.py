"""Settings that keep the tests quick. Most of their work is tracing and compiling."""

import gc
import os
import re
from pathlib import Path

import pytest

# Two workers that each spread over both cores only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0")
# JAX keeps millions of small objects, which every full collection would walk.
gc.set_threshold(200_000, 50, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = (Path(__file__).parent / "slow.txt").read_text().splitlines()
    slow = re.compile("|".join(line for line in lines if not line.startswith("#")))
    for item in items:
        if slow.match(item.name):
            item.add_marker(pytest.mark.slow)
