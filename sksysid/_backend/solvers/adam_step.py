"""Steps of Adam, many in one compiled call."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sksysid._backend.core.chunks import take
from sksysid._backend.core.compiler import compiled
from sksysid._backend.criteria.batches import Parts, Variables
from sksysid._backend.solvers.rotated_adam import scale_by_rotated_adam

_MEMORY = 0.99  # of the mean square: gradients grow fast as the noise estimate falls
_CLIP = 4.0  # the largest gradient, in units of the recent ones
_RETREAT, _RECOVERY = 0.5, 1.02  # of the step, after a failure and after a success


class StepContext(NamedTuple):
    """All that a step reads, apart from its batch."""

    loss: Any  # `BatchObjective.loss`
    parts: Parts
    batch_length: Any  # the mean number of samples in a batch
    n_samples: Any


def _batch_loss(context: StepContext, variables: Variables, batch: Any) -> Array:
    """An unbiased estimate of the penalised loss per sample."""
    penalty = context.parts.penalty(variables) / context.n_samples
    return context.loss(variables, batch) / context.batch_length + penalty


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    rotate: bool  # whether the layers of networks use `scale_by_rotated_adam`

    @property
    def transform(self) -> optax.GradientTransformation:
        plain = optax.scale_by_adam(b2=_MEMORY)
        if not self.rotate:
            return plain
        transforms: Any = {False: plain, True: scale_by_rotated_adam()}
        is_layer = Variables._make([False, True, False])
        return optax.multi_transform(transforms, is_layer)


class Metric(NamedTuple):
    """What a unit step of Adam means for each kind of variable."""

    vector: Any  # a matrix, or its diagonal
    first_states: Any

    def to_variables(self, step: Variables) -> Variables:
        return self._apply(self.vector, step)

    def from_gradient(self, gradient: Variables) -> Variables:
        return self._apply(self.vector.T, gradient)

    def _apply(self, matrix: Any, tree: Variables) -> Variables:
        vector = matrix @ tree.vector if matrix.ndim == 2 else matrix * tree.vector
        return Variables(vector, tree.layers, self.first_states * tree.first_states)


class AdamState(NamedTuple):
    variables: Variables
    finite: Variables  # the latest whose loss and gradient were finite
    moments: Any
    typical_norm: Array  # of the gradient
    caution: Array  # a factor of the step, below 1 after failures


@compiled
def first_state(method: Method, variables: Variables) -> AdamState:
    moments = method.transform.init(variables)
    return AdamState(variables, variables, moments, jnp.zeros(()), jnp.ones(()))


@compiled
def take_steps(
    context: StepContext,
    method: Method,
    metric: Metric,
    state: AdamState,
    batches: Any,
    plan: tuple[Array, Array, Array],
) -> tuple[AdamState, Array]:
    """Also returns the sum of the vector's gradients, which a rate of zero measures.

    The plan has the batch and the rate of each step, and the number of steps.
    """
    order, rates, count = plan

    def step(k: Array, carry: tuple[AdamState, Array]) -> tuple[AdamState, Array]:
        (state, total), batch = carry, take(batches, order[k])
        result = jax.value_and_grad(_batch_loss, 1)(context, state.variables, batch)
        return _update(method, metric, state, result, rates[k]), total + result[
            1
        ].vector

    return jax.lax.fori_loop(0, count, step, (state, 0 * state.variables.vector))


def _update(
    method: Method, metric: Metric, state: AdamState, result: tuple, rate: Array
) -> AdamState:
    """Take a step with a loss and its gradient, or undo one that failed."""
    loss, gradient = result[0], metric.from_gradient(result[1])
    norm = optax.tree.norm(gradient)
    # A predictor that turns unstable for one batch must not swamp the moments.
    typical = jnp.where(state.typical_norm > 0, state.typical_norm, norm)
    clipped = jnp.minimum(norm, _CLIP * typical)
    gradient = optax.tree.scale(clipped / (norm + 1e-300), gradient)
    step, moments = method.transform.update(gradient, state.moments)
    moved = optax.tree.add_scale(
        state.variables, -rate * state.caution, metric.to_variables(step)
    )
    success = AdamState(
        moved,
        state.variables,
        moments,
        0.9 * typical + 0.1 * clipped,
        jnp.minimum(_RECOVERY * state.caution, 1.0),
    )
    failure = state._replace(variables=state.finite, caution=_RETREAT * state.caution)
    return optax.tree.where(jnp.isfinite(loss + norm), success, failure)
