"""The first and the last ``M`` states of each record, whose means no kernel gives."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.signal import oaconvolve

from sksysid._core.curvature import band_storage
from sksysid._core.linalg import inverse_factor, symmetric
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem, equilibrium, rest_covariance
from sksysid._core.window import Kernel
from sksysid._filters.steady_predictor import with_ones
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.kernel_equations import Precisions
from sksysid._objectives.linear.likelihood import exact_cost


class Terms(NamedTuple):
    """What the means' cost is made of, with a column for each term."""

    before: np.ndarray  # [x; u; 1] at the start of each transition
    after: np.ndarray  # the state at its end
    measured: np.ndarray  # [x; u; 1] at each measurement
    outputs: np.ndarray
    opening: np.ndarray  # each record's first state

    def joined(self, ends: "Terms") -> "Terms":
        return Terms(*map(np.hstack, zip(self, ends)))._replace(opening=ends.opening)


class FreeEnds:
    """Their best means for one model, given the states next to them.

    ``heads`` holds ``M`` rows of ``[y; u; 1]``, and ``tails`` one more, which is the
    last that a kernel covers. Time is their first axis, and the record their last.
    """

    def __init__(
        self,
        system: LinearSystem,
        first_means: np.ndarray,
        heads: np.ndarray,
        tails: np.ndarray,
    ) -> None:
        self._rows, n_outputs, n_states = (heads, tails), *system.C.shape
        self._n_outputs = n_outputs
        blocks, M = Precisions.of(system), len(heads)
        self._coupling, process = blocks.coupling, np.linalg.inv(system.Q)
        forcing = system.matrix[:, n_states:]
        seen = np.linalg.solve(system.R, system.C).T

        def pulls(rows: np.ndarray) -> np.ndarray:
            """Of the data alone, on each state of a stretch and on the next."""
            forced = forcing @ rows[:, n_outputs:]
            result = np.zeros((len(rows) + 1, n_states, rows.shape[2]))
            result[:-1] = seen @ (rows[:, :n_outputs] - forced[:, n_states:])
            result[:-1] += blocks.coupling.T @ forced[:, :n_states]
            result[1:] += process @ forced[:, :n_states]
            return result

        head, tail = pulls(heads)[:-1], pulls(tails)[1:-1]
        head[0] += np.linalg.solve(system.initial_cov, first_means.T)
        tail[-1] -= blocks.coupling.T @ forcing[:n_states] @ tails[-1, n_outputs:]
        diagonals = np.tile(blocks.diagonal, (2, M, 1, 1))
        diagonals[0, 0] += blocks.at_first
        diagonals[1, -1] += blocks.at_last
        links = np.zeros((2, M, n_states, n_states))
        links[0, -1], links[1, 0] = -blocks.coupling.T, -blocks.coupling
        # For each end: how its states follow their neighbour, then where they are
        # without it.
        self._solved = [
            _solve_chain(
                diagonal, blocks.coupling, np.concatenate([link, pull], axis=2)
            )
            for diagonal, link, pull in zip(diagonals, links, (head, tail))
        ]

    def precisions(self, blocks: Precisions) -> Precisions:
        """Those of the covered states, with the free ones eliminated."""
        (head, tail), n_states = self._solved, len(self._coupling)
        return blocks._replace(
            at_first=symmetric(self._coupling @ head[-1, :, :n_states]),
            at_last=symmetric(self._coupling.T @ tail[0, :, :n_states]),
        )

    def terms(self, first: np.ndarray, last: np.ndarray) -> Terms:
        """Given each record's first and last covered state, as columns.

        The transitions into those come first, then the ones out of them.
        """
        n_states, n_outputs, (heads, tails) = len(first), self._n_outputs, self._rows
        head, tail = (
            solved[..., :n_states] @ neighbour + solved[..., n_states:]
            for solved, neighbour in zip(self._solved, (first, last))
        )

        def columns(*parts: np.ndarray) -> np.ndarray:
            return (
                (joined := np.concatenate(parts))
                .swapaxes(0, 1)
                .reshape(joined.shape[1], -1)
            )

        def regressors(states: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return np.concatenate([states, rows[:, n_outputs:]], axis=1)

        in_head, from_last = regressors(head, heads), np.vstack([last[None], tail[:-1]])
        leaving = regressors(from_last, tails[:-1])
        return Terms(
            columns(in_head[-1:], leaving, in_head[:-1]),
            columns(first[None], tail, head[1:]),
            columns(in_head, regressors(tail, tails[1:])),
            columns(heads[:, :n_outputs], tails[1:, :n_outputs]),
            head[0],
        )


def _solve_chain(
    diagonal: np.ndarray, below: np.ndarray, right: np.ndarray
) -> np.ndarray:
    band = band_storage(diagonal, below[None])
    _, solved, failed = lapack.dpbsv(band, right.reshape(band.shape[1], -1), lower=1)
    if failed:
        raise np.linalg.LinAlgError("the states' precision is not positive definite")
    return solved.reshape(right.shape)


def weighted_errors(
    system: LinearSystem, terms: Terms, first_means: np.ndarray
) -> tuple[float, list[np.ndarray]]:
    """The terms' cost, and the errors of the process, sensors and prior, weighted."""
    n_states, matrix = len(system.A), system.matrix
    errors = (
        terms.after - matrix[:n_states] @ terms.before,
        terms.outputs - matrix[n_states:] @ terms.measured,
        terms.opening - first_means.T,
    )
    whiteners = map(inverse_factor, (system.Q, system.R, system.initial_cov))
    weighted = [whiten.T @ (whiten @ rows) for whiten, rows in zip(whiteners, errors)]
    return float(sum(map(np.vdot, weighted, errors))) / 2, weighted


def with_prior(
    system: LinearSystem, first_inputs: np.ndarray, at_rest: bool
) -> tuple[LinearSystem, np.ndarray]:
    """The model with the covariance of the records' first states, and their means."""
    if not at_rest:
        return system, system.initial_mean[None]
    means = equilibrium(system.A, system.B, system.state_offset, first_inputs)
    return system._replace(initial_cov=rest_covariance(system.Q)), means


def kernel_loss(
    system: LinearSystem, kernel: Kernel, records: list[Record], at_rest: bool
) -> float:
    """The nats by which a kernel with free ends falls short of the best means."""
    M, n_outputs = kernel.taps.shape[2] // 2, len(system.C)
    records = [record for record in records if len(record) >= 2 * M + 2]
    cost = 0.0
    for u, y in records:
        own, first_means = with_prior(system, u[:1], at_rest)
        signals = np.hstack([y, u]).T
        means = [
            oaconvolve(signals, taps[:, ::-1], "valid", 1).sum(0)
            for taps in kernel.taps
        ]
        x, rows = np.array(means) + kernel.bias[:, None], with_ones(signals.T)
        known = np.vstack([x, rows[M:-M, n_outputs:].T])
        ends = FreeEnds(own, first_means, rows[:M, :, None], rows[-M - 1 :, :, None])
        middle = Terms(known[:, :-1], x[:, 1:], known, y[M:-M].T, x[:, :1])
        terms = middle.joined(ends.terms(x[:, :1], x[:, -1:]))
        cost += weighted_errors(own, terms, first_means)[0]
    if not records:
        return 0.0
    return cost - exact_cost(system, batched(records, at_rest), "independent", True)[0]
