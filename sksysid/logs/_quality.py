"""Columns in which a historian marks each value as good or bad."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from sksysid.logs._columns import Signal, heading, owner, place_of, places_named
from sksysid.logs._numbers import key_of
from sksysid.logs._sheet import Sheet

_HEADING = r"(?i)quality|status"
_GOOD = r"(?i)g|good.*|192"  # OPC writes good as 192
_BAD = r"(?i)b|bad.*|u|uncertain.*"


class Quality(NamedTuple):
    good: dict[int, str]  # from a column to the pattern of its good marks

    @classmethod
    def of(cls, sheet: Sheet, given: Any, spare: list[int]) -> "Quality":
        if given is None:
            return cls({k: _GOOD for k in spare if _is_usual(sheet, k)})
        if given is not False and not isinstance(given, Mapping):
            raise ValueError(
                "quality must be None, False, or a dict from a column to its good "
                f"marks, such as {{'Quality': 'G'}}; got {given!r}."
            )
        good: dict[int, str] = {}
        for item, marks in (given or {}).items():
            marks = marks if isinstance(marks, list | tuple | set) else [marks]
            pattern = "(?i)" + "|".join(re.escape(str(mark)) for mark in marks)
            named = places_named(sheet, item) if isinstance(item, str) else []
            good |= dict.fromkeys(named or [place_of(sheet, item)], pattern)
        return cls(good)

    def column_for(self, sheet: Sheet, signal: Signal, times: list[int]) -> int | None:
        """The one whose heading names the signal, or else the next in the row."""
        tags = {k: _tag_in_heading(sheet, k) for k in self.good}
        named = [k for k in tags if tags[k] == signal.column]
        plain = [k for k in tags if tags[k] is None]
        if named or not plain:
            return named[0] if named else None
        are_ahead = all(k in times for k in range(min(plain)))
        if signal.lines is not None:
            return plain[0]
        return owner(signal.column, plain, are_ahead)

    def bad_marks(self, marks: pd.Series, column: int) -> pd.Series:
        """An empty cell marks nothing."""
        marks = marks.dropna().str.strip()
        return marks[~marks.str.fullmatch(self.good[column]) & (marks != "")]


def _is_usual(sheet: Sheet, column: int) -> bool:
    marks = sheet.head[column][sheet.head[column] != ""]
    known = marks.str.fullmatch(_GOOD) | marks.str.fullmatch(_BAD)
    return bool(re.search(_HEADING, heading(sheet, column)) and known.mean() > 0.5)


def _tag_in_heading(sheet: Sheet, column: int) -> int | None:
    rest = re.sub(_HEADING, "", heading(sheet, column))
    rest = key_of(rest).strip(" ._-:()[]")
    names = [key_of(name) for name in sheet.names or ()]
    return next(
        (k for k, n in enumerate(names) if n and n == rest and k != column), None
    )
