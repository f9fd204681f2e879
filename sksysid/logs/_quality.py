"""Columns in which a historian marks each value as good or bad."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pandas as pd

from sksysid._warnings import warn
from sksysid.logs._columns import Signal, heading, owner, place_of, places_named
from sksysid.logs._numbers import MISSING, key_of
from sksysid.logs._sheet import Sheet

_HEADING = r"(?i)(opc[ _-]?(ua|da)?[ _-]?)?(qualit(y|ät|é)|status)([ _]?code)?"
_WORD = r"(?i)(?:opc_quality_|(?:0x)?[\da-f]+\W+|\W*)(?:{})"  # its code may lead
_GOOD = _WORD.format(r"g$|good")
_BAD = _WORD.format(r"[bu]$|bad|uncertain")
_MOST_CODES = 20  # a column with more different numbers may be a measurement


class Quality(NamedTuple):
    given: dict[int, list[str] | None]  # each column's good marks; None is the usual

    @classmethod
    def of(cls, sheet: Sheet, given: Any, spare: list[int]) -> "Quality":
        if given is None:
            return cls({k: None for k in spare if _may_hold_marks(sheet, k)})
        if given is not False and not isinstance(given, Mapping):
            raise ValueError(
                "quality must be None, False, or a dict from a column to its good "
                f"marks, such as {{'Quality': 'G'}}; got {given!r}."
            )
        good: dict[int, list[str] | None] = {}
        for item, marks in (given or {}).items():
            is_many = isinstance(marks, Collection) and not isinstance(marks, str)
            marks = [*map(str, marks if is_many else [marks])]
            named = places_named(sheet, item) if isinstance(item, str) else []
            good |= dict.fromkeys(named or [place_of(sheet, item)], marks)
        return cls(good)

    def bad_marks(self, sheet: Sheet, cells: pd.DataFrame) -> dict[int, set[str]]:
        """Those of each column that does hold marks. An empty cell marks nothing."""
        marks = {
            k: {m for m in cells[k].dropna().unique() if key_of(m) not in MISSING}
            for k in self.given
        }
        bad = {}
        for k, good in self.given.items():
            # A tag that is dead throughout shows its standard only beside the others.
            alike = [j for j in marks if _family(sheet, j) == _family(sheet, k)]
            standard = _standard(set().union(*(marks[j] for j in alike)))
            if good is not None:
                keys = {*map(_key, good)}
                bad[k] = {mark for mark in marks[k] if _key(mark) not in keys}
            elif standard is not None:
                bad[k] = {m for m in marks[k] if not _is_good(m.strip(), standard)}
            elif "qualit" in _family(sheet, k) and 1 < len(marks[k]) <= _MOST_CODES:
                name = heading(sheet, k)
                warn(
                    f"Column {name!r} is not used, as its codes are not those of OPC. "
                    f"Name the good ones, as in quality={{{name!r}: [0]}}, or pass "
                    "quality=False."
                )
        return bad


def column_for(
    sheet: Sheet, signal: Signal, columns: Collection[int], times: list[int]
) -> int | None:
    """Of ``columns``, the one whose heading names the signal, or else the next."""
    tags = {k: tag_in_heading(sheet, k) for k in columns}
    named = [k for k in tags if tags[k] == signal.column]
    plain = [k for k in tags if tags[k] is None]
    if named or not plain:
        return named[0] if named else None
    are_ahead = all(k in times for k in range(min(plain)))
    if signal.lines is not None:
        return plain[0]
    return owner(signal.column, plain, are_ahead)


def _may_hold_marks(sheet: Sheet, column: int) -> bool:
    if not re.search(_HEADING, heading(sheet, column)):
        return False
    marks = [mark for mark in sheet.head[column] if key_of(mark) not in MISSING]
    n_known = sum(_is_word(mark) or _code(mark) is not None for mark in marks)
    return 2 * n_known > len(marks)


def _is_word(mark: str) -> bool:
    return bool(re.match(_GOOD, mark) or re.match(_BAD, mark))


def _code(mark: str) -> int | None:
    """As 32 bits without a sign. A spreadsheet may have made a float of it."""
    mark = mark.strip().lower()
    if found := re.fullmatch(r"(?:0x|16#)([\da-f]+)|([048]0[\da-f]{6}|[c-d]\d)", mark):
        return int(found[1] or found[2], 16)
    if re.fullmatch(r"-?\d{1,3}([.,' ]\d{3}){3}", mark):
        mark = re.sub("[.,' ]", "", mark)
    if re.fullmatch(r"-?\d{1,10}([.,]0*)?|-?\d[.,]\d+e\+?0?9", mark):
        return int(float(mark.replace(",", "."))) % 2**32
    return None


def _key(mark: str) -> int | str:
    return key_of(mark) if (code := _code(mark)) is None else code


def _standard(marks: set[str]) -> str | None:
    """Which OPC the marks follow, if any: 0 is bad in DA, but good in UA."""
    codes = {code for code in map(_code, marks) if code is not None}
    if _are_of_da(codes):
        return "DA"
    is_ua = any(code >> 28 in (4, 8) for code in codes)  # uncertain or bad
    is_plain = all(code & 0xF860 == 0 and not 0 < code < 0x400 for code in codes)
    has_words = any(_is_word(mark.strip()) for mark in marks)
    return "UA" if is_ua or is_plain else "words" if has_words else None


def _are_of_da(codes: set[int]) -> bool:
    """A measurement or a machine's own status may pass 192 too, but by other ways."""
    if not any(map(_is_good_in_da, codes)):
        return False
    if len(codes) > _MOST_CODES:
        return all(code < 128 or 192 <= code < 256 for code in codes)
    low = [code & 0xFF for code in codes if code < 2**30]
    n_defined = sum(n < 36 or 64 <= n < 92 or 192 <= n < 220 for n in low)
    return 192 in codes or 2 * n_defined > len(low)


def _is_good_in_da(code: int) -> bool:
    """The bits above the lowest eight are a vendor's or a historian's own."""
    return code < 2**30 and code & 0xC0 == 0xC0


def _is_good(mark: str, standard: str) -> bool:
    """What is uncertain is not good, as a word or as a code."""
    if (code := _code(mark)) is None or standard == "words":
        return bool(re.match(_GOOD, mark))
    return _is_good_in_da(code) if standard == "DA" else code < 2**30


def _family(sheet: Sheet, column: int) -> str:
    """The heading without its tag, which columns from one source share."""
    found = re.search(_HEADING, heading(sheet, column))
    return found[0].lower() if found else ""


def tag_in_heading(sheet: Sheet, column: int) -> int | None:
    """The column that a heading such as ``level quality`` speaks of."""
    rest = re.sub(_HEADING, "", heading(sheet, column))
    rest = key_of(rest).strip(" ._-:()[]")
    names = [key_of(name) for name in sheet.names or ()]
    return next(
        (k for k, n in enumerate(names) if n and n == rest and k != column), None
    )
