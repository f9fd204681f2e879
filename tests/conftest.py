"""Settings that make the tests quick. Most of their work is tracing and compiling."""

import gc
import os

# Two workers that each spread over both cores only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0")
# JAX keeps millions of small objects, which every full collection would walk.
gc.set_threshold(200_000, 50, 100)
