"""A model as compiled code sees it: our own class, and the user's code as programs."""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from sksysid._core.equations import Params, count_states
from sksysid._core.program import Program
from sksysid._core.records import Step
from sksysid.models._abilities import Kind, is_ours, nested_code, twin_of
from sksysid.models._base import StateSpaceModel
from sksysid.models._code_checks import FIRST_MEAN, check_derivatives
from sksysid.models._curve import with_curves
from sksysid.models._param import is_given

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
DENSITIES = [name for name in _METHODS if name not in _OF_ALL_RECORDS]


def at_step(model: Kind, step: Step) -> Kind:
    """Return the model that knows the step, which the user's methods cannot pass on."""
    programs = {name: vars(model).get(name) for name in DENSITIES}
    methods = {
        k: partial(f, step) for k, f in programs.items() if isinstance(f, Program)
    }
    return twin_of(model, _step=step, **methods)


def freeze(model: Kind, p: Params, step: Step, n_outputs: int) -> Kind:
    kind = next(filter(is_ours, type(model).__mro__))
    frozen: Kind = object.__new__(kind)
    parts = {name: getattr(model, name, None) for name in _setting_names(model)}
    examples = {"x": np.ones(count_states(p)), "u": step.u, "y": np.ones(n_outputs)}
    for name, function in users_code(model).items():
        parts[name] = function
        if isinstance(function, Program):
            continue
        letters = (_METHODS | _FUNCTIONS | _NESTED)[name]
        if name in _NOISES and reads_state(function):
            letters = "xu"
        if name in DENSITIES:
            letters, function = "s" + letters, partial(_call_at_step, model, name)
        arguments = [(examples | {"s": step})[letter] for letter in letters]
        arguments.append(p if name in _OF_ALL_RECORDS else model._during(step, p))
        if name != "log_prior":
            function = partial(_call_with_curves, model.params, function)
        program = Program.of(_in_floats(function, name == "matrices"), *arguments)
        check_derivatives(_SPOKEN.get(name, name), program, letters, arguments)
        parts[name] = program
    frozen.__dict__.update(parts, _constants=model._constants)
    return frozen


def _call_at_step(model: Kind, name: str, step: Step, *arguments: Any) -> Any:
    return getattr(at_step(model, step), name)(*arguments)


def _call_with_curves(params: Any, function: Any, *arguments: Any) -> Any:
    return function(*arguments[:-1], with_curves(params, arguments[-1]))


def users_code(model: StateSpaceModel) -> dict[str, Any]:
    names = {*_FUNCTIONS} & _setting_names(model)
    functions = {name: getattr(model, name) for name in sorted(names)}
    functions |= {name: nested_code(model, name) for name in _NESTED}
    methods = {name: getattr(model, name) for name in _METHODS}
    return {name: code for name, code in functions.items() if callable(code)} | {
        name: code for name, code in methods.items() if not is_ours(code)
    }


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


def split(model: StateSpaceModel) -> tuple[dict[str, Any], tuple]:
    data = users_code(model)
    settings: list[tuple[str, Any]] = []
    assert all(isinstance(code, Program) for code in data.values()), "not frozen"
    for name in sorted(_setting_names(model) - {"params", "output_filter", *data}):
        value = vars(model)[name] if name in vars(model) else getattr(model, name, None)
        if name in ("input_delay", "input_noise"):  # whose numbers are in p
            settings.append((name, int(is_given(value))))
        elif value is None or isinstance(value, str):
            settings.append((name, value))
        elif name in _FUNCTIONS:
            data[name] = np.array(value, dtype=float)
        elif name != "initial_state":  # whose numbers are in p
            plain = np.asarray(value).tolist()
            settings.append((name, tuple(plain) if isinstance(plain, list) else plain))
    return data | {"_constants": model._constants}, tuple(settings)


def _setting_names(model: object) -> frozenset[str]:
    """Return the arguments of our own classes, which are all that our methods read."""
    return _arguments_of(*filter(is_ours, type(model).__mro__))


@cache
def _arguments_of(*kinds: Any) -> frozenset[str]:
    signatures = map(inspect.signature, kinds)
    names = [name for signature in signatures for name in signature.parameters]
    return frozenset([*names, "initial_state"])


def _in_floats(function: Callable[..., Any], several: bool) -> Callable[..., Any]:
    def converted(*arguments: Any) -> Any:
        result = function(*arguments)
        if several:
            return [jnp.asarray(part, dtype=float) for part in result]
        return jnp.asarray(result, dtype=float)

    return converted
