"""The inputs and outputs that a user asks of a file, as frames."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import pandas as pd

from sksysid._checks import argument
from sksysid._warnings import warn
from sksysid.logs import _clocks, _columns
from sksysid.logs._numbers import key_of
from sksysid.logs._quality import Quality, tag_in_heading
from sksysid.logs._sheet import Sheet, open_sheet
from sksysid.logs._signals import Columns, Spelling, read_signals, side_by_side


def read_csv(
    path: Any,
    *,
    inputs: Any = None,
    outputs: Any = None,
    time: Any = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    header: bool | None = None,
    quality: Any = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame | None, pd.DataFrame]:
    """Read inputs and outputs from a logger's, a historian's or a spreadsheet's file.

    The separator, the decimal mark and the spelling of dates are detected. A title, a
    row of units, empty rows and repeats of the header are skipped. Whatever could be
    read in two ways gets a message that names the line, and the argument that settles
    it.

    Parameters
    ----------
    path : path or file
        A text file with a row for each time, or rows of tag, time and value. It need
        not have a header.
    inputs, outputs : str, int or list of them, default=None
        Columns or tags by name, in any letter case, or columns by position from 0. By
        default they are those named ``u``, ``u1``, ``u2`` and so on, and ``y``, ``y1``,
        ``y2``. ``inputs=[]`` is a time series.
    time : str, int, list of them, or False, default=None
        The column of times: numbers, dates or times of day. Several are a date and a
        time of day, or the times of each tag. By default they are found by their
        headings, or by holding dates. With False, or none, the index counts the rows.
    decimal : {".", ","}, default=None
        The decimal mark, for a file in which 1,234 could mean either.
    dayfirst : bool, default=None
        Whether the day comes first, for a file in which 01/02/2025 could mean either.
    time_format : str, default=None
        The spelling of the times in the codes of ``strptime``, such as ``"%M:%S"`` or
        ``"%y/%m/%d %H:%M"``. With ``"number"``, numbers are never taken for dates.
    header : bool, default=None
        Whether there is a header, for a file that opens with a row such as ``0,1``.
    quality : dict or False, default=None
        From a column to the marks of a good value, such as ``{"Flag": [0, 1]}``. Values
        with any other mark are NaN. By default, columns headed ``Quality`` or
        ``Status`` are used if they hold words such as ``Good``, or the codes of OPC DA
        or UA. False uses none.
    encoding : str, default=None
        Python's name for it, such as ``"cp1250"`` or ``"shift_jis"``. By default the
        file is in UTF-8, in UTF-16 with a byte-order mark, or else in Windows-1252.

    Returns
    -------
    u : DataFrame or None
        The inputs, with the times as the index. None for a time series.
    y : DataFrame
        The outputs. In both, an empty cell is NaN. So is a word such as ``Bad``, and a
        warning counts those. ``ON`` and ``TRUE`` are 1, and ``OFF`` and ``FALSE`` 0.
        If each tag has its own times, each frame has all those of its tags. An input
        then holds its value between its own, and an output is NaN.

    See Also
    --------
    to_grid : Mend repeated, missing and uneven rows, and leave out bad ones.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be None, "." or ","; got {decimal!r}.')
    if not isinstance(time_format, str | None):
        raise argument.error("time_format", time_format, 'None or text such as "%M:%S"')
    asked = {"u": _listed(inputs, "inputs"), "y": _listed(outputs, "outputs")}
    given = _listed(time, "time")
    items = [item for own in (*asked.values(), given) for item in own or ()]
    named = {key_of(item) for item in items if isinstance(item, str)}
    usual = _columns.USUAL_NAMES["y"] if outputs is None else "(?!)"
    sheet = open_sheet(
        path,
        lambda cell: key_of(cell) in named or bool(re.fullmatch(usual, key_of(cell))),
        header,
        encoding,
    )
    layout = _layout(sheet, asked, given, quality)
    if sheet.repeats and layout.time_name is None:
        warn(
            f"The header comes again on line {sheet.repeats[0]}, and no times show "
            "whether the log runs on there. The rows are read as one record. If they "
            "are separate experiments, save each in a file of its own."
        )
    signals = read_signals(sheet, layout, Spelling(decimal, dayfirst, time_format))
    u, y = (
        {own.name: signals[own.name] for own in layout.signals if own.role == role}
        for role in asked
    )
    return side_by_side(u, are_held=True) if u else None, side_by_side(y)


def _listed(given: Any, name: str) -> list[Any] | None:
    if given is None or given is False:
        return None if given is None else []
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    items = [*given] if is_many else [given]
    if not all(isinstance(item, str | Real) for item in items):
        raise argument.error(name, given, "a name, a position or a list of them")
    return items


def _layout(
    sheet: Sheet,
    asked: dict[str, list[Any] | None],
    given_times: list[Any] | None,
    quality: Any,
) -> Columns:
    columns = [*sheet.head]
    times = _clocks.given_times(sheet, given_times or [])
    marked = Quality.of(sheet, quality, columns).given
    reserved = [*(times or _clocks.headed_as_times(sheet, columns)), *marked]
    tagged = _columns.tagged_signals(sheet, asked, reserved)
    of_tags = [k for k in marked if tag_in_heading(sheet, k) is not None]
    signals = tagged or _columns.choose_signals(sheet, asked, times, of_tags)
    spare = [k for k in columns if k not in {signal.column for signal in signals}]
    marks = Quality.of(sheet, quality, spare)
    if given_times is None:
        times = _clocks.found_times(sheet, spare)
    if not tagged:
        others = [k for k in spare if k not in (*times, *marks.given)]
        _columns.check_roles(sheet, signals, asked, others)
    elif not times:
        raise ValueError("Rows of tags and values need times. Choose them, with time=.")
    time_name: str | None = "time"
    if given_times:
        time_name = _columns.name_of(sheet, given_times[0], "time")
    elif not times or _clocks.counts_rows(sheet, times):
        time_name = None
    return Columns(signals, times, time_name, marks)
