"""Which columns hold the times, and which signals each of them is for."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sksysid._warnings import warn
from sksysid.logs._columns import (
    first_word,
    heading,
    holds_times,
    owner,
    place_of,
    places_named,
)
from sksysid.logs._digits import are_times_of_day
from sksysid.logs._numbers import key_of
from sksysid.logs._sheet import Sheet

_UNIT = r"(_(s|sec|min|h|ms)|\s*[\[(].*)"
_TIME_NAME = rf"(time|timestamp|date|date ?_?time|uhrzeit){_UNIT}?(\.\d+)?"
# These may head other things too, so their numbers must also rise.
_LOOSE_TIME_NAME = (
    rf"t{_UNIT}?(\.\d+)?|T ?[\[(_](m?s|min|h)[\])]?"
    rf"|(?i:(.*[\W_])?time ?(stamp)?([\W_].*)?|x-axis|(elapsed|sec|seconds?){_UNIT}?)"
)
_SEVERAL = "Several columns may hold the times. Choose one, with time=."

Clock = tuple[int, ...]  # a column of times, or one of dates and one of times of day


def given_times(sheet: Sheet, items: list[Any]) -> list[int]:
    """A name stands for all the columns that have it, if each has its own signals."""
    if len(items) == 1 and isinstance(items[0], str):
        repeats = places_named(sheet, items[0])
        if len(repeats) > 1 and _take_turns(sheet, repeats):
            return repeats
    return [place_of(sheet, item) for item in items]


def found_times(sheet: Sheet, spare: list[int]) -> list[int]:
    """By their headings, or else by what they hold."""
    headed = headed_as_times(sheet, spare)
    usual = [k for k in headed if re.fullmatch(_TIME_NAME, key_of(heading(sheet, k)))]
    dated = [k for k in spare if holds_times(sheet, k)]
    # A date that stays the same tells the time only beside a time of day.
    running = [
        k
        for clock in clocks_of(sheet, dated)
        if len(sheet.head[[*clock]].replace("", np.nan).dropna().drop_duplicates()) > 1
        for k in clock
    ]
    chosen = usual or running or headed
    if len(clocks_of(sheet, wider := sorted({*chosen, *running}))) == 1:
        chosen = wider
    wider = sorted({*chosen, *headed})
    unused = {*dated}
    if len({k in dated for k in wider}) == 1 and _take_turns(sheet, wider):
        # Beside a plain "time", a number such as "run time" may be a signal.
        if usual and not dated:
            unused = {*wider}
        else:
            chosen = wider
    if chosen and not _take_turns(sheet, chosen):
        raise ValueError(_SEVERAL)
    for k in sorted(unused - {*chosen}):
        warn(
            f"Column {heading(sheet, k) or k!r} holds dates or times, but is not used. "
            "Choose the times with time=, or pass time=False to count the rows."
        )
    is_index = 0 in spare and _has_unnamed_index(sheet) and _rises(sheet, 0)
    return [0] if is_index and not chosen else chosen


def headed_as_times(sheet: Sheet, columns: list[int]) -> list[int]:
    return [
        k
        for k in columns
        if re.fullmatch(_TIME_NAME, key_of(heading(sheet, k)))
        or re.fullmatch(_LOOSE_TIME_NAME, heading(sheet, k))
        and (holds_times(sheet, k) or _rises(sheet, k))
    ]


def counts_rows(sheet: Sheet, times: list[int]) -> bool:
    """Whether they are the whole numbers that pandas writes for a plain index."""
    is_whole = sheet.head[0].str.fullmatch(r"\d*").all()
    return times == [0] and _has_unnamed_index(sheet) and bool(is_whole)


def clocks_of(sheet: Sheet, columns: list[int]) -> list[Clock]:
    """A date and a time of day in successive ``columns`` are one clock."""
    clocks: list[Clock] = []
    for k in columns:
        kinds = {_kind(sheet, j) for j in (*clocks[-1], k)} if clocks else set()
        if kinds == {"date", "time of day"} and len(clocks[-1]) == 1:
            pair = sorted((*clocks[-1], k), key=lambda j: _kind(sheet, j))
            clocks[-1] = tuple(pair)
        else:
            clocks.append((k,))
    return clocks


def clock_for(sheet: Sheet, column: int, times: list[int]) -> Clock:
    """Where each tag has its own times, they stand beside it."""
    clocks = clocks_of(sheet, times)
    if len(clocks) < 2:
        return clocks[0] if clocks else ()
    if not _take_turns(sheet, times):
        raise ValueError(_SEVERAL)
    mark = owner(column, times, _lead(sheet, times))
    return next(clock for clock in clocks if mark in clock)


def _has_unnamed_index(sheet: Sheet) -> bool:
    return sheet.names is not None and not sheet.names[0]


def _lead(sheet: Sheet, times: list[int]) -> bool:
    """Whether the times stand ahead of their signals."""
    return min(times) <= (1 if _has_unnamed_index(sheet) else 0)


def _take_turns(sheet: Sheet, times: list[int]) -> bool:
    """Whether there is one clock, or else each has columns of its own."""
    clocks = clocks_of(sheet, times)
    if len(clocks) < 2:
        return True
    others = [k for k in sheet.head if k not in times]
    others = [k for k in others if k or not _has_unnamed_index(sheet)]
    marks = {owner(k, times, _lead(sheet, times)) for k in others}
    return None not in marks and all(marks & {*clock} for clock in clocks)


def _kind(sheet: Sheet, column: int) -> str:
    word = first_word(sheet, column)
    if re.match(r"\d+:", word):
        return "time of day"
    if holds_times(sheet, column):
        return "other" if ":" in word or re.match(r"\d{8}\D?\d\d", word) else "date"
    has_unit = re.search(r"(?i)[\[(_](m?s|sec|min|h)\b", heading(sheet, column))
    is_clock = not has_unit and are_times_of_day(sheet.head[column])
    return "time of day" if is_clock else "other"


def _rises(sheet: Sheet, column: int) -> bool:
    text = sheet.head[column]
    values = pd.to_numeric(text[text != ""].str.replace(",", "."), errors="coerce")
    steps = np.diff(values)
    return bool(values.notna().all() and np.sum(steps > 0) > 10 * np.sum(steps < 0))
