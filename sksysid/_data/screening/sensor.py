"""What the values of one output say by themselves: its repeats, rails and wraps."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from sksysid._core.thresholds import (
    ABRUPT_MOVES,
    BEYOND_RAIL,
    NOISY_REPEATS,
    SENSOR_VALUES,
    SUSPECT_REST,
)
from sksysid._data.screening.finds import (
    BRIDGED,
    CLIPPED,
    DROPOUT,
    FLAT_TOP,
    STUCK,
    runs_of,
)

_MEDIAN_ROWS = 11  # so that the running median passes over five bad rows in a row
_FEWEST_READINGS = 24
_NEAR, _ARRIVAL = 16, 4  # rows


class Sensor:
    """The measured values of one output, with no missing ones among them."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.moves = values, np.diff(values)
        self.levels, self.counts = np.unique(values, return_counts=True)

    @property
    def is_switch(self) -> bool:
        return len(self.levels) < SENSOR_VALUES

    @cached_property
    def quantum(self) -> float:
        """The step to which the values are rounded, or nearly nothing."""
        return float(np.quantile(np.diff(self.levels), 0.1, method="lower"))

    @cached_property
    def spread(self) -> float:
        """A standard deviation that neither spikes nor long rests change."""
        moved = self.values[np.append(True, self.moves != 0)]
        return float(np.ptp(np.quantile(moved, [0.05, 0.95]))) / 3.3

    @cached_property
    def usual_move(self) -> float:
        return float(np.quantile(np.abs(self.moves[self.moves != 0]), 0.75))

    @cached_property
    def least_outlier(self) -> float:
        """A smaller one does a fit no harm, and may well be the plant's own."""
        return min(self.spread / 2, ABRUPT_MOVES * self.usual_move) + 2.5 * self.quantum

    @cached_property
    def is_straight(self) -> np.ndarray:
        """Whether each three values in a row lie on a line, but for rounding."""
        rounding = 2.5 * self.quantum + 1e-15 * np.abs(self.values[1:-1])
        return np.abs(np.diff(self.moves)) <= rounding

    @cached_property
    def is_noisy(self) -> bool:
        """Whether the values are jagged, as noise makes them, and seldom repeat."""
        bends = np.sign(np.diff(self.moves)[~self.is_straight])
        is_jagged = np.sum(bends[1:] != bends[:-1]) > len(bends) / 2
        return bool(is_jagged and _repeat_rate(self.moves == 0) < NOISY_REPEATS)

    def is_noisy_around(self, start: int, stop: int) -> bool:
        """Whether noise shows on both sides, so that no plant made them so quiet."""
        sides = self.is_straight[: max(start - 2, 0)][-_NEAR:], self.is_straight[stop:]
        return self.is_noisy and all(
            side[:_NEAR].mean() < 0.5 for side in sides if len(side)
        )

    def far_from_median(self) -> np.ndarray:
        """Return how far each value is from its neighbours, or 0 if that is usual."""
        median = median_filter(self.values, _MEDIAN_ROWS, mode="mirror")
        distance = np.abs(self.values - median)
        nearby = median_filter(distance, 4 * _MEDIAN_ROWS + 1, mode="mirror")
        limit = ABRUPT_MOVES * np.maximum(nearby, self.usual_move) + self.least_outlier
        return np.where(distance > limit, distance, 0.0)

    def rails(self) -> Iterator[tuple[str, np.ndarray, int]]:
        """Yield the kind, the rows and the side of each extreme that values pile on."""
        for side in 1, -1:
            levels, counts = self.levels[::-side], self.counts[::-side]
            outer = np.cumsum(counts) - counts <= BEYOND_RAIL * len(self.values)
            place = int(np.argmax(counts * outer))
            if counts[place] < 5 + 2 * counts[place + 1 : place + 4].sum():
                continue
            mask = self.values == levels[place]
            visits = runs_of(mask)
            if len(visits) < 2 or self._are_abrupt(visits).mean() > 0.5:
                continue
            # Noise that takes the output on and off the rail is the sensor's.
            n_brief = np.sum(np.diff(visits) <= 2)
            chatters = self.is_noisy and n_brief >= max(3, len(visits) / 5)
            yield CLIPPED if chatters else FLAT_TOP, mask, side

    def stops(self) -> Iterator[tuple[int, float]]:
        """Yield the side and the level of each rail that the output runs into.

        One that only settles there arrives ever more slowly.
        """
        for _, mask, side in () if self.is_switch else self.rails():
            visits = runs_of(mask)[:, 0]
            before = visits[visits > _ARRIVAL][:, None] - 2 - np.arange(_ARRIVAL - 1)
            speed = (
                np.median(side * self.moves[before].mean(axis=1)) if before.size else 0
            )
            if speed > max(self.usual_move / 2, 2 * self.quantum):
                yield side, float(self.values[mask][0])

    def stretches(self, skipped: np.ndarray) -> Iterator[tuple[str, int, int]]:
        """Yield the kind and the ends of each long run that is flat or straight."""
        flat = self._long_runs((self.moves == 0) & ~skipped[1:]) + [0, 1]
        for (start, stop), is_abrupt in zip(flat, self._are_abrupt(flat)):
            yield (DROPOUT, start, stop) if is_abrupt else (STUCK, start + 1, stop)
        is_open = ~skipped
        for start, stop in flat:  # which is straight too
            is_open[start:stop] = False
        for start, stop in self._long_runs(self.is_straight & is_open[1:-1]):
            # From row to row, a gentle curve is as straight as a line.
            values = self.values[start + 1 : stop + 1]
            line = np.linspace(values[0], values[-1], len(values))
            rounding = self.quantum + 1e-9 * abs(rise := line[-1] - line[0])
            if np.quantile(np.abs(values - line), 0.9) < rounding < abs(rise) / 5:
                yield BRIDGED, start + 1, stop + 1

    def wraps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows at which an angle seems to wrap, and the turn of each."""
        ends = np.quantile(self.values, [0.02, 0.98])
        for turn in 2 * np.pi, 360.0:
            turns = self.moves / turn
            rows = np.flatnonzero(np.abs(np.abs(turns) - 1) < 0.25)
            if len(rows) <= 10 * np.sum(
                (np.abs(turns) > 0.25) & (np.abs(turns) < 0.75)
            ):
                continue
            centre = np.median(self.values[rows] + self.moves[rows] / 2)
            # A jump may be a turn high by chance, but hardly in an angle's range too.
            is_usual = min(abs(centre), abs(centre - turn / 2)) < turn / 8
            if np.abs(ends - centre).max() < 0.6 * turn and (is_usual or len(rows) > 2):
                return 1 + rows, turn * np.sign(turns[rows])
        return np.zeros(0, int), np.zeros(0)

    def _are_abrupt(self, runs: np.ndarray) -> np.ndarray:
        """Whether the output leaps to each of these runs, or from a first one."""
        edges = np.where(runs[:, 0] > 0, runs[:, 0], runs[:, 1]) - 1
        leaps = np.abs(self.moves[edges.clip(max=len(self.moves) - 1)])
        return leaps > ABRUPT_MOVES * self.usual_move + self.spread

    def _long_runs(self, repeats: np.ndarray) -> np.ndarray:
        """Return those that chance gives once in a thousand such records."""
        runs, rate = runs_of(repeats), _repeat_rate(repeats)
        lengths = np.diff(runs)[:, 0]
        if self.is_noisy and rate < 2 * NOISY_REPEATS:
            least = max(np.log(1000 * len(repeats)) / -np.log(rate), 3)
        else:
            usual = np.append(1, lengths[lengths < len(repeats) // 20])
            least = max(SUSPECT_REST, 4 * np.quantile(usual, 0.99))
        runs = runs[lengths >= least]
        # A spike within a run does not end it.
        is_new = runs[1:, 0] - runs[:-1, 1] > _MEDIAN_ROWS // 2 + 2
        return np.c_[
            np.r_[runs[:1, 0], runs[1:, 0][is_new]],
            np.r_[runs[:-1, 1][is_new], runs[-1:, 1]],
        ]


def pace_of(values: np.ndarray) -> int:
    """Return the rows from one new value to the next, if those come by a clock."""
    lengths = np.diff(np.flatnonzero(np.diff(values) != 0))
    if len(lengths) < _FEWEST_READINGS or (pace := np.quantile(lengths, 0.6)) < 2:
        return 1
    # A period need not be a whole number of rows, and a reading may equal the last.
    is_due = np.abs(lengths - pace) <= 1 + pace / 10
    is_regular = is_due.mean() > 0.9 and np.mean(lengths == 1) < 0.1
    return int(pace) if is_regular else 1


def _repeat_rate(repeats: np.ndarray) -> float:
    """Return how often a value that is new is followed by a repeat."""
    n_begun = np.sum(repeats[1:] & ~repeats[:-1])
    return float((n_begun + 0.5) / (np.sum(~repeats) + 1))
