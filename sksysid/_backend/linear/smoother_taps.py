"""The Kalman smoother in mid-record, as a convolution."""

import numpy as np
from scipy import fft

from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.algebra import spectral_radius
from sksysid._backend.linear.steady_covariance import error_process


def smoother_taps(system: LinearSystem, M: int) -> tuple[np.ndarray, np.ndarray]:
    """The taps, ``(n_states, n_channels, 2M + 1)``, and the bias."""
    A, C, n_states = system.A, system.C, len(system.A)
    n_fft = fft.next_fast_len(max(6 * M, 256), real=True)
    z = np.exp(2j * np.pi * fft.rfftfreq(n_fft))[:, None, None]
    dynamics = z * np.eye(n_states) - A
    by_process = dynamics.conj().mT @ np.linalg.inv(system.Q)
    by_output = np.linalg.solve(system.R, C).T
    forcing = system.matrix[:, n_states:]
    of_inputs = by_process @ forcing[:n_states] - by_output @ forcing[n_states:]
    of_outputs = np.broadcast_to(by_output, (len(z), *by_output.shape))
    response = np.linalg.solve(
        by_process @ dynamics + by_output @ C,
        np.concatenate([of_outputs, of_inputs], 2),
    )
    taps = fft.irfft(response[..., :-1], n_fft, axis=0)[M - np.arange(2 * M + 1)]
    return taps.transpose(1, 2, 0), response[0, :, -1].real


def smoother_decay(system: LinearSystem) -> float:
    """The factor by which the slowest of those taps shrinks with each sample."""
    measured = system.C.T @ np.linalg.solve(system.R, system.C)
    return spectral_radius(error_process(system, measured).transition)
