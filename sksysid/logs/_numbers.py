"""Cells of text as numbers, with either decimal mark. The index is the line number."""

import numpy as np
import pandas as pd

_SPACED = r"\d{1,3}(?:[' ]\d{3})+"
NUMBER = rf"[-+]?(?:{_SPACED}(?:[.,]\d*)?|[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?)"
_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none"]
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:(?:\.\d{3})+|(?:,\d{3})+)"


def evident_mark(cells: pd.DataFrame) -> str | None:
    """The decimal mark, from the cells in which it cannot be a thousands mark."""
    text = pd.Series(cells.to_numpy().ravel(), dtype=str)
    text = text[text.str.fullmatch(NUMBER) & ~text.str.fullmatch(_GROUPED)]
    marks = text.str.extract(r"([.,])[^.,]*$")[0].dropna()
    return None if marks.empty else marks.mode()[0]


def decimal_mark(cells: pd.DataFrame) -> str:
    if mark := evident_mark(cells):
        return mark
    for _, text in cells.items():
        if (unclear := text.str.fullmatch(_GROUPED) & text.str.contains(",")).any():
            line = unclear.idxmax()
            raise ValueError(
                f"In {text[line]!r} on line {line}, the comma may mark decimals or "
                'thousands. Say which, with decimal="," or decimal=".".'
            )
    return "."


def to_numbers(text: pd.Series, decimal: str, name: str) -> pd.Series:
    """Floats, with NaN for an empty cell, or an error that shows the wrong cell."""
    group = r"[.' ]" if decimal == "," else r"[,' ]"
    grouped = rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{decimal}]\d*)?"
    plain = text.mask(
        text.str.fullmatch(grouped), text.str.replace(group, "", regex=True)
    )
    plain = plain.mask(plain.str.contains(group), "?").str.replace(decimal, ".")
    numbers = pd.to_numeric(plain, errors="coerce").astype(np.float64)
    if (wrong := numbers.isna() & ~text.str.lower().isin(_MISSING)).any():
        line = wrong.idxmax()
        raise ValueError(
            f"Line {line} has {text[line]!r} in column {name!r}, which is not a number "
            f"with the decimal mark {decimal!r}. Correct the cell, or remove the line "
            "if it is not a sample."
        )
    return numbers
