"""What compiled code asks of a model: its densities, and what is known of them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from sksysid._core.records import Step
from sksysid._core.system import rest_covariance

Params = dict[str, Any]  # the values are arrays, or lists of a network's layers


@dataclass(frozen=True)
class Traits:
    """Mathematical properties of a model's equations, which allow shortcuts."""

    # The transition is exactly normal, and so is the measurement, unless ``p`` holds
    # ``log_dof`` to make it a Student t.
    additive: bool = False
    linear: bool = False  # it has the matrices A, B, C and D
    exact: bool = False  # it is linear and Gaussian, so a Kalman filter is exact
    heavy_tails: bool = False  # the measurement noise is a Student t
    known_noise: bool = False  # the process noise was given as numbers
    noiseless: bool = False  # those numbers are zero
    varying_noise: bool = False  # a noise depends on the state or the input
    weighs_errors: bool = False  # a given measurement noise is part of each error's
    diagonal_sensors: bool = False  # the sensors' noises are independent
    at_rest: bool = False  # each record starts in equilibrium
    declares_first_state: bool = False  # the user gave its mean and covariance
    known_state: bool = False  # some of that state is known exactly
    deterministic: bool = False  # it is nonlinear, and parameters decide every state
    shares_offset: bool = False  # it is linear, with one offset for all records
    penalised: bool = False  # it has a penalty, or a prior on a parameter
    timed: bool = False  # each step lasts as long as the data's index says
    interpolates: bool = False  # the input moves in a line between samples
    per_record: tuple[str, ...] = ()  # the keys of ``p`` with a row for each record


class Means(Protocol):
    """The part of the equations that a predictor runs."""

    @property
    def traits(self) -> Traits: ...

    def transition_mean(self, x: Array, step: Step, p: Params) -> Array: ...

    def measurement_mean(self, x: Array, step: Step, p: Params) -> Array: ...

    def measurement_covariance(self, x: Array, step: Step, p: Params) -> Array: ...


class Equations(Means, Protocol):
    """A pytree, which ``jit`` takes as an argument.

    Every ``p`` holds ``initial_mean`` and ``initial_chol``, a normal prior on the
    first state. The length of the first gives the number of states.
    """

    @property
    def priors(self) -> tuple[str, ...]:
        """The weak priors that `penalty` includes."""

    @property
    def longest_step(self) -> float:
        """The duration past which an interval between samples is cut into pieces."""

    def transition_logpdf(
        self, x_next: Array, x: Array, step: Step, p: Params
    ) -> Array: ...

    def transition_covariance(self, x: Array, step: Step, p: Params) -> Array: ...

    def measurement_logpdf(
        self, y: Array, x: Array, step: Step, p: Params
    ) -> Array: ...

    def prior_logpdf(self, x: Array, step: Step, p: Params) -> Array: ...

    def first_mean(self, step: Step, p: Params) -> Array:
        """Return the mean of the first state of a record that opens with this step."""

    def penalty(self, p: Params, gain: Array | None = None) -> Array:
        """Return the model's own, plus all priors'. ``gain`` is a predictor's."""

    def prepared(self, step: Step, p: Params) -> Self:
        """Return equations that hold what all steps of this record and ``p`` share."""


def count_states(p: Params) -> int:
    return len(p["initial_mean"])


def layers_of(p: Params) -> Params:
    """Return the entries that hold the layers of a network."""
    return {key: value for key, value in p.items() if isinstance(value, list)}


def varying_mean(model: Equations, step: Step, p: Params) -> Array:
    """Return the part of the first state's mean that a predictor's variable lacks."""
    mean = model.first_mean(step, p)
    return mean if model.traits.at_rest else mean - p["initial_mean"]


def of_mean_record(p: Params, per_record: tuple[str, ...]) -> Params:
    """Return the parameters with one row, the mean one, in place of each record's."""
    return p | {key: p[key].mean(axis=0, keepdims=True) for key in per_record}


class Belief(NamedTuple):
    mean: Any  # (..., n_states)
    covariance: Any  # (..., n_states, n_states)


def at_rest(model: Equations, step: Step, p: Params) -> Belief:
    """Return the belief about the first state of a model that starts in equilibrium."""
    mean = model.first_mean(step, p)
    return Belief(mean, rest_covariance(model.transition_covariance(mean, step, p)))
