"""The attributes and cautions of a black-box linear fit."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sksysid._backend.linear.chart import Structure, predictor_of
from sksysid._backend.linear.likelihood import run_records
from sksysid._backend.solvers.scoring import Descent
from sksysid._backend.starts.linear import converted
from sksysid._backend.starts.order import count_parameters
from sksysid._backend.starts.search import Search
from sksysid._data.dataset import Dataset
from sksysid._fitting.cautions import data_cautions, model_cautions
from sksysid._fitting.linear_attributes import linear_attributes
from sksysid._fitting.preparation import Prepared
from sksysid._fitting.result import Fit

_PARAMS = ("A", "B", "C", "D", "Q", "R", "S", "state_offset", "output_offset")


@dataclass
class Outcome:
    """A solver's result on scaled data."""

    descent: Descent
    taps: np.ndarray | None = None
    cautions: list[str] = field(default_factory=list)


def describe(
    prepared: Prepared, dataset: Dataset, search: Search, outcome: Outcome
) -> Fit:
    """The fitted attributes of a linear model, in the user's units."""
    descent, units, lags = outcome.descent, prepared.units, prepared.lags
    system, n_states = descent.system, len(descent.system.A)
    variational = search.structure.noise == "independent"
    if search.structure.noise == "innovation":
        # A predictor pole just outside the circle has an equally likely one inside.
        with suppress(np.linalg.LinAlgError):
            system = converted(system, Structure("innovation"), lags.n_samples)
    predictor = predictor_of(system, "independent" if variational else "innovation")
    if lags.is_short:
        prior = system.initial_mean, np.linalg.cholesky(system.initial_cov)
        runs = run_records(predictor, lags.excerpt, *prior)
        state_mean = np.vstack([run.states for run in runs]).mean(axis=0)
    else:
        signal_mean = sum(moments.sums for moments in lags.moments) / lags.n_samples
        y, inputs = np.split(np.append(signal_mean, 1), [lags.n_outputs])
        forced = predictor.matrix[:, n_states:] @ inputs
        drive = forced[:n_states] + predictor.gain @ (y - forced[n_states:])
        state_mean = np.linalg.lstsq(np.eye(n_states) - predictor.closed_loop, drive)[0]

    change = units.log_density_change(prepared.observed_share)
    n_parameters = count_parameters(
        n_states, lags.n_inputs, lags.n_outputs, search.structure
    )
    attributes = linear_attributes(
        units.user_system(system),
        prepared.digest.delays.copy(),
        units.user_gain(predictor.gain),
    )
    attributes.update(
        params_={name: attributes[f"{name}_"].copy() for name in _PARAMS},
        n_states_=n_states,
        n_iter_=max(len(descent.history), 1),
        converged_=descent.converged,
        objective_history_=change - np.array(descent.history or [descent.cost]),
        n_parameters_=n_parameters,
        state_mean_=state_mean,
    )
    if variational:
        attributes["lower_bound_"] = change - descent.cost
    if outcome.taps is not None:
        attributes["kernel_"] = units.user_kernel(outcome.taps)
    if search.order_selection is not None:
        attributes["order_selection_"] = search.order_selection
    memory = {
        "units": dict(vars(units)),
        "noise": search.structure.noise,
        "n_informative": lags.n_samples * float(prepared.observed_share.mean()),
    }
    return Fit(
        attributes,
        memory,
        data_cautions(prepared, dataset, n_states, n_parameters)
        + model_cautions(search, predictor, n_parameters)
        + outcome.cautions,
        f"The objective was still improving after {len(descent.history)} iterations. "
        "Raise max_iter or tol, or lower n_states: spare states slow a fit down.",
    )
