"""An estimator that several threads or processes use."""

import multiprocessing
import pickle
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from front_helpers import plant

from sksysid import GVIConvSmoother, PEMSteadyState, diagnostics

U, Y = plant(700)
USES = {
    "predict": lambda estimator: estimator.predict(U[:20]),
    "attribute": lambda estimator: estimator.A_,
    "pickle": lambda estimator: pickle.loads(pickle.dumps(estimator)).A_,
    "diagnostic": lambda estimator: diagnostics.modes(estimator).poles,
}


@pytest.fixture(autouse=True)
def restless_threads():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def meanwhile(use, work):
    """Call ``use`` on another thread, at least once between the turns of ``work``."""
    done, used = threading.Event(), threading.Event()

    def keep_using():
        try:
            while not done.is_set():
                assert np.isfinite(use()).all()
                used.set()
        finally:
            done.set()
            used.set()

    with ThreadPoolExecutor(1) as pool:
        user = pool.submit(keep_using)
        try:
            for _ in work:
                used.clear()
                if not done.is_set():
                    used.wait()
        finally:
            done.set()
        user.result()


@pytest.mark.parametrize("use", USES)
def test_a_stream_that_another_thread_uses_loses_no_row(use):
    stream = GVIConvSmoother(1, M=10).partial_fit(U[:500], Y[:500])

    def feed():
        for k in range(500, 700):
            stream.partial_fit(U[k : k + 1], Y[k : k + 1])
            if k % 10 == 0:
                yield

    meanwhile(lambda: USES[use](stream), feed())
    whole = GVIConvSmoother(1, M=10).fit(U, Y)
    assert stream.n_samples_ == 700
    assert stream.lower_bound_ == pytest.approx(whole.lower_bound_, abs=1e-4)


def test_a_call_keeps_the_fit_that_it_began_with():
    estimator = PEMSteadyState(1).fit(U, Y)
    expected = estimator.predict(U, x0=[1.0])

    class Overtaken:
        def __array__(self, *arguments, **options):
            estimator.set_params(n_states=2).fit(U, np.c_[Y, plant(700, seed=1)[1]])
            return np.ones(1)

    np.testing.assert_array_equal(estimator.predict(U, x0=Overtaken()), expected)
    assert estimator.n_states_ == 2


def test_a_spawned_process_reports_as_its_parent_did():
    estimator = PEMSteadyState(1).fit(U, Y)
    summary = estimator.summary()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(estimator.summary).result(timeout=300) == summary
