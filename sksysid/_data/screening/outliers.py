"""Spikes and jumps of one output, and the values behind a rail.

Each suspect faces one test. Freeing it must raise the regression's likelihood by more
than chance would, and must leave the errors around it ordinary. A kick that the plant
takes in fails the second half, as the rows after it still show it.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, special
from scipy.ndimage import binary_opening, maximum_filter1d

from sksysid._core.regression import correlated
from sksysid._core.thresholds import MEND_LEAVES, MOST_JUMPS
from sksysid._data.screening.finds import runs_of
from sksysid._data.screening.regression import Explained, LongRegression

_MOST_ROUNDS = 6
_JUMP_ROWS = 8  # on either side, without which a jump is no more than a spike
_LEAST_JUMP = 0.25  # that is tried, in spreads of the output with its jumps
_SURE = 2.0  # standard deviations behind a rail, from which the bound says nothing
_CENSORED_ROUNDS, _LONG_VISIT = 8, 30
_LONG_GAP, _MOST_GAPS = 8, 4  # the rows that can hide a jump, and such gaps to try


class Outliers(NamedTuple):
    spikes: np.ndarray  # a mask
    jumps: list[int]
    explained: Explained


def chance_limit(n_rows: int) -> float:
    """Return the standard deviations that the largest of so many errors stays under.

    A few rows give too low a standard deviation, so their limit is higher.
    """
    return float(np.sqrt(2 * np.log(n_rows)) + 1.5) * (1 + 20 / n_rows)


def bridged(y: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Return the output with straight lines where it is unknown."""
    return np.interp(np.arange(len(y)), np.flatnonzero(~unknown), y[~unknown])


def find_outliers(
    regression: LongRegression,
    y: np.ndarray,
    unknown: np.ndarray,
    far: np.ndarray,
    least: float,
    may_jump: bool,
) -> Outliers:
    """Search an output of unit spread. No spike is smaller than ``least``.

    ``far`` has the distance of those rows that are far from their neighbours.
    """
    found = regression.explain(bridged(y, unknown), unknown, [])
    # A far value that the inputs explain is a response, as to a pulse.
    nearby = maximum_filter1d(np.where(unknown, np.inf, np.abs(found.errors)), 9)
    spikes, jumps = (far > 0) & (nearby > far / 3) & ~unknown, list[int]()
    cleared, is_changed = np.zeros(len(y), bool), spikes.any()
    n_trials = MOST_JUMPS
    for count in range(_MOST_ROUNDS + 2):
        if is_changed:
            holes = unknown | spikes
            found = regression.explain(bridged(y, holes), holes, jumps)
        rows, steps = list[int](), list[int]()
        if count < _MOST_ROUNDS:
            rows, steps = _suspects(found, ~(unknown | spikes | cleared), least)
            steps = steps[: n_trials if may_jump else 0]
            n_trials -= len(steps)
        if rows or steps:
            spikes[rows], jumps, is_changed = True, sorted({*jumps, *steps}), True
            continue
        innocent, unmoved = _innocent(found, y, spikes, jumps, least)
        unmoved += _responses(regression.u, y, found, jumps)
        if not (innocent.any() or unmoved):
            break
        spikes &= ~innocent
        cleared |= innocent
        cleared[unmoved] = is_changed = True
        jumps = [row for row in jumps if row not in unmoved]
    else:
        found = regression.explain(
            bridged(y, unknown | spikes), unknown | spikes, jumps
        )
    result = Outliers(spikes, jumps, found)
    return _with_hidden_jumps(regression, y, unknown, result) if may_jump else result


def _with_hidden_jumps(
    regression: LongRegression, y: np.ndarray, unknown: np.ndarray, found: Outliers
) -> Outliers:
    """Add jumps within gaps, as when a stuck sensor is replaced.

    No row shows such a jump, so all the rows after it must.
    """
    gaps = runs_of(holes := unknown | found.spikes)
    gaps = gaps[(gaps[:, 0] > _JUMP_ROWS) & (gaps[:, 1] < len(y) - 4 * _JUMP_ROWS)]
    for start, stop in sorted(gaps.tolist(), key=np.diff)[-_MOST_GAPS:]:
        before = found.explained
        if stop - start < _LONG_GAP:
            continue
        size = regression.level_change(before.filled, ~holes, stop)
        mended = before.filled - size * (np.arange(len(y)) >= stop)
        if abs(size) > mended[~holes].std():
            held, jumps = bridged(y, holes), sorted({*found.jumps, stop})
            held[start:stop] = held[stop] - size  # from which the regression starts
            trial = regression.explain(held, holes, jumps, _MOST_ROUNDS)
            found = Outliers(found.spikes, jumps, trial)
    return found


def _suspects(
    found: Explained, is_open: np.ndarray, least: float
) -> tuple[list[int], list[int]]:
    """Return the rows where a spike, and those where a jump, would explain most."""
    errors, deviation = found.errors, found.local_deviation
    scores = np.zeros((2, len(errors)))
    marks = found.taps, np.cumsum(found.taps)
    for score, mark, floor in zip(scores, marks, (least, _LEAST_JUMP)):
        along, energy = correlated(errors, mark), correlated(1 + 0 * errors, mark**2)
        is_large = is_open & (np.abs(along) > max(floor, least) * energy / 2)
        score[:] = is_large * np.abs(along) / np.sqrt(energy)
    # The first rows have no past, and a jump needs some rows on either side.
    scores[0, :3] = scores[1, :_JUMP_ROWS] = scores[1, -_JUMP_ROWS:] = 0.0
    scores *= scores > chance_limit(len(errors)) * np.array(
        [deviation, np.roll(deviation, _JUMP_ROWS)]
    )
    best = scores.max(axis=0)
    # The largest go first, as they bend the regression and so make others look odd.
    is_peak = (best == maximum_filter1d(best, 2 * len(found.taps))) & (best > 0)
    rows = np.flatnonzero(is_peak & (best > best.max() / 8))
    rows = rows[np.argsort(-best[rows])]
    is_jump = scores[1, rows] > scores[0, rows]
    return rows[~is_jump].tolist(), rows[is_jump].tolist()


def _innocent(
    found: Explained, y: np.ndarray, spikes: np.ndarray, jumps: list[int], least: float
) -> tuple[np.ndarray, list[int]]:
    """Return the spikes and the jumps that fail the test."""
    width, deviation, usual = len(found.taps), found.local_deviation, found.deviation
    limit = chance_limit(len(y))

    def passes(start: int, change: np.ndarray) -> bool:
        removed = np.sum(np.convolve(change, found.taps)[: len(y) - start][:span] ** 2)
        around = found.errors[max(start - 2, 0) : start + span]
        left = around @ around - 2 * len(around) * usual**2
        return removed > max((limit * deviation[start]) ** 2, left / MEND_LEAVES)

    changes = y - found.filled
    unmoved, span, spread = [], width, found.filled[found.counted].std()
    for row, size in zip(jumps, found.sizes):
        changes[row:] -= size
        if abs(size) < max(spread, least) or not passes(row, np.full(span, size)):
            unmoved.append(row)
    innocent = spikes & (np.abs(changes) < least)
    for start, stop in runs_of(spikes & ~innocent):
        span = stop - start + width
        innocent[start:stop] = not passes(start, changes[start:stop])
    return innocent, unmoved


def _responses(
    u: np.ndarray, y: np.ndarray, found: Explained, jumps: list[int]
) -> list[int]:
    """Return the jumps that may be a nonlinear plant's answer to a move of an input.

    Such an answer does not last, so without it the output would spread further.
    """
    moved = _moves(u).sum(axis=1) > 0
    moved[: len(y) // 50] = True  # inputs from before the record act there
    return [
        row
        for row, size in zip(jumps, found.sizes)
        if moved[max(row - 2 * _JUMP_ROWS, 0) : row + 1].any()
        and np.std(found.filled + size * (np.arange(len(y)) >= row))
        < found.filled.std()
    ]


def _moves(u: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(u, axis=0, prepend=u[:1])) > np.ptp(u, axis=0) / 10


def follows_inputs(u: np.ndarray, rows: list[int]) -> bool:
    """Whether these rows come a fixed time after an input's moves, as responses do."""
    # A quick response may have been taken for several jumps in a row.
    gaps = np.diff(rows, prepend=-len(u))
    rows, events = np.compress(gaps > _JUMP_ROWS, rows).tolist(), np.zeros(len(u))
    events[rows] = 1.0
    for own in _moves(u).T:
        if rows and 0 < own.sum() < len(u) / 10:
            count = signal.correlate(events, 1.0 * own)[len(u) - 1 :].max()
            if count > max(0.6 * len(rows), 0.3 * own.sum()):
                return True
    return False


def behind_rails(
    regression: LongRegression,
    found: Explained,
    rails: np.ndarray,
    sides: np.ndarray,
    unknown: np.ndarray,
) -> np.ndarray:
    """Return the output with its mean behind each rail, or NaN where it is far behind.

    ``sides`` is 1 at an upper rail and -1 at a lower one. Noise takes a row past a rail
    as well, so to leave out every such row would keep only the noise of one sign.
    """
    # A long visit is far behind, whatever the regression makes of it.
    is_long = binary_opening(sides != 0, np.ones(_LONG_VISIT))
    clipped, filled, unknown = (
        (sides != 0) & ~is_long,
        found.filled.copy(),
        unknown | is_long,
    )
    for _ in range(_CENSORED_ROUNDS):
        energy = found.taps @ found.taps
        mean = filled - correlated(found.errors, found.taps) / energy
        deviation = found.deviation / np.sqrt(energy)
        depth = (sides * (mean - rails) / deviation)[clipped]
        excess = np.sqrt(2 / np.pi) / special.erfcx(-depth / np.sqrt(2))
        filled[clipped] = mean[clipped] + sides[clipped] * deviation * excess
        is_deep = np.zeros(len(filled), bool)
        is_deep[clipped] = depth > _SURE
        found = regression.explain(filled, unknown | is_deep, [], 1)
        filled = found.filled
    return np.where(is_deep | is_long, np.nan, filled)
