"""A finished fit as the estimator holds it, and the way back to a working model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Reader, Record, System, stacked
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.core.marks import FIRST_STATES, record_keys
from sksysid._backend.core.model import Params
from sksysid._backend.core.priors import NORMAL_TAILS
from sksysid._backend.core.system import LinearSystem, params_of
from sksysid._backend.core.taps import Taps
from sksysid._backend.inference.delayed import DelayedSystem
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.inference.grey_box_system import GreyBoxSystem
from sksysid._backend.inference.kalman import KalmanSystem
from sksysid._backend.inference.routed import RoutedSystem
from sksysid._backend.linear.conversion import PRIOR_VARIANCE
from sksysid._fitting.neural import user_params


@dataclass
class Fit:
    """NumPy arrays, numbers, strings, and lists and dicts of them.

    Both dicts end up in pickles, so they hold no instance of a private class.
    """

    attributes: dict[str, Any]  # public, by name: "A_", "params_", "converged_", ...
    memory: dict[str, Any] = field(default_factory=dict)  # see the manual's formats
    cautions: list[str] = field(default_factory=list)  # each becomes a warning
    stop_reason: str = ""  # why "converged_" is false, and the cure
    frozen: Any = None  # the model with the user's code as it was; never stored


def restore(model: Any, fit: Fit) -> RoutedSystem:
    """The fitted model, ready to simulate, predict and smooth."""
    system: System
    if not model._black_box:
        p, model = fit.memory["params"], fit.frozen or model
        shared = model._exact and set(record_keys(p)) <= {FIRST_STATES}
        n_inputs = training_excerpt(fit)[0].u.shape[1]
        return GreyBoxSystem(model, p, n_inputs, tapped_system(fit) if shared else None)
    if model._exact or NORMAL_TAILS in (fit.memory["route"] or {}).get("priors", ()):
        system = KalmanSystem(
            fitted_system(fit.attributes), model._at_rest, PRIOR_VARIANCE
        )
    else:
        system = FilterSystem(fit.frozen or model, model_params(model, fit))
    return DelayedSystem(system, np.asarray(fit.attributes["input_delay_"]))


def longest_delay(attributes: Mapping[str, Any]) -> int:
    return int(np.ceil(np.max(attributes.get("input_delay_", 0), initial=0)))


def blind_rows(model: Any, attributes: Mapping[str, Any]) -> int:
    """Count the first rows of a record on which inputs from before it act."""
    is_declared = model._at_rest or model._declares_first_state
    return 0 if is_declared else longest_delay(attributes)


def model_params(model: Any, fit: Fit) -> Params:
    """The ``p`` of the model's methods, in the user's units."""
    reported = fit.attributes["params_"]
    if not model._black_box:
        return fit.memory["params"]
    if model._networks:
        return user_params(reported, fit.memory["prior"])
    return params_of(fitted_system(fit.attributes), reported.get("dof"))


def keep_excerpt(
    result: Fit, readers: Sequence[Reader], kept: list[Record], continues: bool
) -> None:
    """Store the head of the data, for the reports. A dead time lengthens it."""
    room = KEPT_ROWS + longest_delay(result.attributes) - sum(map(len, kept))
    if room > 0:
        first, *others = head(readers, room)
        first = stacked([kept.pop(), first]) if continues else first
        kept = [*kept, first, *others]
    result.memory["excerpt"] = [(np.array(u), np.array(y)) for u, y in kept]
    result.memory["durations"] = [record.durations for record in kept]


def training_excerpt(fit: Fit) -> list[Record]:
    """The first training samples, as they were given."""
    parts = enumerate(zip(fit.memory["excerpt"], fit.memory["durations"]))
    return [Record(u, y, label, durations) for label, ((u, y), durations) in parts]


def system_attributes(system: LinearSystem) -> dict[str, np.ndarray]:
    """``A_`` to ``initial_state_cov_``."""
    return {
        _attribute(name): np.array(value) for name, value in system._asdict().items()
    }


def fitted_system(attributes: dict[str, Any]) -> LinearSystem:
    fields = (attributes[_attribute(name)] for name in LinearSystem._fields)
    return LinearSystem(*(np.asarray(field, dtype=float) for field in fields))


def tapped_system(fit: Fit) -> tuple[LinearSystem, Taps]:
    """With the dead times: ``B`` and ``D`` have a column for each tap."""
    system, kept = fitted_system(fit.attributes), fit.memory["taps"]
    if kept is None:
        delays = np.asarray(fit.attributes["input_delay_"])
        return system, Taps(np.arange(len(delays)), delays)
    return system._replace(B=kept["B"], D=kept["D"]), Taps(kept["inputs"], kept["lags"])


def _attribute(field: str) -> str:
    return field.replace("initial_", "initial_state_") + "_"


def keep_rows(fit: Fit, records: list[Record]) -> None:
    """Copies, for a stream that lag moments cannot stand for."""
    fit.memory["rows"] = [(np.array(u), np.array(y)) for u, y in records]
