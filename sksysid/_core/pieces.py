"""Long intervals between uneven samples, cut into steps that a model can take."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._core.equations import Equations
from sksysid._core.records import Record

_MOST_ROWS, _MOST_GROWTH = 200_000, 20  # a record may pass one of these, but not both


def in_pieces(model: Equations, record: Record) -> tuple[Record, np.ndarray]:
    """The record with unmeasured rows put in, and the places of its own rows."""
    if record.durations is not None:
        check_pieces(model, record)
    return cut_in_pieces(model, record)


def check_pieces(model: Equations, record: Record) -> None:
    """Refuse an uneven record whose gaps would take too many steps."""
    counts = _count_pieces(model, record.durations)
    if counts.sum() > max(_MOST_ROWS, _MOST_GROWTH * len(record)):
        row = counts.argmax()
        raise ValueError(
            f"The {len(record)} samples of a record need {counts.sum():.3g} steps of "
            f"the model, and {counts[row]:.3g} of them follow row {row}. Split the "
            "record at its long gaps, or raise the model's max_step."
        )


def _count_pieces(model: Equations, durations: Any) -> np.ndarray:
    counts = np.maximum(np.ceil(durations / model.longest_step - 1e-9), 1)
    counts[-1] = 1
    return counts


def cut_in_pieces(model: Equations, record: Record) -> tuple[Record, np.ndarray]:
    """As `in_pieces`, for a part of a record that has passed `check_pieces`."""
    if record.durations is None:
        return record, np.arange(len(record))
    steps, counts = record.steps(), _count_pieces(model, record.durations)
    owners = np.repeat(np.arange(len(record)), counts.astype(int))
    places = (np.cumsum(counts) - counts).astype(int)
    u, y = record.u[owners], np.full((len(owners), record.y.shape[1]), np.nan)
    y[places] = record.y
    if model.traits.interpolates:
        shares = (np.arange(len(owners)) - places[owners]) / counts[owners]
        u += shares[:, None] * (steps.u_next - steps.u)[owners]
    durations = (steps.duration / counts)[owners]
    durations[-1] = min(durations[-1], 1.0)
    return replace(record, u=u, y=y, durations=durations), places
