"""Exported systems simulate as the estimator predicts."""

import control
import numpy as np
import pandas as pd
import pytest
from front_helpers import plant, warns
from numpy.testing import assert_allclose
from scipy import signal

from sksysid import GVIConvSmoother, PEMSteadyState
from sksysid.datasets import make_linear_system
from sksysid.models import LinearModel


@pytest.mark.filterwarnings("ignore::UserWarning")  # the plant has other delays
@pytest.mark.parametrize("delay", [0, [3, 0], [1, 2]])
def test_simulation_of_the_export_equals_predict(delay):
    data = make_linear_system(n_states=2, n_inputs=2, n_outputs=2, random_state=3)
    u = pd.DataFrame(data.u + 4, columns=["valve", "pump.speed"])
    y = pd.DataFrame(data.y - 9, columns=["level", "flow"])
    model = LinearModel(input_delay=delay, stable=True)
    estimator = PEMSteadyState(2, model=model, dt=0.25).fit(u, y)
    u.iloc[0] = 0  # so that it does not matter what came before the record
    expected = estimator.predict(u) - estimator.predict(0 * u)

    system = estimator.to_control()
    assert (system.dt, system.nstates) == (0.25, 2 + np.sum(delay))
    assert system.input_labels == ["valve", "pump_speed"]
    assert system.output_labels == ["level", "flow"]
    simulated = control.forced_response(system, inputs=u.to_numpy().T).outputs.T
    assert_allclose(simulated, expected, atol=1e-8)
    assert estimator.to_scipy().dt == 0.25
    assert_allclose(
        signal.dlsim(estimator.to_scipy(), u.to_numpy())[1], expected, atol=1e-8
    )


@pytest.mark.parametrize("pole", [0.9, 1.0])
def test_continuous_export_samples_back_to_the_fit(pole):
    u, y = plant(pole=pole)
    estimator = GVIConvSmoother(1, dt=0.1).fit(1e-9 * u, y)
    estimator.A_[...] = pole
    system = estimator.to_control(continuous=True)
    assert system.isctime(strict=True)
    assert system.A.item() == pytest.approx(np.log(pole) / 0.1)
    assert_allclose(control.c2d(system, 0.1).B, estimator.B_, rtol=1e-8)
    assert_allclose(estimator.to_scipy(continuous=True).B, system.B)


def test_continuous_delay_is_a_pade_approximation():
    estimator = PEMSteadyState(1, model=LinearModel(input_delay=4), dt=0.5)
    estimator.fit(*plant(delay=4))
    with warns("Padé"):
        delayed = estimator.to_control(continuous=True)
    estimator.input_delay_ = np.array([0])
    s = 1j * np.linspace(0, 4 / 2.0, 20)
    ratio = delayed(s) / estimator.to_control(continuous=True)(s)
    assert_allclose(ratio, np.exp(-2.0 * s), atol=np.radians(1))


def test_dt_labels_a_fit_that_had_none_and_cannot_contradict():
    assert PEMSteadyState(1).fit(*plant()).to_control(dt=0.08).dt == 0.08
    with pytest.raises(ValueError, match="disagrees"):
        PEMSteadyState(1, dt=0.1).fit(*plant()).to_control(dt=0.08)


def test_what_cannot_be_exported_says_why():
    estimator = PEMSteadyState(1).fit(*plant(pole=-0.5))
    with pytest.raises(ValueError, match="real pole at -0."):
        estimator.to_scipy(continuous=True)
    with pytest.raises(ValueError, match="time series"):
        estimator.fit(None, plant()[1]).to_scipy()
