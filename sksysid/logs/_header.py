"""The separator, the header and the first sample, from the first lines of a file."""

import csv
import re
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from sksysid._warnings import warn
from sksysid.logs._numbers import MISSING, NUMBER, PLAIN_SIGNS, SWITCHES, TIME

_SEPARATORS = ["\t", ";", "|", ",", " "]  # a tie goes to the earlier one
_UNIT = (
    r"[\[(].*[\])]|[%°-].*|.*/.*|[kmµM]?(s|V|A|W|K|Pa|m|g|Hz|N)|min|h|bar|deg.*"
    r"|(?i:sec(onds?)?|volts?|amp(ere)?s?|watts?)|"
)

Row = list[str]


class Outline(NamedTuple):
    separator: str
    names: Row | None
    header: int | None  # its place among the lines
    first: int  # the place of the first sample


def find_table(
    lines: list[str], is_wanted: Callable[[str], bool], header: bool | None
) -> Outline:
    """A ``header`` of True or False settles whether a first row of numbers is one."""
    if not any(map(str.strip, lines)):
        raise ValueError("The file is empty.")
    tables = [_table_in(lines, mark, is_wanted, header) for mark in _SEPARATORS]
    if not (found := [table for table in tables if table]):
        raise ValueError("The file has no rows of numbers. Give a row for each sample.")
    table = max(found, key=lambda table: table[0])[1]
    first = split_line(lines[table.first], table.separator)
    if header is None and table.names is None and _counts_columns(first):
        warn(
            f"Line {table.first + 1} is read as a sample, but it may be a header that "
            "numbers the columns. Say which, with header=True or False."
        )
    return table


def samples_only(text: str, lines: list[str], table: Outline) -> tuple[str, list[int]]:
    """Blank the later headers and the footer, and say on which lines the former were.

    ``lines`` are the first of the ``text``. Every line keeps its number.
    """
    place, repeats = table.header, []
    heading = "" if place is None else lines[place].strip()
    if place is not None and re.search(r"[^\W\d]", heading) and text.count(heading) > 1:
        every = re.split(r"\r?\n", text)
        later = range(table.first + 1, len(every))
        repeats = [k for k in later if every[k].strip() == heading]
        for repeat, above in product(repeats, range(table.first)):
            # Titles and units come again with it, perhaps with another date or number.
            k = repeat + above - place
            if k in later and _without_digits(every[k]) == _without_digits(
                lines[above]
            ):
                every[k] = ""
        text = "\n".join(every)
    if len(split_line(lines[table.first], table.separator)) > 1:
        last = text.rstrip()
        while _is_footer(last[(cut := last.rfind("\n")) + 1 :], table.separator):
            text = last = last[:cut].rstrip("\r\n")
    return text, [k + 1 for k in repeats]


def _without_digits(line: str) -> str:
    return re.sub(r"\d+", "0", line.strip())


def _is_footer(line: str, separator: str) -> bool:
    """Whether it is a remark, and no row of cells, not even one that was cut short."""
    if separator == " " or separator in line.rstrip(separator):
        return line.startswith("# ")
    word = line.strip(separator).lower()
    return bool(re.match(r'[^\d"]{2}', word)) and word not in [*MISSING, *SWITCHES]


def split_line(line: str, separator: str) -> Row:
    """With plain spaces and minus signs, and without the empty cells at the end."""
    cells = [cell.translate(PLAIN_SIGNS).strip() for cell in _cells(line, separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cells(line: str, separator: str) -> Row:
    line = " ".join(re.split("[ \t]+", line)).strip() if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a line too long to be one cell, so this is not its separator
        return []


def _table_in(
    lines: list[str],
    separator: str,
    is_wanted: Callable[[str], bool],
    has_header: bool | None,
) -> tuple[tuple[int, ...], Outline] | None:
    """The table if this is the separator, and a rank for how well that fits."""
    rows = [split_line(line, separator) for line in lines]
    counts = [sum(map(_is_value, row)) for row in rows]
    if not (numeric := [k for k, count in enumerate(counts) if count]):
        return None
    usual = numeric[len(numeric) // 2 :]
    width, least = max(len(rows[k]) for k in usual), min(counts[k] for k in usual)
    first = next(
        k
        for k in numeric
        if len(rows[k]) > width / 2
        and (
            counts[k] + (rows[k][0].lower() in MISSING) >= least
            or rows[k][0][:1].isdigit()
        )
        or k == usual[0]
    )
    headings = [
        k
        for k in range(numeric[-1])
        if rows[k]
        and (not counts[k] or k <= first and _numbers_channels(rows[k], rows[k + 1 :]))
        and not _is_dated(rows[k], rows[usual[0]])
    ]
    header = next((k for k in headings if any(map(is_wanted, rows[k]))), None)
    is_named = header is not None
    if header is None:
        header = max(
            (k for k in headings if k <= first and len(rows[k]) > width / 2),
            key=lambda k: (
                not all(re.fullmatch(_UNIT, cell) for cell in rows[k]),
                sum(map(bool, rows[k])) > width / 2,
                k,
            ),
            default=first if has_header and first < numeric[-1] else None,
        )
    if has_header is False:
        header = None
    names = None
    if header is not None:
        names = [cell.strip() for cell in _cells(lines[header], separator)]
        # A last column may have no heading, but separators at the end make no columns.
        is_whole = len(names) == len(_cells(lines[usual[0]], separator))
        names = names[: max(len(rows[header]), is_whole * width)]
        names[0] = names[0].lstrip("#% ")
        first = next(  # rows of units have no digit in the place of a time either
            k
            for k in range(header + 1, len(rows))
            if counts[k] or any(re.match(r"\d+[-/.:]\d", cell) for cell in rows[k])
        )
    agrees = names is not None and len(names) >= width > 1
    rank = is_named and len(names or ()) > 1, agrees, width > 1, separator != " ", least
    return rank, Outline(separator, names, header, first)


def _is_value(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell)) or cell.lower() in SWITCHES


def _is_dated(row: Row, sample: Row) -> bool:
    """Whether it has a time where a sample has one, and so is no header."""
    return any(
        re.match(TIME, cell) and cell[0].isdigit() and re.match(TIME, other)
        for cell, other in zip(row, sample)
    )


def _counts_columns(row: Row) -> bool:
    return len(row) > 1 and row == [str(k) for k in range(len(row))]


def _numbers_channels(row: Row, below: list[Row]) -> bool:
    """Whether it heads the channels by number, as oscilloscopes and pandas do."""
    samples = [other for other in below if any(map(_is_value, other))]
    if _counts_columns(row):  # pandas writes every float with its decimal mark
        return len(samples) > 1 and any(
            all(re.search("[.,e]|^$", cell) for cell in column)
            for column in zip(*samples)
        )
    if not row[0]:
        return row[1:] == [str(k) for k in range(len(row) - 1)]
    return (
        len(row) == max(map(len, samples))
        and not re.search(r"\d", row[0])
        and row[0].lower() not in [*MISSING, *SWITCHES]
        and all(cell.isdigit() for cell in row[1:])
        and all(other[0].lstrip("+-")[:1].isdigit() for other in samples)
        and (len(row) > 2 or row[1] in ("0", "1", "2"))
    )
