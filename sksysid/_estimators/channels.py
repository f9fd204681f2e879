"""Remember the channels of the training data, and hold later data to them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._data.clock import Clock
from sksysid._data.dataset import Dataset
from sksysid._data.packing import Packing
from sksysid._data.response import Response
from sksysid._data.table import (
    gives_only_times,
    inputs_or_none,
    same_labels,
    unmeasured_at,
)
from sksysid._data.timeline import DT_TOLERANCE
from sksysid._data.validation import TRANSPOSE, check_data
from sksysid._fit.per_record import less_levels, levels_for, relabelled, resembled
from sksysid._fitted.result import FittedSystem
from sksysid._warnings import warn


def describe_channels(dataset: Dataset, packing: Packing) -> dict[str, Any]:
    """The fitted attributes that describe the training data's columns."""
    labels = None if packing.flat_input else packing.input_labels
    named = {"feature_names_in_": np.array(labels, object)} if _is_text(labels) else {}
    return named | {
        "n_features_in_": len(dataset.input_names),
        "n_outputs_": len(dataset.output_names),
        "input_names_": list(dataset.input_names),
        "output_names_": list(dataset.output_names),
        "_input_labels": labels,
        "_output_labels": packing.output_labels,
        "_bare_output": packing.bare_output,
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
        "_input_labels": None,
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
    dataset, packing = check_data(u, y, records, clock_of(estimator))
    if u is not None and not packing.flat_input:
        _check_input_labels(name, packing.input_labels, estimator._input_labels)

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


def _is_text(labels: list[Any] | None) -> bool:
    return labels is not None and all(isinstance(label, str) for label in labels)


def _check_input_labels(name: str, given: Any, fitted: Any) -> None:
    """The messages begin as scikit-learn's, which compares only labels of text."""
    # Beside names, the 0, 1, ... that pandas gives by default say nothing.
    if _is_text(fitted) and (not given or same_labels(given, range(len(given)))):
        warn(
            f"X does not have valid feature names, but {name} was fitted with feature "
            f"names. The columns of u are taken to be {fitted}.",
            UserWarning,
        )
    elif _is_text(given) and (not fitted or same_labels(fitted, range(len(fitted)))):
        warn(
            f"X has feature names, but {name} was fitted without feature names. The "
            "columns of u are taken in their order.",
            UserWarning,
        )
    elif given and fitted and not same_labels(given, fitted):
        now, before = {*map(str, given)}, {*map(str, fitted)}
        lines = ["The feature names should match those that were passed during fit."]
        for title, labels in (
            ("unseen at fit time", now - before),
            ("seen at fit time, yet now missing", before - now),
        ):
            if labels:
                lines += [
                    f"Feature names {title}:",
                    *map("- {}".format, sorted(labels)),
                ]
        if now == before:
            lines += ["Feature names must be in the same order as they were in fit."]
        raise ValueError("\n".join([*lines, f"Pass u with the columns {fitted}."]))


def _check_outputs(estimator: Any, dataset: Dataset, packing: Packing) -> None:
    names, fitted = dataset.output_names, estimator.output_names_
    if len(names) != len(fitted):
        raise ValueError(
            f"y has {len(names)} columns, but the model has the {len(fitted)} outputs "
            f"{fitted}. Pass all of them, with NaN for any that was not measured."
        )
    given, known = packing.output_labels, estimator._output_labels
    if given and known and len(names) > 1 and not same_labels(given, known):
        raise ValueError(
            f"y has the columns {given}, but the model was fitted on {known}. They "
            "need the same names, in the same order."
        )
