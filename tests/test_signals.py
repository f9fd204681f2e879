import numpy as np
import pytest
from scipy import signal

from sksysid import IdentificationWarning, signals

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("n_inputs", [1, 2, 5])
@pytest.mark.parametrize(
    "n_samples, band",
    [(1000, (0.1, 5)), (777, (0, 31.4)), (4096, (9, 12)), (3000, (0.02, 2))],
)
def test_a_multisine_is_flat_in_its_band_with_a_low_peak(n_samples, band, n_inputs):
    u = signals.multisine(
        n_samples, band=band, dt=0.1, n_inputs=n_inputs, random_state=1
    )
    assert np.all(abs(u).max(axis=0) == 1) and np.all(1 / u.std(axis=0) < 1.6)
    sizes = abs(np.fft.rfft(u, axis=0))
    frequencies = 2 * np.pi * np.fft.rfftfreq(n_samples, 0.1)
    is_inside = (band[0] < frequencies) & (frequencies < band[1])
    # One input has each line, so no two correlate at any lag.
    np.testing.assert_array_equal(np.sum(sizes > 1e-9, axis=1), is_inside)
    assert all(np.ptp(own[own > 1e-9]) < 1e-9 for own in sizes.T)


def test_a_multisine_of_too_few_lines_says_what_it_reached():
    with pytest.warns(IdentificationWarning, match="crest factor is"):
        signals.multisine(1000, band=(0.999, 1.012))


@pytest.mark.parametrize("n_samples", [511, 1000, 3000])
def test_a_prbs_is_white_and_its_inputs_do_not_correlate(n_samples):
    u = signals.prbs(n_samples, n_inputs=3, random_state=0)
    assert {*u.ravel()} == {-1, 1}
    np.testing.assert_allclose(u.T @ u / n_samples, np.eye(3), atol=0.03)
    lagged = [u[k:].T @ u[:-k] / n_samples for k in range(1, 40)]
    assert np.abs(lagged).max() < 2.5 / n_samples**0.5


def test_a_prbs_has_half_its_power_at_the_top_of_its_band():
    u = signals.prbs(2**16, band=(0.001, 0.139), dt=2.0, random_state=0)
    cycles, power = signal.welch(u, 0.5, nperseg=1024)
    low, top = (power[abs(2 * np.pi * cycles - w) < 0.01].mean() for w in (0.02, 0.139))
    assert top / low == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("make", [signals.prbs, signals.multisine])
def test_seeds_repeat_and_bad_requests_are_refused(make):
    first, again, other = (make(500, band=(0, 1), random_state=k) for k in (0, 0, 1))
    assert first.shape == (500,) and (first == again).all() and (first != other).any()
    for n_samples, settings, message in [
        (500, {"band": (0, 4)}, "band must be"),
        (500, {"band": (1, 0.5)}, "band must be"),
        (500, {"band": 1.0}, "band must be"),
        (500, {"band": (0, 1), "dt": 0}, "dt must be"),
        (500, {"band": (0, 1), "n_inputs": 0}, "n_inputs must be"),
        (0.5, {"band": (0, 1)}, "n_samples must be"),
        (10**10, {"band": (0, 1)}, "at most"),
        (20, {"band": (0.01, 0.02)}, "Lengthen the test"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(n_samples, **settings)
