"""What long regressions on the past say of a structure, with no model of the plant."""

from functools import cached_property

import numpy as np
from scipy import stats
from scipy.ndimage import maximum_filter1d
from scipy.optimize import minimize_scalar

from sksysid._core.delays import delay_inputs
from sksysid._core.records import Record
from sksysid._core.regression import (
    MOST_GROUPS,
    held_over_gaps,
    lag_edges,
    past_means,
    regress,
)
from sksysid._core.score import penalty
from sksysid._core.system import NOISE_FLOOR
from sksysid._core.thresholds import (
    CLEAR_LEVEL,
    CONTROLLER_LEAVES,
    LATE_ONSET_NATS,
    LEVELS_APART,
    SHARP_ONSET_NATS,
    SURE,
    USEFUL_LAG_NATS,
)
from sksysid._objectives.linear.lag_data import LagData

_MOST_WEIGHTS, _ROWS_PER_WEIGHT, _QUICK_LAGS = 200, 8, 4
_OWN_REACH, _INPUT_REACH = 32, 200  # lags
_LARGE_MOVES = 0.1  # the share of an input's changes that count as large


class Baseline:
    """The records are at unit size."""

    def __init__(self, records: list[Record]) -> None:
        # A line across a gap would foretell the inputs, as feedback does.
        self.ys = [held_over_gaps(r.y, ~np.isnan(r.y)) for r in records]
        self.us = [r.u for r in records]
        self.u, self.y = np.vstack(self.us), np.vstack(self.ys)
        self.places = np.repeat(np.arange(len(records)), [*map(len, records)])
        self.ages = np.concatenate([np.arange(len(record)) for record in records])
        missing = np.concatenate([np.isnan(r.y).any(axis=1) for r in records])
        is_clear = ~maximum_filter1d(missing, 3, origin=1)
        self.rows = is_clear if is_clear.mean() > 0.2 else np.ones(len(missing), bool)
        self.longest = max(map(len, records))
        n_weights = min(self.rows.sum() // _ROWS_PER_WEIGHT, _MOST_WEIGHTS)
        n_groups = n_weights // (self.u.shape[1] + self.y.shape[1])
        self.n_groups = int(np.clip(n_groups, 1, MOST_GROUPS))
        self.rows &= self.ages >= min(_QUICK_LAGS, self.longest // 4)

    @cached_property
    def has_white_inputs(self) -> bool:
        """Whether the inputs' past says little of their next values."""
        left = self._left([self._past(self.us, _QUICK_LAGS)], self.u)
        return bool(np.all(np.diag(left) > 0.7 * self.rows.sum() * self.u.var(axis=0)))

    def responds_at_once(self, directly: bool) -> bool:
        """Whether each of the white inputs moves some output within a sample."""
        n_inputs, inputs = self.u.shape[1], self._past(self.us, _QUICK_LAGS)
        latest = np.arange(inputs.shape[1]) % (inputs.shape[1] // n_inputs) == 0
        known = [self._past(self.ys, _QUICK_LAGS), inputs[:, ~latest]]
        early = [inputs[:, latest], self.u][: 1 + directly]
        left = self._left(known, np.hstack([*early, self.y]))
        outputs, n_rows = np.arange(-self.y.shape[1], 0), self.rows.sum()
        least = penalty(n_rows, len(early) * len(outputs), 2)
        pairs = np.arange(n_inputs)[:, None] + n_inputs * np.arange(len(early))
        if all(self._gain(left, own, outputs) > least for own in pairs):
            return True
        # A smooth response begins faintly, which only a long regression can see.
        lost = self._onsets(np.zeros(n_inputs, int))
        return bool(np.all(lost[:, 1] - (0 if directly else lost[:, 0]) > least))

    def is_fed_back(self) -> bool:
        """Whether a controller, and not the plant, ties ``u[k]`` to ``y[k]``.

        Either the tie is far tighter for the small moves of an input, which noise
        makes, than for all. Or the outputs' past foretells the inputs, and no longer
        does once a P or PI law has been taken out of them.
        """
        (n_rows, m), p = self.u[self.rows].shape, self.y.shape[1]
        reaction, fresh = self._reaction(self.us)
        moves = np.sum(np.diff(self.u, axis=0) ** 2, axis=0)
        # An input that is a function of its own past has no say of its own.
        if np.all(np.sum(fresh[:, :m] ** 2, axis=0) < 1e-4 * moves):
            return False
        sizes = np.abs(fresh[:, :m])
        small = fresh[:, :m] * (sizes < np.quantile(sizes, 1 - _LARGE_MOVES, axis=0))
        left = (both := np.hstack([small, fresh])).T @ both
        outputs = np.arange(-p, 0)
        tie, split = (self._gain(left, np.arange(k, 2 * m), outputs) for k in (m, 0))
        least = penalty(n_rows, m * p, 1)
        if split > 2 * tie + least or not (reaction > 0 and tie > least):
            return split > 2 * tie + least
        law = np.linalg.lstsq(fresh[:, m:], fresh[:, :m])[0]

        def left_by_law(reset_rate: float) -> float:
            actions = (y + reset_rate * (np.cumsum(y, axis=0) - y) for y in self.ys)
            return self._reaction([u - a @ law for u, a in zip(self.us, actions)])[0]

        best = minimize_scalar(left_by_law, bounds=(0, 0.5), options={"xatol": 1e-4})
        return bool(min(left_by_law(0.0), best.fun) < CONTROLLER_LEAVES * reaction)

    def _reaction(self, us: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """Return the score that these inputs gain by the outputs' past.

        With it comes what both pasts leave of the inputs and the outputs.
        """
        (n_rows, m), p = self.u[self.rows].shape, self.y.shape[1]
        count = min(self.n_groups, 2 * _QUICK_LAGS if m + p > 4 else MOST_GROUPS)
        of_u, of_y = (self._past(own, count, _OWN_REACH) for own in (us, self.ys))
        table = self._centred([of_u, of_y, np.vstack(us), self.y])
        gram, n_known = table.T @ table, of_u.shape[1] + of_y.shape[1]
        unaided = regress(gram, of_u.shape[1], of_u.shape[1]).left
        gain = self._gain(unaided, np.arange(of_y.shape[1]), np.arange(-m - p, -p))
        known, latest = np.hsplit(table, [n_known])
        fresh = latest - known @ regress(gram, n_known, n_known).weights
        return gain - penalty(n_rows, of_y.shape[1] * m, 1), fresh

    def shortened(self, delays: np.ndarray) -> np.ndarray:
        """Return the delays less any earlier lags that the outputs do respond to."""
        found, n_rows, p = delays.copy(), self.rows.sum(), self.y.shape[1]
        rows, known = self._behind(delays)
        for j in np.flatnonzero(delays > 1):
            # Lag 0 is left out, as feedback acts there.
            edges = np.unique(
                np.maximum(delays[j] - 1 - np.r_[0, 2 ** np.arange(12)], 0)
            )
            early = np.vstack(
                [past_means(u[:, [j]], edges)[:, 0, ::-1] for u in self.us]
            )
            left = self._left(known, np.hstack([early, self.y]), rows)
            counts = np.arange(1, len(edges))
            gains = [self._gain(left, np.arange(k), np.arange(-p, 0)) for k in counts]
            scores = penalty(n_rows, counts * p, 1) + USEFUL_LAG_NATS * n_rows - gains
            if scores.min() < 0:
                found[j] = edges[-2 - scores.argmin()]
        return found

    def lengthened(self, delays: np.ndarray) -> np.ndarray:
        """Return the delays with any idle lags before a sharp onset added.

        A path can hide those in spare zeros, but a model of a given order may not.
        """
        found, counts = delays.copy(), 1 + np.arange(_QUICK_LAGS)
        chance = stats.chi2.isf(SURE, self.y.shape[1] * counts) / 2
        for j, lost in enumerate(self._onsets(delays)):
            n_idle = int(np.cumprod(lost < chance).sum())
            least = LATE_ONSET_NATS if delays[j] else SHARP_ONSET_NATS
            if 1 < n_idle < len(lost) and lost[n_idle] > least:
                found[j] += n_idle - 1
        return found

    def _onsets(self, delays: np.ndarray) -> np.ndarray:
        """Return the nats lost without each input's lags 0 to ``k`` past its delay."""
        m, p = self.u.shape[1], self.y.shape[1]
        lost = np.zeros((m, _QUICK_LAGS))
        if self.n_groups < MOST_GROUPS // 2:  # too few of the groups are single lags
            return lost
        rows, (of_y, of_u, latest) = self._behind(delays)
        lags = np.dstack([latest, of_u.reshape(len(rows), m, -1)])
        table = self._centred([lags.reshape(len(rows), -1), of_y, self.y], rows)
        gram, outputs = table.T @ table, np.arange(-p, 0)
        for j in range(m):
            first = j * lags.shape[2] + np.arange(_QUICK_LAGS)
            order = np.r_[np.delete(np.arange(len(gram) - p), first), first, outputs]
            n_known = len(order) - len(first) - p
            left = regress(gram[np.ix_(order, order)], n_known, n_known).left
            kept = (np.arange(k, len(first)) for k in range(len(first) + 1))
            whole, *gains = (self._gain(left, own, outputs) for own in kept)
            lost[j] = whole - np.array(gains)
        return lost

    def has_levels(self, delays: np.ndarray) -> bool:
        """Whether the records rest at levels of their own."""
        (rows, known), p = self._behind(delays), self.y.shape[1]
        flags = np.eye(len(self.ys))[self.places, 1:]
        both, count = np.hstack([flags, self.y]), flags.shape[1]
        gain, plain = (
            self._gain(self._left(own, both, rows), np.arange(count), np.arange(-p, 0))
            for own in (known, known[1:])
        )
        is_clear = self.u.size and plain > -rows.sum() * np.log(1 - CLEAR_LEVEL) / 2
        if gain < penalty(rows.sum(), count * p, 1) and not is_clear:
            return False
        table = self._centred([flags, *known[1:], self.y], rows)
        levels = regress(table.T @ table, table.shape[1] - p, -p).weights[:count]
        return bool(np.abs(levels).max() > LEVELS_APART)

    def _behind(self, delays: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the rows whose delayed inputs are known, and what explains them.

        That is the outputs' past, the delayed inputs' past, and their present.
        """
        rows = self.rows & (self.ages >= min(delays.max(initial=0), self.longest // 2))
        late = [delay_inputs(u, delays) for u in self.us]
        of_y = self._past(self.ys, self.n_groups, _OWN_REACH)
        of_u = self._past(late, self.n_groups, _INPUT_REACH)
        return rows, [of_y, of_u, np.vstack(late)]

    def _past(
        self, signals: list[np.ndarray], count: int, reach: int = 0
    ) -> np.ndarray:
        """Return so many groups of each signal's lags, from 1 up to ``reach``."""
        count = min(count, self.n_groups)
        reach = min(reach, self.longest // 4)
        edges = lag_edges(reach, count) if reach > count else np.arange(count + 1)
        return np.vstack([past_means(x, edges).reshape(len(x), -1) for x in signals])

    def _centred(
        self, parts: list[np.ndarray], rows: np.ndarray | None = None
    ) -> np.ndarray:
        table = np.hstack(parts)[self.rows if rows is None else rows]
        return table - table.mean(axis=0)

    def _left(
        self,
        known: list[np.ndarray],
        targets: np.ndarray,
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the Gram matrix of what the known signals leave of the targets."""
        table = self._centred([*known, targets], rows)
        n_known = table.shape[1] - targets.shape[1]
        return regress(table.T @ table, n_known, n_known).left

    def _gain(self, gram: np.ndarray, added: np.ndarray, targets: np.ndarray) -> float:
        return _gain(gram, added, targets, self.rows.sum())


def _gain(
    gram: np.ndarray, added: np.ndarray, targets: np.ndarray, n_rows: int
) -> float:
    """Return the nats that some columns of a Gram matrix gain in explaining others."""
    both = np.r_[added, targets]
    gram = gram[np.ix_(both, both)] + n_rows * NOISE_FLOOR * np.eye(len(both))
    before, after = (
        gram[len(added) :, len(added) :],
        regress(gram, *[len(added)] * 2).left,
    )
    return (
        n_rows * float(np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1]) / 2
    )


def acts_at_once(lags: LagData, width: int) -> bool:
    """Whether all the data, by their lag moments, show a feedthrough."""
    m, p, count = lags.n_inputs, lags.n_outputs, lags.n_windows(width)
    fresh = lags.window_factor(width, 0)[-m - p :, -m - p :]
    gain = _gain(fresh @ fresh.T, p + np.arange(m), np.arange(p), count)
    return gain > penalty(count, m * p, 1)
