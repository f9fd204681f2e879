"""Whether past inputs predict what a model's response leaves of the outputs.

If the response is right, the residual is the disturbance. Its own past then predicts
it as well as anything can, under feedback, drift and coloured noise alike. What past
inputs add to that measures the error of the response.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from sksysid._core.delays import delay_inputs
from sksysid._core.regression import (
    SINGLE_LAGS,
    Regressed,
    held_over_gaps,
    lag_edges,
    past_means,
    regress,
    unexplained,
)
from sksysid._core.thresholds import SURE, WRONG

_NEAR_GROUPS, _ROWS_PER_WEIGHT = 16, 6
_MOST_WEIGHTS = 400  # the work grows with their square
# Beyond a small share of the rows, slow signals explain a drift by chance, and the more
# so the more there are. So the far lags, which show a long dead time, count for less.
_ROWS_PER_LAG, _FAR_SHARE = 25, 0.1
_TAKEN_BACK = 0.15  # of a move, which no input that is this slow does by itself
_SLOW_SIGNALS = 10  # that double what each explains of a simulated random walk


class SimulationResidual(NamedTuple):
    """The outputs of one record, split into the response to its inputs and the rest."""

    u: np.ndarray
    response: np.ndarray
    rest: np.ndarray  # NaN where an output is missing, or unknown inputs drive it
    is_simulated: bool = True  # or else predicted one step ahead


class ResponseRegression(NamedTuple):
    """With an entry for each output, which is NaN if there is too little data."""

    p_value: np.ndarray
    error: np.ndarray  # as a share of the response, where the data can judge both
    left: np.ndarray  # the residual over the response; infinite without a simulation
    feedback: np.ndarray  # the p-value of inputs that ignore the residual's past
    lead: np.ndarray  # the share of the response's next move that surely comes early

    def contradicts(self, limit: float = WRONG) -> np.ndarray:
        """Return whether each response is surely wrong by more than the limit.

        Where a simulation leaves very little, the error is at frequencies that these
        inputs hardly reach, and so it must be larger to count.
        """
        weight = np.minimum(self.error, self.left)
        return (self.p_value < SURE) & (self.error * weight > limit**2)


def regress_on_inputs(
    parts: list[SimulationResidual], delays: np.ndarray
) -> ResponseRegression:
    """Compare a regression on the residual's past with one on the inputs' too."""
    seen = ~np.isnan(np.vstack([part.rest for part in parts])).T
    found = np.full((len(seen), len(ResponseRegression._fields)), np.nan)
    for rows in {pattern.tobytes(): pattern for pattern in seen}.values():
        outputs = np.flatnonzero((rows == seen).all(axis=1))
        if (table := _Table(parts, delays, rows)).n_groups:
            found[outputs] = [*table.statistics(outputs)]
    return ResponseRegression(*found.T)


class _Table:
    """Columns of signals on some rows. Each record has its own mean, which is gone."""

    def __init__(
        self, parts: list[SimulationResidual], delays: np.ndarray, rows: np.ndarray
    ) -> None:
        lengths = [len(part.u) for part in parts]
        self.parts, self.rows = parts, np.split(rows, np.cumsum(lengths)[:-1])
        self.n_free = int(rows.sum()) - sum(own.any() for own in self.rows)
        self.inputs = [_with_late_copies(part.u, delays) for part in parts]
        n_signals = parts[0].rest.shape[1] + self.inputs[0].shape[1]
        n_weights = min(self.n_free // _ROWS_PER_WEIGHT, _MOST_WEIGHTS)
        self.n_groups = min(n_weights // n_signals, _NEAR_GROUPS)
        near = max(sum(lengths) // _ROWS_PER_LAG, 4 * SINGLE_LAGS)
        self.near = lag_edges(min(near, max(lengths) // 4), self.n_groups)
        ends = self.near[-1], max(max(lengths) // 3, self.near[-1])
        self.far = np.unique(np.geomspace(*ends, self.n_groups // 3 + 1).astype(int))

    def statistics(self, outputs: np.ndarray) -> Iterator[list[float]]:
        rests = [held_over_gaps(q.rest, ~np.isnan(q.rest)) for q in self.parts]
        responses = [held_over_gaps(q.response, ~np.isnan(q.rest)) for q in self.parts]
        blocks = [
            self._pasts(rests, self.near),
            self._pasts(self.inputs, self.near),
            self._pasts([part.u for part in self.parts], self.far),
            self._present(part.u for part in self.parts),
            self._present(map(_coming, responses)),
            self._present(rests),
        ]
        if not self.parts[0].is_simulated:  # and so perhaps nonlinear
            blocks[4] = self._explained(blocks[4], [blocks[1], blocks[3]])
        ends = np.cumsum([*map(len, blocks)])
        own, near, far, now, coming, rest = np.split(np.arange(ends[-1]), ends[:-1])
        columns = np.vstack(blocks)
        self.gram = columns @ columns.T
        base, given, whole = (
            self._regress(np.concatenate(known), rest)
            for known in ([own], [own, near], [own, near, far])
        )
        p_near = self._p_value(base, given)
        p_far = self._p_value(given, whole, 1 + (len(far) + len(rest)) / _SLOW_SIGNALS)
        unaided, reacting = (self._regress(k, now) for k in (near, np.r_[near, own]))
        driven = self._p_value(unaided, reacting)
        # The future of a smooth input only refines what is known of its past.
        is_abrupt = self._are_abrupt(unaided.squares)
        causal = self._regress(np.r_[own, near, now], np.r_[rest, coming]).left

        for i, lags in zip(outputs, own.reshape(len(rest), -1)[outputs]):
            is_far = p_far[i] < _FAR_SHARE * p_near[i]
            inputs = np.r_[near, far] if is_far else near
            alone = self._regress(np.r_[lags, inputs], rest[[i]])
            of_past, of_inputs = np.split(alone.weights[:, 0], [len(lags)])
            variance = alone.squares[0] / (self.n_free - alone.rank)
            wrong = of_inputs @ self.gram[np.ix_(inputs, inputs)] @ of_inputs
            chance = max(alone.rank - len(lags), 1)
            if not self.parts[0].is_simulated:
                # One step of a response may be far under the noise, and so would be
                # under any part that chance leaves.
                chance = stats.chi2.isf(SURE / len(rest), chance)
            wrong = max(wrong - chance * variance, 0)
            # The same filter whitens the response, so both count alike at each
            # frequency.
            response = [each[:, [i]] for each in responses]
            plain = self._present(response)[0]
            left = np.sqrt(self.gram[rest[i], rest[i]] / (plain @ plain + 1e-300))
            white = plain - of_past @ self._pasts(response, self.near)
            size = white @ white + 1e-300
            across, reach = causal[[i, len(rest) + i], len(rest) + i]
            slope = across / (abs(reach) + 1e-300)
            is_early = slope * across > stats.chi2.isf(SURE / 10, 1) * variance
            yield [
                p_far[i] / _FAR_SHARE if is_far else p_near[i],
                np.sqrt(wrong / (wrong + size)),
                left if self.parts[0].is_simulated else np.inf,
                min(len(driven) * driven.min(initial=1), 1.0),
                slope if is_early and is_abrupt else 0.0,
            ]

    def _are_abrupt(self, surprises: np.ndarray) -> bool:
        """Whether the inputs' moves are hard to foretell, and are not their noise.

        White noise on a slow signal takes each move back in the next row.
        """
        moves = np.vstack([np.diff(part.u, axis=0) for part in self.parts])
        own, first, second = (
            np.sum(moves[lag:] * moves[: len(moves) - lag], axis=0) for lag in range(3)
        )
        spread = len(moves) * np.vstack([part.u for part in self.parts]).var(axis=0)
        is_noisy = (own < spread) & (second - first > _TAKEN_BACK * own)
        return bool(np.all((surprises >= own / 4) & ~is_noisy))

    def _explained(self, coming: np.ndarray, known: list[np.ndarray]) -> np.ndarray:
        """Return its part that is linear in the inputs, with those that are to come.

        The rest follows from past inputs, which a regression on them would not remove.
        """
        for lead in range(1, SINGLE_LAGS // 2 + 1):
            known = [*known, self._present(_coming(q.u, lead) for q in self.parts)]
        return coming - unexplained(np.vstack(known).T, coming.T).T

    def _regress(self, known: np.ndarray, targets: np.ndarray) -> Regressed:
        both = np.r_[known, targets]
        return regress(self.gram[np.ix_(both, both)], len(known), len(known))

    def _p_value(
        self, without: Regressed, given: Regressed, chance: float = 1.0
    ) -> np.ndarray:
        """Return that of the F-test, for each target."""
        n_added, n_left = max(given.rank - without.rank, 1), self.n_free - given.rank
        gain = (without.squares - given.squares) / n_added / chance
        with np.errstate(over="ignore"):
            return stats.f.sf(gain / (given.squares / n_left + 1e-300), n_added, n_left)

    def _present(self, signals: Iterable[np.ndarray]) -> np.ndarray:
        """Return a row for each column, which spares copies of the large ones."""
        chosen = []
        for own, rows in zip(signals, self.rows):
            if rows.any():
                first = int(rows.argmax())
                own = own.T[:, first:] if rows[first:].all() else own.T[:, rows]
                chosen.append(own - own.mean(axis=1, keepdims=True))
        return chosen[0] if len(chosen) == 1 else np.hstack(chosen)

    def _pasts(self, signals: Sequence[np.ndarray], edges: np.ndarray) -> np.ndarray:
        means = (past_means(own, edges).transpose(1, 2, 0) for own in signals)
        return self._present(own.reshape(-1, own.shape[2]).T for own in means)


def _coming(signal: np.ndarray, lead: int = SINGLE_LAGS // 2) -> np.ndarray:
    """Return how far it is about to move."""
    return signal[np.minimum(np.arange(len(signal)) + lead, len(signal) - 1)] - signal


def _with_late_copies(u: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Add the inputs that act late, so that single lags surround their dead time."""
    late = delays > SINGLE_LAGS
    return np.hstack([u, delay_inputs(u[:, late], delays[late] - SINGLE_LAGS // 2)])
