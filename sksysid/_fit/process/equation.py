"""A `PolynomialModel`'s equation for one output, its likelihood and its matrices."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import block_diag

from sksysid._core.delays import LaggedInputs
from sksysid._core.equations import Params
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem, noiseless
from sksysid._data.rest import must_rest
from sksysid._fit.process.outputwise import offset_term, output_record
from sksysid._fit.process.report import FittedOutputs
from sksysid._fitted.result import BY_PREDICTION
from sksysid._objectives.errors.one_output import NO_PLACES, OutputErrors, Term
from sksysid._objectives.errors.whitening import WHITE, Colour, autocovariance


class Orders(NamedTuple):
    """The vector holds ``A``, ``C``, ``D``, the constant, each ``B`` and ``F``."""

    na: int
    nc: int
    nd: int
    nb: np.ndarray  # these have an entry for each input
    nf: np.ndarray
    nk: np.ndarray

    @property
    def places(self) -> list[np.ndarray]:
        sizes = [self.na, self.nc, self.nd, 1, *self.nb, *self.nf]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    @property
    def size(self) -> int:
        return self.na + self.nc + self.nd + 1 + int(self.nb.sum() + self.nf.sum())

    @property
    def first(self) -> int:
        """The first row that reads no sample from before the record."""
        lags = np.where(self.nb > 0, self.nk + self.nb - 1, 0)
        return max(self.na, int(lags.max(initial=0))) + self.nd

    def named(self, theta: np.ndarray) -> Params:
        a, c, d, _, *pairs = self.places
        B = np.zeros((len(self.nb), self.nb.max(initial=0)))
        F = np.eye(1, 1 + self.nf.max(initial=0)).repeat(len(B), axis=0)
        for j, (b, f) in enumerate(zip(pairs, pairs[len(B) :])):
            B[j, : len(b)], F[j, 1 : 1 + len(f)] = theta[b], theta[f]
        A, C, D = (monic(theta[own]) for own in (a, c, d))
        return {"A": A, "B": B, "C": C, "D": D, "F": F}

    def colour(self, values: np.ndarray) -> Colour:
        A, C, D = map(monic, np.split(values, [self.na, self.na + self.nc]))
        return Colour(np.convolve(A, D), D, autocovariance(C))

    def errors(
        self,
        records: list[Record],
        offset: bool | str,
        floor: float,
        simulates: bool = False,
    ) -> OutputErrors:
        """A simulation has ``A`` among the poles of each path, and white errors."""
        a, c, d, constant, *pairs = self.places
        rests, rows = bool(len(self.nb)) and must_rest(records), []
        for record in records:
            plain, terms = output_record(record), []
            for j in np.flatnonzero(self.nb):
                shared = a if simulates else NO_PLACES
                lags = self.nk[j] + np.arange(self.nb[j])
                signals = partial(_responses, record.u[:, j], lags, len(shared), rests)
                terms.append(
                    Term(np.append(shared, pairs[len(self.nb) + j]), pairs[j], signals)
                )
            if offset:
                terms.append(offset_term(plain, constant[0], offset is not True, False))
            rows.append(plain._replace(first=self.first, terms=terms))
        colour = (lambda _: WHITE) if simulates else self.colour
        noise = np.concatenate([c, d] if simulates else [a, c, d])
        wide = np.full(self.size, np.inf)
        return OutputErrors(
            rows, colour, noise, -wide, wide, np.zeros(self.size, bool), floor
        )


def monic(coefficients: np.ndarray) -> np.ndarray:
    return np.append(1.0, coefficients)


def lagged_rows(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return a row for each lag. Before the record, the signal has its first value."""
    return values[np.maximum(np.arange(len(values)) - lags[:, None], 0)]


def _responses(
    u: np.ndarray, lags: np.ndarray, n_shared: int, rests: bool, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    poles = np.convolve(monic(shape[:n_shared]), monic(shape[n_shared:]))
    none = np.zeros((0, len(u)))
    if not len(shape):
        return lagged_rows(u, lags), none
    if not np.abs(np.roots(poles)).max() < 1 + 1 / len(u):
        raise np.linalg.LinAlgError("the path is not stable")
    if rests:
        return lagged_rows(
            signal.lfilter([1], poles, u - u[0]) + u[0] / poles.sum(), lags
        ), none
    pulses = np.eye(len(shape), len(u))
    driven, *motions = signal.lfilter([1], poles, np.vstack([u, pulses]))
    return lagged_rows(driven, lags), np.array(motions)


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
