"""The form in which data came, so that results go back in the same one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from sksysid._data.timeline import continue_index


@dataclass(frozen=True)
class Part:
    """One array or frame of the call, which holds one record or several."""

    edges: list[int]  # record i is rows edges[i]:edges[i + 1]
    index: Any = None
    library: Any = None  # as in Table

    @property
    def n_records(self) -> int:
        return len(self.edges) - 1


@dataclass(frozen=True)
class Packing:
    """How the records were packed into the arguments of a call."""

    parts: list[Part]
    is_list: bool
    input_labels: list[Any] | None = None  # column labels, where there were any
    output_labels: list[Any] | None = None
    flat_input: bool = False  # whether u was 1-D
    flat_output: bool = False
    bare_output: bool = False  # whether y was an array

    @property
    def n_records(self) -> int:
        return sum(part.n_records for part in self.parts)

    def indexes(self) -> list[Any]:
        """The pandas index of each record, or None."""
        return [
            None if part.index is None else part.index[start:stop]
            for part in self.parts
            for start, stop in pairwise(part.edges)
        ]

    def pack(
        self,
        blocks: list[np.ndarray],
        columns: list[Any],
        flat: bool = False,
        bare: bool = False,
    ) -> Any:
        """Join one array for each record. 2-D ones get the data's kind of frame.

        With ``bare``, they get a frame only to keep an index.
        """
        answers, remaining, names = [], iter(blocks), [*map(str, columns)]
        bare = bare or len({*names}) < len(names)  # only pandas lets a label repeat
        for part in self.parts:
            own = [next(remaining) for _ in range(part.n_records)]
            values = own[0] if len(own) == 1 else np.concatenate(own)
            values = np.require(values, requirements="W")
            if values.ndim == 2 and part.index is not None:
                import pandas as pd

                frame = pd.DataFrame(values, part.index, pd.Index(columns), copy=False)
                answers.append(frame.iloc[:, 0] if flat else frame)
            elif values.ndim == 2 and part.library and not bare:
                import narwhals.stable.v1 as nw

                other = nw.from_dict(dict(zip(names, values.T)), backend=part.library)
                answers.append((other[names[0]] if flat else other).to_native())
            else:
                answers.append(values[:, 0] if flat else values)
        return answers if self.is_list else answers[0]

    def unpack(self, values: Any, name: str) -> list[np.ndarray]:
        """Split one number for each row, such as a weight, into the records."""
        try:
            is_split = self.is_list and np.ndim(next(iter(values))) == 1
            values = np.asarray(np.concatenate(values) if is_split else values, float)
        except (TypeError, ValueError, StopIteration):
            raise ValueError(f"{name} must hold one number for each row.") from None
        lengths = np.concatenate([np.diff(part.edges) for part in self.parts])
        if values.shape != (lengths.sum(),):
            raise ValueError(
                f"{name} has shape {values.shape}, but needs ({lengths.sum()},): one "
                "number for each row."
            )
        return np.split(values, np.cumsum(lengths)[:-1])

    def head(self, lengths: list[int]) -> "Packing":
        """The packing of the first rows of each record."""
        return self._relabelled(lengths, lambda index, length: index[:length])

    def continued(self, lengths: list[int], dt: float | None = None) -> "Packing":
        """The packing of rows that follow each record, as in a forecast."""
        return self._relabelled(lengths, partial(continue_index, dt=dt))

    def _relabelled(
        self, lengths: list[int], new_index: Callable[[Any, int], Any]
    ) -> "Packing":
        parts, remaining = [], iter(lengths)
        for part in self.parts:
            own = [next(remaining) for _ in range(part.n_records)]
            index = None
            if part.index is not None:
                first, *others = (
                    new_index(part.index[start:stop], length)
                    for (start, stop), length in zip(pairwise(part.edges), own)
                )
                index = first.append(others) if others else first
            parts.append(Part([0, *np.cumsum(own).tolist()], index, part.library))
        return Packing(parts, self.is_list)
