"""Turn the arguments of a call into a dataset, or say what is wrong with them."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from sksysid._data.blocks import as_floats, check_block
from sksysid._data.clock import Clock
from sksysid._data.dataset import Dataset, Source
from sksysid._data.packing import Packing, Part
from sksysid._data.table import Table, as_table, is_list_of_records, same_labels
from sksysid._data.timeline import DT_TOLERANCE, starts_from_index, starts_from_labels

EAGER_VALUES = 2**20  # larger arrays are converted and checked as they are read
TRANSPOSE = "Rows are samples; if yours are channels, transpose it with .T."


def check_data(
    u: Any, y: Any, records: Any = None, clock: Clock | None = None
) -> tuple[Dataset, Packing]:
    """Split ``u`` and ``y`` into records. One of them may be None.

    With a ``clock`` the times may be uneven, and a gap does not end a record.
    """
    is_list = is_list_of_records(u) or is_list_of_records(y)
    if is_list and records is not None:
        raise ValueError(
            "records labels the rows of stacked data, but the data is a list of "
            "records already. Drop records, or stack the data."
        )
    items = _pair_lists(u, y) if is_list else [(u, y)]
    places = [f"[{k}]" if is_list else "" for k in range(len(items))]
    pairs = [
        (
            None if u is None else as_table(inputs, "u" + where),
            None if y is None else as_table(outputs, "y" + where),
        )
        for (inputs, outputs), where in zip(items, places)
    ]
    for (inputs, outputs), where in zip(pairs, places):
        if inputs is not None and outputs is not None:
            _check_alignment(inputs, outputs, where)
    first_u, first_y = pairs[0]
    input_names, input_labels = _channels([pair[0] for pair in pairs], "u")
    output_names, output_labels = _channels([pair[1] for pair in pairs], "y")

    sources: list[Source] = []
    parts, steps, intervals = [], [], []
    for pair, where in zip(pairs, places):
        part, dt = _find_records([table for table in pair if table], records, clock)
        parts.append(part)
        if clock is not None:
            intervals += np.split(dt, part.edges[1:-1])
        elif dt is not None:
            steps.append(dt)
        arrays = [None if table is None else table.values for table in pair]
        if all(_is_small(array) for array in arrays):
            checked = check_block(
                arrays[0], arrays[1], 0, input_names, output_names, where
            )
            arrays = [None if a is None else b for a, b in zip(arrays, checked)]
        names = input_names, output_names, where
        for start, stop in pairwise(part.edges):
            sources.append(
                Source(arrays[0], arrays[1], start, stop, *names, len(sources))
            )

    packing = Packing(
        parts,
        is_list,
        input_labels=input_labels,
        output_labels=output_labels,
        flat_input=first_u is not None and first_u.is_flat,
        flat_output=first_y is not None and first_y.is_flat,
        bare_output=first_y is not None and first_y.is_bare,
    )
    step = _common_step(steps)
    if clock is not None:
        step, durations = clock.durations(intervals)
        sources = [replace(s, durations=own) for s, own in zip(sources, durations)]
    return Dataset(sources, input_names, output_names, step), packing


def check_trainable(dataset: Dataset) -> None:
    """Refuse data from which no model can be fitted."""
    n_samples = dataset.n_samples
    for name, names in ("u", dataset.input_names), ("y", dataset.output_names):
        if len(names) > max(n_samples, 16):
            raise ValueError(
                f"{name} has {n_samples} sample(s) of {len(names)} channels. "
                + TRANSPOSE
            )
    if max(map(len, dataset.sources)) < 2:
        raise ValueError(
            "Every record has 1 sample, so the data shows no dynamics. Pass "
            f"consecutive samples as the rows of one array. {TRANSPOSE}"
        )

    # This usually ends within the first rows, so a large array is not read twice.
    seen = np.zeros(len(dataset.output_names), dtype=bool)
    for source in dataset.sources:
        for start, stop in [(0, min(256, len(source))), *source.chunks()]:
            block = source.y[source.start + start : source.start + stop]
            seen |= ~np.isnan(as_floats(block, stop - start)).all(axis=0)
            if seen.all():
                return
    column = seen.argmin()
    raise ValueError(
        f"y is NaN in every row (0 to {n_samples - 1}) of column {column} "
        f"({dataset.output_names[column]!r}). Drop that channel."
    )


def _pair_lists(u: Any, y: Any) -> list[tuple[Any, Any]]:
    if u is None or y is None:
        return (
            [(None, item) for item in y] if u is None else [(item, None) for item in u]
        )
    if not (is_list_of_records(u) and is_list_of_records(y)):
        listed, single = ("u", "y") if is_list_of_records(u) else ("y", "u")
        raise ValueError(
            f"{listed} is a list of records, but {single} is not. Pass both as lists "
            "of arrays, or both stacked, with records= to label the rows."
        )
    if len(u) != len(y):
        raise ValueError(
            f"u has {len(u)} records, but y has {len(y)}. They need the same number."
        )
    return list(zip(u, y))


def _check_alignment(u: Table, y: Table, where: str) -> None:
    if u.n_rows != y.n_rows:
        shapes = tuple(u.values.shape), tuple(y.values.shape)
        is_transposed = max(shapes[0]) == max(shapes[1])
        raise ValueError(
            f"y{where} has {y.n_rows} rows, but u{where} has {u.n_rows} (shapes "
            f"{shapes[1]} and {shapes[0]}). They need the same number. "
            + (TRANSPOSE if is_transposed else "Pass one row per time step in both.")
        )
    if u.index is None or y.index is None or u.index.equals(y.index):
        return
    for row, (left, right) in enumerate(zip(u.index, y.index)):
        if type(left) is not type(right) or left != right:
            raise ValueError(
                f"u{where} and y{where} have different indexes: at row {row}, u has "
                f"{left} and y has {right}. Align them with "
                "sksysid.logs.to_grid(u, y), or pass u as an array."
            )


def _channels(tables: list[Any], name: str) -> tuple[list[str], list[Any] | None]:
    """The names and any labels of the channels, which all records must share."""
    if tables[0] is None:
        return [], None
    place = next((k for k, table in enumerate(tables) if table.columns), 0)
    first, known = tables[place], f"{name}[{place}]"
    for k, table in enumerate(tables):
        if table.n_columns != first.n_columns:
            raise ValueError(
                f"{name}[{k}] has {table.n_columns} columns, but {known} has "
                f"{first.n_columns}. All records need the same channels. {TRANSPOSE}"
            )
        if table.columns and not same_labels(table.columns, first.columns):
            raise ValueError(
                f"{name}[{k}] has the columns {table.columns}, but {known} has "
                f"{first.columns}. All records need the same, in the same order."
            )
    return first.names(name), first.columns


def _find_records(
    tables: list[Table], records: Any, clock: Clock | None
) -> tuple[Part, Any]:
    """Also gives the sampling time, if any, or with a clock all the intervals."""
    n_rows = tables[0].n_rows
    index = next((table.index for table in tables if table.index is not None), None)
    starts = (
        np.zeros(1, int) if records is None else starts_from_labels(records, n_rows)
    )
    dt = None
    if clock is not None:
        starts, dt = clock.read(index, starts, n_rows)
    elif index is not None:
        starts, dt = starts_from_index(index, starts)
    library = next((table.library for table in tables if table.library), None)
    return Part([*starts.tolist(), n_rows], index, library), dt


def _is_small(array: Any) -> bool:
    """Whether to load an array at once. A Dask array is left for its workers."""
    if array is None:
        return True
    return not hasattr(array, "__dask_graph__") and np.prod(array.shape) <= EAGER_VALUES


def _common_step(steps: list[float]) -> float | None:
    if not steps:
        return None
    if max(steps) > min(steps) * (1 + DT_TOLERANCE):
        raise ValueError(
            f"The records have different sampling times, from {min(steps):g} to "
            f"{max(steps):g}. A model has one, so resample them with logs.to_grid."
        )
    return float(np.median(steps))
