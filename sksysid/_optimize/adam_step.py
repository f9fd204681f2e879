"""Steps of Adam, many in one compiled call. A network's follow its gradients' axes.

The inputs of a layer are strongly correlated, and so are the effects of its outputs.
Adam scales each coordinate alone, which undoes that only in the right basis. The idea
is known as SOAP.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sksysid._core.chunks import take
from sksysid._core.compiler import compiled
from sksysid._objectives.mini_batches import Parts, Variables

_MOMENTUM, _AXES_MEMORY = 0.9, 0.99
_REFRESH = 10  # steps between two eigendecompositions
_LARGEST_STEP = 2.0  # just after new axes, the mean square may belong to other ones

_MEMORY = 0.99  # of the mean square: gradients grow fast as the noise estimate falls
_CLIP = 4.0  # the largest gradient, in units of the recent ones
_RETREAT, _RECOVERY = 0.5, 1.02  # of the step, after a failure and after a success


class _Moments(NamedTuple):
    mean: Array  # of the gradient
    square: Array  # of the rotated gradient
    grams: tuple[Array, Array]  # of the gradient's rows and of its columns
    axes: tuple[Array, Array]


def scale_by_rotated_adam() -> optax.GradientTransformation:
    """Like ``optax.scale_by_adam``, for a tree of matrices."""

    def init(params: Any) -> tuple[Array, list[_Moments]]:
        return jnp.zeros((), int), [_initial(leaf) for leaf in jax.tree.leaves(params)]

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count, moments = state
        leaves, structure = jax.tree.flatten(gradients)
        results = [_rotated(*pair, count) for pair in zip(leaves, moments)]
        steps = jax.tree.unflatten(structure, [step for step, _ in results])
        return steps, (count + 1, [new for _, new in results])

    return optax.GradientTransformation(init, update)


def _initial(matrix: Array) -> _Moments:
    zeros, (left, right) = jnp.zeros_like(matrix), map(jnp.eye, matrix.shape)
    return _Moments(zeros, zeros, (0 * left, 0 * right), (left, right))


def _rotated(gradient: Array, old: _Moments, count: Array) -> tuple[Array, _Moments]:
    grams = optax.incremental_update(
        (gradient @ gradient.T, gradient.T @ gradient), old.grams, 1 - _AXES_MEMORY
    )
    left, right = jax.lax.cond(
        count % _REFRESH == 0,
        lambda: tuple(jnp.linalg.eigh(gram)[1] for gram in grams),
        lambda: old.axes,
    )
    mean = _MOMENTUM * old.mean + (1 - _MOMENTUM) * gradient
    square = (
        _AXES_MEMORY * old.square
        + (1 - _AXES_MEMORY) * (left.T @ gradient @ right) ** 2
    )
    spread = jnp.sqrt(square / (1 - _AXES_MEMORY ** (count + 1))) + 1e-12
    step = left.T @ mean @ right / (1 - _MOMENTUM ** (count + 1)) / spread
    step = left @ jnp.clip(step, -_LARGEST_STEP, _LARGEST_STEP) @ right.T
    return step, _Moments(mean, square, grams, (left, right))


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
    restraint: Array  # a factor of the step, below 1 after failures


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
        state.variables, -rate * state.restraint, metric.to_variables(step)
    )
    success = AdamState(
        moved,
        state.variables,
        moments,
        0.9 * typical + 0.1 * clipped,
        jnp.minimum(_RECOVERY * state.restraint, 1.0),
    )
    failure = state._replace(
        variables=state.finite, restraint=_RETREAT * state.restraint
    )
    return optax.tree.where(jnp.isfinite(loss + norm), success, failure)
