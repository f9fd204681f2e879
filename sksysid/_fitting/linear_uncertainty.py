"""The error of a fitted linear system, for the delta method."""

from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.system import LinearSystem, split_matrix
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.core.units import Units
from sksysid._backend.inference.kalman import KalmanSystem
from sksysid._backend.linear.uncertainty import matrix_deviations
from sksysid._fitting.excerpt import training_excerpt
from sksysid._fitting.grey_box import grey_box_uncertainty
from sksysid._fitting.linear import structure_of
from sksysid._fitting.linear_attributes import fitted_system
from sksysid._fitting.preparation import delayed_records
from sksysid._fitting.result import Fit


def linear_uncertainty(model: Any, fit: Fit) -> tuple[LinearSystem, list[LinearSystem]]:
    """The system, and changes of it whose squared effects add up to a variance."""
    fitted = fitted_system(fit.attributes)
    zero = LinearSystem(*map(np.zeros_like, fitted))
    if "params_cov_" in fit.attributes:
        return fitted, [zero._replace(**d) for d in grey_box_uncertainty(model, fit)]

    units = Units(**fit.memory["units"])
    system = units.scaled_system(fitted)
    structure = structure_of(model, "")._replace(noise=fit.memory["noise"])
    records = []
    for record in delayed_records(
        training_excerpt(fit), fit.attributes["input_delay_"]
    ):
        if np.isnan(record.y).any():
            expected, _ = KalmanSystem(fitted).predict(record, 1)
            record = Record(record.u, np.where(np.isnan(record.y), expected, record.y))
        records.append(units.scaled_record(record))
    with one_blas_thread(len(system.A) < 25):
        deviations = matrix_deviations(
            system, structure, records, fit.memory["n_informative"]
        )
    changes = []
    for deviation in deviations:
        change = units.user_system(
            system._replace(**split_matrix(deviation, len(system.A)))
        )
        changes.append(zero._replace(A=change.A, B=change.B, C=change.C, D=change.D))
    return fitted, changes
