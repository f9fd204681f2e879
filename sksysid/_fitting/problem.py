"""The problem of a fit, before any data is read."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.model import Snapshot
from sksysid._backend.core.priors import STABILITY
from sksysid._backend.core.units import Units
from sksysid._backend.objectives.problem import Problem
from sksysid._data.dataset import Dataset


def stated(dataset: Dataset, model: Any, options: Options) -> Problem:
    model._check_settings()
    n_inputs, n_outputs = len(dataset.input_names), len(dataset.output_names)
    size = n_inputs + n_outputs
    return Problem(
        Snapshot(model),
        options,
        [*dataset.sources],
        Units.of(np.zeros(size), np.eye(size), n_outputs, offset=True),
        np.ones(n_outputs),
        model._delays(n_inputs) if model._black_box else np.zeros(n_inputs, int),
        priors=(STABILITY,) if model._black_box and model.stable else (),
        uneven=dataset.uneven,
    )


def twin_of(model: Any, **settings: Any) -> Any:
    twin = copy.copy(model)
    vars(twin).update(settings)
    return twin


def quickest(options: Options) -> Options:
    """Return those that let the closed forms serve, where the model has them."""
    return replace(options, optimizer="auto", backend="auto", smoother_hidden=())
