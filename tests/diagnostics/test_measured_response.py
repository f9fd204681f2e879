"""The response without a model, against SciPy and known plants."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from sksysid.diagnostics import measured_response

PLANT = [0, 0.5], [1, -0.7]


def true_at(found):
    return signal.freqz(*PLANT, found.frequencies)[1]


def test_it_equals_scipy_and_its_errors_are_honest():
    u, e = np.random.default_rng(0).standard_normal((2, 20_000))
    y = 5 + signal.lfilter(*PLANT, u) + 0.5 * e
    found = measured_response(u, y, dt=0.01, segment=512)
    cycles, cross = signal.csd(u, y, 100, nperseg=512)
    assert_allclose(found.frequencies, 2 * np.pi * cycles[1:])
    assert_allclose(
        found.response.ravel(), (cross / signal.welch(u, 100, nperseg=512)[1])[1:]
    )
    assert_allclose(found.coherence.ravel(), signal.coherence(u, y, nperseg=512)[1][1:])
    found = measured_response(u, y)
    scores = abs(found.response.ravel() - true_at(found)) / found.std.ravel()
    assert np.mean(scores**2) == pytest.approx(1, abs=0.2)


def test_a_reference_removes_the_bias_of_feedback():
    r, e = np.random.default_rng(0).standard_normal((2, 40_000))
    y = signal.lfilter([0, 0.5], [1, -0.2], r) + signal.lfilter([1, -0.7], [1, -0.2], e)
    errors = [
        abs(np.mean(found.response.ravel() / true_at(found)) - 1)
        for given in (None, r)
        for found in [measured_response(r - y, y, reference=given, segment=128)]
    ]
    assert errors[0] > 0.3 and errors[1] < 0.03


def multisine(rng, lines):
    spectrum = np.zeros(51, complex)
    spectrum[lines] = np.exp(2j * np.pi * rng.random(len(spectrum[lines])))
    return np.tile(np.fft.irfft(spectrum), 4)


def outputs(u):
    return signal.lfilter(*PLANT, np.tile(u @ [1, 2], 2))[400:]


def test_periodic_inputs_are_told_apart_by_records_or_by_lines():
    rng = np.random.default_rng(0)
    us = [np.column_stack([multisine(rng, np.s_[1:20]) for _ in "ab"]) for _ in "ab"]
    found = measured_response(us, [*map(outputs, us)], period=100)
    assert len(found.frequencies) == 19
    assert_allclose(found.response[:, 0], true_at(found)[:, None] * [1, 2])
    with pytest.raises(ValueError, match="cannot tell the 2 input"):
        measured_response(us[0], outputs(us[0]), period=100)

    u = np.column_stack([multisine(rng, np.s_[first:21:2]) for first in (1, 2)])
    found = measured_response(u, outputs(u), period=100)
    assert np.isnan(found.response[::2, 0, 1]).all()
    assert_allclose(found.response[1::2, 0, 1], 2 * true_at(found)[1::2])


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"period": 500}, "longest record has 100"),
        ({"period": 2.5}, "period must be"),
        ({"period": 10, "segment": 10}, "not both"),
        ({"reference": np.ones(100)}, "cannot tell 2 inputs apart"),
    ],
)
def test_bad_settings_are_named(settings, message):
    u = np.random.default_rng(0).standard_normal((100, 2))
    with pytest.raises(ValueError, match=message):
        measured_response(u, u.sum(axis=1), **settings)
