"""What the package asks of a model beside its densities, with the plainest answers."""

import copy
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from sklearn.base import BaseEstimator

from sksysid._core.equations import Params, Traits
from sksysid._core.layout import Entry
from sksysid._core.program import Program
from sksysid._core.records import Record, Step
from sksysid.models._param import declared, joint_prior

_STATIC = {"static": True}

Kind = TypeVar("Kind", bound="Abilities")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constants:
    """What the data settle about a model, beside its parameters."""

    dt: Any = None  # the sampling time, if the model has none of its own
    longest_step: Any = None  # in sampling times; a longer interval is cut into pieces
    first_states: Any = None  # a mean for each record
    drift_axes: Any = None  # as columns, along which the state has a constant rate
    n_substeps: int = field(default=0, metadata=_STATIC)  # in a piece
    white_noise: bool = field(default=False, metadata=_STATIC)  # in the equation
    per_record: tuple[str, ...] = field(default=(), metadata=_STATIC)  # keys of ``p``


class Abilities(BaseEstimator):
    """The private side of `StateSpaceModel`."""

    params: Any = None
    initial_state: Any = None
    # The copies inside `ModelEquations` have values of their own for these.
    _constants = Constants()
    _step: Step | None = None

    def _traits(self) -> Traits:
        return Traits(
            declares_first_state=self.initial_state is not None,
            penalised=self._has_priors or not is_ours(self.penalty),
            per_record=self._constants.per_record,
        )

    @property
    def _declared_params(self) -> Any:
        """``params``, with any that other arguments hold."""
        return self.params

    @property
    def _delayed(self) -> bool:
        """Whether its steps need past inputs."""
        return False

    @property
    def _timed(self) -> bool:
        """Whether each step lasts as long as the data's index says."""
        return False

    @property
    def _has_priors(self) -> bool:
        return nested_code(self, "log_prior") is not None

    @property
    def _per_record(self) -> tuple[str, ...]:
        return tuple(declared(self._declared_params, "per_record"))

    @property
    def _has_offsets(self) -> bool:
        """Whether it fits a constant for each output, so that any level will do."""
        return bool(getattr(self, "offset", False))

    def _with(self, settings: dict[str, Any]) -> Self:
        """Return a twin with these values in place of any "auto"."""
        return twin_of(self, **settings)

    def _constants_for(self, records: list[Record], dt: float | None) -> Constants:
        return Constants(per_record=self._per_record)

    def _offset_entries(self, records: list[Record]) -> dict[str, Entry]:
        """Return parameters that are fitted, but are no part of ``params_``."""
        return {}

    def _during(self, step: Step, p: Params) -> Params:
        """Return the parameters of the step's record. A single row serves them all."""
        keys = self._constants.per_record
        return p | {key: jnp.take(p[key], step.record, 0, mode="clip") for key in keys}

    def _arriving(self, step: Step, p: Params) -> tuple[Array, Array]:
        """Return the inputs that reach the plant at this sample, and at the next."""
        return step.u, step.u_next

    def _shared_matrices(self, p: Params) -> tuple[Array, ...] | None:
        """Return what a loop over the steps of one record need not compute anew."""
        return None

    def _first_mean(self, step: Step, p: Params) -> Array:
        if (function := nested_code(self, "first_mean")) is not None:
            return jnp.atleast_1d(jnp.asarray(function(step.u, p), dtype=float))
        if (rows := self._constants.first_states) is not None:
            return jnp.take(rows, step.record, 0, mode="clip")
        return p["initial_mean"]

    @property
    def _first_state_varies(self) -> bool:
        has_rows = self._constants.first_states is not None
        return has_rows or nested_code(self, "first_mean") is not None

    def _log_prior(self, p: Params) -> Array | float:
        function = nested_code(self, "log_prior")
        return 0.0 if function is None else function(p)


def is_ours(code: Any) -> bool:
    module = getattr(code, "__module__", None) or ""
    return module.startswith("sksysid.models")


def twin_of(model: Kind, **settings: Any) -> Kind:
    twin = copy.copy(model)
    twin.__dict__.update(settings)
    return twin


def nested_code(model: "Abilities", name: str) -> Any:
    """The function of a name in `_NESTED`, or None."""
    if isinstance(frozen := vars(model).get(name), Program):
        return frozen
    if name == "log_prior":
        return joint_prior(model._declared_params)
    given = getattr(model, "initial_state", None)
    mean = given[0] if isinstance(given, tuple | list) and given else None
    return mean if callable(mean) else None
