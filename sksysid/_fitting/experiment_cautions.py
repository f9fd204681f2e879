"""Faults of an experiment that no model can reveal, as any would fit them somehow."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.excerpts import KEPT_ROWS, excerpt
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.inference.second_opinion import VISIBLE
from sksysid._backend.linear.pasts import SINGLE_LAGS, regress
from sksysid._data.dataset import Dataset
from sksysid._data.rest import begins_at_rest, lead_in
from sksysid._fitting.levels import rough_levels

_EXACT = 0.05  # share of a signal that the rounding of a log may leave
_LAW_ROWS = 512


def experiment_cautions(problem: Problem, dataset: Dataset) -> list[str]:
    records = excerpt(dataset.sources, KEPT_ROWS)
    return [
        *_bare_feedback(records[0], dataset),
        *_unlike_levels(problem, records, dataset),
    ]


def _bare_feedback(record: Record, dataset: Dataset) -> Iterator[str]:
    """An input that is a P, PI or PID law of one output, and of nothing else."""
    if len(record) < 10 * SINGLE_LAGS:
        return
    # A plain screen first, as there may be hundreds of pairs.
    u, y = record.read(0, _LAW_ROWS)
    du, y = np.diff(u, axis=0)[1:], np.ma.masked_invalid(y).anom(axis=0).filled(0)
    terms = np.stack([np.diff(y, axis=0)[1:], np.diff(y, axis=0)[:-1], y[2:]])
    sizes = np.linalg.norm(du, axis=0)[:, None] * np.linalg.norm(terms, axis=1)[:, None]
    for j, i in np.argwhere((np.abs(du.T @ terms) > sizes / 2).any(axis=0)):
        if _is_law(record.u[:, j], record.y[:, i]):
            yield (
                f"Input {dataset.input_names[j]!r} is a fixed function of the output "
                f"{dataset.output_names[i]!r}, as in a closed loop whose set point "
                "never moves. Such data cannot separate the plant from its controller. "
                "Move the set point, or add a test signal to the input."
            )


def _is_law(u: np.ndarray, y: np.ndarray) -> bool:
    """A clean plant's inverse is exact too, but it needs several lags and no sum."""
    us, ys = (sliding_window_view(own, SINGLE_LAGS + 1)[:, ::-1] for own in (u, y))
    table = np.hstack([us, ys, np.diff(us[:, :2])])[~np.isnan(ys).any(axis=1)]
    if len(table) < 5 * SINGLE_LAGS:
        return False
    gram = np.cov(table, rowvar=False)
    of_y = SINGLE_LAGS + 1 + np.arange(SINGLE_LAGS + 1)

    def left(target: int, known: np.ndarray) -> float:
        both = np.r_[known, target]
        return regress(gram[np.ix_(both, both)], len(known), -1).squares[0]

    unaided = left(0, 1 + np.arange(SINGLE_LAGS))
    proportional = min(left(0, of_y[[lag]]) for lag in (0, 1))
    summing = left(-1, of_y[:4])
    if not unaided > 1e-8 * gram[0, 0]:  # a few sines
        return False
    plain = left(0, of_y)
    needs_a_sum = plain > _EXACT**4 * unaided and summing < _EXACT**2 * min(
        unaided, plain
    )
    return needs_a_sum or proportional < _EXACT**4 * unaided


def _unlike_levels(
    problem: Problem, records: list[Record], dataset: Dataset
) -> Iterator[str]:
    """Step tests that rest at different levels, and settle again."""
    if not (problem.traits.shares_offset and len(records) > 1 and records[0].u.size):
        return
    if not all(map(begins_at_rest, records)):
        return
    leads = [*map(lead_in, records)]
    driven = np.array([lead.u[0] for lead in leads]) @ rough_levels(records)[1]
    levels = np.array([np.nanmean(lead.y, axis=0) for lead in leads]) - driven
    moves, late, noise = np.max([_sizes(*own) for own in zip(records, leads)], axis=0)
    allowed = VISIBLE * (moves + 2 * np.ptp(driven, axis=0)) + 2 * noise
    for i in np.flatnonzero((np.ptp(levels, axis=0) > allowed) & (late < moves / 10)):
        yield (
            f"The records rest at different levels of {dataset.output_names[i]!r}, "
            f"{np.ptp(levels[:, i]):.3g} apart, and one offset for all biases the "
            'gains. Use offset="per_record" in the model.'
        )


def _sizes(record: Record, lead: Record) -> list[np.ndarray]:
    """Return how far the outputs move in all, and near the end; and their noise."""
    fill = np.where(np.isnan(record.y), np.nanmean(record.y, axis=0), record.y)
    means = np.array(
        [part.mean(axis=0) for part in np.array_split(fill, 8) if len(part)]
    )
    moves = np.abs(means - np.nanmean(lead.y, axis=0)).max(axis=0)
    return [moves, np.abs(means[-1] - means[-2]), np.nanstd(lead.y, axis=0)]
