"""A fitted `PolynomialModel`, and its state-space form."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.delays import LaggedInputs
from sksysid._backend.core.equations import Params
from sksysid._backend.core.system import LinearSystem, noiseless
from sksysid._backend.inference.fitted import BY_PREDICTION
from sksysid.models.process.orders import Orders
from sksysid.models.process.report import FittedOutputs


class Block(NamedTuple):
    """Transfer functions into one output that share their poles."""

    A: np.ndarray
    B: np.ndarray  # a column for each numerator
    C: np.ndarray
    D: np.ndarray

    @classmethod
    def of(
        cls, poles: np.ndarray, numerators: dict[int, np.ndarray], width: int
    ) -> "Block":
        """Return the observer form. Each numerator has the column of its key."""
        size = max(map(len, [poles, *numerators.values()])) - 1
        rows = np.zeros((size + 1, width))
        poles = np.pad(poles, (0, size + 1 - len(poles)))
        for column, numerator in numerators.items():
            rows[: len(numerator), column] = numerator
        C = np.eye(1, size)
        A = np.eye(size, k=1) - poles[1:, None] * C
        return cls(A, rows[1:] - poles[1:, None] * rows[0], C, rows[:1])


def lagged_inputs(orders: list[Orders]) -> tuple[np.ndarray, LaggedInputs]:
    """Return the dead times, and a column for each and for each tap with no poles."""
    delays = np.array([np.maximum(own.nk - 1, 0) for own in orders])
    delays = delays[:1] if (delays == delays[0]).all() else delays
    inputs, lags = [*np.indices(delays.shape)[1].flat], [*delays.flat]
    for j in range(delays.shape[1]):
        taps = {
            own.nk[j] + k
            for own in orders
            if _is_finite(own, j)
            for k in range(own.nb[j])
        }
        inputs, lags = inputs + [j] * len(taps), lags + sorted(taps)
    return delays, LaggedInputs(np.array(inputs, int), np.array(lags, int))


def _is_finite(orders: Orders, j: int) -> bool:
    """Return whether a path has a finite impulse response, and so needs no state."""
    return bool(orders.nb[j] and not (orders.na or orders.nf[j]))


def realised(orders: list[Orders], p: Params) -> tuple[Block, list[Block]]:
    """Return the plant and each output's disturbance.

    The plant's last two columns are those of each output's own constant and noise.
    """
    delays, lagged = lagged_inputs(orders)
    width, outputs, disturbances = len(lagged.lags) + 2, [], []
    for i, own in enumerate(orders):
        A, C, D = (p[key][i, : 1 + n] for key, n in zip("ACD", own[:3]))
        # The noise shares the poles of an ARMAX model, whose plant may be unstable.
        is_shared = bool(own.na and not own.nd) or not own.nb.any()
        main = {width - 2: D, width - 1: C} if is_shared else {width - 2: np.ones(1)}
        blocks, row, taps = [], i % len(delays), np.zeros(width)
        for j in np.flatnonzero(own.nb).tolist():
            B, column = p["B"][i, j, : own.nb[j]], row * len(own.nb) + j
            late = np.pad(B, (own.nk[j] - delays[row, j], 0))
            if _is_finite(own, j):
                first = np.flatnonzero(
                    (lagged.inputs == j) & (lagged.lags == own.nk[j])
                )[-1]
                taps[first : first + len(B)] = B
            elif own.nf[j]:
                F = p["F"][i, j, : 1 + own.nf[j]]
                blocks.append(Block.of(np.convolve(A, F), {column: late}, width))
            else:
                main[column] = late
        blocks.append(Block.of(np.convolve(A, D) if is_shared else A, main, width))
        As, Bs, Cs, Ds = zip(*blocks)
        outputs.append(
            (block_diag(*As), np.vstack(Bs), np.hstack(Cs), taps + np.sum(Ds, 0))
        )
        noise = (np.ones(1),) * 2 if is_shared else (np.convolve(A, D), C)
        disturbances.append(Block.of(noise[0], {0: noise[1]}, 1))
    As, Bs, Cs, Ds = zip(*outputs)
    plant = Block(block_diag(*As), np.vstack(Bs), block_diag(*Cs), np.vstack(Ds))
    if len(lagged.lags) > delays.size or not len(plant.A):
        # One idle state stands for the taps, whose poles are all at zero.
        pads = zip(plant, (1, 1, 0, 0), (1, 0, 1, 0))
        plant = Block(*(np.pad(part, [(0, m), (0, n)]) for part, m, n in pads))
    return plant, disturbances


@dataclass(kw_only=True)
class FittedPolynomial(FittedOutputs):
    orders: list[Orders]

    @property
    def longest_delay(self) -> int:
        return int(self.lagged.lags.max(initial=0))

    def plant_at(self, p: Params) -> LinearSystem:
        A, B, C, D = realised(self.orders, p)[0]
        return noiseless(A, B[:, :-2], C, D[:, :-2])

    def opening(self, record: Record) -> LinearSystem:
        system, lagged = self.lagged_system()
        drive = system.B @ record.u[0, lagged.inputs] + system.state_offset
        rest = np.linalg.lstsq(np.eye(len(drive)) - system.A, drive)[0]
        return system._replace(initial_mean=rest)

    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        cures = [
            "check nk",
            "raise the orders",
            "give the noise orders of its own, nc and nd",
        ]
        return [BY_PREDICTION, *cures] if simulated else cures
