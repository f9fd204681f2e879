"""Where the table is in a text file, and its cells. The index is the line number."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sksysid.logs._numbers import NUMBER

_SEPARATORS = ["\t", ";", "|", ",", " "]  # a tie goes to the earlier one
_HEAD_LINES = 200
_UNIT = r"[\[(].*[\])]|[%°-].*|.*/.*|[kmµM]?(s|V|A|W|K|Pa|m|g|Hz|N)|min|h|bar|deg.*|"


class Sheet(NamedTuple):
    source: Path | bytes  # a file that pandas can read, or the samples in UTF-8
    first_line: int
    separator: str
    names: list[str] | None  # None without a header
    head: pd.DataFrame  # the cells of the first samples

    def cells(self, decimal: str | None) -> pd.DataFrame:
        """Numbers where a column holds only those; with no ``decimal``, all is text."""
        width = self.head.shape[1]
        # A spare column shows the rows that are too long.
        options: dict[str, Any] = {"names": range(width + 1), "index_col": False}
        if decimal is None:
            options |= {"dtype": str, "keep_default_na": False}
        else:
            options["decimal"] = decimal
        if isinstance(self.source, bytes):
            source: Any = io.BytesIO(self.source)
        else:
            source, options["skiprows"] = self.source, self.first_line - 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            try:
                cells = pd.read_csv(
                    source,
                    compression=None,
                    sep=r"\s+" if self.separator == " " else self.separator,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    **options,
                )
            except pd.errors.ParserError as error:
                if found := re.search(r"fields in line (\d+)", str(error)):
                    unread = self.first_line - 1 - options.get("skiprows", 0)
                    raise _too_long(int(found[1]) + unread) from None
                raise ValueError(f"The file is not valid CSV: {error}") from None
        cells.index += self.first_line
        if decimal is None:
            cells = cells.fillna("").apply(lambda column: column.str.strip())
        filled = cells.notna() if decimal else cells != ""
        if filled[width].any():
            raise _too_long(filled[width].idxmax())
        return cells if (rows := filled.any(axis=1)).all() else cells[rows]


def open_sheet(path: Any, is_wanted: Callable[[str], bool]) -> Sheet:
    """A header with a name that ``is_wanted`` is preferred to any other."""
    file = None if hasattr(path, "read") else Path(path).expanduser()
    raw = path.read() if file is None else file.read_bytes()
    text = _plain_text(raw)
    ends = [m.end() for m in islice(re.finditer(rb"\r\n|\r|\n|\Z", text), _HEAD_LINES)]
    starts = [0, *ends]
    lines = [
        text[start:end].decode().rstrip("\r\n") for start, end in zip(starts, ends)
    ]
    if not any(map(str.strip, lines)):
        raise ValueError("The file is empty.")
    tables = [_table_in(lines, separator, is_wanted) for separator in _SEPARATORS]
    if not (found := [table for table in tables if table]):
        raise ValueError("The file has no rows of numbers. Give a row for each sample.")
    _, separator, names, first, rows = max(found, key=lambda table: table[0])
    width = len(names) if names else max(map(len, rows))
    for line, row in enumerate(rows, first + 1):
        if len(row) > width:
            raise _too_long(line)
    head = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=str)
    # pandas reads a file on several cores, but counts a quoted line break as no line.
    is_plain = text == raw and not re.search(rb'"|\r[^\n]', text[: starts[first] + 1])
    source = file if file and is_plain and file.is_file() else text[starts[first] :]
    return Sheet(source, first + 1, separator, names, head)


def _plain_text(raw: str | bytes) -> bytes:
    """In UTF-8, with plain spaces and minus signs."""
    if isinstance(raw, str):
        raw = raw.encode()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw:
        raise ValueError("This is not a text file. Save it as CSV, in UTF-8.")
    elif raw.isascii():
        return raw
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    for typographic, plain in ("\u00a0", " "), ("\u202f", " "), ("\u2212", "-"):
        text = text.replace(typographic, plain)
    return text.encode()


def _table_in(
    lines: list[str], separator: str, is_wanted: Callable[[str], bool]
) -> Any:
    """A rank, the separator, the names, the first sample's place, and the samples."""
    rows = [_split(line, separator) for line in lines]
    counts = [sum(bool(re.fullmatch(NUMBER, cell)) for cell in row) for row in rows]
    if not (numeric := [k for k, count in enumerate(counts) if count]):
        return None
    usual = numeric[len(numeric) // 2 :]
    width, least = max(len(rows[k]) for k in usual), min(counts[k] for k in usual)
    first = next(
        k
        for k in numeric
        if len(rows[k]) > width / 2
        and (counts[k] >= least or rows[k][0][:1].isdigit())
        or k == usual[0]
    )
    texts = [k for k in range(numeric[-1]) if rows[k] and not counts[k]]
    header = next((k for k in texts if any(map(is_wanted, rows[k]))), None)
    is_named = header is not None
    if header is None:
        header = max(
            (k for k in texts if k < first and len(rows[k]) > width / 2),
            key=lambda k: (not all(re.fullmatch(_UNIT, cell) for cell in rows[k]), k),
            default=None,
        )
    names = (
        None if header is None else [rows[header][0].lstrip("#% "), *rows[header][1:]]
    )
    if header is not None:  # rows of units have no digit in the place of a time either
        below = range(header + 1, len(rows))
        first = next(
            k for k in below if counts[k] or re.match(r"\d+[-/.:]\d", "".join(rows[k]))
        )
    agrees = names is not None and len(names) >= width > 1
    rank = is_named and len(names or ()) > 1, agrees, width > 1, separator != " ", least
    return rank, separator, names, first, rows[first:]


def _split(line: str, separator: str) -> list[str]:
    """Without the empty cells at the end."""
    line = line.strip() if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _too_long(line: int) -> ValueError:
    return ValueError(
        f"Line {line} has more cells than the table has columns. If its commas are "
        "decimal marks, save the file with semicolons between the cells."
    )
