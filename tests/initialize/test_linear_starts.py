"""Each kind of start for a linear black box, on plants whose answer is known."""

import numpy as np
import pytest
from linear_helpers import lag_data_of
from numpy.testing import assert_allclose
from scipy import signal

from sksysid._core.options import Options
from sksysid._core.records import Record
from sksysid._initialize.preview import delays_of
from sksysid._initialize.relocation import all_pass, relocated_system
from sksysid._initialize.search import Search
from sksysid._initialize.subspace import subspaces
from sksysid._objectives.linear.coordinates import Structure

POLES = [0.7 + 0.4j, 0.7 - 0.4j, 0.3]
STRUCTURE = Structure("innovation")


def record(poles=POLES, noise=0.05, feedback=0.0, n=4000):
    """At unit size. The noise is an innovation, and the input may react to it."""
    r, e = np.random.default_rng(0).standard_normal((2, n))
    a, b = np.poly(poles), np.eye(len(poles) + 1)[1]
    c = np.poly(0.5 * np.array(poles)) if feedback else a
    closed = a + feedback * b
    y = signal.lfilter(b, closed, r)
    y += noise * y.std() * signal.lfilter(c, closed, e)
    u = r - feedback * y
    return Record(*((own[:, None] - own.mean()) / own.std() for own in (u, y)))


@pytest.mark.parametrize("which", [0, 1])
def test_both_subspace_estimates_find_the_poles(which):
    space = subspaces(lag_data_of([record()], 32), 10, STRUCTURE)[which]
    assert_allclose(np.poly(space.system(3, STRUCTURE).A), np.poly(POLES), atol=0.03)


def test_the_second_subspace_estimate_withstands_feedback():
    lags = lag_data_of([record(noise=0.5, feedback=0.2, n=400_000)], 32)
    system = subspaces(lags, 10, STRUCTURE)[1].system(3, STRUCTURE)
    assert_allclose(np.poly(system.A), np.poly(POLES), atol=0.05)


def test_relocation_sees_a_slow_plant_through_noise():
    system = relocated_system(record([0.995, 0.9], 0.5), 2, Structure("output"))
    rates = np.sort(1 - np.linalg.eigvals(system.A).real)
    assert_allclose(rates, [0.005, 0.1], rtol=0.25)


def test_the_prefilter_has_its_poles_and_orthonormal_states():
    A, b = all_pass(np.array(POLES))
    assert_allclose(np.poly(A), np.poly(POLES))
    assert_allclose(A @ A.T + np.outer(b, b), np.eye(3), atol=1e-12)


@pytest.mark.parametrize("poles", [[0.8], POLES])
def test_the_search_finds_the_order_and_a_start_near_the_plant(poles):
    search = Search(lag_data_of([record(poles, n=40_000)], 64), STRUCTURE, Options())
    assert search.order() == len(poles)
    assert_allclose(np.poly(search.start(len(poles)).A), np.poly(poles), atol=0.02)


def test_each_input_gets_its_own_dead_time():
    rng = np.random.default_rng(1)
    u = rng.standard_normal((2100, 2))
    y = signal.lfilter([0, 0.2], [1, -0.8], u[97:-3, 0] - u[60:-40, 1])
    noisy = y + 0.05 * rng.standard_normal(2000)
    assert delays_of(Record(u[100:], noisy[:, None])).tolist() == [3, 40]
