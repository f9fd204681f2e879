"""One entry of a model's ``params``, and a dead time as such an entry."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sksysid._checks import is_auto, setting
from sksysid._core.equations import Params
from sksysid._core.layout import Entry
from sksysid.models._curve import Curve, curves_in, smoothing_key


@dataclass(frozen=True)
class Param:
    """A parameter's starting value, with its bounds and what else is known of it.

    A bare number or array in ``params`` stands for ``Param(value)``.

    Parameters
    ----------
    value : float or array-like
        Where the optimiser starts.
    lower, upper : float or array-like, default=None
        Bounds, which hold at every iterate. A parameter with one bound is optimised
        as the logarithm of its distance from it, which suits positive constants that
        are known only to an order of magnitude.
    fixed : bool or array-like of bool, default=False
        Whether to keep the value, entry by entry if an array.
    prior : tuple or callable, default=None
        ``(mean, std)`` of a normal prior in the parameter's own unit, or a function of
        its value that gives a log-density, written with ``jax.numpy``. The estimate is
        then the posterior's peak, and the standard error its width.
    per_record : bool, default=False
        Whether each experiment has its own value. The other arguments describe one
        experiment, and ``params_`` gains a first axis.

    Examples
    --------
    >>> from sksysid.models import Param
    >>> params = {"mass": Param(2.0, fixed=True), "damping": Param(0.1, lower=0.0)}
    >>> params["bias"] = Param(0.0, prior=(0.0, 0.05), per_record=True)
    """

    value: ArrayLike
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    fixed: ArrayLike = False
    _: KW_ONLY
    prior: tuple[ArrayLike, ArrayLike] | Callable[[Any], Any] | None = None
    per_record: bool = False


def check_param(name: str, given: Any) -> Entry:
    if isinstance(given, Curve):
        return given._entry()
    param = given if isinstance(given, Param) else Param(given)
    try:
        value = np.array(param.value, dtype=float)
        lower, upper, fixed = (
            np.broadcast_to(np.asarray(part, dtype=float), value.shape)
            for part in (
                -np.inf if param.lower is None else param.lower,
                np.inf if param.upper is None else param.upper,
                param.fixed,
            )
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"params[{name!r}] is {given!r}. Give a number, an array of numbers, or a "
            "Param whose lower, upper and fixed are scalars or have the value's shape."
        ) from error
    if not np.isfinite(value).all():
        raise ValueError(f"params[{name!r}] starts at {value}. Give a finite value.")
    if not np.all((lower <= value) & (value <= upper)):
        raise ValueError(
            f"params[{name!r}] starts at {value}, outside its bounds {lower} and "
            f"{upper}. Give a value between them."
        )
    setting.flag(f"per_record of params[{name!r}]", param.per_record)
    return Entry(value, lower, upper, np.asarray((fixed == 0) & (lower < upper)))


def declared(params: Any, field: str) -> dict[str, Any]:
    """The ``prior`` or ``per_record`` of each parameter that sets it."""
    given = params.items() if isinstance(params, Mapping) else ()
    found = {name: getattr(param, field, None) for name, param in given}
    return {k: v for k, v in found.items() if v is not None and v is not False}


def joint_prior(params: Any) -> Callable[[Params], Array] | None:
    """The log-density of the priors and of the curves' bends, by the whole ``p``."""
    priors, repeated = declared(params, "prior"), declared(params, "per_record")

    def joint(p: Params) -> Array:
        total = jnp.zeros(())
        for name, prior in priors.items():
            own = log_density(name, prior, np.shape(params[name].value))
            total += jnp.sum((jax.vmap(own) if repeated.get(name) else own)(p[name]))
        for name, curve in curves_in(params).items():
            total -= curve._roughness(p[name], p[smoothing_key(name)])
        return total

    return joint if priors or curves_in(params) else None


def check_priors(params: Any) -> None:
    """Each must be finite and differentiable where the optimiser starts."""
    for name, prior in declared(params, "prior").items():
        value = np.asarray(params[name].value, dtype=float)
        density = log_density(name, prior, value.shape)
        if not callable(prior):
            continue
        try:
            parts = jax.value_and_grad(density)(value)
        except Exception as error:
            raise ValueError(
                f"The prior of params[{name!r}] failed with {type(error).__name__}. It "
                "takes the parameter's value and gives a log-density. Write it with "
                "jax.numpy or jax.scipy.stats."
            ) from error
        if not all(np.isfinite(part).all() for part in parts):
            raise ValueError(
                f"The prior of params[{name!r}] is not finite at the starting value "
                f"{value}. Give it some width, and start where it is positive."
            )


def log_density(
    name: str, prior: Any, shape: tuple[int, ...]
) -> Callable[[Any], Array]:
    if callable(prior):
        return lambda value: jnp.sum(jnp.asarray(prior(value), dtype=float))
    try:
        mean, std = (np.broadcast_to(np.asarray(part, float), shape) for part in prior)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"params[{name!r}] has the prior {prior!r}. Give (mean, std), as scalars "
            "or in the value's shape, or a function that gives a log-density."
        ) from error
    if not (np.isfinite(mean).all() and (std > 0).all()):
        raise ValueError(
            f"params[{name!r}] has a prior of mean {mean} and deviation {std}. "
            "Give a finite mean and a positive width. For a value that is known "
            "exactly, use fixed=True."
        )
    return lambda value: -jnp.sum(((value - mean) / std) ** 2) / 2


def is_given(given: Any) -> bool:
    """Whether a dead time or an input's noise is stated, and is not zero."""
    items = given if isinstance(given, list | tuple | np.ndarray) else [given]
    is_zero = all(isinstance(item, Real) and item == 0 for item in items)
    return not (given is None or is_auto(given) or is_zero)


def unsigned_param(given: Any, name: str = "input_delay") -> Param:
    """Numbers are fixed, and none is negative."""
    if isinstance(given, list | tuple) and any(isinstance(g, Param) for g in given):
        return _merged([unsigned_param(item, name) for item in given], name)
    param = given if isinstance(given, Param) else Param(given, fixed=True)
    try:
        entry = check_param(name, param)
        valid = np.all(entry.value >= 0) and not param.per_record
    except ValueError:
        if isinstance(given, Param):
            raise
        valid = False
    if not valid:
        kind = "variance" if name == "input_noise" else "time"
        raise ValueError(
            f"{name}={given!r} is not valid. Give a {kind} of zero or more, a Param to "
            "estimate it for all records, or a list with one for each input."
        )
    return replace(param, lower=np.maximum(entry.lower, 0.0))


def _merged(params: list[Param], name: str) -> Param:
    entries = [check_param(name, param) for param in params]
    value, lower, upper, free = map(np.hstack, zip(*entries))
    priors = {
        place: log_density(name, param.prior, ())
        for place, param in enumerate(params)
        if param.prior is not None
    }

    def prior(delays: Any) -> Any:
        return jnp.array([density(delays[k]) for k, density in priors.items()]).sum()

    return Param(value, lower, upper, ~free, prior=prior if priors else None)
