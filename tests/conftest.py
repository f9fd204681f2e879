"""Workers and subprocesses share what they compile, which is most of the work."""

import os
import tempfile


def pytest_configure(config):
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:  # as in a worker
        return
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
