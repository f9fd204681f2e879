"""Split the outputs into a fitted model's response to the inputs, and the rest."""

from dataclasses import replace

import numpy as np

from sksysid._backend.core.contracts import Record, System
from sksysid._backend.inference.fitted import FittedSystem
from sksysid._backend.inference.kalman import KalmanSystem
from sksysid._backend.inference.second_opinion import Remainder
from sksysid._backend.linear.algebra import spectral_radius

_SETTLED = 1e-3  # share of the first state that is left, once it no longer matters
_RUNAWAY = 100.0  # growth of a mode over a record, from which a simulation is of no use


def input_delays(fit: FittedSystem, n_inputs: int) -> np.ndarray:
    """Return the dead times in samples, with a row for each output or one for all."""
    return np.reshape(
        fit.attributes.get("input_delay_", [0] * n_inputs), (-1, n_inputs)
    )


def remainders(fit: FittedSystem, records: list[Record]) -> list[Remainder]:
    """Return what a simulation leaves, or where none can be trusted, a predictor."""
    if _simulates(fit, records):
        parts = [_of_simulation(fit, record) for record in records]
    else:
        system = fit.system()
        parts = [_of_predictor(system, record) for record in records]
    for part in parts:
        part.rest[~np.isfinite(part.rest + part.response)] = np.nan
        part.rest[: fit.blind_rows] = np.nan
    return parts


def _simulates(fit: FittedSystem, records: list[Record]) -> bool:
    """Whether one linear system serves every row, and does not run away."""
    if not fit.traits.linear or fit.traits.per_record:
        return False
    limit = _RUNAWAY ** (1 / max(map(len, records)))
    is_even = all(record.durations is None for record in records)
    return is_even and spectral_radius(fit.attributes["A_"]) < limit


def _of_simulation(fit: FittedSystem, record: Record) -> Remainder:
    linear, lagged = fit.lagged_system()
    system, delayed = KalmanSystem(linear), replace(record, u=lagged.of(record.u))
    decay = -np.log(np.clip(spectral_radius(linear.A), 0.9, 1 - 1e-9))
    opening = delayed.read(0, int(-np.log(_SETTLED) / decay))
    response = system.simulate(delayed, system.initial_state(opening))[0]
    return Remainder(record.u, response, record.y - response)


def _of_predictor(system: System, record: Record) -> Remainder:
    """The response is what the predictions lose when the inputs stand still."""
    still = replace(record, u=np.broadcast_to(record.u.mean(axis=0), record.u.shape))
    with np.errstate(all="ignore"):
        mean, std = system.predict(record, 1)
        response = mean - system.predict(still, 1)[0]
        return Remainder(record.u, response / std, (record.y - mean) / std, False)
