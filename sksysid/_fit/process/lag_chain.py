"""One path of a process model, from an input to an output. Times are in samples."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from sksysid._core.system import LinearSystem, noiseless

# The columns of a path's row. Its damping and its lags are logarithms. A delay between
# -1 and 0 is a skew: each input was logged that long after it began to act.
GAIN, DELAY, ZERO, DAMPING, LAGS = range(5)
WHOLE = 1e-9  # of a sample, within which a delay is a whole number of them
_SETTLED = 40.0  # time constants, after which a decay is lost in rounding
_APART = 1e-3  # the least relative distance of two poles, which partial fractions need


class Form(NamedTuple):
    """The states are a pair's scaled rate and level, each lag, and an integrator."""

    n_poles: int
    zero: bool
    integrator: bool
    underdamped: bool

    @property
    def is_empty(self) -> bool:
        return not (self.n_poles or self.integrator)

    @property
    def is_direct(self) -> bool:
        """Whether the output jumps as soon as the dead time is over."""
        return bool(self.zero) and self.n_poles + self.integrator == 1

    def used(self, width: int) -> np.ndarray:
        """Return which entries of a row it reads. A pair of poles has one lag."""
        found = np.arange(width) < (0 if self.is_empty else LAGS + self.n_poles)
        found[[ZERO, DAMPING]] &= np.array([self.zero, self.underdamped], bool)
        if self.underdamped:
            found[LAGS + 1] = False
        return found

    def lags(self, row: np.ndarray) -> np.ndarray:
        logs = row[LAGS : LAGS + self.n_poles]
        return np.exp(logs[np.r_[0, 0, 2 : self.n_poles]] if self.underdamped else logs)

    def respond(
        self, row: np.ndarray, moves: np.ndarray, level: float = 0.0
    ) -> np.ndarray:
        """Return the output at unit gain, for the input ``level + moves`` from rest."""
        n_rows, whole = len(moves), int(np.ceil(row[DELAY] - WHOLE))
        since, moves = whole - row[DELAY], moves[: max(n_rows - whole, 1)]
        times, lead = self._times(row), row[ZERO] if self.zero else 0.0
        if self.integrator:
            late = np.cumsum(moves) + (since - 1) * moves
        else:
            late = np.zeros(len(moves))
        if self.is_direct:
            late += moves * (lead if self.integrator else lead / times[0])
        for k, time in enumerate(times):
            share = (1 - lead / time) * (-time if self.integrator else 1.0)
            for other in *times[:k], *times[k + 1 :]:
                share /= 1 - other / time
            pole = np.exp(-1 / time)
            lagged = signal.lfilter([0, 1 - pole], [1, -pole], moves)
            late += np.real(
                share * (lagged - np.expm1(-since / time) * (moves - lagged))
            )
        found = level * (np.arange(n_rows) if self.integrator else np.ones(n_rows))
        found[whole:] += late[: max(n_rows - whole, 0)]
        return found

    def motions(self, row: np.ndarray, first: int, n_rows: int) -> np.ndarray:
        """Return the ways in which the lags can settle by themselves, as rows.

        They are level up to the row ``first``, before which a quick one would explode.
        """
        found = np.zeros((self.n_poles, n_rows))
        found[:, :first] = 1.0
        for own, rate in zip(found[:, first:], 1 / self._times(row)):
            decay = np.exp(-rate * np.arange(min(_SETTLED / rate.real, len(own))))
            own[: len(decay)] = decay.real + decay.imag
        return found

    @property
    def at_rest(self) -> np.ndarray:
        """The state of the lags under a constant input of 1."""
        return np.where(np.arange(self.n_poles) < self.underdamped, 0.0, 1.0)

    def _times(self, row: np.ndarray) -> np.ndarray:
        """Return time constants that are kept apart. Those of a pair are complex."""
        times = self.lags(row)
        if self.underdamped:
            damping = np.exp(row[DAMPING])
            gap = (
                np.sqrt(complex(damping**2 - 1))
                if abs(damping - 1) > _APART**2
                else _APART
            )
            return np.append(times[0] * (damping + gap * np.array([1, -1])), times[2:])
        if self.n_poles < 2:
            return times
        steps = _APART ** (2 / self.n_poles) * np.arange(self.n_poles)
        logs = np.sort(np.log(times))
        apart = np.maximum.accumulate(logs - steps) + steps
        return np.exp(apart - np.mean(apart - logs))


@lru_cache(1024)
def sampled_path(
    form: Form, values: tuple[float, ...], whole: int
) -> tuple[np.ndarray, ...]:
    """Return ``A, B, C, D`` for the inputs ``whole`` and ``whole + 1`` samples ago."""
    row, size = np.array(values), form.n_poles + form.integrator
    rates = np.append(1 / form.lags(row), np.ones(int(form.integrator)))
    # The last column is the input's.
    chain = np.roll(np.eye(size, size + 1), -1, axis=1)
    chain[range(form.n_poles), range(form.n_poles)] = -form.at_rest
    if form.underdamped:
        chain[:2, :2] = [-2 * np.exp(row[DAMPING]), -1], [1, 0]
    chain *= rates[:, None]
    chain[:, -1] *= row[GAIN]
    share, square = 1 - (row[DELAY] - whole), np.pad(chain, [(0, 1), (0, 0)])
    lead = row[ZERO] * chain[-1] if form.zero else np.zeros(size + 1)
    if row[DELAY] < -WHOLE and not form.is_direct:
        # The state is that at the input's move, and the output is read a skew later.
        step, read = linalg.expm(np.multiply.outer([1, -row[DELAY]], square))[:, :-1]
        seen, now = (np.eye(size)[-1] + lead[:-1]) @ read, np.array([1.0, 0.0])
        return step[:, :-1], np.outer(step[:, -1], now), seen[:-1], seen[-1] * now
    step, late = linalg.expm(np.multiply.outer([1, share], square))[:, :-1]
    D = np.array([lead[-1], 0.0] if share > 1 - 1e-4 else [0.0, lead[-1]])
    B = np.column_stack([late[:, -1], step[:, -1] - late[:, -1]])
    return step[:, :-1], B, np.eye(size)[-1] + lead[:-1], D


def plant_of(forms: np.ndarray, table: np.ndarray, whole: np.ndarray) -> LinearSystem:
    """Return all paths side by side, with the late inputs and then the early ones.

    The arrays have a row for each output. Each path has its own inputs, and its states
    are in its output's unit. The integrators of an output are one state, and come last.
    """
    n_outputs, n_lags = len(forms), int(forms[..., 0].sum())
    integrates = np.asarray(forms[..., 2].any(axis=1))
    size, first = n_lags + int(integrates.sum()), 0
    A, B = np.zeros((size, size)), np.zeros((size, 2, *whole.shape))
    C, D = np.zeros((n_outputs, size)), np.zeros((n_outputs, 2, *whole.shape))
    for i, j in np.ndindex(whole.shape):
        if (form := Form(*forms[i, j].tolist())).is_empty:
            continue
        states = [*range(first, first := first + form.n_poles)]
        if form.integrator:
            states.append(n_lags + int(integrates[:i].sum()))
        own = sampled_path(form, tuple(table[i, j]), int(whole[i, j]))
        A[np.ix_(states, states)], B[states, :, i, j], C[i, states], D[i, :, i, j] = own
    return noiseless(A, B.reshape(size, -1), C, D.reshape(n_outputs, -1))
