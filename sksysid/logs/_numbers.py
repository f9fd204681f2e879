"""What the text in a cell looks like, and cells as numbers with either decimal mark."""

import unicodedata
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from sksysid._warnings import warn

PLAIN_SIGNS = str.maketrans(
    "\u00a0\u2009\u202f\u2212\u2011\u2013\u2014\u2019", "   ----'"
)

_SPACED = r"\d{1,3}(?:[' ]\d{3})+"
NUMBER = rf"[-+]?(?:{_SPACED}(?:[.,]\d*)?|[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?)"
MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"]
SWITCHES = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}

# A date without marks, such as 20250314, and any time of day after it.
COMPACT = (
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
    r"(?:[-_T .,]?(?:[01]\d|2[0-4])(?:[0-5]\d(?:[0-5]\d(?:\d{3}){0,2})?)?(?:\D|$)"
    r"|[.,]0*$|$)"
)
# The start of a date or of a duration, or a time of day, alone or after any date.
TIME = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d\d|\d{4}-\d\d(?:-|$)|\d+ days?\b"
    r"|(?:.*\d\D+|\W*)\d+:\d\d"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d\d|[A-Za-z]{3,9} \d\d?,? \d{4}"
    rf"|{COMPACT}"
)

_GROUPED = r"[-+]?[1-9]\d{0,2}(?:(?:\.\d{3})+|(?:,\d{3})+)"
_STATUS = r"\D+|(?:\[-?\d+\] *)?[a-z].*"  # some historians put a code in front
_WHICH_MARK = 'Say which, with decimal="," or decimal=".".'


def key_of(name: str) -> str:
    """A name, whatever its letter case, its spacing and its kind of dash."""
    plain = unicodedata.normalize("NFC", name).translate(PLAIN_SIGNS)
    return " ".join(plain.casefold().split())


def evident_mark(cells: pd.DataFrame) -> str | None:
    """The decimal mark, from the cells in which it cannot be a thousands mark."""
    text = pd.Series(cells.to_numpy().ravel(), dtype=str)
    text = text[text.str.fullmatch(NUMBER) & ~text.str.fullmatch(_GROUPED)]
    text = text[~text.str.match(TIME)]
    points, commas = (text.str.contains(rf"\{mark}[^.,]*$").sum() for mark in ".,")
    return None if not points + commas else "." if points > commas else ","


def decimal_mark(cells: pd.DataFrame, others: pd.DataFrame, separator: str) -> str:
    """That of ``cells``. If they do not show it, the ``others`` may."""
    if mark := evident_mark(cells) or evident_mark(others):
        return mark
    doubt = None
    for _, text in cells.items():
        if not (grouped := text.str.fullmatch(_GROUPED)).any():
            continue
        line = grouped.idxmax()
        doubt = f"In {text[line]!r} on line {line}, the mark may be for decimals or "
        # Nobody writes three decimals for some values of a column, and none for others.
        is_mixed = separator != "," and text.str.fullmatch(r"[-+]?[1-9]\d*").any()
        if is_mixed or text[grouped].str.contains(",").any():
            raise ValueError(f"{doubt}for thousands. {_WHICH_MARK}")
    if doubt and separator == ";":
        warn(f"{doubt}for thousands. It is read as a decimal point. {_WHICH_MARK}")
    return "."


def to_numbers(
    text: pd.Series,
    decimal: str,
    name: str,
    headings: Collection[str] | None,
    hint: Callable[[str], str],
) -> tuple[pd.Series, pd.Series]:
    """Floats, and the status words that became NaN. A wrong cell is an error.

    One of the ``headings`` is no status word. With None, as for times, no word is.
    """
    group = r"[.' ]" if decimal == "," else r"[,' ]"
    grouped = rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{decimal}]\d*)?"
    plain = text.mask(
        text.str.fullmatch(grouped), text.str.replace(group, "", regex=True)
    )
    plain = plain.mask(plain.str.contains(group), "?").str.replace(decimal, ".")
    numbers = pd.to_numeric(plain, errors="coerce").astype(np.float64)
    words = text[numbers.isna()].str.lower()
    # Among other numbers, OFF says that the sensor was off, and not that it read 0.
    if numbers.dropna().isin([0, 1]).all():
        numbers = numbers.fillna(words.map(SWITCHES).astype(np.float64))
    words = words[numbers.isna() & ~words.isin(MISSING)]
    wrong = ~words.str.fullmatch(_STATUS) | words.str.match(r"#.*[!?]$")
    # A log with other columns was joined on here.
    wrong |= words.isin([own.lower() for own in headings or ()])
    if headings is None or numbers.isna().all():
        wrong[:] = True
    if wrong.any():
        line = wrong.idxmax()
        raise ValueError(
            f"Line {line} has {text[line]!r} in column {name!r}, which is not a number "
            f"with the decimal mark {decimal!r}. Correct the cell, or remove the line "
            f"if it is not a sample.{hint(text[line])}"
        )
    return numbers, text[words.index]
