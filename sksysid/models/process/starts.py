"""Which paths lead to one output of a process model, and how its records begin.

Output errors let a far-fetched path mimic a drift. So where they are coloured, the
likelihood of the whitened errors picks the basin, and the paths that are there at all.
"""

from typing import NamedTuple

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.delays import unknown_start
from sksysid._backend.core.units import fill_gaps
from sksysid._backend.linear.pasts import (
    MOST_GROUPS,
    filtered,
    lag_edges,
    past_means,
    regress,
)
from sksysid._data.rest import early_inputs, must_rest
from sksysid.models.linear.starts.dead_time import delay_toll
from sksysid.models.process.lag_chain import Form
from sksysid.models.process.search import Paths, PathSearch, cost_of, squares

_ASTRAY = 5.0  # times the likeliest settling time, which only a drift can call for


class OutputPaths(NamedTuple):
    """The best paths to one output."""

    paths: Paths
    at_rest: bool  # whether the records begin so
    held: np.ndarray  # the inputs whose shapes the output errors cannot tell
    colour: float  # how many of its errors say as much as a white one


def find_paths(
    form: Form, records: list[Record], given: np.ndarray, limits: np.ndarray
) -> OutputPaths:
    """Search the paths to the records' only output.

    ``given`` has the user's shapes, or NaN. ``limits`` stacks their two bounds.
    """
    settled = PathSearch(form, records, limits, None)
    first = settled.best([settled.scan()], given)
    start, (nats, weights) = first.shapes, _colour(first.errors)
    if len(weights):
        # In differences, no drift is left to mimic.
        changes = _colour(np.diff(first.errors, axis=0))[1]
        rough = _whitened(_whitened(records, np.ones(1)), changes)
        search = PathSearch(form, rough, limits, 0)
        other = search.best([search.scan()], given)
        other_nats, other_weights = _colour(settled.errors_of(other))
        tolls = delay_toll(other.shapes[:, 0]) - delay_toll(start[:, 0])
        if other_nats + tolls.sum() < nats:
            start, weights = other.shapes, other_weights
    judge = PathSearch(form, _whitened(records, weights), limits, 0)
    likely = judge.refine(start).shapes if len(weights) else start.copy()
    # A free first state can stand in for an input that moves only early on.
    is_judged = ~early_inputs(records)
    held = judge.idle(likely) & is_judged
    plain = np.append(0.0, likely[~held, 1:].mean(axis=0))
    likely[held] = np.clip(plain, settled.lower, settled.upper)[held]

    starts = [start]
    if start is not first.shapes and all(first.shapes[:, 0] < _settling(likely, form)):
        starts.append(first.shapes)
    # The main path may well be slower than whitened errors make it, if it lacks a lag.
    is_judged[judge.strongest(likely)] = False
    while True:
        own = np.where(held[:, None], likely, limits)
        paths, at_rest = _least_errors(form, records, own, starts, not len(weights))
        reach = _settling(paths.shapes, form) / _settling(likely, form)
        astray = (reach > _ASTRAY) & is_judged & bool(len(weights))
        if not astray.any():
            return OutputPaths(paths, at_rest, held, _inflation(paths.errors))
        held, starts = held | astray, [likely]


def _least_errors(
    form: Form,
    records: list[Record],
    limits: np.ndarray,
    starts: list[np.ndarray],
    scan: bool,
) -> tuple[Paths, bool]:
    """Return the paths from rest, unless a free first state is clearly better."""
    settled = PathSearch(form, records, limits, None)
    first = min(map(settled.refine, starts), key=cost_of)
    if must_rest(records):
        return first, True
    skipped = unknown_start(records, first.shapes[:, 0] + 1)
    moving = PathSearch(form, records, limits, skipped)
    starts = [first.shapes, moving.scan() if scan else starts[0]]
    second = min(map(moving.refine, starts), key=cost_of)
    if (needed := unknown_start(records, second.shapes[:, 0] + 1)) != skipped:
        second = PathSearch(form, records, limits, needed).refine(second.shapes)
    first = min(first, settled.refine(second.shapes), key=squares)
    return (second, False) if _is_clearly_better(second, first) else (first, True)


def _is_clearly_better(free: Paths, settled: Paths) -> bool:
    """By a test of the squared errors that allows for their correlation."""
    n_left_out = settled.n_errors - free.n_errors
    n_added = free.n_nuisance - settled.n_nuisance
    gain = (squares(settled) / squares(free) - 1) * free.n_errors - n_left_out
    gain /= _inflation(free.errors)
    return bool(gain > n_added + 4 * np.sqrt(2 * (n_left_out + n_added)))


def _inflation(errors: np.ndarray) -> float:
    """Return the errors' long-run variance over their variance, if they are AR(1)."""
    likeness = np.sum(errors[1:] * errors[:-1]) / (np.sum(errors**2) + 1e-300)
    return max((1 + likeness) / (1 - likeness), 1.0)


def _settling(shapes: np.ndarray, form: Form) -> np.ndarray:
    return 1 + shapes[:, 0] + np.exp(shapes[:, 1 : 1 + form.n_poles]).sum(axis=1)


def _colour(errors: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the errors' cost given their past, and its weights; none if white."""
    edges = lag_edges(len(errors) // 8, min(MOST_GROUPS, len(errors) // 20))
    columns = np.dstack([past_means(errors, edges), errors]).reshape(errors.size, -1)
    found = regress(columns.T @ columns, len(edges) - 1, -1)
    white, coloured = (
        errors.size * np.log(left + 1e-300) / 2
        for left in (np.sum(errors**2), found.squares[0])
    )
    coloured += len(edges) * np.log(errors.size) / 2  # by Schwarz's criterion
    if white <= coloured:
        return white, np.zeros(0)
    return coloured, np.repeat(found.weights[:, 0] / np.diff(edges), np.diff(edges))


def _whitened(records: list[Record], weights: np.ndarray) -> list[Record]:
    white = []
    for u, y in records:
        fill_gaps(filled := y.copy(), np.zeros(1))
        white.append(filtered(Record(u, filled), weights))
        white[-1].y[np.isnan(y)] = np.nan
    return white
