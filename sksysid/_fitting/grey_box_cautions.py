"""What the user of a grey-box fit should be told about the data."""

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._data.dataset import Dataset

_VALUES_PER_PARAMETER = 5


def grey_data_cautions(
    dataset: Dataset, records: list[Record], n_parameters: int
) -> list[str]:
    u, y = (np.vstack(signals) for signals in zip(*records))
    cautions = [
        f"Column {i} ({dataset.output_names[i]!r}) of y is constant, or a copy of an "
        "output before it, so its noise is fitted as nil. Check the sensor, or remove "
        "the column."
        for i in _redundant_columns(y)
    ]
    # A single constant input is a step test, which a physical model can use.
    cautions += [
        f"Column {i} ({dataset.input_names[i]!r}) of u is constant, or a copy of an "
        "input before it, so only the model's structure tells its effect apart. Vary "
        "it independently if you can."
        for i in _redundant_columns(u)
        if u.shape[1] > 1
    ]
    n_values = int(np.isfinite(y).sum())
    if n_values < _VALUES_PER_PARAMETER * n_parameters:
        cautions.append(
            f"There are few samples for the parameters: {n_values} measured values "
            f"for {n_parameters}, those of the noise included. The estimates are "
            "unreliable. Give more data, or fix some parameters."
        )
    return cautions


def _redundant_columns(signals: np.ndarray) -> list[int]:
    def is_copy(i: int, j: int) -> bool:
        both = signals[:, [i, j]]
        both = both[np.isfinite(both).all(axis=1)]
        return len(both) > 2 and abs(np.corrcoef(both.T)[0, 1]) > 1 - 1e-12

    return [
        i
        for i, column in enumerate(signals.T)
        if np.nanmin(column) == np.nanmax(column)
        or any(is_copy(i, j) for j in range(i))
    ]
