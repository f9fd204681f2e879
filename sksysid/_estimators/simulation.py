"""Run a fitted model free of measurements: along a record, or past its end."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Record, System
from sksysid._data.dataset import Source
from sksysid._data.packing import Packing
from sksysid._estimators.channels import check_new_data
from sksysid._estimators.options import check_count


def simulate_chunks(
    system: System, source: Source, x0: np.ndarray, max_delay: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each chunk's first row, measured outputs and simulated outputs."""
    state = x0
    for start, stop in source.chunks():
        before = min(start, max(max_delay, 1))
        u, y = source.read(start - before, stop + 1)
        rows = slice(before, before + stop - start)
        neighbours = {}
        if before:
            neighbours["u_past"] = u[:before]
        if stop < len(source):
            neighbours["u_next"] = u[-1]
        if np.isfinite(state).all():
            with np.errstate(all="ignore"):  # an unstable model may overflow
                outputs, state = system.simulate(u[rows], state, **neighbours)
        else:
            outputs = np.full((stop - start, outputs.shape[1]), np.nan)
        yield start, y[rows], outputs


def simulate(
    system: System, source: Source, x0: np.ndarray, max_delay: int, n_outputs: int
) -> np.ndarray:
    """The simulated outputs of one record, of shape (n_samples, n_outputs)."""
    outputs = np.empty((len(source), n_outputs))
    for start, _, chunk in simulate_chunks(system, source, x0, max_delay):
        outputs[start : start + len(chunk)] = chunk
    return outputs


def first_state(system: System, record: Record, default: np.ndarray) -> np.ndarray:
    """The state that best explains ``record``, or ``default`` if it has no output."""
    if np.isnan(record.y).all():
        return default
    with np.errstate(all="ignore"):
        return np.asarray(system.initial_state(record))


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
) -> tuple[list[np.ndarray], Packing]:
    """The inputs that follow each record, and the form that the forecast takes."""
    if steps is not None:
        steps = check_count("steps", steps, alternative="None")
    if not estimator.n_features_in_:
        if steps is None or u_future is not None:
            raise ValueError(
                "This model is a time series, with no inputs. Pass steps, the number "
                "of samples to forecast, and no u_future."
            )
        inputs = [np.empty((steps, 0))] * past.n_records
        return inputs, past.continued([steps] * past.n_records)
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
    inputs = [record.u[:steps] for record in dataset.load()]
    lengths = [len(u) for u in inputs]
    if steps is not None and min(lengths) < steps:
        raise ValueError(
            f"steps={steps}, but u_future has only {min(lengths)} rows. Pass a row for "
            "each step, or leave steps out."
        )
    is_labelled = packing.parts[0].index is not None
    return inputs, packing.head(lengths) if is_labelled else past.continued(lengths)


def forecast(
    system: System, past: Record, u_future: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation of the outputs that follow ``past``."""
    unknown = np.full((len(u_future), past.y.shape[1]), np.nan)
    whole = Record(
        np.vstack([past.u, u_future]), np.vstack([past.y, unknown]), past.label
    )
    mean, std = system.predict(whole, 1)
    return mean[len(past.y) :].copy(), std[len(past.y) :].copy()
