"""The duration of each step of an index, and whether new rows follow straight on."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sksysid._data.timeline import (
    as_times,
    continue_index,
    intervals_within,
    split_levels,
)

_EVEN = 1e-7  # relative spread of the intervals that rounding can account for

End = dict[str, Any]  # of a record, in the plain form that is stored with an estimator
Relation = Literal["next", "later", "earlier"]


@dataclass(frozen=True)
class Clock:
    """Its fields are stored with an estimator."""

    step: float | None  # the sampling time; by default the training data's median
    tick: float | None  # what an integer index counts; None if it holds times
    even: bool  # whether data without times is taken to be sampled every ``step``

    def read(self, index: Any, starts: np.ndarray, n_rows: int) -> tuple[Any, Any]:
        """Where records start, and the interval out of each row, or else NaN."""
        if index is None:
            return starts, np.broadcast_to(np.nan, n_rows)  # which takes no memory
        intervals = np.full(n_rows, np.nan)
        starts, index = split_levels(index, starts)
        index, rows, found = intervals_within(index, starts)
        counts = index.dtype.kind in "iu"
        if not (counts and index.name is None and (found == 1).all()):
            intervals[rows - 1] = found * (counts and self.tick or 1.0)
        return starts, intervals

    def durations(self, records: list[np.ndarray]) -> tuple[float, list[Any]]:
        """The sampling time, and each record's intervals in it; None if all are 1."""
        has_times = not all(np.isnan(np.fmax.reduce(own)) for own in records)
        if self.even and self.step and not has_times:
            return self.step, [None] * len(records)
        if not self.even and any(np.isnan(own[:-1]).any() for own in records):
            raise ValueError(
                "The model has dt=None, so it takes its times from the index, but the "
                "data has none. Pass frames whose index holds the times, as with "
                "set_index('time'). For even samples, give the estimator a dt."
            )
        known = np.concatenate([own[:-1] for own in records])
        step = self.step or float(f"{np.median(known if len(known) else 1.0):.12g}")
        return step, [unless_even(np.nan_to_num(d / step, nan=1.0)) for d in records]

    def across(self, past: Any, future: Any) -> float:
        """The duration from the last row of one index to the first of another."""
        if past is None or future is None or self.step is None:
            return 1.0
        past, future = (index.get_level_values(-1) for index in (past, future))
        if _only_counts(past) or _only_counts(future):
            return 1.0
        joined = past[-1:].append(future[:1]).rename("time")
        try:
            interval = self.read(joined, np.zeros(1, int), 2)[1][0]
        except ValueError:
            interval = np.nan
        if np.isnan(interval):
            raise ValueError(
                f"u_future starts at {future[0]}, which does not follow the end of the "
                f"past, at {past[-1]}. Give it the later times that you want forecast."
            )
        return float(interval / self.step)


def unless_even(durations: np.ndarray) -> np.ndarray | None:
    return durations if np.abs(durations - 1).max() > _EVEN else None


def _only_counts(index: Any) -> bool:
    """Whether it is the row numbering of a frame that was given no index."""
    is_integer = index.dtype.kind in "iu" and index.name is None
    return is_integer and index[0] == 0 and (np.diff(index) == 1).all()


def end_of(index: Any, dt: float | None) -> End | None:
    """Return where a record ends and where its next row is due, if its index says."""
    if index is None or (position := _position(index[-1:])) is None:
        return None
    outer, kind, last = position
    due = last + dt if dt and kind != "count" else None  # a single row shows no step
    following = _position(continue_index(index, 1))
    if following and following[1] == kind:
        due = following[2]
    return {"outer": outer, "kind": kind, "last": last, "due": due}


def relation(end: End | None, index: Any) -> Relation:
    """Rows that have no times, or that count anew from zero, are the next ones."""
    if end is None or index is None or (first := _position(index[:1])) is None:
        return "next"
    outer, kind, start = first
    if outer != end["outer"]:
        return "later"
    if kind != end["kind"] or (kind == "count" and start == 0):
        return "next"
    if start <= end["last"]:
        return "earlier"
    if end["due"] is None or start < end["due"] + (end["due"] - end["last"]) / 2:
        return "next"
    return "later"


def _position(row: Any) -> tuple[str, str, float] | None:
    """Return one row's outer labels, its kind of time, and that time as a number."""
    outer = repr(row[0][:-1]) if row.nlevels > 1 else ""
    times = as_times(row.get_level_values(-1))
    if times.dtype.kind == "M":
        return outer, "date", times[0].timestamp()
    if times.dtype.kind == "m":
        return outer, "time", times[0].total_seconds()
    if times.dtype.kind in "iuf":
        return outer, "time" if times.dtype.kind == "f" else "count", float(times[0])
    return None
