"""Remember the channels of the training data, and hold later data to them."""

import math
from dataclasses import replace
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sksysid._data.clock import Clock
from sksysid._data.dataset import Dataset
from sksysid._data.packing import Packing
from sksysid._data.response import Response
from sksysid._data.table import (
    as_frame,
    gives_only_times,
    inputs_or_none,
    is_list_of_records,
    unmeasured_at,
)
from sksysid._data.timeline import DT_TOLERANCE
from sksysid._data.validation import TRANSPOSE, check_data
from sksysid._fit.per_record import less_levels, levels_for, relabelled, resembled
from sksysid._fitted.result import FittedSystem
from sksysid._warnings import warn


def describe_channels(u: Any, dataset: Dataset, packing: Packing) -> dict[str, Any]:
    """The fitted attributes that describe the training data's columns."""
    scratch = BaseEstimator()  # the real one must stay as it is until the fit succeeds
    if dataset.input_names:
        _feature_names(scratch, u, reset=True)
    return vars(scratch) | {
        "n_features_in_": len(dataset.input_names),
        "n_outputs_": len(dataset.output_names),
        "input_names_": list(dataset.input_names),
        "output_names_": list(dataset.output_names),
        "_output_labels": packing.output_labels,
        "_flat_output": packing.flat_output,
    }


def describe_response(response: Response) -> dict[str, Any]:
    """The same for a frequency response, which has no samples."""
    _, n_outputs, n_inputs = response.gains.shape
    return {
        "n_features_in_": n_inputs,
        "n_outputs_": n_outputs,
        "n_samples_": 0,
        "input_names_": [f"u{j}" for j in range(n_inputs)],
        "output_names_": [f"y{i}" for i in range(n_outputs)],
        "_output_labels": None,
        "_flat_output": n_outputs == 1,
        "_dt_is_known": True,
        "_clock": None,
        "_end": None,
    }


def clock_of(estimator: Any) -> Clock | None:
    return None if estimator._clock is None else Clock(**estimator._clock)


def check_new_data(
    estimator: Any, u: Any, y: Any, records: Any
) -> tuple[Dataset, Packing]:
    """Validate data for a fitted estimator. ``y`` may be None.

    For a time series, a frame without columns then gives the rows and their times.
    """
    name, n_inputs = type(estimator).__name__, estimator.n_features_in_
    given, u, measured = u, inputs_or_none(u), y is not None
    if y is None and gives_only_times(given):
        y = unmeasured_at(given, estimator.n_outputs_)
    if u is None and n_inputs:
        raise ValueError(
            f"u is None, but this {name} was fitted with the inputs "
            f"{estimator.input_names_}. Pass them."
        )
    if u is not None and not n_inputs:
        raise ValueError(f"This {name} was fitted to a time series. Pass u=None.")
    if u is not None:
        _feature_names(estimator, u, reset=False)
    dataset, packing = check_data(u, y, records, clock_of(estimator))

    n_given, n_rows = len(dataset.input_names), packing.parts[0].edges[-1]
    if n_given != n_inputs:
        cure = f"Pass the inputs {estimator.input_names_} as the columns of u."
        if packing.flat_input:
            cure = "A 1-D u is one input. Reshape your data to (n_samples, n_inputs)."
        elif n_rows == n_inputs:
            cure = TRANSPOSE
        raise ValueError(  # scikit-learn's wording, which its checks look for
            f"X has {n_given} features, but {name} is expecting {n_inputs} features "
            f"as input. {cure}"
        )
    if measured:
        _check_outputs(estimator, dataset, packing)

    is_timed = dataset.dt is not None and estimator._dt_is_known
    if is_timed and not math.isclose(
        dataset.dt or 0, estimator.dt_, rel_tol=DT_TOLERANCE
    ):
        raise ValueError(
            f"The time index has a step of {dataset.dt:g}, but the model was fitted "
            f"with dt={estimator.dt_:g}. Resample the data with logs.to_grid."
        )
    fit: FittedSystem = estimator._fitted
    if fit.signatures:
        dataset = relabelled(dataset, fit.signatures, measured)
        # Outputs show a record's level, but none of its other values.
        if fit.varies_by_record or not measured:
            _warn_of_altered_records(fit, dataset, measured)
    if fit.levels is not None:
        levels = levels_for(estimator._current_fit(), dataset, measured)
        dataset = less_levels(dataset, levels)
    return dataset, packing


def _warn_of_altered_records(
    fit: FittedSystem, dataset: Dataset, measured: bool
) -> None:
    """Other data get the mean values as a matter of course, but these surprise."""
    n_known = len(fit.landmarks)
    if n_known < 2:
        return
    for source in dataset.sources:
        if 0 <= source.label < n_known:
            continue
        record = source.read()
        if not measured:
            record = replace(record, y=record.y[:, :0])
        if (place := resembled(record, fit.landmarks)) is not None:
            warn(
                f"This looks like training record {place}, but its rows or digits "
                "differ, so it gets the mean of the values that each record has of its "
                "own. For that record's values, pass it exactly as it was fitted."
            )


def _feature_names(estimator: Any, u: Any, reset: bool) -> None:
    """Record or compare column names, with scikit-learn's own messages."""
    first = as_frame(u[0] if is_list_of_records(u) else u)
    if getattr(first, "ndim", 2) != 1:
        validate_data(
            estimator, first, reset=reset, skip_check_array=True, ensure_2d=False
        )


def _check_outputs(estimator: Any, dataset: Dataset, packing: Packing) -> None:
    names, fitted = dataset.output_names, estimator.output_names_
    if len(names) != len(fitted):
        raise ValueError(
            f"y has {len(names)} columns, but the model has the {len(fitted)} outputs "
            f"{fitted}. Pass all of them, with NaN for any that was not measured."
        )
    are_labelled = packing.output_labels and estimator._output_labels
    if are_labelled and len(names) > 1 and names != fitted:
        raise ValueError(
            f"y has the columns {names}, but the model was fitted on {fitted}. They "
            "need the same names, in the same order."
        )
