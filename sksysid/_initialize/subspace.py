"""Starting models from the canonical correlations of past and future samples."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sksysid._core.linalg import upper_factor
from sksysid._core.system import NOISE_FLOOR, LinearSystem, split_matrix
from sksysid._objectives.linear.coordinates import Structure
from sksysid._objectives.linear.lag_data import LagData

_MAX_FEATURES = 1000
_QR_EFFORT = 1e7  # a start needs fewer digits than an objective does


def _regress(targets: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Least-squares coefficients between rows that stand for signals."""
    size = len(regressors)
    upper = upper_factor(np.vstack([regressors, targets]).T)
    return solve_triangular(upper[:size, :size], upper[:size, size:]).T


def longest_horizon(lags: LagData) -> int:
    """The most past samples that the data can support, with as many future ones."""
    n_channels = lags.n_inputs + lags.n_outputs
    horizon = min(lags.moments[0].max_lag, max(_MAX_FEATURES // n_channels, 4)) // 2
    while horizon and lags.n_windows(2 * horizon + 1) < 2.5 * horizon * n_channels + 2:
        horizon -= 1
    return horizon


def autoregression_order(lags: LagData, most: int) -> int:
    """The past samples that help to predict the outputs, by Akaike's criterion."""
    n_outputs, n_channels = lags.n_outputs, lags.n_inputs + lags.n_outputs
    factor, count = lags.window_factor(most + 1, _QR_EFFORT), lags.n_windows(most + 1)
    scores = []
    for order in range(1, most + 1):
        known = 1 + order * n_channels
        unexplained = factor[known : known + n_outputs, known : known + n_outputs]
        variances = np.diag(unexplained) ** 2 / count + NOISE_FLOOR
        spare = max(count - known - n_outputs - 1, 1)
        scores.append(np.log(variances).sum() + 2 * known * n_outputs / spare)
    return int(np.argmin(scores)) + 1


class Subspace(NamedTuple):
    """Candidate states, best first, as rows that stand for signals."""

    states: np.ndarray
    next_states: np.ndarray
    inputs: np.ndarray  # the present ones, then the constant
    outputs: np.ndarray
    correlations: np.ndarray
    n_windows: int

    def system(self, n_states: int, structure: Structure) -> LinearSystem:
        """The regression on the leading states, with its residuals as the noise."""
        regressors = np.vstack([self.states[:n_states], self.inputs])
        targets = np.vstack([self.next_states[:n_states], self.outputs])
        used = np.ones(len(regressors), dtype=bool)
        used[-1] = structure.offset
        matrix = np.zeros((len(targets), len(regressors)))
        matrix[:n_states, used] = _regress(targets[:n_states], regressors[used])
        used[n_states:-1] = structure.feedthrough
        matrix[n_states:, used] = _regress(targets[n_states:], regressors[used])
        errors = targets - matrix @ regressors
        noise = errors @ errors.T / self.n_windows
        noise += np.diag(1e-6 * np.diag(noise) + NOISE_FLOOR)
        return LinearSystem(
            **split_matrix(matrix, n_states),
            Q=noise[:n_states, :n_states],
            R=noise[n_states:, n_states:],
            S=noise[:n_states, n_states:],
            initial_mean=np.zeros(n_states),
            initial_cov=100 * np.eye(n_states),
        )


def subspaces(lags: LagData, horizon: int, structure: Structure) -> list[Subspace]:
    """Two estimates of the states, which differ in how they discount the future.

    Canonical variate analysis projects the future inputs out, which suits open-loop
    data. The other subtracts the predictor's response to the future inputs and
    outputs, and is consistent under feedback too.
    """
    n_outputs, n_channels = lags.n_outputs, lags.n_inputs + lags.n_outputs
    width = 2 * horizon + 1
    factor, count = lags.window_factor(width, _QR_EFFORT), lags.n_windows(width)
    constant, samples = factor[:1], factor[1:].reshape(width, n_channels, -1)
    # The factor's first column is the constant's direction.
    centred = samples * (np.arange(len(factor)) >= structure.offset)

    def flat(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, len(factor))

    past, later_past = flat(centred[:horizon]), flat(centred[1 : horizon + 1])
    future = centred[horizon:]
    inputs = np.vstack([samples[horizon, n_outputs:], constant])
    # Noise-free outputs correlate perfectly with anything; a floor ranks them by size.
    floor = np.sqrt(1e-14 * count)

    def canonical(targets: np.ndarray, nuisance: np.ndarray) -> Subspace:
        stacked = np.vstack([nuisance, past, targets]).T
        ridge = floor * np.eye(stacked.shape[1])
        upper = upper_factor(np.vstack([stacked, ridge]))[
            len(nuisance) :, len(nuisance) :
        ]
        basis = np.linalg.qr(upper[:, len(past) :])[0]
        directions, correlations, _ = np.linalg.svd(
            basis[: len(past)], full_matrices=False
        )
        weights = solve_triangular(upper[: len(past), : len(past)], directions).T
        weights /= np.linalg.norm(weights @ past, axis=1)[:, None] / np.sqrt(count)
        outputs = samples[horizon, :n_outputs]
        return Subspace(
            weights @ past, weights @ later_past, inputs, outputs, correlations, count
        )

    direct = future[0, n_outputs:] if structure.feedthrough else past[:0]
    taps = _regress(future[0, :n_outputs], np.vstack([past, direct]))
    unforced = future[:horizon, :n_outputs].copy()
    for ahead in range(horizon):
        known = np.vstack(
            [flat(future[:ahead]), future[ahead, n_outputs:][: len(direct)]]
        )
        unforced[ahead] -= taps[:, taps.shape[1] - len(known) :] @ known
    return [
        canonical(
            flat(future[:horizon, :n_outputs]), flat(future[:horizon, n_outputs:])
        ),
        canonical(flat(unforced), past[:0]),
    ]
