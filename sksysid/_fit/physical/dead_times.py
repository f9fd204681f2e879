"""The dead times of a physical model: where given ones start, and which there are."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from sksysid._core import score
from sksysid._core.delays import delay_inputs, unknown_start
from sksysid._core.equations import Params
from sksysid._core.layout import Entry
from sksysid._core.linalg import by_columns
from sksysid._core.records import Record, stacked
from sksysid._core.regression import unexplained
from sksysid._core.thresholds import (
    SAME_OPTIMUM_NATS,
    SIGNIFICANT_NATS,
    USEFUL_LAG_NATS,
)
from sksysid._engines.linearised import (
    linearised_bound,
    linearised_optimum,
    smoothed_path,
)
from sksysid._engines.problem import Problem
from sksysid._initialize.preview import delays_of
from sksysid._objectives.elbo.chain import before
from sksysid._objectives.elbo.linearised import Smoothed
from sksysid.models import Param

_APART = 2  # samples, from which a scan's delay is a start of its own
_MOST_MOVES = 12
_ACROSS = 0.6  # of the way to the far end of its range, which flips any switch


def delay_starts(entry: Entry, records: list[Record], dt: float) -> list[np.ndarray]:
    """The user's, and that of a black box, as the likelihood has many local optima."""
    n_inputs = records[0].u.shape[1]
    if entry.value.shape not in ((), (n_inputs,)) or not n_inputs:
        raise ValueError(
            f"input_delay has {entry.value.size} entries, but u has {n_inputs} "
            "columns. Give one delay for each input, or one for all."
        )
    if not entry.free.any():
        return [entry.value]
    found = dt * (delays_of(max(records, key=len)) + 0.25)
    found = np.clip(found if entry.value.ndim else np.median(found), *entry[1:3])
    found = np.where(entry.free, found, entry.value)
    is_apart = np.abs(found - entry.value).max() > _APART * dt
    # A logarithm cannot leave a start at zero in few steps.
    own = np.where(entry.value > 0, entry.value, found)
    return [found, own] if is_apart and (own != found).any() else [own]


class _Trial(NamedTuple):
    delays: np.ndarray  # in samples
    params: Params
    point: Smoothed


def found_delays(problem: Problem, p: Params, dt: float) -> tuple[float, list[Any]]:
    """Return what a fit without dead times would gain by them, and ``input_delay``.

    The problem has the user's starting values. A delay is a whole number of samples,
    unless the data insist on a fraction, which is then left to be estimated.
    """
    search = _Search(problem)
    best = search.trial(np.zeros(stacked(problem.data.records).u.shape[1]), p, False)
    if not search.proposals(best):  # which is all that a clean record costs
        return 0.0, []
    best = none = search.trial(best.delays, p)
    for _ in range(_MOST_MOVES):
        trials = (search.better(best, delays) for delays in search.proposals(best))
        if (found := next(filter(None, trials), None)) is None:
            break
        best = found
    for j in np.flatnonzero(best.delays % 1):
        delays = np.where(
            np.arange(len(best.delays)) == j, best.delays.round(), best.delays
        )
        whole = search.trial(delays, best.params)
        if whole.point.loss < best.point.loss + search.price(best, np.ones(1)):
            best = whole
    given = [Param(dt * own) if own % 1 else dt * own for own in best.delays.tolist()]
    gain = search.trial(none.delays, none.params).point.loss - best.point.loss
    return gain if best.delays.any() else 0.0, given


class _Search:
    """Rough fits to shifted inputs, which need no code that is not compiled yet."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n_rows = problem, sum(problem.data.lengths)
        self.start = problem.params
        self.skipped = 0  # the first rows of each record, which no trial reads

    def shifted(self, delays: np.ndarray) -> list[Record]:
        whole, part = np.floor(delays).astype(int), delays % 1
        return [
            replace(
                record,
                u=(1 - part) * delay_inputs(record.u, whole)
                + part * delay_inputs(record.u, whole + 1),
            ).read(self.skipped)
            for record in self.problem.data.records
        ]

    def trial(self, delays: np.ndarray, p: Params, fitted: bool = True) -> _Trial:
        problem = self.problem.on(self.shifted(delays)).at(p)
        if fitted:
            point = linearised_optimum(problem, is_near=p is not self.start).point
        else:
            at = problem.layout.start(), smoothed_path(problem)
            point = linearised_bound(problem).evaluate(*at)
        return _Trial(delays, problem.layout.unpack(point.theta, np), point)

    def better(self, best: _Trial, delays: np.ndarray) -> _Trial | None:
        """Return the fit with these delays, if it gains enough on the same rows."""
        skipped = self.skipped
        if not self.problem.traits.declares_first_state:
            needed = unknown_start(self.problem.data.records, delays)
            if needed > skipped:
                self.skipped = needed
                best = self.trial(best.delays, best.params)
        starts = [best.params]
        if np.abs(delays - best.delays).max() > _APART:  # they may have gone astray
            starts.append(self.start)
        found = min((self.trial(delays, p) for p in starts), key=lambda t: t.point.loss)
        is_new = (delays > 0) & (best.delays == 0)
        if best.point.loss - found.point.loss > self.price(found, delays[is_new]):
            return found
        self.skipped = skipped
        return None

    def price(self, trial: _Trial, new: np.ndarray) -> float:
        """Return the nats that these further delays must gain."""
        nats = score.penalty(self.n_rows, delays=np.maximum(new, 1))
        nats += USEFUL_LAG_NATS * self.n_rows * len(new)
        if self.problem.traits.known_noise and trial.point.loss < np.inf:
            # Nothing whitens the errors then, so fewer of them are independent.
            power = np.abs(np.fft.rfft(trial.point.errors[1], axis=0)) ** 2
            nats *= max(np.mean(power**2) / (2 * np.mean(power) ** 2 + 1e-300), 1)
        return max(float(nats), SAME_OPTIMUM_NATS)

    def proposals(self, best: _Trial) -> list[np.ndarray]:
        """Return the delays that the tangents of this fit promise a gain from."""
        records = self.shifted(best.delays)
        inputs = np.flatnonzero(np.ptp(stacked(records).u, axis=0)).tolist()
        if best.point.loss == np.inf or not inputs:
            return []
        leaps, gram = self._scores(best, records, inputs)
        steps = gram[:-1, -1] / (np.diag(gram)[:-1] + 1e-300)
        gains = (steps * gram[:-1, -1] / 2).reshape(-1, 3)
        found, nudged = [], []
        for k, (j, leap) in enumerate(zip(inputs, leaps)):
            is_new = best.delays[j] == 0
            least = self.price(best, np.ones(int(is_new))) / 2
            least = max(least, SIGNIFICANT_NATS if is_new else SAME_OPTIMUM_NATS)
            later, earlier = gains[k, :2] * (steps[3 * k : 3 * k + 2] > 0)
            # A noisy input gains from any mean of two rows, the next as the last.
            if later > max(least, 2 * earlier * is_new):
                nudged.append(3 * k)
            elif earlier > least and not is_new:
                nudged.append(3 * k + 1)
            if leap and gains[k, 2] > max(2 * least, gains[k, 0] / 2):
                found.append((gains[k, 2], leap * np.eye(len(best.delays))[j]))
        if nudged:
            places, move = np.array(nudged), np.zeros(len(best.delays))
            step = np.linalg.lstsq(gram[np.ix_(places, places)], gram[places, -1])[0]
            move[np.take(inputs, places // 3)] = step * (-1) ** (places % 3)
            found.append((step @ gram[places, -1] / 2 - SAME_OPTIMUM_NATS, move))
        longest = min(map(len, records)) // 3
        found.sort(key=lambda own: -own[0])
        return [np.clip(best.delays + move, 0, longest) for _, move in found]

    def _scores(
        self, best: _Trial, records: list[Record], inputs: list[int]
    ) -> tuple[list[int], np.ndarray]:
        """Return each input's likeliest leap, and the products of some columns.

        For each input they are a sample later, one earlier, and that leap. The errors
        come last. All lack what the states and the parameters can take up.
        """
        point, leaps, columns = best.point, [], []
        for j in inputs:
            slopes = self._input_slopes(best, records, j)
            leaps.append(self._likeliest_lag(point, records, j, slopes))
            columns += [_columns(records, j, lag, slopes) for lag in (1, -1, leaps[-1])]
        own = point.tangents.moved, point.tangents.seen
        parts = (np.concatenate(part, axis=2) for part in zip(*columns, own))
        errors = np.concatenate(point.errors, axis=1).ravel()
        rest = np.nan_to_num(point.projection.rest(*parts)).reshape(len(errors), -1)
        tried, known = np.split(rest, [len(columns)], axis=1)
        left = unexplained(known, np.column_stack([tried, errors]))
        return leaps, left.T @ left

    def _input_slopes(
        self, best: _Trial, records: list[Record], j: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the secants of the transition, and of the whitened outputs."""
        u, point = stacked(records).u[:, j], best.point
        ends = np.where(u < (u.min() + u.max()) / 2, u.max(), u.min())
        change = _ACROSS * (ends - u)
        parts = np.split(change, np.cumsum([*map(len, records)]))
        unit = np.arange(records[0].u.shape[1]) == j
        moved = [replace(r, u=r.u + np.outer(c, unit)) for r, c in zip(records, parts)]
        expansion = linearised_bound(self.problem.on(moved)).expansion
        there, here = expansion.tangents(point.theta, point.path), point.tangents
        states = (there.ahead - here.ahead) / before(change)[:, None]
        outputs = (here.error - there.error) / change[:, None]
        return np.nan_to_num(states * ~expansion.first[:, None]), np.nan_to_num(outputs)

    def _likeliest_lag(
        self, point: Smoothed, records: list[Record], j: int, slopes: tuple
    ) -> int:
        """Return that at which the input best explains what the fit wants of it."""
        pulls = by_columns(point.tangents.whiten, point.errors[0][..., None])
        wanted = np.roll(np.vecdot(slopes[0], pulls), -1)
        wanted += np.vecdot(slopes[1], point.errors[1])
        total = np.zeros(max(map(len, records)) // 3 + 1)
        for record, own in zip(
            records, np.split(wanted, np.cumsum([*map(len, records)]))
        ):
            u = record.u[:, j] - record.u[:, j].mean()
            found = signal.correlate(own, u)[len(u) - 1 :][: len(total)]
            total[: len(found)] += found
        return int(np.abs(total).argmax())


def _columns(
    records: list[Record], j: int, lag: int, slopes: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """Return what a further lag of an input changes, to first order."""
    changes = []
    for record in records:
        rows = np.arange(len(record)) - lag
        is_known = (rows >= 0) & (rows < len(record))
        changes.append(is_known * (record.u[rows * is_known, j] - record.u[:, j]))
    change = np.concatenate(changes)[:, None]
    return (slopes[0] * before(change))[..., None], (slopes[1] * change)[..., None]
