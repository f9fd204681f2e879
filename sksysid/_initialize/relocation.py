"""A start from the output error alone, by moving the poles of a prefilter.

This is the iteration of Steiglitz and McBride, in an orthonormal basis so that slow and
repeated poles stay well conditioned. Its prefilter sees a slow plant through noise,
where the horizon of a subspace method is too short.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from sksysid._core.chunks import take
from sksysid._core.linalg import lyapunov, matrix_power, propagate
from sksysid._core.records import Record, stacked
from sksysid._core.system import NOISE_FLOOR, LinearSystem
from sksysid._objectives.linear.conversion import stabilised
from sksysid._objectives.linear.coordinates import Structure

_TIME_CONSTANTS = (3.0, 16.0, 100.0)  # of the prefilters that it starts from
_ITERATIONS = 12
_SETTLED = 0.5  # nats


class Regression(NamedTuple):
    cost: float  # of the output error, in nats
    A: np.ndarray  # with ``b``, the prefilter
    b: np.ndarray
    weights: np.ndarray  # of each input's filtered signals, the inputs, and a constant
    gram: np.ndarray  # of those signals
    variances: np.ndarray  # of each output's error
    errors: Callable[[], np.ndarray]
    poles: np.ndarray  # of the next prefilter


def relocated_system(
    record: Record, n_states: int, structure: Structure
) -> LinearSystem:
    """The best simulator found."""
    if structure.at_rest:  # as if the rest had been recorded
        record = stacked([take(record, np.zeros(len(record) // 4, int)), record])
    return _realised(
        relocated(record, prefilters(n_states), structure), record, structure
    )


def prefilters(n_states: int) -> list[np.ndarray]:
    return [lags_near(tau, n_states) for tau in _TIME_CONSTANTS]


def lags_near(time_constant: float, n_poles: int) -> np.ndarray:
    """Return distinct real poles of about this speed."""
    return np.exp(-(2.0 ** np.linspace(-1, 1, n_poles + 2)[1:-1]) / time_constant)


def relocated(
    record: Record,
    starts: list[np.ndarray],
    structure: Structure,
    limit: int = _ITERATIONS,
) -> Regression:
    """The best iterate from any of these sets of poles."""
    runs = (islice(_iterates(record, poles, structure), limit) for poles in starts)
    tried = (each for run in runs for each in run)
    return min(tried, key=lambda each: each.cost)


def _iterates(
    record: Record, poles: np.ndarray, structure: Structure
) -> Iterator[Regression]:
    cost = np.inf
    while True:
        yield (found := _regress(record, poles, structure))
        if not abs(found.cost - cost) > _SETTLED:
            break
        cost, poles = found.cost, found.poles


def all_pass(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``A`` and ``b`` with these poles, whose states white noise makes orthonormal."""
    whole, done = np.eye(len(poles) + 1), 0
    for pole in poles[poles.imag >= 0]:
        if pole.imag:
            r, c = 2 * pole.real / (1 + abs(pole) ** 2), -(abs(pole) ** 2)
            s, d = np.sqrt(max(1 - r * r, 0)), np.sqrt(1 - c * c)
            section = np.array([[r, s, 0], [c * s, -c * r, d], [d * s, -d * r, -c]])
        else:
            s = np.sqrt(1 - pole.real**2)
            section = np.array([[pole.real, s], [s, -pole.real]])
        rows = [*range(done, done := done + len(section) - 1), -1]
        whole[rows] = section @ whole[rows]
    return whole[:-1, :-1], whole[:-1, -1]


def _regress(record: Record, poles: np.ndarray, structure: Structure) -> Regression:
    (u, y), (A, b), n_states = record, all_pass(poles), len(poles)
    n_samples, n_outputs = y.shape
    # An impulse before the record stands for its unknown first state.
    drives = np.zeros((n_samples, n_outputs + u.shape[1] + 1))
    drives[1:, :-1], drives[0, -1] = np.hstack([y, u])[:-1], 1.0
    filtered = propagate(A, drives[..., None] * b).reshape(n_samples, -1)
    of_y, of_u, of_first = np.hsplit(
        filtered, [n_outputs * n_states, filtered.shape[1] - n_states]
    )
    direct = u * structure.feedthrough, np.full((n_samples, 1), 1.0 * structure.offset)
    columns = np.hstack([of_u, *direct, of_first, y, of_y])
    gram, size = columns.T @ columns, columns.shape[1] - n_outputs * (1 + n_states)
    ridge = 1e-11 * np.diag(gram)[:size] + 1e-9
    weights = np.linalg.solve(gram[:size, :size] + np.diag(ridge), gram[:size, size:])
    left = gram[size:, size:] - gram[size:, :size] @ weights
    variances = np.maximum(np.diag(left)[:n_outputs] / n_samples, NOISE_FLOOR)

    # One denominator serves all outputs, each weighed by its own error.
    blocks = left[n_outputs:, n_outputs:].reshape(
        n_outputs, n_states, n_outputs, n_states
    )
    across = left[n_outputs:, :n_outputs].reshape(n_outputs, n_states, n_outputs)
    feedback = np.linalg.lstsq(
        np.einsum("oioj,o->ij", blocks, 1 / variances),
        np.einsum("oio,o->i", across, 1 / variances),
    )[0]
    moved = np.linalg.eigvals(A + np.outer(b, feedback))
    radii = np.abs(moved) + 1e-300
    moved = (
        moved / radii * np.minimum(np.minimum(radii, 1 / radii), 1 - 0.1 / n_samples)
    )
    cost, n_filtered = n_samples * np.log(variances).sum() / 2, of_u.shape[1]
    own = gram[:n_filtered, :n_filtered] / n_samples
    fitted = weights[:, :n_outputs]

    def errors() -> np.ndarray:
        return y - columns[:, :size] @ fitted

    return Regression(cost, A, b, fitted[:-n_states].T, own, variances, errors, moved)


def _realised(found: Regression, record: Record, structure: Structure) -> LinearSystem:
    """Each input has its own copy of the filter. Keep the states that matter most."""
    n_states, n_inputs, n_outputs = len(found.b), record.u.shape[1], record.y.shape[1]
    A = np.kron(np.eye(n_inputs), found.A)
    B = np.kron(np.eye(n_inputs), found.b[:, None])
    C, D, offset = np.hsplit(found.weights, [len(A), len(A) + n_inputs])
    if n_inputs > 1:
        reached = matrix_power(found.gram, 0.5, 1e-6)
        seen = matrix_power(lyapunov(A.T, C.T @ (C / found.variances[:, None])), 0.5)
        left, sizes, right = np.linalg.svd(seen @ reached)
        roots = np.sqrt(sizes[:n_states] + 1e-12 * sizes[0])
        down = (left[:, :n_states] / roots).T @ seen
        up = reached @ right[:n_states].T / roots
        A, B, C = down @ A @ up, down @ B, C @ up
    system = LinearSystem(
        *(A, B, C, D, 0 * A, np.diag(found.variances), np.zeros((n_states, n_outputs))),
        *(np.zeros(n_states), offset[:, 0], np.zeros(n_states), 1e8 * np.eye(n_states)),
    )
    return stabilised(system, 1 - 0.1 / len(record))
