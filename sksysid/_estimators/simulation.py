"""Run a fitted model free of measurements: along a record, or past its end."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sksysid._checks import argument
from sksysid._core.records import LazyRecord, Reader, Record
from sksysid._data.clock import end_of, relation, unless_even
from sksysid._data.dataset import Dataset, Source
from sksysid._data.packing import Packing
from sksysid._data.table import gives_only_times
from sksysid._data.timeline import continue_index
from sksysid._estimators.channels import check_new_data, clock_of
from sksysid._fit.per_record import UNKNOWN
from sksysid._fitted.result import FittedSystem
from sksysid._fitted.system import RoutedSystem, System
from sksysid._warnings import warn


def simulate_chunks(
    system: RoutedSystem, source: Source, x0: np.ndarray, max_delay: int, first: int = 0
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each chunk's first row, measured outputs and simulated outputs.

    ``x0`` is the state at the row ``first``, where the simulation begins.
    """
    state = x0
    for start, stop in (
        [(first, len(source))] if system.is_whole else source.chunks(first)
    ):
        before = min(start, max(max_delay, 1))
        record = source.read(start - before, stop + 1)
        rows = slice(before, before + stop - start)
        if np.isfinite(state).all():
            with np.errstate(all="ignore"):  # an unstable model may overflow
                outputs, state = system.simulate(record, state, rows)
        else:
            outputs = np.full((stop - start, outputs.shape[1]), np.nan)
        yield start, record.y[rows], outputs


def simulate(
    system: RoutedSystem, source: Source, x0: np.ndarray, max_delay: int, n_outputs: int
) -> np.ndarray:
    """The simulated outputs of one record, of shape (n_samples, n_outputs)."""
    outputs = np.empty((len(source), n_outputs))
    for start, _, chunk in simulate_chunks(system, source, x0, max_delay):
        outputs[start : start + len(chunk)] = chunk
    return outputs


def default_states(fit: FittedSystem, system: System, dataset: Dataset) -> list[Any]:
    """Return where simulations start: as the equations say, or at the mean state."""
    sources, n_known = dataset.sources, fit.n_first_states
    if not (fit.traits.at_rest or fit.traits.declares_first_state):
        return [fit.attributes["state_mean_"]] * len(sources)
    if n_known > 1 and any(source.label == UNKNOWN for source in sources):
        warn(
            f"initial_state has {n_known} first states, and it is not known which "
            "belongs to this data, so it starts from their mean. Pass x0."
        )
    return [system.prior(source.read(0, 1))[0] for source in sources]


def check_first_states(x0: Any, n_records: int, n_states: int) -> np.ndarray:
    """The user's ``x0``, of shape (n_records, n_states)."""
    states = np.atleast_1d(np.asarray(x0, dtype=np.float64))
    if n_states == 1 and states.shape == (n_records,):
        states = states[:, None]
    if states.shape not in ((n_states,), (n_records, n_states)):
        raise ValueError(
            f"x0 has shape {states.shape}, but needs ({n_states},), or "
            f"({n_records}, {n_states}) with a row for each record. "
            "estimate_initial_state gives it in that form."
        )
    if not np.isfinite(states).all():
        raise ValueError(f"x0 must be finite, got {x0!r}.")
    return np.broadcast_to(states, (n_records, n_states)).copy()


def check_future(
    estimator: Any, past: Packing, u_future: Any, steps: Any
) -> tuple[list[tuple[float, Record]], Packing]:
    """What follows each record, after which duration; and the form of the forecast."""
    if steps is not None:
        steps = argument.count("steps", steps, other="None")
    clock = clock_of(estimator)
    dt = None if clock is None or clock.even else clock.step
    if not (estimator.n_features_in_ or gives_only_times(u_future)):
        if steps is None or u_future is not None:
            raise ValueError(
                "This model is a time series, with no inputs. Pass steps, the number "
                "of samples to forecast, and no u_future. For given times, pass a "
                "frame with that index and no columns as u_future."
            )
        nothing = Record(*np.empty((2, steps, 0)))
        lengths = [steps] * past.n_records
        return [(1.0, nothing)] * past.n_records, past.continued(lengths, dt)
    if u_future is None:
        raise ValueError(
            "This model has inputs, so a forecast needs their future values. Pass "
            "u_future, with a row for each step."
        )

    dataset, packing = check_new_data(estimator, u_future, None, None)
    if packing.n_records != past.n_records:
        raise ValueError(
            f"u_future has {packing.n_records} record(s), but the past data has "
            f"{past.n_records}. Pass a list with the future inputs of each record."
        )
    futures = [source.read(0, steps) for source in dataset.sources]
    lengths = [len(future) for future in futures]
    if steps is not None and min(lengths) < steps:
        raise ValueError(
            f"steps={steps}, but u_future has only {min(lengths)} rows. Pass a row for "
            "each step, or leave steps out."
        )
    ends = [*zip(past.indexes(), packing.indexes())]
    for before, after in ends if clock is None else ():
        _check_follows(before, after, estimator._known_dt())
    waits = [1.0 if clock is None else clock.across(*pair) for pair in ends]
    is_labelled = packing.parts[0].index is not None
    form = packing.head(lengths) if is_labelled else past.continued(lengths, dt)
    return list(zip(waits, futures)), form


def _check_follows(past: Any, future: Any, dt: float | None) -> None:
    """Row numbers are only labels, as are times that run from zero to mean now."""
    if past is None or future is None:
        return
    past, future = (index.get_level_values(-1) for index in (past, future))
    end, start = end_of(past, dt), end_of(future[:1], dt)
    if start is None or start["kind"] == "count" or start["last"] == 0:
        return
    place = relation(end, future)
    if place == "later":  # one row may be a holiday, which the calendar does not know
        place = relation(end_of(past.append(continue_index(past, 1)), dt), future)
    if place != "next":
        raise ValueError(
            f"u_future starts at {future[0]}, but the past ends at {past[-1]}, and a "
            "forecast begins with the row after that. Give the inputs from that row "
            "on. To take these values as the next ones anyway, pass them as an array."
        )


def gather_predictions(
    blocks: Iterator[tuple[np.ndarray, np.ndarray]],
    rows: range,
    n_outputs: int,
    with_std: bool,
) -> list[np.ndarray]:
    """Return the means of the last ``rows``, and if wanted their deviations."""
    results = [np.empty((len(rows), n_outputs)) for _ in range(2 if with_std else 1)]
    stop = -rows.start
    for block in blocks:
        start, stop = stop, stop + len(block[0])
        for result, part in zip(results, block):
            result[max(start, 0) : max(stop, 0)] = part[max(-start, 0) :]
    return results


def continued(past: Source, wait: float, future: Record) -> Reader:
    """Return the past, and after a duration of ``wait`` the future's inputs alone."""
    n_past, n_rows = len(past), len(past) + len(future)
    unknown = np.full((len(future), len(past.output_names)), np.nan)
    durations = unless_even(np.append(wait, future.steps().duration))
    if durations is not None or past.durations is not None:
        earlier = np.ones(n_past) if past.durations is None else past.durations
        durations = unless_even(np.r_[earlier[:-1], wait, future.steps().duration])

    def fetch(start: int, stop: int) -> Record:
        known = past.read(start, stop)
        rows = slice(max(start - n_past, 0), max(stop - n_past, 0))
        return Record(
            np.vstack([known.u, future.u[rows]]),
            np.vstack([known.y, unknown[rows]]),
            past.label,
            None if durations is None else durations[start:stop],
        )

    return LazyRecord(n_rows, fetch)
