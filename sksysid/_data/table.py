"""One array, frame or nested list of the user's, as numbers and labels."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

_NUMERIC_KINDS = "biuf"
_CSV_HINT = (
    "Every channel must be numeric. If it was read from a CSV file, check the "
    "separator and the decimal mark (sep=, decimal=), or let sksysid.logs.read_csv "
    "find them; otherwise drop the column."
)


@dataclass(frozen=True)
class Table:
    """Numeric rows that can be sliced, and the labels that came with them."""

    values: Any  # 1-D or 2-D, of any real type, and perhaps not in memory
    columns: list[Any] | None = None
    index: Any = None  # a pandas index
    library: Any = None  # of a frame that has no index, as Narwhals names it

    @property
    def n_rows(self) -> int:
        return self.values.shape[0]

    @property
    def n_columns(self) -> int:
        return 1 if self.is_flat else self.values.shape[1]

    @property
    def is_flat(self) -> bool:
        return len(self.values.shape) == 1

    @property
    def is_bare(self) -> bool:
        """Whether it came as an array, and not as a frame or a series."""
        return self.index is None and self.library is None

    def names(self, prefix: str) -> list[str]:
        """A name for each channel: its label if that is text, else ``u0``, ``u1``."""
        labels = range(self.n_columns) if self.columns is None else self.columns
        return [
            f"{prefix}{label}" if isinstance(label, int | np.integer) else str(label)
            for label in labels
        ]


def same_labels(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Whether columns have the same labels in the same order. NaN matches NaN."""
    return len(first) == len(second) and all(
        str(a) == str(b) or (a == b) is True for a, b in zip(first, second)
    )


def is_list_of_records(data: Any) -> bool:
    """Whether ``data`` is a list of arrays or frames. Nested plain lists are rows."""
    return isinstance(data, list | tuple) and any(
        len(getattr(item, "shape", ())) > 0 for item in data
    )


def inputs_or_none(u: Any) -> Any:
    """None for a frame without columns or a list of None, and otherwise ``u``.

    Cross-validation cannot split None itself, so a time series needs these forms.
    """
    if isinstance(u, list | tuple) and u:
        return None if all(inputs_or_none(item) is None for item in u) else u
    return None if hasattr(u, "iloc") and u.ndim == 2 and not len(u.columns) else u


def gives_only_times(u: Any) -> bool:
    """Whether it is a frame without columns, or a list of those."""
    items = u if isinstance(u, list | tuple) else [u]
    return inputs_or_none(u) is None and all(item is not None for item in items)


def unmeasured_at(u: Any, n_outputs: int) -> Any:
    """Frames of NaN on the indexes of what `gives_only_times`."""
    if isinstance(u, list | tuple):
        return [unmeasured_at(item, n_outputs) for item in u]
    return u.reindex(columns=range(n_outputs))


def as_table(data: Any, name: str) -> Table:
    """Check the type and shape of ``data``, without copying a numeric array."""
    if sparse.issparse(data):
        raise TypeError(
            f"{name} is sparse, but dense data is required. Use {name}.toarray()."
        )
    pandas, given, data = sys.modules.get("pandas"), data, as_frame(data)
    if _is_chunked_xarray(given):
        table = _from_chunked_xarray(given, name)
    elif pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame):
        table = _from_pandas(data, name)
    elif hasattr(data, "columns") or _is_foreign_series(data):
        table = _from_other_frame(data, name)
    else:
        table = Table(_as_array(data, name, None))

    shape = tuple(table.values.shape)
    if table.n_rows == 0:
        raise ValueError(
            f"{name} has 0 samples (shape={shape}). Pass at least one row."
        )
    if table.n_columns == 0:
        cure = " For a time series, pass u=None." if name.startswith("u") else ""
        raise ValueError(
            f"{name} has 0 feature(s) (shape={shape}) while a minimum of 1 is "
            f"required.{cure}"
        )
    return table


def as_frame(data: Any) -> Any:
    """An xarray or an Arrow batch as a frame, and anything else as it is.

    The frame of a chunked xarray has its labels, and no rows.
    """
    arrow, xarray = sys.modules.get("pyarrow"), sys.modules.get("xarray")
    if arrow is not None and isinstance(data, arrow.RecordBatch):
        return arrow.Table.from_batches([data])
    if xarray is None or not isinstance(data, xarray.DataArray | xarray.Dataset):
        return data
    if isinstance(data, xarray.Dataset):
        return data.to_dataframe()[[*data.data_vars]]
    if not 0 < data.ndim < 3:
        return data.data
    data = _time_first(data)
    return (data if data.chunks is None else data[:0]).to_pandas()


def _time_first(array: Any) -> Any:
    return array.transpose("time", ...) if "time" in array.dims else array


def _is_chunked_xarray(data: Any) -> bool:
    xarray = sys.modules.get("xarray")
    is_array = xarray is not None and isinstance(data, xarray.DataArray)
    return is_array and data.chunks is not None and 0 < data.ndim < 3


def _from_chunked_xarray(array: Any, name: str) -> Table:
    """Its values stay where they are."""
    array, columns = _time_first(array), _from_pandas(as_frame(array), name).columns
    values = _as_array(array.data, name, columns)
    return Table(values, columns, array.indexes.get(array.dims[0]))


def _is_foreign_series(data: Any) -> bool:
    return (
        type(data).__module__.partition(".")[0] in ("polars", "pyarrow")
        or hasattr(data, "iloc")
        or hasattr(data, "divisions")
    )


def _from_other_frame(data: Any, name: str) -> Table:
    """Those of Polars, Arrow and the like, which have no index."""
    import narwhals.stable.v1 as nw

    found: Any = (
        nw.from_native(data, pass_through=True, allow_series=True)
        if not hasattr(data, "divisions")
        else None
    )
    if found is data:
        columns = list(getattr(data, "columns", ())) or None
        return Table(_as_array(data, name, columns), columns)
    if not isinstance(found, nw.DataFrame | nw.Series):
        raise ValueError(
            f"{name} is a lazy frame. Load it with compute() or collect(), or if it is "
            "too large for memory, pass a Dask array or a memory map."
        )
    frame = found.to_frame() if isinstance(found, nw.Series) else found
    values = np.empty(frame.shape)
    for j, (label, kind) in enumerate(frame.schema.items()):
        if kind in (nw.Datetime, nw.Date, nw.Duration):
            raise _timestamp_error(name, label, "to_pandas().")
        column = frame[label].cast(nw.Float64) if kind.is_numeric() else frame[label]
        values[:, j] = _as_numbers(column.to_numpy(), name, label)
    if isinstance(found, nw.Series):
        labels = [found.name] if found.name else None
        return Table(values[:, 0], labels, library=frame.implementation)
    return Table(values, frame.columns, library=frame.implementation)


def _as_array(data: Any, name: str, columns: list[Any] | None) -> Any:
    is_sliceable = (
        isinstance(getattr(data, "dtype", None), np.dtype)
        and hasattr(data, "shape")
        and hasattr(data, "__getitem__")
    )
    if not is_sliceable:
        if isinstance(data, str | Mapping | PathLike):
            raise ValueError(
                f"{name} is a {type(data).__name__}, but must be an array or a frame. "
                "Load it first, as with sksysid.logs.read_csv or pandas.DataFrame."
            )
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise ValueError(
                f"The rows of {name} have different lengths. To pass several records, "
                "make each of them an array or a frame, and put those in a list."
            ) from error
    if len(data.shape) not in (1, 2):
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}, but needs (n_samples,) or "
            "(n_samples, n_channels). Pass several records as a list of such arrays."
        )
    if np.isnan(data.shape).any():
        raise ValueError(
            f"The length of {name} is unknown. Call {name}.compute_chunk_sizes() first."
        )
    if data.dtype.kind in _NUMERIC_KINDS:
        return data
    if data.dtype.names:
        raise ValueError(
            f"{name} is a structured array with fields {data.dtype.names}. "
            f"Pass pandas.DataFrame({name}) instead."
        )

    data = np.asarray(data)
    values = np.empty(data.shape)
    source, target = (
        (data[:, None], values[:, None]) if data.ndim == 1 else (data, values)
    )
    for j in range(source.shape[1]):
        target[:, j] = _as_numbers(source[:, j], name, columns[j] if columns else j)
    return values


def _from_pandas(data: Any, name: str) -> Table:
    is_series = data.ndim == 1
    frame = data.to_frame() if is_series else data
    if all(dtype.kind in _NUMERIC_KINDS for dtype in frame.dtypes):
        if all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
            values = frame.to_numpy(dtype=np.float64)  # a view, if it can be
        else:
            values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        values = np.empty(frame.shape)
        for j, (label, column) in enumerate(frame.items()):
            if column.dtype.kind == "O":
                column = column.astype(object).where(column.notna(), np.nan)
            elif column.dtype.kind in _NUMERIC_KINDS:
                column = column.to_numpy(dtype=np.float64, na_value=np.nan)
            elif column.dtype.kind in "mM":
                raise _timestamp_error(name, label)
            values[:, j] = _as_numbers(np.asarray(column), name, label)
    if is_series:
        return Table(
            values[:, 0], None if data.name is None else [data.name], data.index
        )
    return Table(values, data.columns.tolist(), data.index)


def _as_numbers(column: np.ndarray, name: str, label: Any) -> np.ndarray:
    """One column as floats, or an error that names it and its first wrong entry."""
    if column.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported, as in column {label!r} of {name}. Pass "
            "real signals in the time domain, or give a frequency response to "
            "PEMSteadyState.fit_response."
        )
    if column.dtype.kind in "mM":
        raise _timestamp_error(name, label)
    if column.dtype.kind in _NUMERIC_KINDS:
        return column

    # Text is refused even where it parses, since "1.234" may mean a thousand.
    entries = column.tolist()
    text = [k for k, entry in enumerate(entries) if isinstance(entry, str | bytes)]
    if text:
        row = next((k for k in text if not _parses(entries[k])), text[0])
        raise ValueError(
            f"Column {label!r} of {name} holds text, such as {entries[row]!r} at row "
            f"{row}. {_CSV_HINT}"
        )
    if any(hasattr(entry, "isoformat") for entry in entries):
        raise _timestamp_error(name, label)
    try:
        return column.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"Column {label!r} of {name} is not numeric: {error}"
        ) from None


def _parses(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _timestamp_error(name: str, label: Any, first: str = "") -> ValueError:
    return ValueError(
        f"Column {label!r} of {name} holds timestamps, which are not a signal. Make it "
        f"the index, with {first}set_index({label!r}), to give the sampling time, or "
        "drop it."
    )
