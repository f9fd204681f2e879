"""How sure a fit is of a linear model's matrices."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sksysid._backend.core import marks
from sksysid._backend.core.compiler import compiled, double_precision
from sksysid._backend.core.contracts import Record, Step, has_gaps
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.core.priors import REST
from sksysid._backend.core.system import LinearSystem, split_matrix
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.core.units import Units
from sksysid._backend.inference.grey_box_system import tapped
from sksysid._backend.inference.kalman import KalmanSystem
from sksysid._backend.linear.chart import Structure
from sksysid._backend.linear.uncertainty import matrix_deviations
from sksysid._data.dataset import scaled
from sksysid._fitting.fitted import Fit, tapped_system, training_excerpt
from sksysid._fitting.standard_errors import split_like

_MOST_LEVELS = 32  # records that stand for all, if each has its own level


@double_precision()
def linear_uncertainty(model: Any, fit: Fit) -> tuple[LinearSystem, list[LinearSystem]]:
    """The `tapped_system`, and changes whose squared effects add up to a variance."""
    fitted, reported = tapped_system(fit)[0], fit.attributes["params_"]
    if model._black_box:
        changes = _black_box_changes(model, fit, fitted)
    else:
        p, snapshot = fit.memory["params"], Snapshot(fit.frozen)
        still = jax.tree.map(np.zeros_like, p)
        directions = (
            marks.of_mean_record(still | split_like(reported, column))
            for column in fit.memory["params_root"].T
        )
        mean = marks.of_mean_record(p)
        step = tapped(fit.frozen, p, training_excerpt(fit)[0].read(0, 1)).typical_step()
        changes = (_matrix_derivatives(snapshot, mean, step, d) for d in directions)
    zero = LinearSystem(*map(np.zeros_like, fitted))
    return fitted, [
        zero._replace(**dict(zip("ABCD", map(np.array, c)))) for c in changes
    ]


@compiled
def discrete_matrices(model: Snapshot, p: Params, step: Step) -> tuple[Any, ...]:
    """Of a grey box with dead time, and the place in the taps of each late input."""
    own = model.source._during(step, p)
    return *model.source._discrete(own)[:4], model.source._split_delays(own)[0]


@compiled
def _matrix_derivatives(
    model: Snapshot, p: Params, step: Step, direction: Params
) -> Any:
    def matrices(at: Params) -> Any:
        return model.source._discrete(model.source._during(step, at))[:4]

    return jax.jvp(matrices, (p,), (direction,))[1]


def _black_box_changes(model: Any, fit: Fit, fitted: LinearSystem) -> Iterator[Any]:
    units = Units(**fit.memory["units"])
    system, records = units.scaled_system(fitted), []
    at_rest = model._at_rest or REST in (fit.memory["route"] or {}).get("priors", ())
    kept, delays = training_excerpt(fit), fit.attributes["input_delay_"]
    for reader in scaled(kept, delays, units, at_rest):
        u, y = record = reader.read()
        if has_gaps([record]):
            y = np.where(np.isnan(y), KalmanSystem(system).predict(record, 1)[0], y)
        records.append(Record(u, y))
    if not records:  # all rows that were kept come before the dead time is over
        yield LinearSystem(*(np.full_like(part, np.nan) for part in fitted))
        return
    noise, n_samples = fit.memory["noise"], fit.memory["n_informative"]
    structure = Structure(noise, model.feedthrough, bool(model.offset), (), at_rest)
    wide, columns = system, [*range(system.matrix.shape[1] - 1), -1]
    if model._levelled:
        wide, records = _with_level_inputs(system, records)
    with one_blas_thread(len(system.A) < 25):
        deviations = matrix_deviations(wide, structure, records, n_samples)
    deviations = deviations[..., columns]
    for deviation in deviations:
        yield units.user_system(
            system._replace(**split_matrix(deviation, len(system.A)))
        )


def _with_level_inputs(
    system: LinearSystem, records: list[Record]
) -> tuple[LinearSystem, list[Record]]:
    """An idle input for each further record, so that its level counts as unknown."""
    records = records[:_MOST_LEVELS]
    flags = np.eye(len(records))[:, 1:]
    more = [(0, 0), (0, flags.shape[1])]
    return system._replace(B=np.pad(system.B, more), D=np.pad(system.D, more)), [
        Record(np.hstack([u, np.tile(own, (len(u), 1))]), y)
        for (u, y), own in zip(records, flags)
    ]
