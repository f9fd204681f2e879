"""The columns that a user asks of a file."""

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sksysid.logs._dates import to_times
from sksysid.logs._numbers import NUMBER, decimal_mark, evident_mark, to_numbers
from sksysid.logs._sheet import Sheet, open_sheet

_USUAL = {
    "u": r"u_?\d*\b.*",
    "y": r"y_?\d*\b.*",
    "time": r"(time|timestamp|date|date ?_?time)(_(s|sec|min|h|ms)|\s*[\[(].*)?",
}
_TOTAL = r"(?i)(grand )?(totals?|sum|mean|average):?"

Columns = dict[int, str]  # from the position to the name


def read_csv(
    path: Any,
    *,
    inputs: Any = None,
    outputs: Any = None,
    time: Any = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> tuple[pd.DataFrame | None, pd.DataFrame]:
    """Read inputs and outputs from a file as a logger or a spreadsheet saved it.

    The separator, the decimal mark, the encoding and the spelling of dates are
    detected. A title, a row of units and empty rows are skipped. Whatever could be read
    in two ways raises an error that names the line.

    Parameters
    ----------
    path : path or file
        A text file with a row for each sample. It need not have a header.
    inputs, outputs : str, int or list of them, default=None
        Columns by name, in any letter case, or by position from 0. By default they are
        those named ``u``, ``u1``, ``u2`` and so on, and ``y``, ``y1``, ``y2``.
        ``inputs=[]`` is a time series.
    time : str, int, pair of them, or False, default=None
        The column of times: numbers, dates or times of day. A pair is a date and a time
        of day. By default it is any column named ``time``, ``timestamp`` or ``date``.
        With False, or no such column, the index counts the rows.
    decimal : {".", ","}, default=None
        The decimal mark, for a file in which 1,234 could mean either.
    dayfirst : bool, default=None
        Whether the day comes first, for a file in which 01/02/2025 could mean either.

    Returns
    -------
    u : DataFrame or None
        The inputs, with the times as the index. None for a time series.
    y : DataFrame
        The outputs. In both, an empty cell is NaN.

    See Also
    --------
    to_grid : Mend repeated, missing and uneven rows.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be None, "." or ","; got {decimal!r}.')
    asked = {"u": _listed(inputs), "y": _listed(outputs), "time": _listed(time)}
    named = {_key(k) for own in asked.values() for k in own or () if isinstance(k, str)}
    sheet = open_sheet(
        path,
        lambda cell: (
            _key(cell) in named
            or outputs is None
            and bool(re.fullmatch(_USUAL["y"], _key(cell)))
        ),
    )
    u, y, times = _choose(sheet, asked)
    dates = [k for k in times if not _holds_numbers(sheet.head[k])]
    numeric = {k: name for k, name in (times | u | y).items() if k not in dates}
    cells = _cells(sheet, numeric, decimal)
    index = _index(cells, times, dates, dayfirst)
    u_frame, y_frame = (
        cells[[*own]]
        .astype(np.float64)
        .set_axis([*own.values()], axis=1)
        .set_axis(index)
        for own in (u, y)
    )
    return u_frame if u else None, y_frame


def _listed(given: Any) -> list[Any] | None:
    if given is None or given is False:
        return None if given is None else []
    return [given] if isinstance(given, str | Integral) else list(given)


def _key(name: str) -> str:
    return " ".join(name.casefold().split())


def _holds_numbers(text: pd.Series) -> bool:
    first = text[text != ""].iloc[:1]
    return bool(
        (first.str.fullmatch(NUMBER) & ~first.str.match(r"\d+\.\d\d?\.\d")).all()
    )


def _choose(sheet: Sheet, asked: dict[str, Any]) -> tuple[Columns, Columns, Columns]:
    """The inputs, the outputs and the times."""
    chosen = {kind: _given(sheet, own or [], kind) for kind, own in asked.items()}
    taken = [k for own in chosen.values() for k in own]
    if len(set(taken)) < len(taken):
        raise ValueError("A column is chosen twice. Give each one a single role.")
    spare = {
        k: _key(name)
        for k, name in enumerate(sheet.names or ())
        if name and k not in taken
    }
    for kind in (kind for kind, own in asked.items() if own is None):
        for k in [k for k in spare if re.fullmatch(_USUAL[kind], spare[k])]:
            chosen[kind][k] = "time" if kind == "time" else spare[k]
            del spare[k]
    others = spare or not sheet.names and sheet.head.shape[1] > len(taken)
    if not chosen["y"] or asked["u"] is None and not chosen["u"] and others:
        raise ValueError(
            f"{_columns_of(sheet)}. Say which to use, with inputs= and outputs=. For a "
            "time series, pass inputs=[]."
        )
    names = [*chosen["u"].values(), *chosen["y"].values()]
    if len(set(names)) < len(names):
        raise ValueError(f"{_columns_of(sheet)}, and some repeat. Choose by position.")
    return chosen["u"], chosen["y"], chosen["time"]


def _given(sheet: Sheet, wanted: list[Any], kind: str) -> Columns:
    names, width, chosen = sheet.names or [], sheet.head.shape[1], {}
    for count, item in enumerate(wanted, 1):
        if isinstance(item, Integral) and -width <= int(item) < width:
            place = int(item) % width
            own = kind if kind == "time" else f"{kind}{count}"
            chosen[place] = names[place] if names and names[place] else own
            continue
        places = [k for k, name in enumerate(names) if name == item]
        places = places or [
            k for k, name in enumerate(names) if _key(name) == _key(str(item))
        ]
        if len(places) != 1:
            raise ValueError(
                f"{_columns_of(sheet)}, and {len(places) or 'none'} of them "
                f"{'are' if places else 'is'} {item!r}. Give a name that one column "
                "has, or a position from 0."
            )
        chosen[places[0]] = item
    return chosen


def _columns_of(sheet: Sheet) -> str:
    if sheet.names is None:
        return f"The file has no header, and the columns 0 to {sheet.head.shape[1] - 1}"
    return f"The columns are {sheet.names}"


def _cells(sheet: Sheet, numeric: Columns, decimal: str | None) -> pd.DataFrame:
    """By pandas' own parser, unless some cell needs a closer look."""
    guess = decimal or evident_mark(sheet.head[[*numeric]]) or "."
    cells = sheet.cells(guess)
    if cells.iloc[-1].astype(str).str.strip().str.fullmatch(_TOTAL).any():
        raise ValueError(f"Line {cells.index[-1]} is a total, not a sample. Remove it.")
    if all(cells[k].dtype.kind in "iufb" for k in numeric):
        return cells
    cells = sheet.cells(None)
    decimal = decimal or decimal_mark(cells[[*numeric]])
    for k, name in numeric.items():
        cells[k] = to_numbers(cells[k], decimal, name)
    return cells


def _index(
    cells: pd.DataFrame, times: Columns, dates: list[int], dayfirst: bool | None
) -> pd.Index:
    if not times:
        return pd.RangeIndex(len(cells))
    if len(times) > 1 and len(dates) != 2:
        raise ValueError("Several columns may hold the times. Choose one, with time=.")
    name = next(iter(times.values()))
    if dates:
        parts = sorted(
            (cells[k].fillna("") for k in dates), key=lambda t: ":" in t.iloc[0]
        )
        text = parts[0] if len(parts) == 1 else parts[0].str.strip() + " " + parts[1]
        padded = text.iloc[0] != text.iloc[0].strip()
        return to_times(text.str.strip() if padded else text, dayfirst).rename(name)
    values = cells[next(iter(times))]
    if values.hasnans:
        raise ValueError(f"Line {values.isna().idxmax()} has no time. Fill it in.")
    return pd.Index(values, np.float64, name=name)
