"""Whether some rows follow straight on from earlier ones, by their index."""

from typing import Any, Literal

from sksysid._data.timeline import as_times, continue_index

End = dict[str, Any]  # of a record, in the plain form that is stored with an estimator
Relation = Literal["next", "later", "earlier"]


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
