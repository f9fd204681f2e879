"""Which columns hold the signals that a user asks for, and which hold their times."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import pandas as pd

from sksysid._warnings import warn
from sksysid.logs._digits import SERIALS, as_floats
from sksysid.logs._numbers import NUMBER, SWITCHES, TIME, key_of
from sksysid.logs._sheet import Sheet

USUAL_NAMES = {"u": r"u_?\d*\b.*", "y": r"y_?\d*\b.*"}


class Signal(NamedTuple):
    role: str  # "u" or "y"
    name: str
    column: int
    lines: pd.Index | None = None  # those that are its own, among rows of tags


def choose_signals(
    sheet: Sheet, asked: dict[str, list[Any] | None], times: list[int], marks: list[int]
) -> list[Signal]:
    """Those asked for, or else those with the usual names that are no ``marks``."""
    names = sheet.names or []
    signals = [
        Signal(role, name_of(sheet, item, f"{role}{count}"), place_of(sheet, item))
        for role, items in asked.items()
        for count, item in enumerate(items or (), 1)
    ]
    taken = [signal.column for signal in signals] + times
    if len(set(taken)) < len(taken):
        raise ValueError("A column is chosen twice. Give each one a single role.")
    signals += [
        Signal(role, key_of(name), k)
        for role in asked
        for k, name in enumerate(names)
        if asked[role] is None
        and k not in (*taken, *marks)
        and re.fullmatch(USUAL_NAMES[role], key_of(name))
    ]
    if len({signal.name for signal in signals}) < len(signals):
        raise ValueError(f"{_columns_of(sheet)}, and some repeat. Choose by position.")
    return signals


def check_roles(
    sheet: Sheet,
    signals: list[Signal],
    asked: dict[str, list[Any] | None],
    others: list[int],
) -> None:
    """Without inputs, ``others`` among the columns might be some."""
    roles = {signal.role for signal in signals}
    untyped = [own.name for own in signals if own.name not in (asked[own.role] or ())]
    named = [k for k in others if sheet.names is None or sheet.names[k]]
    if "y" not in roles or asked["u"] is None and "u" not in roles and named:
        raise ValueError(
            f"{_columns_of(sheet)}. Say which to use, with inputs= and outputs=. For a "
            f"time series, pass inputs=[].{sheet.encoding_hint(*sheet.names or ())}"
        )
    # A name that the user typed and that was found shows the encoding to be right.
    if hint := sheet.encoding_hint(*untyped):
        warn(f"Check the names {untyped}.{hint}")


def tagged_signals(
    sheet: Sheet, asked: dict[str, list[Any] | None], reserved: list[int]
) -> list[Signal] | None:
    """Those of a table with rows of tag, time and value, if that is what was asked."""
    tags = [item for items in asked.values() for item in items or ()]
    headings = {key_of(name) for name in sheet.names or ()}
    if not asked["y"] or not all(
        isinstance(tag, str) and key_of(tag) not in headings for tag in tags
    ):
        return None
    spare = [k for k in sheet.head if k not in reserved and not holds_times(sheet, k)]
    cells = sheet.words()
    for column in spare:
        codes, found = pd.factorize(cells[column])
        keys = found.map(key_of)
        known = [key_of(tag) in keys for tag in tags]
        if not any(known) or found.str.fullmatch(NUMBER).all():
            continue
        if not all(known) or asked["u"] is None and len(found) > len(tags):
            raise ValueError(
                f"The tags are {found.tolist()}. Say which of them to use, with "
                "inputs= and outputs=. For a time series, pass inputs=[]."
                + sheet.encoding_hint(*found)
            )
        values = _column_of_values(sheet, cells[[k for k in spare if k != column]])
        return [
            Signal(role, tag, values, cells.index[(keys == key_of(tag))[codes]])
            for role, items in asked.items()
            for tag in items or ()
        ]
    return None


def _column_of_values(sheet: Sheet, cells: pd.DataFrame) -> int:
    numeric = [
        k
        for k in cells
        if (heading(sheet, k) or sheet.names is None)
        and (cells[k].str.fullmatch(NUMBER) | cells[k].str.lower().isin(SWITCHES)).any()
    ]
    named = [k for k in numeric if re.search("(?i)val(ue)?$", heading(sheet, k))]
    if len(named or numeric) != 1:
        raise ValueError(
            f"{_columns_of(sheet)}. Each row is of one tag, but it is unclear where "
            "its value is. Head that column 'value'."
        )
    return (named or numeric)[0]


def place_of(sheet: Sheet, item: Any) -> int:
    """The position of a column that is given by name or by position."""
    names, width = sheet.names or [], sheet.head.shape[1]
    if isinstance(item, Integral) and -width <= int(item) < width:
        return int(item) % width
    places = [k for k, name in enumerate(names) if name == item]
    places = places or [
        k for k, name in enumerate(names) if key_of(name) == key_of(str(item))
    ]
    if len(places) != 1:
        raise ValueError(
            f"{_columns_of(sheet)}, and {len(places) or 'none'} of them "
            f"{'are' if places else 'is'} {item!r}. Give a name that one column "
            f"has, or a position from 0.{sheet.encoding_hint(*names, str(item))}"
        )
    return places[0]


def places_named(sheet: Sheet, name: str) -> list[int]:
    """The columns of this name, with the repeats that pandas writes as ``Time.1``."""
    pattern = re.escape(key_of(name)) + r"(\.\d+)?"
    return [k for k in sheet.head if re.fullmatch(pattern, key_of(heading(sheet, k)))]


def heading(sheet: Sheet, column: int) -> str:
    return sheet.names[column] if sheet.names else ""


def name_of(sheet: Sheet, item: Any, default: str) -> str:
    """As the user wrote it, or else its heading if that tells it from the others."""
    if not isinstance(item, Integral):
        return item
    name = heading(sheet, place_of(sheet, item))
    is_own = name and not name.isdigit() and (sheet.names or []).count(name) == 1
    return name if is_own else default


def _columns_of(sheet: Sheet) -> str:
    if sheet.names is None:
        return f"The file has no header, and the columns 0 to {sheet.head.shape[1] - 1}"
    return f"The columns are {sheet.names}"


def owner(column: int, marks: Sequence[int], are_ahead: bool) -> int | None:
    """The nearest of the ``marks`` that stands ahead of a column, or else behind it."""
    if are_ahead:
        return max((k for k in marks if k < column), default=None)
    return min((k for k in marks if k > column), default=None)


def first_word(sheet: Sheet, column: int) -> str:
    return next((cell for cell in sheet.head[column] if cell), "")


def holds_times(sheet: Sheet, column: int) -> bool:
    """Whether it holds dates, times of day or durations, and not plain numbers."""
    matches = [bool(re.match(TIME, cell)) for cell in sheet.head[column] if cell]
    return 2 * sum(matches) > len(matches) or holds_serials(sheet, column)


def holds_serials(sheet: Sheet, column: int) -> bool:
    """Whether it holds a spreadsheet's count of days, under the heading of a date."""
    if not re.search(r"(?i:(?<![a-z])dat(e|um))|Date", heading(sheet, column)):
        return False
    days = as_floats(sheet.head[column])
    return bool(2 * days.between(*SERIALS).sum() > (sheet.head[column] != "").sum())
