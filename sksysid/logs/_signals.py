"""The cells of each signal as numbers, on that signal's own times."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from sksysid._warnings import warn
from sksysid.logs import _digits
from sksysid.logs._clocks import clock_for, clocks_of
from sksysid.logs._columns import (
    Signal,
    first_word,
    heading,
    holds_serials,
    holds_times,
)
from sksysid.logs._dates import complete, to_times
from sksysid.logs._grid import time_order
from sksysid.logs._numbers import (
    NUMBER,
    PLAIN_SIGNS,
    decimal_mark,
    evident_mark,
    to_numbers,
)
from sksysid.logs._quality import Quality, column_for
from sksysid.logs._sheet import Sheet

_TOTAL = r"(?i)(grand )?(totals?|sum|mean|average):?"


class Columns(NamedTuple):
    signals: list[Signal]
    times: list[int]
    time_name: str | None  # None where the index only counts rows
    quality: Quality


class Spelling(NamedTuple):
    """What the user says of it. None leaves a matter to the cells."""

    decimal: str | None
    dayfirst: bool | None
    time_format: str | None


def read_signals(
    sheet: Sheet, layout: Columns, spelling: Spelling
) -> dict[str, pd.Series]:
    dated = [
        k
        for clock in clocks_of(sheet, layout.times)
        for k in clock
        if spelling.time_format != "number"
        and (spelling.time_format or _is_text(sheet, clock[0]))
    ]
    numeric = sorted(
        {*(own.column for own in layout.signals), *layout.times} - {*dated}
    )
    as_text = [*dated, *layout.quality.given]
    cells, decimal = _cells(sheet, numeric, as_text, spelling.decimal)
    bad = layout.quality.bad_marks(sheet, cells)

    by_clock: dict[tuple[int, ...], dict[str, pd.Series]] = {}
    reports = []
    for signal in layout.signals:
        values, lost = _values(sheet, cells, signal, layout.times, bad, decimal)
        clock = clock_for(sheet, signal.column, layout.times)
        by_clock.setdefault(clock, {})[signal.name] = values
        if len(lost):
            words = ", ".join(map(repr, lost.unique()[:3]))
            reports.append(f"{len(lost)} in {signal.name!r} ({words})")

    timed = {}
    for clock, signals in by_clock.items():
        parts = cells[[*clock]]
        if len(clock) < len(layout.times):
            parts = _without_padding(parts, [*signals.values()])
        elif any(own.lines is not None for own in layout.signals):
            parts = parts.loc[np.sort(np.hstack([s.index for s in signals.values()]))]
        if clock and clock[0] in dated:
            index = _dated_times(sheet, parts, spelling)
        else:
            index = _plain_times(sheet, parts, decimal, layout.time_name is None)
            if layout.time_name and spelling.time_format is None:
                index = _unless_dates(sheet, clock[0], pd.Series(index, parts.index))
        for name, values in signals.items():
            timed[name] = _on(values, parts.index, index.rename(layout.time_name))
    if reports:
        warn(
            f"Values that are marked as bad were read as missing: {'; '.join(reports)}"
            ". A fit passes over missing outputs. To end the record where an input is "
            "missing, call to_grid(u, y, bad=u.isna())."
        )
    return timed


def side_by_side(signals: dict[str, pd.Series], are_held: bool = False) -> pd.DataFrame:
    """On all the times that any of them has."""
    first = next(iter(signals.values())).index
    if all(own.index.equals(first) for own in signals.values()):
        columns = {name: own.to_numpy() for name, own in signals.items()}
        return pd.DataFrame(columns, first)
    if len({own.index.dtype for own in signals.values()}) > 1:
        raise ValueError("The tags have different kinds of time. Write them all alike.")
    keyed = {}
    for name, own in signals.items():
        own = own.iloc[time_order(own.index, own.to_numpy(), repr(name))]
        repeats = own.groupby(level=0).cumcount().to_numpy()
        keyed[name] = own.set_axis(pd.MultiIndex.from_arrays([own.index, repeats]))
    frame = pd.concat(keyed, axis=1).sort_index()
    if are_held:  # a value that is NaN lasts too
        for name, own in keyed.items():
            is_own = frame.index.isin(own.index)
            frame[name] = np.append(np.nan, own)[is_own.cumsum()]
    return frame.droplevel(1)


def _is_text(sheet: Sheet, column: int) -> bool:
    words = [word for word in sheet.head[column] if word]
    n_numbers = sum(bool(re.fullmatch(NUMBER, word)) for word in words)
    return holds_times(sheet, column) or 2 * n_numbers < len(words)


def _cells(
    sheet: Sheet, numeric: list[int], as_text: list[int], decimal: str | None
) -> tuple[pd.DataFrame, str]:
    """By pandas' own parser, or as text if some cell needs a closer look."""
    mark = decimal or evident_mark(sheet.head[numeric])
    cells = sheet.numbers(mark or ".", as_text)
    # Without an evident mark, 1.000 may be a thousand.
    kinds = "iufb" if mark or sheet.separator == "," else "iub"
    needs_a_look = cells is None or any(
        cells[k].dtype.kind not in kinds for k in numeric
    )
    if cells is None or needs_a_look:
        cells = sheet.words()
    if cells.iloc[-1].astype(str).str.strip().str.fullmatch(_TOTAL).any():
        raise ValueError(f"Line {cells.index[-1]} is a total, not a sample. Remove it.")
    if needs_a_look:
        mark = decimal or decimal_mark(cells[numeric], sheet.head, sheet.separator)
    return cells, mark or "."


def _values(
    sheet: Sheet,
    cells: pd.DataFrame,
    signal: Signal,
    times: list[int],
    bad: dict[int, set[str]],
    decimal: str,
) -> tuple[pd.Series, pd.Series]:
    """A signal's numbers by line, and the words for which some of them are NaN."""
    rows = cells if signal.lines is None else cells.loc[signal.lines]
    values, lost = rows[signal.column], pd.Series([], dtype=str)
    if (column := column_for(sheet, signal, bad, times)) is not None:
        lost = rows[column][rows[column].isin(bad[column])].astype(str).str.strip()
        values = values.drop(lost.index)
    if values.empty:
        raise ValueError(
            f"Every value of {signal.name!r} has a mark such as {lost.iloc[0]!r}. If "
            "that is a good one, say so with quality=, or pass quality=False."
        )
    if values.dtype.kind not in "iufb":
        values, words = to_numbers(
            values, decimal, signal.name, sheet.names or (), sheet.encoding_hint
        )
        lost = pd.concat([lost, words])
    return values.astype(np.float64).reindex(rows.index), lost


def _without_padding(parts: pd.DataFrame, signals: list[pd.Series]) -> pd.DataFrame:
    """A tag with its own times may have fewer rows than the others."""
    has_time = (parts.notna() & (parts != "")).any(axis=1)
    if not has_time.any():
        return parts
    return parts[has_time | pd.concat(signals, axis=1).notna().any(axis=1)]


def _dated_times(sheet: Sheet, parts: pd.DataFrame, spelling: Spelling) -> pd.Index:
    """From one column, or from one of dates and one of times of day."""
    texts = [_plain_text(sheet, text) for _, text in parts.items()]
    if spelling.time_format:
        if len(forms := spelling.time_format.split()) == len(texts):
            texts = [*map(_digits.padded, texts, forms)]
    else:
        if holds_serials(sheet, parts.columns[0]):
            dates = _digits.serial_dates(_digits.as_floats(texts[0]))
            if len(texts) == 1:
                return complete(dates, texts[0])
            texts[0] = dates.dt.strftime("%Y-%m-%d").fillna(texts[0])
        if len(texts) > 1 and ":" not in first_word(sheet, parts.columns[1]):
            texts[1] = _digits.times_of_day(texts[1], texts[0].nunique())
    text = texts[0] + " " + texts[1] if len(texts) > 1 else texts[0]
    return to_times(text, spelling.dayfirst, spelling.time_format)


def _plain_text(sheet: Sheet, text: pd.Series) -> pd.Series:
    text = text.fillna("").astype(str)
    if not (sheet.text.isascii() or "".join(text.tolist()).isascii()):
        text = text.str.translate(PLAIN_SIGNS)
    return text.str.strip()


def _unless_dates(sheet: Sheet, column: int, values: pd.Series) -> pd.Index:
    """Numbers keep their unit, unless their steps show them to be dates."""
    if not re.search(r"[\[(_](m?s|sec|min|h|d|days?)\b", heading(sheet, column)):
        if _digits.are_serial(values):
            return pd.Index(_digits.serial_dates(values))
        _digits.check_plain(values, first_word(sheet, column))
    return pd.Index(values)


def _plain_times(
    sheet: Sheet, parts: pd.DataFrame, decimal: str, counts_rows: bool
) -> pd.Index:
    if not len(parts.columns):
        return pd.RangeIndex(len(parts))
    values = parts.iloc[:, 0]
    if values.dtype.kind not in "iuf":
        values, _ = to_numbers(
            values.astype(str), decimal, "time", None, sheet.encoding_hint
        )
    if counts_rows:  # their numbers matter only where they show rows to be missing
        steps = np.diff(values)
        has_holes = (steps >= 1).all() and (steps > 1).any()
        return pd.Index(values.astype(int)) if has_holes else pd.RangeIndex(len(parts))
    if not (is_known := np.isfinite(values)).all():
        raise ValueError(f"Line {is_known.idxmin()} has no time. Fill it in.")
    return pd.Index(values, np.float64)


def _on(values: pd.Series, lines: pd.Index, times: pd.Index) -> pd.Series:
    """With ``times`` in the place of the ``lines`` that they stand on."""
    if len(values) < len(lines):
        return values.set_axis(times[lines.get_indexer(values.index)])
    return values.reindex(lines).set_axis(times)
