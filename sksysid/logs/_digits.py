"""Dates and times of day that look like numbers: 20250314, 083000 and 45730.35."""

import re

import numpy as np
import pandas as pd

from sksysid.logs._numbers import COMPACT

SERIALS = 20_000, 80_000  # a spreadsheet's days, from 1954 to 2119

_LOGGERS_STEPS = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600])
_WIDTHS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHMS", 2)}
# So few numbers fit these that it is no chance if all do.
_TELLING = ["%d%m%Y", "%m%d%Y", "%d%m%Y%H%M%S", "%m%d%Y%H%M%S"]
_TELLING += ["%y%m%d%H%M%S", "%d%m%y%H%M%S", "%d%m%Y%H%M", "%m%d%Y%H%M"]
_CLOCKS = ["%H%M", "%M%S", "%H%M%S"]
_OTHERS = ["%y%m%d", "%d%m%y", "%m%d%y", "%Y%m", "%Y%j", "%y%m%d%H", "%y%m%d%H%M"]
_JUDGED = 5000  # rows


def with_marks(text: pd.Series) -> pd.Series:
    """Compact dates, and compact times after a date, in their usual spelling."""
    if re.match(COMPACT, text.iloc[0]):
        text = text.str.replace(r"^(\d{8})[.,]0*$", r"\1", regex=True)
        text = text.str.replace(
            r"^(\d{4})(\d\d)(\d\d)[-_T .,]*", r"\1-\2-\3 ", regex=True
        )
        text = text.str.strip()
    date = r"^(\d{4}-\d\d-\d\d)[T_ ]"
    if re.match(date + r"\d\d(?:[-.]?\d\d|$)", text.iloc[0]):
        for compact, usual in [
            (r"(\d\d)[-.]?(\d\d)[-.]?(\d\d)(?:[.,_]?(\d+))?", r"\2:\3:\4.\g<5>0"),
            (r"(\d\d)[-.]?(\d\d)(?:[.,]0+)?", r"\2:\3"),
            (r"(\d\d)$", r"\2:00"),
        ]:
            text = text.str.replace(date + compact, r"\1 " + usual, regex=True)
    return text


def padded(text: pd.Series, spelling: str) -> pd.Series:
    """With the leading zeros that a spreadsheet drops, if the format is all digits."""
    if not re.fullmatch(f"(%[{''.join(_WIDTHS)}])+", spelling):
        return text
    return text.str.zfill(_width(spelling))


def _width(spelling: str) -> int:
    return sum(_WIDTHS[code] for code in spelling[1::2])


def are_times_of_day(cells: pd.Series) -> bool:
    """Whether they could be, beside a date: as 83000, or as a fraction of the day."""
    cells = cells[cells != ""]
    if cells.str.fullmatch(r"0(?:[.,]\d+)?").all():
        return bool((cells.str.len() > 3).any())
    whole = cells.str.replace(r"[.,]\d*$", "", regex=True)
    is_clock = whole.str.zfill(6).str.fullmatch(r"[0-2]\d[0-5]\d[0-5]\d")
    return bool(is_clock.all() and (whole.str.len() > 2).any())


def times_of_day(cells: pd.Series, n_dates: int) -> pd.Series:
    """Spell with colons those of which ``are_times_of_day`` holds."""
    values = as_floats(cells)
    if values.max() < 1 and cells.str.contains("[.,]").any():
        return serial_dates(values).dt.strftime("%H:%M:%S.%f").fillna("?")
    widths = cells.str.replace(r"[.,]\d*$", "", regex=True).str.len()
    cells = cells.where(widths > 0, "?")
    if widths.max() > 4:
        cells = ("00000" + cells).str.replace(r"^\d*(\d{6})\b", r"\1", regex=True)
        return cells.str.replace(r"^(\d\d)(\d\d)", r"\1:\2:", regex=True)
    if values.max() <= 2400 and (widths.min() == 4 or n_dates > 1):
        return cells.str.zfill(4).str.replace(r"^(\d\d)", r"\1:", regex=True)
    line = values.idxmax()
    raise ValueError(
        f"{cells[line]!r} on line {line} may be hours and minutes, or minutes and "
        'seconds. Spell the date and the time, as in time_format="%Y%m%d %H%M" or '
        '"%Y%m%d %H%M%S". If it is no time of day, choose one column with time=.'
    )


def as_floats(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.str.replace(",", "."), errors="coerce").astype(float)


def serial_dates(days: pd.Series) -> pd.Series:
    """A spreadsheet's days as timestamps, without the error of their last decimal."""
    days = days.where(days.between(0, SERIALS[1]))
    n_decimals = next((n for n in range(10) if days.round(n).equals(days)), 10)
    error, exact = 86_400 * 0.51 / 10**n_decimals, 86_400 * days
    units = (exact.div(unit).round() * unit for unit in (1e-3, 0.01, 0.1, 1, 60, 3600))
    fitting = [own for own in units if (own - exact).abs().max() <= max(error, 6e-4)]
    seconds = min(fitting or [exact], key=lambda own: own.diff().round(3).nunique())
    since_1970 = (1000 * seconds).round() - 25_569 * 86_400_000
    return pd.to_datetime(since_1970, unit="ms").dt.as_unit("ns")


def are_serial(values: pd.Series) -> bool:
    """Whether they are days of this century, by steps that only a day makes round."""
    if len(values) < 3 or not values.between(36_526, 55_000).all():
        return False
    steps = 86_400 * np.diff(np.unique(values))
    steps = steps[steps < 2.5 * np.median(steps)] if len(steps) else np.zeros(1)
    return bool(np.abs(steps.mean() / _LOGGERS_STEPS - 1).min() < 0.01)


def check_plain(values: pd.Series, first: str) -> None:
    """Refuse numbers that run as a clock's digits do. ``first`` is the first cell."""
    sample = values.iloc[:_JUDGED].drop_duplicates()
    if len(sample) < 3 or not sample.between(0, 1e14).all():
        return
    sample = sample // 1 if sample.max() > 1e4 else sample
    if (sample % 1).any() or len(sample := sample.drop_duplicates()) < 3:
        return
    digits, n_leaps = sample.astype(np.int64).astype(str), _n_leaps(sample.to_numpy())
    is_padded = bool(re.match(r"0\d{3}", first)) and sample.diff().median() >= 100
    shortest, longest, fitting = digits.str.len().min(), digits.str.len().max(), []
    for spelling in [*_TELLING, *_CLOCKS, *_OTHERS]:
        width = _width(spelling)
        is_telling = spelling in _TELLING or is_padded and len(first) == width
        least = 1 if spelling in _CLOCKS else width - (spelling[1] in "dm")
        if not (is_telling or n_leaps) or not least <= shortest <= longest <= width:
            continue
        times = pd.to_datetime(
            padded(digits, spelling), format=spelling, errors="coerce"
        )
        if times.hasnans or not times.dt.year.between(1900, 2099).all():
            continue
        own = _n_leaps((times - times.iloc[0]).dt.total_seconds().to_numpy())
        # One leap from 59 to 100 may be a hole in a log of seconds.
        mends = own + 1 + (sample.max() < 1e4) <= n_leaps
        if (is_telling or mends) and own <= max(len(sample) / 10, n_leaps / 2):
            fitting.append(spelling)
    if fitting:
        choices = " or ".join(f'"{spelling}"' for spelling in fitting)
        raise ValueError(
            f"The times from {first!r} on line {values.index[0]} may be numbers, but "
            "they run as the digits of a date or a clock do. Say which, with "
            f'time_format={choices}, or with time_format="number".'
        )


def _n_leaps(times: np.ndarray) -> int:
    steps = np.diff(times)
    return int(np.sum(np.abs(steps - np.median(steps)) > np.abs(np.median(steps)) / 4))
