"""A model as compiled code sees it: our own class, and the user's code as programs."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from sksysid._backend.core.contracts import Step
from sksysid._backend.core.marks import unmarked
from sksysid._backend.core.model import FIRST_MEAN, Params, count_states
from sksysid._backend.core.program import Program
from sksysid.models._code_checks import check_derivatives
from sksysid.models._param import joint_prior

# The arguments before ``p`` of all that a user may write.
_METHODS = {
    "transition_logpdf": "xxuu",
    "transition_mean": "xuu",
    "transition_covariance": "xuu",
    "measurement_logpdf": "yxu",
    "measurement_mean": "xu",
    "measurement_covariance": "xu",
    "prior_logpdf": "x",
    "penalty": "",
}
_NOISES = ("diffusion", "process_noise", "measurement_noise")
_FUNCTIONS = {
    **dict.fromkeys(("drift", "transition", "output"), "xu"),
    **dict.fromkeys(("matrices", *_NOISES), ""),
}
_NESTED = {"first_mean": "u", "log_prior": ""}  # which sit inside other settings
_SPOKEN = {"first_mean": FIRST_MEAN, "log_prior": "A prior in params"}
_OF_ALL_RECORDS = ("penalty", "log_prior")


def is_ours(code: Any) -> bool:
    module = getattr(code, "__module__", None) or ""
    return module.startswith("sksysid.models")


def freeze(model: Any, p: Params, step: Step, n_outputs: int) -> Any:
    kind = next(filter(is_ours, type(model).__mro__))
    frozen: Any = object.__new__(kind)
    parts = {name: getattr(model, name, None) for name in _setting_names(kind)}
    examples = {"x": np.ones(count_states(p)), "u": step.u, "y": np.ones(n_outputs)}
    for name, function in users_code(model).items():
        letters = (_METHODS | _FUNCTIONS | _NESTED)[name]
        if name in _NOISES and reads_state(function):
            letters = "xu"
        arguments = [examples[letter] for letter in letters]
        own = p if name in _OF_ALL_RECORDS else model._during(step, p)
        arguments.append(unmarked(own) if name not in _METHODS else own)
        if not isinstance(function, Program):
            function = Program.of(_in_floats(function, name == "matrices"), *arguments)
            check_derivatives(_SPOKEN.get(name, name), function, letters, arguments)
        parts[name] = function
    vars(frozen).update(parts)
    return frozen


def users_code(model: Any) -> dict[str, Any]:
    names = {*_FUNCTIONS} & _setting_names(model.__class__)
    functions = {name: getattr(model, name) for name in sorted(names)}
    functions |= {name: nested_code(model, name) for name in _NESTED}
    methods = {name: getattr(model, name) for name in _METHODS}
    return {name: code for name, code in functions.items() if callable(code)} | {
        name: code for name, code in methods.items() if not is_ours(code)
    }


def nested_code(model: Any, name: str) -> Any:
    """The function of a name in `_NESTED`, or None."""
    if isinstance(frozen := vars(model).get(name), Program):
        return frozen
    if name == "log_prior":
        return joint_prior(model._declared_params)
    given = getattr(model, "initial_state", None)
    mean = given[0] if isinstance(given, tuple | list) and given else None
    return mean if callable(mean) else None


def reads_state(noise: Any) -> bool:
    """Whether it is a function of ``(x, u, p)``, and not of ``p`` alone."""
    if isinstance(noise, Program):
        return noise.trace.n_arguments > 1
    try:
        inspect.signature(noise).bind(None)
    except TypeError:
        return callable(noise)
    except ValueError:  # it has no signature
        return False
    return False


def split(model: Any) -> tuple[dict[str, Any], tuple]:
    data = users_code(model)
    settings: list[tuple[str, Any]] = []
    assert all(isinstance(code, Program) for code in data.values()), "not frozen"
    for name in sorted(_setting_names(model.__class__) - {"params", *data}):
        value = vars(model)[name] if name in vars(model) else getattr(model, name, None)
        if value is None or isinstance(value, str):
            settings.append((name, value))
        elif name == "process_noise" and model._noiseless:
            settings.append((name, 0.0))
        elif name in _FUNCTIONS:
            data[name] = np.array(value, dtype=float)
        elif name == "input_delay" and not model._black_box:
            settings.append((name, int(model._delayed)))  # its numbers are in p
        elif name != "initial_state":  # and so are these
            plain = np.asarray(value).tolist()
            settings.append((name, tuple(plain) if isinstance(plain, list) else plain))
    return data, tuple(settings)


@cache
def _setting_names(kind: type) -> frozenset[str]:
    """The arguments of our own classes, which are all that our methods read."""
    signatures = map(inspect.signature, filter(is_ours, kind.__mro__))
    names = [name for signature in signatures for name in signature.parameters]
    return frozenset([*names, "initial_state"])


def _in_floats(function: Callable[..., Any], several: bool) -> Callable[..., Any]:
    def converted(*arguments: Any) -> Any:
        result = function(*arguments)
        if several:
            return [jnp.asarray(part, dtype=float) for part in result]
        return jnp.asarray(result, dtype=float)

    return converted
