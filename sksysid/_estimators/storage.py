"""The stored form of an estimator: its attributes and a format number."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin

import numpy as np

from sksysid._checks import is_auto
from sksysid._core.options import TRANSIENT
from sksysid._fit.plan import plan_for
from sksysid.models import LinearModel

FORMAT = 7
UNSTORED = "_waiting", "_hidden", "_streamed"  # the bookkeeping of partial_fit

State = dict[str, Any]


def _from_format_1(state: State) -> State:
    """Format 2 has ``backend``, the route of the fit, and lag moments by name."""
    state = {"backend": "auto"} | state
    if "_memory" in state:
        memory = state["_memory"] = {"route": None} | state["_memory"]
        if digest := memory.get("digest"):
            names = "n_rows", "sums", "products", "head", "tail"
            named = [(dict(zip(names, m)), pieces) for m, pieces in digest["stretches"]]
            memory["digest"] = digest | {"stretches": named}
    return state


def _from_format_2(state: State) -> State:
    """Format 3 has ``M_``, and says whether a stream's records start at rest."""
    if "kernel_" in state:
        state["M_"] = state["kernel_"].shape[2] // 2
        state["_fit_names"] = [*state["_fit_names"], "M_"]
    if digest := state.get("_memory", {}).get("digest"):
        state["_memory"] = state["_memory"] | {"digest": digest | {"at_rest": False}}
    return state


def _from_format_3(state: State) -> State:
    """Format 4 has a probe of the user's functions."""
    if "_memory" in state:
        state["_memory"] = state["_memory"] | {"probe": None}
    return state


def _from_format_4(state: State) -> State:
    """Format 5 has uneven times, priors, values by record, dead times, forgetting."""
    if "M" in state:
        state = {"forgetting": 1.0} | state
    if "_memory" not in state:
        return state
    memory = state["_memory"] | {"records": None, "taps": None}
    memory |= {"rows": None, "unsearched": 0}
    memory["durations"] = [None] * len(memory["excerpt"])
    if memory["route"]:
        memory["route"] = memory["route"] | {"cause": "missing samples"}
    if "params_root" in memory:
        memory["prior_std"] = np.full(len(memory["params_root"]), np.inf)
    names = [*state["_description_names"], "_clock"]
    return state | {"_memory": memory, "_clock": None, "_description_names": names}


def _from_format_5(state: State) -> State:
    """Format 6 has the fields of a fitted system, and the end of the data's index."""
    if "_memory" not in state:
        return state
    fitted = state["_memory"] | {"cautions": state.pop("_cautions")}
    parts = enumerate(zip(fitted["excerpt"], fitted["durations"]))
    fitted["excerpt"] = [
        {"u": u, "y": y, "label": k, "durations": d} for k, ((u, y), d) in parts
    ]
    fitted["rows"] = fitted["rows"] and [{"u": u, "y": y} for u, y in fitted["rows"]]
    fitted |= {"signatures": fitted["records"], "lagged": fitted["taps"]}
    if digest := fitted.get("digest"):
        stretches = [{"moments": m, "pieces": own} for m, own in digest["stretches"]]
        fitted["digest"] = digest | {"stretches": stretches}
    if "@open" in (p := fitted.get("params", {})):  # which only a ProcessModel had
        names = "n_poles", "zero", "integrator", "underdamped"
        form = [int(getattr(state["model_"], name)) for name in names]
        fitted["forms"] = np.tile(
            form, (state["n_outputs_"], state["n_features_in_"], 1)
        )
        fitted["dt"] = float(p["@step"])
        fitted["rests"] = bool((p["initial_chol"] < p["@open"] / 2).any())
    elif p:
        fitted |= _without_marks(p)
    del state["_memory"]
    described = [*state["_description_names"], "_end"]
    return state | {"_fitted": fitted, "_end": None, "_description_names": described}


def _from_format_6(state: State) -> State:
    """Format 7 screens data, leaves a model's structure to them, and keeps labels."""
    state = {"screen": False} | state
    if state["model"] is None:
        state["model"] = LinearModel(feedthrough=True, input_delay=0, offset=True)
    if "_fitted" not in state:
        return state
    feedthrough = bool(getattr(state["model_"], "feedthrough", True))
    renamed = {"cautions": "warnings", "digest": "statistics"}
    fitted = {renamed.get(key, key): part for key, part in state["_fitted"].items()}
    state["_fitted"] = fitted | {"feedthrough": feedthrough}
    return state | {
        "_input_labels": [*state.get("feature_names_in_", ())] or None,
        "_chosen": {},
        "screening_": [],
        "_fit_names": [*state["_fit_names"], "screening_"],
    }


def _without_marks(p: State) -> State:
    """Before format 6, keys that begin with ``@`` kept constants among parameters."""
    renamed = {"@output_offset": "<output offset>", "@drift": "<drift>"}
    params = {renamed.get(k, k): p[k] for k in p if k in renamed or k[:1] != "@"}
    constants = {
        "dt": p.get("@step"),
        "longest_step": p.get("@longest"),
        "first_states": p.get("@first_states"),
        "drift_axes": p.get("@drift_axes"),
        "n_substeps": len(p.get("@substeps", ())),
        "white_noise": "@white" in p,
        "per_record": tuple(key for key in params if f"@each:{key}" in p),
    }
    return {"params": params, "constants": constants}


# UPGRADES[n] rewrites a state of format n as one of format n + 1.
UPGRADES: dict[int, Callable[[State], State]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
    6: _from_format_6,
}


def to_stored(state: State) -> State:
    """The dict that goes into a pickle."""
    stored: State = {"_format": FORMAT}
    if name := _first_local_function(state):
        stored["_advice"] = _advice(name)
    if fit := state.get("_fitted"):
        state = state | {"_fitted": _plain(fit), "_fit_names": [*fit.attributes]}
        given = vars(state["model_"]).items()
        state["_chosen"] = {k: getattr(fit.model, k) for k, v in given if is_auto(v)}
    return stored | {name: part for name, part in state.items() if name not in UNSTORED}


def from_stored(stored: State) -> State:
    """The attributes of an estimator that was stored in any format up to ours."""
    state = dict(stored)
    state.pop("_advice", None)
    number = state.pop("_format", None)
    if not isinstance(number, int) or not 1 <= number <= FORMAT:
        raise ValueError(
            f"This estimator was stored in format {number}, but this version of "
            f"sksysid reads formats up to {FORMAT}. Upgrade sksysid to load it."
        )
    for older in range(number, FORMAT):
        state = UPGRADES[older](state)
    if "_fitted" in state:
        attributes = {name: state[name] for name in state.pop("_fit_names")}
        model = state["model_"]._with(state.pop("_chosen"))
        plain = state["_fitted"] | {"model": model, "attributes": attributes}
        state["_fitted"] = _typed(plan_for(model).fitter.fitted_type, plain)
    return state


def _plain(value: Any) -> Any:
    """Turn our own classes into dicts of their fields, so that no pickle names them."""
    if is_dataclass(value):
        names = [own.name for own in fields(value) if own.metadata != TRANSIENT]
        return {name: _plain(getattr(value, name)) for name in names}
    if hasattr(value, "_asdict"):
        return {name: _plain(part) for name, part in value._asdict().items()}
    return [*map(_plain, value)] if isinstance(value, list) else value


def _typed(kind: Any, value: Any) -> Any:
    """Undo `_plain`, by the annotations of the fields."""
    if value is None:
        return None
    if get_origin(kind) is UnionType:  # with None
        kind = get_args(kind)[0]
    if get_origin(kind) is list:
        return [_typed(get_args(kind)[0], item) for item in value]
    if hasattr(kind, "_asdict"):
        kinds = kind.__annotations__
    elif hasattr(kind, "__dataclass_fields__"):
        kinds = {own.name: own.type for own in fields(kind)}
    else:
        return value
    return kind(**{k: _typed(kinds[k], value[k]) for k in kinds.keys() & value.keys()})


def _first_local_function(state: State) -> str | None:
    """The name of an option that holds a lambda or a nested function."""
    options = {"learning_rate": state.get("learning_rate")}
    for key in "model", "model_":
        for name, value in getattr(state.get(key), "__dict__", {}).items():
            if not name.startswith("_"):
                options[f"model.{name}"] = value
        for name in "initial_state", "params":
            given = options.get(f"model.{name}")
            if isinstance(given, Mapping):
                options |= {
                    f"The prior of {key}": getattr(param, "prior", None)
                    for key, param in given.items()
                }
            elif isinstance(given, tuple | list) and given:
                options["The mean of model.initial_state"] = given[0]
    for name, value in options.items():
        if callable(value) and "<" in getattr(value, "__qualname__", ""):
            return name
    return None


def _advice(option: str) -> Callable[[], None]:
    """A local function whose name is the message for a pickle that will fail.

    Raising here would also stop cloudpickle and deepcopy, which handle lambdas and
    which parallel searches rely on. Plain pickle meets this function first, fails on
    it as it would on the user's, and prints its name.
    """

    def advice() -> None:
        return None

    advice.__qualname__ = (
        f"<locals>.[{option} is a lambda or a nested function, which pickle cannot "
        "store; define it with def at the top level of a module, or use cloudpickle]"
    )
    return advice
