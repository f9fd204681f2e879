"""Continuous exports, for inputs that were held, went in lines or were smooth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from sksysid import PEMSteadyState

PLANT, DT = ([400.0], [1, 4, 400]), 0.04
W = np.linspace(1, 30, 30)


def record(hold):
    rng = np.random.default_rng(0)
    if hold != "smooth":
        u = rng.standard_normal(1000)
        return u, signal.lsim(PLANT, u, DT * np.arange(1000), interp=hold == "linear")[
            1
        ]
    frequencies = 2 * np.pi * np.fft.rfftfreq(1000, DT)
    lines = np.exp(2j * np.pi * rng.random(501)) * (frequencies < 35)
    return np.fft.irfft([lines, lines * signal.freqs(*PLANT, frequencies)[1]]) * 40


@pytest.mark.parametrize(
    "hold, rtol", [("zero", 2e-3), ("linear", 2e-3), ("smooth", 5e-3)]
)
@pytest.mark.filterwarnings("ignore::sksysid.IdentificationWarning")
def test_the_right_hold_gives_the_plant_and_another_does_not(hold, rtol):
    u, y = record(hold)
    y = y + np.random.default_rng(1).normal(0, 1e-3, len(y))
    fit, true = (
        PEMSteadyState(2, dt=DT, focus="simulation").fit(u, y),
        signal.freqs(*PLANT, W)[1],
    )
    assert_allclose(fit.to_control(continuous=True, hold=hold)(1j * W), true, rtol=rtol)
    other = fit.to_control(continuous=True, hold="linear" if hold == "zero" else "zero")
    assert abs(other(1j * W) / true - 1).max() > 0.3
    with pytest.raises(ValueError, match="hold must be one of"):
        fit.to_scipy(continuous=True, hold="foh")
