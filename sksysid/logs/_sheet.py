"""The cells of the table in a text file. The index is the line number."""

import csv
import io
import math
import os
import re
import warnings
from collections.abc import Callable, Collection
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from sksysid._checks import argument
from sksysid.logs._header import find_table, samples_only, split_line
from sksysid.logs._numbers import PLAIN_SIGNS

NAME_THE_ENCODING = 'name its encoding, as in encoding="cp1250" or "shift_jis"'

_HEAD_LINES, _HEAD_SIZE = 200, 10**6
_LINE = r"([^\r\n]*)(?:\r\n|\r|\n|\Z)"

_CELL = r'"[^"]*"|\S+'
_EXAMPLES = 1000  # full rows that show where the columns are


class Sheet(NamedTuple):
    source: Path | bytes  # pandas reads a path on several cores
    text: str
    n_above: int  # rows above the samples, of which one may span several lines
    separator: str
    names: list[str] | None  # None without a header
    head: pd.DataFrame  # the cells of the first samples
    is_assumed: bool  # whether Windows-1252 was taken because it is not Unicode
    repeats: list[int]  # the lines on which the header comes again

    def numbers(self, decimal: str, as_text: Collection[int]) -> pd.DataFrame | None:
        """Numbers where a column holds only those. None if cells need a look."""
        # pandas is several times faster if left to find out that dates are text.
        dated = [
            k for k in as_text if re.search(r"\d[-/:]|\.\d+\.", self.head[k].iloc[0])
        ]
        told = dict.fromkeys({*as_text} - {*dated}, str)
        cells = self._parsed(decimal=decimal, dtype=told)
        if any(pd.api.types.infer_dtype(cells[k]) != "string" for k in dated):
            return None
        cells = self._samples(cells, cells.notna())
        return None if self.separator == " " and cells.iloc[:, -1].hasnans else cells

    def words(self) -> pd.DataFrame:
        """Every cell as text, with plain spaces and minus signs."""
        cells = self._parsed(dtype=str, keep_default_na=False).fillna("")
        if not self.text.isascii():
            cells = cells.apply(lambda column: column.str.translate(PLAIN_SIGNS))
        cells = cells.apply(lambda column: column.str.strip())
        cells = self._samples(cells, cells != "")
        if self.separator == " ":
            return with_blanks_in_place(cells, re.findall(_LINE, self.text))
        return cells

    def encoding_hint(self, *shown: str) -> str:
        """For a message that shows text which may be in another encoding."""
        if not self.is_assumed or all(map(str.isascii, shown)):
            return ""
        return f" The file was read as Windows-1252. If it is not, {NAME_THE_ENCODING}."

    def _parsed(self, **options: Any) -> pd.DataFrame:
        source = self.source
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            try:
                cells = pd.read_csv(
                    io.BytesIO(source) if isinstance(source, bytes) else source,
                    compression=None,
                    sep=r"\s+" if self.separator == " " else self.separator,
                    skiprows=self.n_above,
                    # A spare column shows the rows that are too long.
                    names=range(self.head.shape[1] + 1),
                    index_col=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    **options,
                )
            except pd.errors.ParserError as error:
                lines = re.findall(_LINE, self.text)
                for number, line in islice(enumerate(lines, 1), self.n_above, None):
                    if len(split_line(line, self.separator)) > self.head.shape[1]:
                        raise _too_long(number) from None
                raise ValueError(
                    f"The file is not valid CSV ({error}). Look for a quotation mark "
                    "that is never closed."
                ) from None
        cells.index += self.head.index[0]
        return cells

    def _samples(self, cells: pd.DataFrame, filled: pd.DataFrame) -> pd.DataFrame:
        if (spare := filled.iloc[:, -1]).any():
            raise _too_long(spare.idxmax())
        if not filled.any(axis=None):
            raise ValueError(
                "The file has no samples. Look for a stray quotation mark."
            )
        cells = cells.iloc[:, :-1]
        return cells if filled.all().any() else cells[filled.any(axis=1)]


def open_sheet(
    path: Any,
    is_wanted: Callable[[str], bool],
    header: bool | None,
    encoding: str | None,
) -> Sheet:
    """A header with a name that ``is_wanted`` is preferred to any other."""
    if not (hasattr(path, "read") or isinstance(path, str | os.PathLike)):
        raise argument.error("path", path, "a file's name or an open file")
    file = None if hasattr(path, "read") else Path(path).expanduser()
    whole, codec = _decoded(file.read_bytes if file else path.read, encoding)
    # Joined files have a byte-order mark at each seam, and pandas miscounts a lone CR.
    text = whole.replace("\ufeff", "")
    if re.search(r"\r[^\n]", text[:_HEAD_SIZE]):
        text = re.sub(r"\r\n?", "\n", text)
    lines = [line[1] for line in islice(re.finditer(_LINE, text), _HEAD_LINES)]
    table = find_table(lines, is_wanted, header)
    separator, names, first = table.separator, table.names, table.first
    text, repeats = samples_only(text, lines, table)
    lines = [line[1] for line in islice(re.finditer(_LINE, text), _HEAD_LINES)]
    rows = [split_line(line, separator) for line in lines[first:]]
    width = len(names) if names else max(map(len, rows))
    for line, row in enumerate(rows, first + 1):
        if len(row) > width:
            raise _too_long(line)
    head = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=str)
    head.index += first + 1
    n_above = len(list(csv.reader(lines[:first], delimiter=separator)))
    is_as_saved = codec == "utf_8" and text == whole
    source = file if file and is_as_saved and file.is_file() else text.encode()
    is_assumed = encoding is None and codec == "cp1252"
    return Sheet(source, text, n_above, separator, names, head, is_assumed, repeats)


def _decoded(read: Callable[[], bytes | str], encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    text, codec = None, ""
    try:
        if isinstance(raw := read(), str):
            text = raw
        elif encoding is not None:
            text = raw.decode(encoding)
        # Numbers are no language, so the library is given no sample to judge as one.
        # It then takes the first encoding in which all the bytes are valid.
        elif found := from_bytes(
            raw,
            steps=1,
            chunk_size=1,
            threshold=math.inf,
            cp_isolation=["utf_8", "utf_16", "cp1252"],
            preemptive_behaviour=False,
        ).best():
            text, codec = str(found), found.encoding
    except (LookupError, TypeError):
        raise argument.error("encoding", encoding, 'a name such as "cp1250"') from None
    except UnicodeError:
        pass
    if text is None or "\0" in text:
        raise ValueError(
            f"This is not a text file in {encoding or 'UTF-8, UTF-16 or Windows-1252'}"
            f". Save it as CSV, in UTF-8, or {NAME_THE_ENCODING}."
        )
    return text, codec


def _too_long(line: int) -> ValueError:
    return ValueError(
        f"Line {line} has more cells than the table has columns. Give each column a "
        "heading. If a comma or a space is part of a number or a time, save the file "
        "with semicolons between the cells."
    )


def with_blanks_in_place(cells: pd.DataFrame, lines: list[str]) -> pd.DataFrame:
    """Move the cells of each short row from the first columns to their own."""
    is_short = cells.iloc[:, -1] == ""
    if not is_short.any():
        return cells
    width, full = cells.shape[1], cells.index[~is_short][:_EXAMPLES]
    found = (_spans(lines[line - 1])[:width] for line in full)
    spans = np.array([own for own in found if len(own) == width])
    placed = np.full((is_short.sum(), width), "", object)
    for row, (line, *words) in zip(placed, cells[is_short].itertuples()):
        own = _spans(lines[line - 1])
        places = _places(own, spans.reshape(-1, width, 2))
        if places is None:
            raise ValueError(
                f"Line {line} has fewer cells than the table has columns, and its "
                "spaces do not show which are blank. Write NaN in each blank cell."
            )
        row[places] = words[: len(places)]
    cells.loc[is_short] = placed
    return cells


def _spans(line: str) -> np.ndarray:
    return np.array([cell.span() for cell in re.finditer(_CELL, line.expandtabs())])


def _places(own: np.ndarray, full: np.ndarray) -> np.ndarray | None:
    """The column of each cell, from where it and those of full rows start and end."""
    if not len(full):
        return np.arange(len(own))
    starts, ends = full[..., 0], full[..., 1]
    if not starts[:, 0].any() and (starts[:, 1:] - ends[:, :-1] == 1).all():
        places = np.cumsum(own[:, 0] - np.append(0, own[:-1, 1]))  # single spaces
    else:
        overlaps = (own[:, :1] < ends.max(axis=0)) & (own[:, 1:] > starts.min(axis=0))
        if (overlaps.sum(axis=1) != 1).any():
            return None
        places = overlaps.argmax(axis=1)
    return places if (np.diff(places) > 0).all() and places[-1] < len(ends.T) else None
