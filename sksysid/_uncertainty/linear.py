"""The sampling error of a black-box model's system matrix."""

import numpy as np

from sksysid._core.linalg import matrix_power, propagate
from sksysid._core.records import Record, head
from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import RESONANT_RADIUS
from sksysid._filters.steady_predictor import LinearPredictor
from sksysid._objectives.errors.predictor import Whitened
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.conversion import converted, with_output_noise
from sksysid._objectives.linear.coordinates import (
    LocalCoordinates,
    Structure,
    predictor_of,
)
from sksysid._objectives.linear.information import information, sensitivities
from sksysid._objectives.linear.likelihood import run_batches
from sksysid._uncertainty.colour import gradient_variance
from sksysid._uncertainty.covariance import sandwich_information, wide_inverse

_MAX_SENSITIVITIES = 20_000_000


def matrix_deviations(
    system: LinearSystem, structure: Structure, records: list[Record], n_samples: float
) -> np.ndarray:
    """Changes of ``system.matrix`` whose outer products sum to its covariance.

    The records stand for the ``n_samples`` of the fit. The entries that pin the
    state basis do not vary, which leaves every response's error as it is.
    """
    innovation = structure._replace(noise="innovation", priors=())
    coordinates = LocalCoordinates(converted(system, innovation, n_samples), innovation)
    predictor = predictor_of(coordinates.origin, "innovation")
    if structure.noise == "output":
        cov = _simulation_covariance(coordinates, predictor, records, structure.at_rest)
    else:
        runs = run_batches(predictor, batched(records, structure.at_rest), system)
        cov = wide_inverse(
            information(coordinates, predictor, runs, _MAX_SENSITIVITIES)
        )
    n_free = coordinates.free.sum()
    spread = np.sqrt(np.diag(cov)[:n_free]) + 1e-300
    root = matrix_power(cov[:n_free, :n_free] / np.outer(spread, spread), 0.5) * spread
    deviations = np.zeros((n_free, *coordinates.free.shape))
    deviations[:, coordinates.free] = root / np.sqrt(n_samples)
    return deviations


def _simulation_covariance(
    coordinates: LocalCoordinates,
    noise: LinearPredictor,
    records: list[Record],
    at_rest: bool,
) -> np.ndarray:
    """The sandwich formula, as the free-run errors are coloured."""
    system, n_outputs = coordinates.origin, len(noise.innovation_cov)
    free = np.pad(coordinates.free, ((0, 0), (0, n_outputs)))
    records = head(records, max(_MAX_SENSITIVITIES // (free.sum() * n_outputs), 100))
    batches = batched(records, at_rest)
    errors = with_output_noise(system, batches).R
    free_run = LinearPredictor(noise.matrix, 0 * noise.gain, errors)
    bread, whitened = np.zeros((free.sum(), free.sum())), []
    poles = np.linalg.eigvals(system.A)
    rings = np.any((poles.imag != 0) & (abs(poles) > RESONANT_RADIUS))
    whole, spread = bread.copy(), np.sqrt(np.diag(errors))
    runs = (run_batches(own, batches, system) for own in (free_run, noise))
    for run, predicted in zip(*runs):
        rows, prior = sensitivities(free_run, run, free)
        bread += np.tensordot(rows, rows, ((0, 1), (0, 1))) + prior
        white = run.innovations / spread
        columns = rows.reshape(len(rows), len(white), n_outputs, -1)
        if rings:  # no short autoregression describes errors as narrow as a mode
            sizes = np.sqrt(np.diag(noise.innovation_cov))
            white = predicted.innovations / sizes
            columns = _by_innovations(noise, columns / spread[:, None]) * sizes[:, None]
        whole += np.tensordot(columns, columns, ((0, 1, 2),) * 2) + prior
        white = np.where(run.batch.counted, white, np.nan).swapaxes(0, 1)
        whitened += [
            (np.arange(len(bread)), Whitened(*own)) for own in zip(white, columns)
        ]
    robust = sandwich_information(bread, gradient_variance(whole, whitened, False))
    return sum(len(y) for _, y in records) * wide_inverse(robust)


def _by_innovations(noise: LinearPredictor, columns: np.ndarray) -> np.ndarray:
    """Turn weights of the free-run errors into those of the innovations behind them.

    They have the shape (n_records, n_rows, n_outputs, n_columns).
    """
    pulls = columns.transpose(1, 0, 3, 2)
    later = propagate(noise.A.T, pulls[::-1] @ noise.C)[::-1]
    pulls = pulls + np.concatenate([later[1:], 0 * later[:1]]) @ noise.gain
    return pulls.transpose(1, 0, 3, 2)
