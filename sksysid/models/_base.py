"""The base class of all models, and how two of them compare."""

from collections.abc import Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._checks import is_auto, setting
from sksysid._core.densities import normal_logpdf
from sksysid._core.equations import Params
from sksysid._core.layout import Entry
from sksysid.models._abilities import Abilities
from sksysid.models._code_checks import Call, Shape
from sksysid.models._curve import Curve
from sksysid.models._param import check_param, check_priors

_RESERVED = (
    "log_chol_Q",
    "log_chol_R",
    "floor_Q",
    "floor_R",
    "log_dof",
    "initial_mean",
    "initial_chol",
)


class StateSpaceModel(Abilities):
    """A model given by its log-densities, for any kind of noise.

    Subclass it and write `transition_logpdf`, `measurement_logpdf`,
    `transition_mean` and `measurement_mean` with ``jax.numpy``. Each method takes
    one sample: ``x`` of shape (n_states,), ``u`` of shape (n_inputs,), ``y`` of
    shape (n_outputs,), and ``p``, a dict with the keys of ``params``.

    Parameters
    ----------
    n_states : int, default=None
        Length of the state. None keeps the subclass's attribute of this name.
    params : dict, default=None
        Starting values by name: numbers, arrays, `Param` or `Curve`. None keeps the
        subclass's attribute of this name.
    dt : float, default=None
        The sampling time, if the model depends on it.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jax.scipy.stats import norm, poisson
    >>> from sksysid.models import StateSpaceModel
    >>> class Counts(StateSpaceModel):
    ...     def transition_mean(self, x, u, u_next, p):
    ...         return p["a"] * x + p["b"] * u
    ...     def transition_logpdf(self, x_next, x, u, u_next, p):
    ...         mean = self.transition_mean(x, u, u_next, p)
    ...         return norm.logpdf(x_next, mean, jnp.exp(p["log_sigma"])).sum()
    ...     def measurement_mean(self, x, u, p):
    ...         return jnp.exp(x)
    ...     def measurement_logpdf(self, y, x, u, p):
    ...         return poisson.logpmf(y, jnp.exp(x)).sum()
    ...     def measurement_covariance(self, x, u, p):
    ...         return jnp.diag(jnp.exp(x))
    >>> model = Counts(n_states=1, params={"a": 0.0, "b": 0.0, "log_sigma": 0.0})
    """

    n_states: Any = None
    dt: Any = None

    def __init__(
        self,
        n_states: int | None = None,
        params: Mapping[str, Any] | None = None,
        dt: float | None = None,
    ) -> None:
        for name, value in [("n_states", n_states), ("params", params), ("dt", dt)]:
            if value is not None:
                setattr(self, name, value)

    def transition_logpdf(
        self, x_next: Array, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array:
        """Log-density of the next state, a scalar."""
        raise self._missing("transition_logpdf(x_next, x, u, u_next, p)")

    def measurement_logpdf(self, y: Array, x: Array, u: Array, p: Params) -> Array:
        """Log-density of one row of outputs, a scalar.

        Rows that are missing altogether are skipped. In a row that is partly
        missing, ``y`` holds NaN, and those channels must be left out.
        """
        raise self._missing("measurement_logpdf(y, x, u, p)")

    def prior_logpdf(self, x: Array, p: Params) -> Array:
        """Log-density of the first state, a scalar; return 0 for a flat prior.

        The default is a wide normal density, scaled to the data.
        """
        return normal_logpdf(x - p["initial_mean"], p["initial_chol"])

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state, of shape (n_states,)."""
        raise self._missing("transition_mean(x, u, u_next, p)")

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs, of shape (n_outputs,)."""
        raise self._missing("measurement_mean(x, u, p)")

    def transition_covariance(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array:
        """Covariance of the next state, for filtering and error bands.

        The default is the inverse curvature of `transition_logpdf` at the mean, which
        is exact for a normal density.
        """
        mean = self.transition_mean(x, u, u_next, p)
        curvature = jax.hessian(self.transition_logpdf)(mean, x, u, u_next, p)
        return -jnp.linalg.inv(curvature)

    def measurement_covariance(self, x: Array, u: Array, p: Params) -> Array:
        """Covariance of the outputs given the state, for error bands.

        The default is the inverse curvature of `measurement_logpdf` at the mean.
        Override it for outputs that take discrete values.
        """
        mean = self.measurement_mean(x, u, p)
        return -jnp.linalg.inv(jax.hessian(self.measurement_logpdf)(mean, x, u, p))

    def penalty(self, p: Params) -> Array | float:
        """A scalar that solvers subtract from the total log-likelihood or its bound.

        It regularises the parameters, and is no part of ``lower_bound_``.
        """
        return 0.0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StateSpaceModel) or type(other) is not type(self):
            return False
        # With the defaults of the arguments that a stored model predates.
        return are_alike(*(m.get_params(deep=False) | vars(m) for m in (self, other)))

    def __hash__(self) -> int:
        return hash(type(self))

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        def method(name: str, arguments: str, shape: Shape) -> Call:
            def function(x: Array, u: Array, y: Array, p: Params) -> Array:
                values = {"x": x, "u": u, "y": y}
                if "n" in arguments:
                    values["n"] = self.transition_mean(x, u, u, p)
                return getattr(self, name)(*(values[key] for key in arguments), p)

            return Call(name, function, [shape])

        return [
            method("transition_mean", "xuu", (n_states,)),
            method("measurement_mean", "xu", (n_outputs,)),
            method("transition_logpdf", "nxuu", ()),
            method("measurement_logpdf", "yxu", ()),
            method("prior_logpdf", "x", ()),
        ]

    def _missing(self, signature: str) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} does not define {signature}. Add that method."
        )

    def _entries(self) -> dict[str, Entry]:
        """The user's parameters, checked."""
        params = {} if self._declared_params is None else self._declared_params
        if not isinstance(params, Mapping) or not all(
            isinstance(name, str) for name in params
        ):
            raise ValueError(
                f"params is {params!r}. Give a dict of starting values by name."
            )
        for name in _RESERVED:
            if name in params:
                raise ValueError(
                    f"params has the key {name!r}, which the noise model and the "
                    "prior use. Rename that parameter."
                )
        return {name: check_param(name, given) for name, given in params.items()}

    def _check_settings(self) -> None:
        setting.count("n_states", self.n_states)
        if self.dt is not None and self.dt is not True:  # which counts as 1
            setting.positive("dt", self.dt, "a positive sampling time")
        self._entries()
        check_priors(self._declared_params)


def is_per_record(offset: Any) -> bool:
    return isinstance(offset, str) and offset == "per_record"


def check_offset(offset: Any) -> None:
    if not (
        isinstance(offset, bool | np.bool_) or is_per_record(offset) or is_auto(offset)
    ):
        raise ValueError(
            f'offset={offset!r} is not valid. Give True or False, "per_record" or '
            '"auto".'
        )


def are_alike(one: Any, other: Any, parents: tuple[int, ...] = ()) -> bool:
    if one is other or id(one) in parents:
        return True
    if type(one) is not type(other):
        return False
    if hasattr(one, "__array__"):
        return bool(np.array_equal(one, other))
    ours, theirs = _parts(one), _parts(other)
    if ours is None or theirs is None:
        return bool(one == other)
    return ours.keys() == theirs.keys() and all(
        are_alike(ours[key], theirs[key], (*parents, id(one))) for key in ours
    )


def _parts(value: Any) -> Mapping[Any, Any] | None:
    parts: Any = None
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, MethodType):
        parts = value.__func__, value.__self__
    elif isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, cells
    elif not isinstance(value, type):
        is_curve = isinstance(value, Curve)  # which caches its basis
        return (
            value.__getstate__()
            if is_curve
            else getattr(value, "__dict__", None) or None
        )
    return None if parts is None else dict(enumerate(parts))
