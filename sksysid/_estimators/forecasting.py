"""Continue records past their ends."""

from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Record, System
from sksysid._data.packing import Packing
from sksysid._estimators.channels import check_new_data
from sksysid._estimators.options import check_count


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
    whole = Record(np.vstack([past.u, u_future]), np.vstack([past.y, unknown]))
    mean, std = system.predict(whole, 1)
    return mean[len(past.y) :].copy(), std[len(past.y) :].copy()
