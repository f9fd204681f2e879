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

# They try JAX's traces, compiled code and devices. Most of the slow tests do so too.
ON_JAX = re.compile(
    "tests/(core|models|filters|objectives/(elbo|errors)|fitted|engines"
    "|fit/physical/test_(users_code|grey_box)|estimators/test_storage)"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        mark = item.get_closest_marker("slow_cases")
        if mark and re.match(mark.args[0], item.callspec.id):
            item.add_marker(pytest.mark.slow)
        if ON_JAX.match(item.nodeid):
            item.add_marker(pytest.mark.jax)


@pytest.fixture(autouse=True, scope="session")
def lapack_gets_no_empty_array():
    """One would corrupt the heap, and so fail in some other test, or in none."""
    from scipy.linalg import lapack

    def guarded(name, routine):
        def call(*arguments, **options):
            assert all(getattr(a, "size", 1) for a in arguments), f"{name} got one"
            return routine(*arguments, **options)

        return call

    sources = (Path(__file__).parents[1] / "sksysid").rglob("*.py")
    text = "".join(path.read_text("utf-8") for path in sources)
    with pytest.MonkeyPatch.context() as patch:
        for name in set(re.findall(r"lapack\.(\w+)\(", text)):
            patch.setattr(lapack, name, guarded(name, getattr(lapack, name)))
        yield
