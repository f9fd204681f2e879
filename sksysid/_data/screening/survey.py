"""The finds of a record, one block of rows at a time. It needs no fitted model."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_opening

from sksysid._core.records import Record
from sksysid._core.regression import regress
from sksysid._core.resources import one_blas_thread
from sksysid._core.score import penalty
from sksysid._core.thresholds import (
    GROSS_INPUT_LEAP,
    HARMLESS_REST,
    INPUT_LEAP,
    MOST_RESTS,
)
from sksysid._core.units import fill_gaps
from sksysid._data.dataset import Source
from sksysid._data.screening.finds import (
    CLIPPED,
    DROPOUT,
    HELD,
    INPUT_SPIKE,
    JUMP,
    SPIKE,
    WRAP,
    Find,
    Mends,
    runs_of,
)
from sksysid._data.screening.outliers import (
    Outliers,
    behind_rails,
    bridged,
    chance_limit,
    find_outliers,
    follows_inputs,
)
from sksysid._data.screening.regression import LongRegression
from sksysid._data.screening.sensor import Sensor, pace_of

BLOCK_ROWS, MARGIN_ROWS = 16_384, 64
_FEWEST_ROWS = 24
_QUICK_LAGS, _QUICK_ROWS = 2, 1024
_OPENING, _WILD = 5, 8.0  # rows, and the spreads beyond which those are spikes
_LONGEST_GLITCH = 12  # rows of an input


def survey_source(source: Source) -> list[Find]:
    """Return the finds of a whole record, which is read a block at a time."""
    kinds, finds = source.unscreened, []
    for start, stop in _blocks(0, len(source) if kinds else 0):
        lead = min(start, MARGIN_ROWS)
        rows = source.read(start - lead, stop + MARGIN_ROWS)
        finds += survey(rows, kinds, lead, lead + stop - start, start - lead)
    return finds


def survey(
    record: Record, kinds: frozenset[str], start: int, stop: int, offset: int = 0
) -> list[Find]:
    """Return the finds of these kinds from ``start`` to ``stop``.

    The other rows show what came before and after. Row 0 gets the number ``offset``.
    """
    finds = []
    for first, last in _blocks(start, stop):
        lead = first if first == start else MARGIN_ROWS
        rows, place = record.read(first - lead, last + MARGIN_ROWS), first - lead
        if len(rows) >= _FEWEST_ROWS:
            with np.errstate(all="ignore"), one_blas_thread():
                found = [*_Block(rows, kinds).finds()]
            finds += [f.within(lead, last - place, offset + place) for f in found]
    return [find for find in finds if len(find.rows) and find.kind in kinds]


def _blocks(start: int, stop: int) -> Iterator[tuple[int, int]]:
    edges = np.linspace(start, stop, 1 - (start - stop) // BLOCK_ROWS).astype(int)
    return pairwise(edges.tolist())


class _Suspect(NamedTuple):
    kind: str
    rows: np.ndarray
    is_sure: bool  # whether no plant could have made them


class _Block:
    def __init__(self, record: Record, kinds: frozenset[str]) -> None:
        self.record, self.kinds = record, kinds

    @cached_property
    def regression(self) -> LongRegression:
        return LongRegression(self.record.u)

    def finds(self) -> Iterator[Find]:
        suspects = _suspect_outputs(self.record)
        n_outputs = len(suspects)
        of_outputs = [
            f for i in range(n_outputs) if suspects[i] for f in self._of_output(i)
        ]
        if INPUT_SPIKE in self.kinds and (glitches := self._of_inputs(of_outputs)):
            yield from glitches
            self.record = Mends.of(glitches, n_outputs).applied(self.record, 0)
            del self.regression
            of_outputs = [f for i in range(n_outputs) for f in self._of_output(i)]
        yield from of_outputs

    def _of_output(self, column: int) -> list[Find]:
        y = self.record.y[:, column]
        if len(held := self._held(y)):
            fresh = y.copy()
            fresh[held] = np.nan
            found = Find(HELD, column, held, y[held], fresh[held])
            return [found, *self._of_values(column, fresh)]
        return self._of_values(column, y)

    def _held(self, y: np.ndarray) -> np.ndarray:
        """A plant without lag or noise moves by a clock too: that of its input."""
        seen = np.flatnonzero(~np.isnan(y))
        pace = pace_of(y[seen])
        if pace == 1 or Sensor(y[seen]).is_switch:
            return seen[:0]
        if any(pace_of(u) == pace for u in self.record.u[seen].T):
            return seen[:0]
        return seen[1:][np.diff(y[seen]) == 0]

    def _of_values(self, column: int, y: np.ndarray) -> list[Find]:
        seen, raw = np.flatnonzero(~np.isnan(y)), y
        if len(seen) < _FEWEST_ROWS or (sensor := Sensor(y[seen])).is_switch:
            return []
        with suppress(np.linalg.LinAlgError):
            if wraps := self._wraps(column, y, sensor, seen):
                mends = Mends.of(wraps, len(self.record.y.T))
                y = y + mends.level_at(np.arange(len(y)))[:, column]
                sensor = Sensor(y[seen])
            finds = _Output(self.regression, y, sensor, self.kinds).finds()
            return wraps + [
                Find(kind, column, rows, raw[rows], mended + (raw - y)[rows], size)
                for kind, rows, mended, size in finds
            ]
        return []

    def _wraps(
        self, column: int, y: np.ndarray, sensor: Sensor, seen: np.ndarray
    ) -> list[Find]:
        """A square wave may be a turn high too, but the inputs explain that one."""
        places, turns = sensor.wraps()
        if not len(places):
            return []
        steps = np.zeros(len(y))
        steps[seen[places]] = turns
        missing = np.isnan(y)
        raw, unwrapped = (
            self.regression.explain(bridged(own, missing), missing, []).loss
            for own in (y - y[seen[0]], y - y[seen[0]] - np.cumsum(steps))
        )
        if unwrapped > raw - chance_limit(len(y)) ** 2:
            return []
        rows = seen[places, None]
        return [Find(WRAP, column, k, y[k], y[k], turn) for k, turn in zip(rows, turns)]

    def _of_inputs(self, of_outputs: list[Find]) -> list[Find]:
        """Return brief leaps far out of an input's range, if no output follows them."""
        (u, y), finds = self.record, []
        low, high = np.quantile(u[:: 1 + len(u) // _QUICK_ROWS], [0.03, 0.97], axis=0)
        reach, beyond = high - low, np.maximum(u - high, low - u)
        is_out = beyond > INPUT_LEAP * reach
        for j in np.flatnonzero(
            (beyond.max(axis=0) > GROSS_INPUT_LEAP * reach) & (reach > 0)
        ).tolist():
            out = is_out[:, j] & ~binary_opening(is_out[:, j], np.ones(_LONGEST_GLITCH))
            held = u[np.maximum.accumulate(np.arange(len(u)) * ~out), j]
            held[out & (np.cumsum(~out) == 0)] = u[out.argmin(), j]
            for rows in (np.arange(*run) for run in runs_of(out)):
                finds.append(
                    Find(INPUT_SPIKE, len(y.T) + j, rows, u[rows, j], held[rows])
                )
        if not finds:
            return []
        mended = Mends.of(finds + of_outputs, len(y.T)).applied(self.record, 0)
        regressions, gain = (self.regression, LongRegression(mended.u)), 0.0
        for own in mended.y.T:
            if np.sum(~(missing := np.isnan(own))) >= _FEWEST_ROWS:
                own = bridged(own - np.nanmean(own), missing)
                before, after = (r.explain(own, missing, []).loss for r in regressions)
                gain += before - after
        return finds if gain > penalty(len(u), len(finds), 1) else []


class _Output:
    """The search of one output, at unit spread."""

    def __init__(
        self,
        regression: LongRegression,
        y: np.ndarray,
        sensor: Sensor,
        kinds: frozenset[str],
    ) -> None:
        self.regression, self.raw, self.sensor, self.kinds = (
            regression,
            y,
            sensor,
            kinds,
        )
        self.centre, self.scale = (
            np.median(sensor.values),
            sensor.spread + sensor.quantum,
        )
        self.y, self.seen = (y - self.centre) / self.scale, np.flatnonzero(~np.isnan(y))
        self.sides = np.zeros(len(y))  # 1 at an upper rail, and -1 at a lower one
        self.suspects: list[_Suspect] = []
        is_railed = np.zeros(len(self.seen), bool)
        for kind, mask, side in sensor.rails():
            is_railed |= mask
            if kind in kinds:
                self.sides[self.seen[mask]] = side
                self.suspects.append(_Suspect(kind, self.seen[mask], kind == CLIPPED))
        stretches = [
            _Suspect(kind, self.seen[start:stop], sensor.is_noisy_around(start, stop))
            for kind, start, stop in sensor.stretches(is_railed)
        ]
        doubtful = [s for s in stretches if not s.is_sure and self._is_driven(s.rows)]
        # What rests again and again does so by its nature, as under dry friction.
        self.suspects += doubtful if len(doubtful) <= MOST_RESTS else []
        self.suspects += [stretch for stretch in stretches if stretch.is_sure]

    def finds(self) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
        """Yield the kind, the rows, their mended values and any size of each find."""
        raw, unknown = self.raw, np.isnan(self.y)
        for suspect in self.suspects:
            unknown[suspect.rows] = True
        mended, kept = (
            np.full(len(raw), np.nan),
            [s for s in self.suspects if s.is_sure],
        )
        if np.sum(~unknown) >= _FEWEST_ROWS:
            spikes, jumps, found = self._outliers(unknown)
            levels = found.sizes @ (np.arange(len(raw)) >= np.reshape(jumps, (-1, 1)))
            for row, size in zip(jumps, found.sizes):
                yield JUMP, np.array([row]), raw[[row]], self.scale * size
            for start, stop in runs_of(spikes):
                values, rows = raw[start:stop], np.arange(start, stop)
                is_flat = not values.any() or len(values) > 1 and not np.ptp(values)
                yield DROPOUT if is_flat else SPIKE, rows, np.nan * values, 0.0
            # A quiet sensor may well rest, unless the regression moves far meanwhile.
            misses = self.y - levels - found.filled
            least = 3 * found.deviation + 2 * self.sensor.quantum / self.scale
            kept = [
                suspect
                for suspect in self.suspects
                if suspect.is_sure
                or misses[suspect.rows].std() > max(least, HARMLESS_REST)
            ]
            if any(suspect.kind == CLIPPED for suspect in kept):
                others, y = (unknown | spikes) & (self.sides == 0), self.y - levels
                behind = behind_rails(self.regression, found, y, self.sides, others)
                is_clipped = self.sides != 0
                mended[is_clipped] = (behind + levels)[
                    is_clipped
                ] * self.scale + self.centre
        for kind, rows, _ in kept:
            yield kind, rows, mended[rows], 0.0

    def _outliers(self, unknown: np.ndarray) -> Outliers:
        u, far = self.regression.u, np.zeros(len(unknown))
        rows, sensor = self.seen, self.sensor
        # Known dropouts would drag the median to those beside them.
        if lost := [
            suspect.rows for suspect in self.suspects if suspect.kind == DROPOUT
        ]:
            sensor = Sensor(self.raw[rows := np.setdiff1d(rows, np.concatenate(lost))])
        far[rows] = sensor.far_from_median() / self.scale
        far[:_OPENING] *= far[:_OPENING] > _WILD  # a record may begin far from rest
        least = self.sensor.least_outlier / self.scale
        search = partial(find_outliers, self.regression, self.y, unknown, far, least)
        found = search(JUMP in self.kinds)
        if follows_inputs(u, found.jumps):
            found = search(False)
        is_response = follows_inputs(u, runs_of(found.spikes)[:, 0].tolist())
        return found._replace(spikes=found.spikes & (not is_response))

    def _is_driven(self, rows: np.ndarray) -> bool:
        """Whether the inputs move early in these rows, as a dead time holds some."""
        u = self.regression.u
        moved = u[rows[: len(rows) // 2]].std(axis=0) > 0.3 * u.std(axis=0)
        return bool(rows[0] > self.seen[1] and (moved.any() or not u.size))


def _suspect_outputs(record: Record) -> np.ndarray:
    """Clear most outputs at little cost: those with no repeat and no large error."""
    (u, y), n_outputs = record, len(record.y.T)
    rows, n_lags = np.hstack([y, u]), min(_QUICK_LAGS, len(y) // (20 * n_outputs))
    rows -= np.nan_to_num(rows[0])
    sample = slice(None, None, 1 + len(rows) // _QUICK_ROWS)
    bends = np.abs(y[:-2:4] - 2 * y[1:-1:4] + y[2::4])
    is_straight = bends <= np.nan_to_num(bends[sample]).mean(axis=0) / 50
    suspects = (is_straight[2:] & is_straight[1:-1] & is_straight[:-2]).sum(axis=0) > 1
    suspects |= np.count_nonzero(y[1:] == y[:-1], axis=0) > 2
    has_gaps = np.isnan(y.sum())
    if has_gaps:
        fill_gaps(rows, np.zeros(len(rows.T)))
    lagged = [rows[n_lags - lag : len(rows) - lag] for lag in range(n_lags + 1)]
    table = np.roll(np.hstack([part[sample] for part in lagged]), -n_outputs, axis=1)
    table -= table.mean(axis=0)
    weights = regress(table.T @ table, len(table.T) - n_outputs, -n_outputs).weights
    taps = np.split(np.vstack([np.eye(n_outputs), -weights]), n_lags + 1)
    errors: Any = sum(own.T @ part.T for part, own in zip(lagged, taps))
    errors -= np.median(errors[:, sample], axis=1, keepdims=True)
    if has_gaps:  # whose straight lines would pass for outliers
        is_near = np.convolve(np.isnan(y).any(axis=1), np.ones(n_lags + 1), "valid") > 0
        moves = np.abs(np.diff(rows[:, :n_outputs], axis=0))
        suspects |= moves.max(axis=0) > 10 * moves.mean(axis=0)
        errors[:, is_near] = 0.0
    # Under heavy noise a jump shows only in the errors of several rows together.
    sums: Any = sum(errors[:, k : len(errors.T) - 3 + k : 4] for k in range(4))
    for own in errors, sums:
        usual = np.median(np.abs(own[:, sample]), axis=1) / 0.6745
        largest = np.maximum(own.max(axis=1), -own.min(axis=1))
        suspects |= largest > (chance_limit(len(rows)) - 0.3) * usual
    return suspects
