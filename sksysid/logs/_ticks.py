"""The points of an even grid for the times of a log, which count from its origin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksysid._data.timeline import JITTER, calendar_of, on_wall_clock, usual_step

_DAY = 86_400.0


class Grid(NamedTuple):
    step: float
    place_of: Callable[[Any], np.ndarray]  # from times to steps since the origin
    times_of: Callable[[pd.Index], pd.Index]  # from whole steps to the user's times

    def slot_of(self, times: Any) -> np.ndarray:
        places = self.place_of(times)
        if np.any(np.abs(places) > 2**53):
            raise ValueError(
                f"The times span too many steps of {self.step:g} to count. Correct any "
                "wrong time, or pass a longer dt."
            )
        return np.floor(places + 0.5).astype(int)


def since(origin: Any, index: pd.Index) -> np.ndarray:
    """In seconds, or in the unit of plain numbers."""
    try:
        if index.dtype.kind in "mM":
            return np.asarray((index - origin).total_seconds())
        return np.asarray(index.astype(float) - origin)
    except (AttributeError, OverflowError, TypeError):
        raise ValueError("u and y have different kinds of time. Convert one.") from None


def own_step(times: np.ndarray) -> float:
    """That of the logger, for distinct times in order."""
    return usual_step(_real_intervals(times), True) if len(times) > 1 else np.inf


def grid_for(origin: Any, tables: list[np.ndarray], dt: float | None) -> Grid:
    """The longest of the ``tables`` of distinct times shows the step, if need be."""
    times, ends = max(tables, key=len), np.concatenate(tables)
    if calendar := _calendar_grid(origin, times, dt, ends.min(), ends.max()):
        return calendar
    if dt is not None:
        return _even_grid(origin, dt)
    if len(times) < 2:
        raise ValueError("The log has a single time, so it shows no step. Pass dt.")
    intervals, median = np.diff(times), float(np.median(_real_intervals(times)))
    steps = intervals / own_step(times)
    if np.mean(np.abs(steps - steps.round()) < JITTER) < 0.9:
        return _even_grid(origin, median)
    counts = np.append(0, np.cumsum(steps.round()))
    mean = np.ptp(times) / counts[-1]
    exact = [float(f"{median:.9g}")] if np.mean(intervals == median) > 0.9 else []
    for step in *exact, float(f"{mean:.2g}"), float(f"{mean:.4g}"), mean:
        if np.abs((times - times[0]) / step - counts).max() < 0.5:
            return _even_grid(origin, step)
    # The logger's clock wanders, so count its ticks.
    ticks = counts + round(times[0] / mean)
    return _even_grid(origin, mean)._replace(
        place_of=lambda at: (
            np.interp(at, times, ticks) + (at - np.clip(at, times[0], times[-1])) / mean
        )
    )


def _real_intervals(times: np.ndarray) -> np.ndarray:
    """A row that is written again a moment later is no sample of its own."""
    intervals = np.diff(times)
    return intervals[intervals > 0.01 * np.median(intervals)]


def _even_grid(origin: Any, step: float) -> Grid:
    is_stamp = isinstance(origin, pd.Timestamp | pd.Timedelta)
    unit = pd.Timedelta(seconds=step) if is_stamp else step
    return Grid(
        step, lambda at: np.asarray(at) / step, lambda slots: origin + slots * unit
    )


def _calendar_grid(
    origin: Any, times: np.ndarray, dt: float | None, first: float, last: float
) -> Grid | None:
    """For months, and for days or shifts in a time zone, whose clocks may change."""
    if not isinstance(origin, pd.Timestamp):
        return None
    stamps = origin + pd.to_timedelta(times, "s")
    if dt is None and (calendar := calendar_of(stamps, np.arange(1, len(stamps)))):
        if isinstance(calendar.offset, pd.Timedelta):
            return None
        step = float(calendar.intervals.min())
        offset = calendar.offset if step % _DAY else pd.DateOffset(days=step // _DAY)
    elif dt is not None and dt % _DAY == 0:
        step, offset = dt, pd.DateOffset(days=dt // _DAY)
    else:
        return None
    if origin.tz is None and (step % _DAY == 0 or step < _DAY):
        return None
    counts = np.arange(first // step - 2, last // step + 3).astype(int)
    ticks = on_wall_clock(origin, offset, counts.tolist())
    seconds = since(origin, ticks)
    return Grid(
        step,
        lambda at: np.interp(at, seconds, counts),
        lambda slots: ticks[slots - counts[0]],
    )
