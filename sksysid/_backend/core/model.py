"""What the backend asks of a model, and how a model becomes an argument of ``jit``."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sksysid._backend.core.contracts import Step
from sksysid._backend.core.densities import cholesky, normal_logpdf
from sksysid._backend.core.priors import weak_penalty
from sksysid._backend.core.system import equilibrium, rest_covariance

Params = dict[str, Any]  # the values are arrays, or pytrees of arrays


Shape = tuple[int | None, ...]  # None stands for any length

FIRST_MEAN = "The mean of initial_state"  # the call that only a first sample makes


class Call(NamedTuple):
    """One function that the user wrote, so that an error can name it."""

    name: str
    function: Callable[..., Any]  # of (x, u, y, p)
    shapes: list[Shape]  # those allowed, the usual one first


class Model(Protocol):
    """What a model can do, beside the densities and moments that `Snapshot` calls.

    Every ``p`` holds ``initial_mean`` and ``initial_chol``, a normal prior on the
    first state. The length of the first gives the number of states.
    """

    # Whether the noises are additive: the transition is then exactly normal, and the
    # measurement is normal or, if ``p`` holds ``log_dof``, Student t.
    _additive: bool
    # Whether the fit sets the order and the units, and ``p`` holds a linear system.
    _black_box: bool
    _networks: tuple[str, ...]  # the keys of ``p`` that hold layers
    _linear: bool  # whether it has the matrices A, B, C and D

    @property
    def _at_rest(self) -> bool:
        """Whether each record of a black box starts in equilibrium."""

    @property
    def _exact(self) -> bool:
        """Whether it is linear and Gaussian, so that a Kalman filter is exact."""

    @property
    def _known_noise(self) -> bool:
        """Whether the user gave the process noise as numbers."""

    @property
    def _noiseless(self) -> bool:
        """Whether the user said that there is no process noise."""

    @property
    def _closed_form(self) -> bool:
        """Whether it is an exact black box, with no penalty of the user's."""

    @property
    def _varying_noise(self) -> bool:
        """Whether the user made a noise depend on the state or the input."""

    @property
    def _weighs_errors(self) -> bool:
        """Whether the user's measurement noise is part of a prediction error's."""

    def _during(self, step: Step, p: Params) -> Params:
        """The parameters as the densities see them at one step."""

    def _prepared(self, step: Step, p: Params) -> Params:
        """With what all steps of one record share, so that a loop need not redo it."""

    def _first_mean(self, u: Array, p: Params) -> Array:
        """Of the first state of a record that opens with this input."""

    def _log_prior(self, p: Params) -> Array | float:
        """Of the parameters of all records, up to a constant."""

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        """Everything that the user wrote."""

    def _frozen(self, p: Params, step: Step, n_outputs: int) -> "Model":
        """A copy with the user's code as it now computes, for arguments like these."""

    def _split(self) -> tuple[dict[str, Any], tuple]:
        """What compiled code takes as data, and the settings that it is keyed on."""


@jax.tree_util.register_pytree_node_class
class Snapshot:
    """The backend's one way to a model, which ``jit`` takes as an argument.

    Only a model whose user's code is frozen can be compiled. A later change to the
    model does not reach the snapshot. ``priors`` are those of `weak_penalty`.
    """

    def __init__(self, model: Model, priors: tuple[str, ...] = ()) -> None:
        self.source: Any = copy.copy(model)
        self.priors = priors

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], tuple]:
        data, settings = self._parts
        return (data,), (type(self.source), settings, self.priors)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Snapshot":
        kind, settings, priors = static
        model = object.__new__(kind)
        vars(model).update(settings, **children[0])
        snapshot = cls(model, priors)
        snapshot._parts = children[0], settings
        return snapshot

    @cached_property
    def _parts(self) -> tuple[dict[str, Any], tuple]:
        return self.source._split()

    def transition_logpdf(
        self, x_next: Array, x: Array, step: Step, p: Params
    ) -> Array:
        return self.source.transition_logpdf(x_next, x, *self._moving(step, p))

    def transition_mean(self, x: Array, step: Step, p: Params) -> Array:
        return self.source.transition_mean(x, *self._moving(step, p))

    def transition_covariance(self, x: Array, step: Step, p: Params) -> Array:
        return self.source.transition_covariance(x, *self._moving(step, p))

    def measurement_logpdf(self, y: Array, x: Array, step: Step, p: Params) -> Array:
        return self.source.measurement_logpdf(y, x, *self._measuring(step, p))

    def measurement_mean(self, x: Array, step: Step, p: Params) -> Array:
        return self.source.measurement_mean(x, *self._measuring(step, p))

    def measurement_covariance(self, x: Array, step: Step, p: Params) -> Array:
        return self.source.measurement_covariance(x, *self._measuring(step, p))

    def prior_logpdf(self, x: Array, step: Step, p: Params) -> Array:
        if not self.source._at_rest:
            own = {"initial_mean": self.first_mean(step, p)}
            return self.source.prior_logpdf(x, self.source._during(step, p) | own)
        mean, covariance = self.rest(step, p)
        return normal_logpdf(x - mean, cholesky(covariance))

    def prepared(self, step: Step, p: Params) -> Params:
        """For many uses on the record of this step."""
        return self.source._prepared(step, p)

    def first_mean(self, step: Step, p: Params) -> Array:
        """Of the state of a record that opens with this step."""
        if self.source._at_rest:
            return self.rest(step, p)[0]
        return self.source._first_mean(*self._measuring(step, p))

    def first_shift(self, step: Step, p: Params) -> Array:
        """The part of that mean which varies. A predictor's first state lacks it."""
        return self.first_mean(step, p) - p["initial_mean"] * (not self.source._at_rest)

    def rest(self, step: Step, p: Params) -> tuple[Array, Array]:
        """The mean and covariance of a black box's state in equilibrium."""
        mean = equilibrium(p["A"], p["B"], p["state_offset"], step.u, jnp)
        return mean, rest_covariance(self.transition_covariance(mean, step, p))

    def penalty(self, p: Params, gain: Array | None = None) -> Array:
        """The model's own, and that of all priors. ``gain`` is a predictor's."""
        own = jnp.asarray(self.source.penalty(p), dtype=float)
        return own - self.source._log_prior(p) + weak_penalty(self.priors, p, gain)

    def _moving(self, step: Step, p: Params) -> tuple[Array, Array, Params]:
        return step.u, step.u_next, self.source._during(step, p)

    def _measuring(self, step: Step, p: Params) -> tuple[Array, Params]:
        return step.u, self.source._during(step, p)


def count_states(p: Params) -> int:
    return len(p["initial_mean"])
