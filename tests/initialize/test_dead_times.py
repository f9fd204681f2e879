"""Dead times behind rich inputs, which show every lag of a response."""

import numpy as np
import pytest
from scipy import signal

from sksysid import PEMSteadyState
from sksysid._core.records import Record
from sksysid._initialize.baseline import Baseline


def record(delays, hold=1, poles=(0.8,), zeros=()):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], (3000 // hold, len(delays))), hold, axis=0)
    y = sum(
        signal.lfilter(np.r_[[0] * (1 + delay), np.poly(zeros)], np.poly(poles), own)
        for delay, own in zip(delays, u.T)
    )
    return u, y / y.std() + 0.1 * rng.standard_normal(len(y))


@pytest.mark.parametrize("hold", [1, 4])
@pytest.mark.parametrize("delays", [[19], [290, 3], [1, 3], [0, 1]], ids=str)
@pytest.mark.parametrize("poles, zeros", [([0.8], []), ([0.9, 0.5], [0.1])])
def test_a_model_of_the_true_order_gets_the_true_delays(delays, hold, poles, zeros):
    u, y = record(delays, hold, poles, zeros)
    estimator = PEMSteadyState(len(poles)).fit(u, y)
    assert estimator.input_delay_.tolist() == delays
    assert estimator.score(u, y) > 0.98


@pytest.mark.parametrize("delay, at_once", [(0, True), (1, False), (2, False)])
def test_the_regressions_begin_at_the_first_lag(delay, at_once):
    u, y = record([delay])
    assert Baseline([Record(u, y[:, None])]).responds_at_once(False) == at_once


def test_an_input_that_is_held_for_two_rows_is_not_white():
    for hold in 1, 2:
        u, y = record([0], hold)
        is_white = Baseline([Record(u, y[:, None])]).has_white_inputs
        assert is_white == (hold == 1)
