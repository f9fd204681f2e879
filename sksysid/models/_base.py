"""The base class of all models."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.base import BaseEstimator

from sksysid._backend.core import marks
from sksysid._backend.core.contracts import Record, Step
from sksysid._backend.core.densities import normal_logpdf
from sksysid._backend.core.layout import Entry
from sksysid._backend.core.model import Call, Params, Shape
from sksysid.models._comparison import are_alike
from sksysid.models._freezing import freeze, is_ours, nested_code, split
from sksysid.models._param import check_param, check_priors, declared

_RESERVED = (
    "log_chol_Q",
    "log_chol_R",
    "floor_Q",
    "floor_R",
    "log_dof",
    "initial_mean",
    "initial_chol",
)
_DENSITIES = (
    "prior_logpdf",
    *("transition_logpdf", "transition_mean", "transition_covariance"),
    *("measurement_logpdf", "measurement_mean", "measurement_covariance"),
)


class Plan(NamedTuple):
    """How a grey box is fitted to some records."""

    model: Any
    starts: list[Params]  # values to take in place of the model's own
    skipped: int = 0  # first rows of each record, on which unknown inputs act


class StateSpaceModel(BaseEstimator):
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
        Starting values by name: numbers, arrays or `Param`. None keeps the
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
    params: Any = None
    dt: Any = None
    _additive = _black_box = _linear = False
    _finds_start = False  # whether it begins at an optimum that it found itself
    _networks: tuple[str, ...] = ()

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

    def _frozen(self, p: Params, step: Step, n_outputs: int) -> "StateSpaceModel":
        return freeze(self, p, step, n_outputs)

    def _split(self) -> tuple[dict[str, Any], tuple]:
        return split(self)

    @property
    def _at_rest(self) -> bool:
        return False

    @property
    def _known_noise(self) -> bool:
        return False

    @property
    def _noiseless(self) -> bool:
        return False

    @property
    def _varying_noise(self) -> bool:
        return False

    @property
    def _weighs_errors(self) -> bool:
        return False

    @property
    def _params(self) -> Any:
        """``params``, with any that other arguments hold."""
        return self.params

    @property
    def _delayed(self) -> bool:
        """Whether its steps need taps."""
        return False

    @property
    def _timed(self) -> bool:
        """Whether each step lasts as long as the data's index says."""
        return False

    @property
    def _declares_first_state(self) -> bool:
        given = getattr(self, "initial_state", None)
        return not (self._black_box or given is None)

    @property
    def _has_priors(self) -> bool:
        return nested_code(self, "log_prior") is not None

    @property
    def _is_penalised(self) -> bool:
        own = getattr(self.penalty, "__func__", None) is not StateSpaceModel.penalty
        return own or self._has_priors

    @property
    def _per_record(self) -> list[str]:
        return [*declared(self._params, "per_record")]

    @property
    def _exact(self) -> bool:
        gaussian = getattr(self, "noise", None) == "gaussian"
        plain = self._linear and gaussian and not self._varying_noise
        return plain and self._inherits(*_DENSITIES)

    @property
    def _closed_form(self) -> bool:
        return self._black_box and self._exact and self._inherits("penalty")

    def _inherits(self, *methods: str) -> bool:
        """Whether a user's subclass has left these as they are."""
        return all(is_ours(getattr(self, name)) for name in methods)

    def _during(self, step: Step, p: Params) -> Params:
        return marks.of_record(p, step.record)

    def _prepared(self, step: Step, p: Params) -> Params:
        return p

    def _plan(self, records: list[Record], dt: float | None, simulation: bool) -> Plan:
        return Plan(self, [{}])

    def _as_fitted(self, p: Params) -> "StateSpaceModel":
        """The model of the `_plan` that ended at these parameters."""
        return self

    def _offsets(self, records: list[Record]) -> dict[str, Entry]:
        """Entries of `marks` that are fitted, but not reported as parameters."""
        return {}

    def _tidied(self, p: Params) -> Params:
        """The same model in the form that is reported; ``p`` itself if it is."""
        return p

    def _reported(self, places: Params) -> Params:
        """Of entries that only repeat another, the places become that one's."""
        return places

    def _first_mean(self, u: Array, p: Params) -> Array:
        if (function := nested_code(self, "first_mean")) is None:
            return p[marks.FIRST_STATES if marks.FIRST_STATES in p else "initial_mean"]
        return jnp.atleast_1d(jnp.asarray(function(u, p), dtype=float))

    def _first_state_varies(self, p: Params) -> bool:
        return marks.FIRST_STATES in p or nested_code(self, "first_mean") is not None

    def _log_prior(self, p: Params) -> Array | float:
        function = nested_code(self, "log_prior")
        return 0.0 if function is None else function(p)

    def _marks(self, records: list[Record], dt: float | None) -> Params:
        """The entries of `marks` that the model needs for these records."""
        return {marks.for_each_record(name): marks.FLAG for name in self._per_record}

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
        params = {} if self._params is None else self._params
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
        check_count("n_states", self.n_states)
        if self.dt is not None:
            check_time("dt", self.dt)
        self._entries()
        check_priors(self._params)


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(
            f"The model's {name} is {value!r}. Give an integer of at least 1."
        )


def check_time(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        wanted = "sampling time" if name == "dt" else "time"
        raise ValueError(f"The model's {name} is {value!r}. Give a positive {wanted}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"The model's {name} is {value!r}. Choose one of "
            f"{', '.join(map(repr, choices))}."
        )


def check_flags(model: Any, *names: str) -> None:
    for name in names:
        if not isinstance(value := getattr(model, name), bool | np.bool_):
            raise ValueError(f"{name}={value!r} is not valid. Give True or False.")
