"""What the backend asks of a model, and how a model becomes an argument of ``jit``."""

import copy
from typing import Any, Protocol

import jax
from jax import Array

from sksysid._backend.core.fingerprint import fingerprint

Params = dict[str, Any]  # the values are arrays, or pytrees of arrays


class Model(Protocol):
    """Densities and moments of one sample. `sksysid.models` documents the methods.

    Every ``p`` holds ``initial_mean`` and ``initial_chol``, a normal prior on the
    first state. The length of the first gives the number of states.
    """

    # Whether the noises are additive: the transition is then exactly normal, and the
    # measurement is normal or, if ``p`` holds ``log_dof``, Student t.
    _additive: bool

    def transition_logpdf(
        self, x_next: Array, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array: ...

    def measurement_logpdf(self, y: Array, x: Array, u: Array, p: Params) -> Array: ...

    def prior_logpdf(self, x: Array, p: Params) -> Array: ...

    def transition_mean(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array: ...

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array: ...

    def transition_covariance(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array: ...

    def measurement_covariance(self, x: Array, u: Array, p: Params) -> Array: ...

    def penalty(self, p: Params) -> Array | float: ...


@jax.tree_util.register_static
class Snapshot:
    """A snapshot of a model that ``jit`` takes as an ordinary, static argument.

    Snapshots are equal when their models compute the same functions of ``p``, so
    starting values are left out. A later change to the model does not reach the
    snapshot, which the compilation cache keeps.
    """

    def __init__(self, model: Model) -> None:
        self.model = copy.copy(model)
        settings = {k: v for k, v in vars(model).items() if k != "params"}
        self._key = fingerprint([type(model), sorted(settings.items())])
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot):
            return False
        if self._key is not other._key and self._key == other._key:
            self._key = other._key  # jit compares on every call; the next is instant
        return self._key is other._key


def count_states(p: Params) -> int:
    return len(p["initial_mean"])
