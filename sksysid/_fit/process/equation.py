"""A `PolynomialModel`'s equation for one output, its likelihood and its matrices."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal
from scipy.linalg import block_diag, pascal

from sksysid._core.delays import LaggedInputs
from sksysid._core.equations import Params
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem, noiseless
from sksysid._data.rest import must_rest
from sksysid._fit.process.outputwise import PRIOR_WIDTH, offset_term, output_record
from sksysid._fit.process.report import FittedOutputs
from sksysid._fitted.result import BY_PREDICTION
from sksysid._objectives.errors.one_output import NO_PLACES, OutputErrors, Term
from sksysid._objectives.errors.whitening import (
    WHITE,
    Colour,
    autocovariance,
    differences,
)

_MOST_DIFFERENCES = 8  # beyond which their binomials lose more digits than lags do


class Orders(NamedTuple):
    """The vector holds ``A``, ``C``, ``D``, the constant, each ``B`` and ``F``.

    Under fast sampling, neighbouring lags of a signal are nearly equal, and their
    coefficients nearly cancel. So if it is ``differenced``, the vector weighs a short
    polynomial's differences ``(1 - 1/q)**k``, and the states are differences too.
    """

    na: int
    nc: int
    nd: int
    nb: np.ndarray  # these have an entry for each input
    nf: np.ndarray
    nk: np.ndarray
    differenced: bool = False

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

    def switched(self, theta: np.ndarray) -> np.ndarray:
        """Return the coefficients of the lags from the vector, or the reverse."""
        return np.concatenate([self.switch(theta[own]) for own in self.places])

    def switch(self, values: np.ndarray) -> np.ndarray:
        """The same for one polynomial, along the first axis."""
        if not self.takes_differences(len(values)):
            return values
        return differences(len(values)) @ values

    def takes_differences(self, order: int) -> bool:
        return self.differenced and 1 < order <= _MOST_DIFFERENCES

    def named(self, theta: np.ndarray) -> Params:
        (a, c, d, _, *pairs), theta = self.places, self.switched(theta)
        B = np.zeros((len(self.nb), self.nb.max(initial=0)))
        F = np.eye(1, 1 + self.nf.max(initial=0)).repeat(len(B), axis=0)
        for j, (b, f) in enumerate(zip(pairs, pairs[len(B) :])):
            B[j, : len(b)], F[j, 1 : 1 + len(f)] = theta[b], theta[f]
        A, C, D = (monic(theta[own]) for own in (a, c, d))
        return {"A": A, "B": B, "C": C, "D": D, "F": F}

    def colour(self, values: np.ndarray) -> Colour:
        A, C, D = self._noise_polynomials(values)
        average = C if self.takes_differences(self.nc) else None
        return Colour(np.convolve(A, D), D, autocovariance(C), average)

    def _noise_polynomials(self, values: np.ndarray) -> list[np.ndarray]:
        parts = np.split(values, [self.na, self.na + self.nc])
        return [monic(self.switch(own)) for own in parts]

    def _noise_sizes(self, values: np.ndarray) -> np.ndarray:
        """The errors are linear in ``A`` and ``D``, but ``C`` divides them."""
        sizes, C = np.ones(len(values)), self._noise_polynomials(values)[1]
        delay = np.exp(-1j * np.geomspace(1e-4, np.pi, 50))
        moves = self.switch(np.eye(self.nc)).T @ delay ** np.arange(self.nc)[:, None]
        ratios = abs(np.polyval(C[::-1], delay) / moves).min(axis=1, initial=1)
        # Rounding grows as C nears zero, so there a step must be a larger share.
        sizes[self.na : self.na + self.nc] = np.maximum(ratios, np.sqrt(ratios) / 100)
        return sizes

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
            for j in np.flatnonzero(self.nb).tolist():
                poles = [a if simulates else NO_PLACES, pairs[len(self.nb) + j]]
                path = _Path(self, j, record.u[:, j], len(poles[0]), rests)
                terms.append(
                    Term(np.concatenate(poles), pairs[j], path.signals, path.slopes)
                )
            if offset:
                terms.append(offset_term(plain, constant[0], offset is not True, False))
            rows.append(plain._replace(first=self.first, terms=terms))
        colour = (lambda _: WHITE) if simulates else self.colour
        noise = np.concatenate([c, d] if simulates else [a, c, d])
        wide = np.full(self.size, np.inf)
        errors = OutputErrors(
            rows, colour, noise, -wide, wide, np.zeros(self.size, bool), floor
        )
        return errors if simulates else replace(errors, noise_sizes=self._noise_sizes)

    def motions(self, poles: np.ndarray, n_rows: int) -> np.ndarray:
        """Return rows that span the free motions of a filter."""
        pulses = self.switch(np.eye(len(poles) - 1)).T
        return signal.lfilter([1], poles, pulses @ np.eye(len(pulses), n_rows))


def monic(coefficients: np.ndarray) -> np.ndarray:
    return np.append(1.0, coefficients)


def lagged_rows(
    values: np.ndarray, first: int, count: int, held: bool = True
) -> np.ndarray:
    """Return a view with a row for each lag from the ``first`` on.

    Before the record, the signal has its first value if ``held``, and else zero.
    """
    padded = np.append(np.full(first + count, values[0] if held else 0.0), values)
    return sliding_window_view(padded, len(values))[count:0:-1]


class _Path(NamedTuple):
    """``B / F`` of one input in one record, with ``A`` among the poles if shared."""

    orders: Orders
    input: int
    u: np.ndarray
    n_shared: int
    rests: bool

    def signals(self, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        orders, u = self.orders, self.u
        motions = np.zeros((0, len(u)))
        if len(shape):
            poles = reduce(np.convolve, self._polynomials(shape))
            if not np.abs(np.roots(poles)).max() < 1 + 1 / len(u):
                raise np.linalg.LinAlgError("the path is not stable")
            u = self._behind(poles, u)
            motions = motions if self.rests else orders.motions(poles, len(u))
        first, count = orders.nk[self.input], orders.nb[self.input]
        return self._rows(u, first, count, self.rests or not len(shape)), motions

    def slopes(self, shape: np.ndarray, total: np.ndarray) -> np.ndarray:
        """A coefficient of ``F`` changes ``x = B u / F`` by its lag of ``-x / F``."""
        return -np.vstack(
            [
                self._rows(self._behind(own, total), 1, len(own) - 1, self.rests)
                for own in self._polynomials(shape)
            ]
        )

    def _polynomials(self, shape: np.ndarray) -> list[np.ndarray]:
        parts = np.split(shape, [self.n_shared])
        return [monic(self.orders.switch(own)) for own in parts]

    def _behind(self, poles: np.ndarray, x: np.ndarray) -> np.ndarray:
        if not self.rests:
            return signal.lfilter([1], poles, x)
        return signal.lfilter([1], poles, x - x[0]) + x[0] / poles.sum()

    def _rows(self, x: np.ndarray, first: int, count: int, held: bool) -> np.ndarray:
        rows = lagged_rows(x, first, count, held)
        if not self.orders.takes_differences(count):
            return rows
        # Differences of close numbers are exact, where a product's sum is not.
        return np.array(
            [(-1) ** k * np.diff(rows[: k + 1], k, 0)[0] for k in range(count)]
        )


class Block(NamedTuple):
    """Transfer functions into one output that share their poles."""

    A: np.ndarray
    B: np.ndarray  # a column for each numerator
    C: np.ndarray
    D: np.ndarray

    @classmethod
    def of(
        cls,
        orders: Orders,
        poles: np.ndarray,
        numerators: dict[int, np.ndarray],
        width: int,
        nominal: np.ndarray,
    ) -> "Block":
        """Return the observer form. Each numerator has the column of its key.

        The ``nominal`` poles set the scale of each state.
        """
        size = max(map(len, [poles, *numerators.values()])) - 1
        rows = np.zeros((size + 1, width + 2))
        for column, own in (numerators | {-2: poles, -1: nominal}).items():
            rows[: len(own), column] = own
        shift, scales = 0.0, np.ones(size)
        if orders.takes_differences(size):  # in powers of z - 1
            shift, rows = 1.0, pascal(size + 1, "upper", False)[::-1, ::-1] @ rows
            # A state is about its coefficient times the output, unless that vanishes.
            rates = abs(rows[1:, -1]) ** (1 / np.arange(1, size + 1))
            paces = np.maximum.accumulate(rates[::-1])[::-1].clip(1e-6)
            scales[1:] = paces[:-1] ** np.arange(1, size)
        (rows, poles, _), C = np.hsplit(rows, [-2, -1]), np.eye(1, size)
        A = (np.eye(size, k=1) - poles[1:] * C) * scales / scales[:, None]
        B = (rows[1:] - poles[1:] * rows[0]) / scales[:, None]
        return cls(A + shift * np.eye(size), B, C, rows[:1])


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


def realised(
    orders: list[Orders], p: Params, nominal: Params
) -> tuple[Block, list[Block]]:
    """Return the plant and each output's disturbance.

    The plant's last two columns are those of each output's own constant and noise.
    The basis is the same for any ``p`` around the ``nominal`` values.
    """
    delays, lagged = lagged_inputs(orders)
    width, outputs, disturbances = len(lagged.lags) + 2, [], []
    for i, own in enumerate(orders):
        A, C, D = (p[key][i, : 1 + n] for key, n in zip("ACD", own[:3]))
        A0, D0 = nominal["A"][i, : len(A)], nominal["D"][i, : len(D)]
        AD, AD0 = np.convolve(A, D), np.convolve(A0, D0)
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
                F, F0 = (each["F"][i, j, : 1 + own.nf[j]] for each in (p, nominal))
                AF, AF0 = np.convolve(A, F), np.convolve(A0, F0)
                blocks.append(Block.of(own, AF, {column: late}, width, AF0))
            else:
                main[column] = late
        poles, poles0 = (AD, AD0) if is_shared else (A, A0)
        blocks.append(Block.of(own, poles, main, width, poles0))
        As, Bs, Cs, Ds = zip(*blocks)
        outputs.append(
            (block_diag(*As), np.vstack(Bs), np.hstack(Cs), taps + np.sum(Ds, 0))
        )
        noise = (np.ones(1),) * 2 if is_shared else (AD, C)
        disturbances.append(Block.of(own, noise[0], {0: noise[1]}, 1, noise[0]))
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

    nudge = 1.0  # the matrices are linear in each coefficient, and need all its digits

    @property
    def longest_delay(self) -> int:
        return int(self.lagged.lags.max(initial=0))

    @property
    def prior_excess(self) -> float:
        """States that are differences are scaled to the size of their output."""
        return PRIOR_WIDTH**2 if self.orders[0].differenced else 0.0

    def plant_at(self, p: Params) -> LinearSystem:
        A, B, C, D = realised(self.orders, p, self.attributes["params_"])[0]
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
