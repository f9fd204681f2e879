"""The stored form of an estimator: its attributes and a format number."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

FORMAT = 6
# The user's code as it was traced, then the bookkeeping of partial_fit.
UNSTORED = "_frozen", "_waiting", "_hidden", "_streamed"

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
    """Format 6 has the end of the data's index, and landmarks of the records."""
    if "_memory" not in state:
        return state
    memory = state["_memory"] | {"landmarks": []}
    names = [*state["_description_names"], "_end"]
    return state | {"_memory": memory, "_end": None, "_description_names": names}


# UPGRADES[n] rewrites a state of format n as one of format n + 1.
UPGRADES: dict[int, Callable[[State], State]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
}


def to_stored(state: State) -> State:
    """The dict that goes into a pickle."""
    stored: State = {"_format": FORMAT}
    if name := _first_local_function(state):
        stored["_advice"] = _advice(name)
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
    return state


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
