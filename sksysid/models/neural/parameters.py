"""The parameters of a `NeuralModel`: new ones, and between the two sets of units."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sksysid._backend.core.equations import Params
from sksysid._backend.core.networks import composed, growth_rate, random_layers
from sksysid._backend.core.system import LinearSystem, params_of, system_of
from sksysid._backend.core.units import Units
from sksysid.models.nonlinear.report import REPORTED, linear_part

NETWORKS = ("transition_layers", "output_layers")  # their keys in the parameters
_LEAST_STEP = 0.01
_STABILITY_MARGIN = 2e-3  # the wall is soft, so it stands inside the unit circle


def with_new_networks(
    params: Params, hidden: tuple[int, ...], rng: np.random.Generator
) -> Params:
    """Add networks whose outputs are zero to a linear model of unit-size states."""
    n_states, n_inputs = params["B"].shape
    networks = {}
    for key, n_outputs in zip(NETWORKS, (n_states, len(params["C"]))):
        layers = random_layers([n_states + n_inputs, *hidden, n_outputs], rng)
        networks[key] = [*layers[:-1], 0 * layers[-1]]
    return params | networks | _settings(params["A"])


def _settings(A: np.ndarray) -> Params:
    """The entries that stay fixed in training."""
    # How far each state moves in a sample: a slow plant needs a gentle network.
    step_size = np.clip(np.linalg.norm(A - np.eye(len(A)), axis=1), _LEAST_STEP, 1.0)
    growth = growth_rate(A, np)
    most_growth = max(growth, -_STABILITY_MARGIN) if growth < 0 else np.inf
    return {"step_size": step_size, "most_growth": np.array(most_growth)}


def to_user_units(params: Params, units: Units) -> tuple[dict[str, Any], LinearSystem]:
    """``params_``, and the linear part, which also holds the prior."""
    system, u = units.user_system(system_of(params)), units.maps[1]
    before = block_diag(np.eye(len(system.A)), u.scaling)
    shift = np.append(np.zeros(len(system.A)), -u.scaling @ u.centre)
    reported = {name: getattr(system, name) for name in REPORTED}
    for key, after in zip(NETWORKS, (np.diag(params["step_size"]), units.expansion)):
        reported[key] = composed(params[key], before, shift, after)
    if "log_dof" in params:
        reported["dof"] = float(np.exp(params["log_dof"]))
    return reported, system


def user_params(reported: dict[str, Any], prior: tuple[np.ndarray, ...]) -> Params:
    """What the model's functions read, to work in the user's units."""
    params = params_of(linear_part(reported, prior), reported.get("dof"))
    return params | {key: reported[key] for key in NETWORKS} | {"step_size": 1.0}


def from_user_units(
    reported: dict[str, Any], prior: tuple[np.ndarray, ...], units: Units
) -> Params:
    """The inverse of `to_user_units`, but for the degrees of freedom."""
    system, (y, u) = linear_part(reported, prior), units.maps
    params = params_of(units.scaled_system(system)) | _settings(system.A)
    before = block_diag(np.eye(len(system.A)), u.restoring)
    shift = np.append(np.zeros(len(system.A)), u.centre)
    afters = np.diag(1 / params["step_size"]), y.scaling
    for key, after in zip(NETWORKS, afters):
        params[key] = composed(reported[key], before, shift, after)
    return params
