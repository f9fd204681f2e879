"""Checks of a model's own functions, whose errors name the function at fault."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core.chunks import concatenate, map_rows
from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Record
from sksysid._backend.core.model import Params, Snapshot, count_states
from sksysid._backend.objectives.elbo import make_samples
from sksysid._backend.starts.scales import linearise, typical_input
from sksysid.models import ContinuousModel, DiscreteModel, LinearGreyBox

Shape = tuple[int | None, ...]  # None stands for any length


class _Call(NamedTuple):
    name: str
    function: Callable[..., Any]  # of (x, u, y, p)
    shapes: list[Shape]  # those allowed, the usual one first


def _vector(length: int) -> list[Shape]:
    return [(length,), ()] if length == 1 else [(length,)]


def _matrix(rows: int, columns: int) -> list[Shape]:
    return [(rows, columns), *(_vector(columns) if rows == 1 else [])]


def _calls(model: Any, nx: int, nu: int, ny: int) -> list[_Call]:
    """Everything that the user wrote, for these numbers of states and channels."""

    def of_state(name: str, length: int) -> _Call:
        function = getattr(model, name)
        return _Call(name, lambda x, u, y, p: function(x, u, p), _vector(length))

    def of_params(name: str, shapes: list[Shape]) -> list[_Call]:
        given = getattr(model, name, None)
        function = given if callable(given) else lambda p: given
        call = _Call(name, lambda x, u, y, p: function(p), shapes)
        return [] if given is None else [call]

    def matrix(i: int, *shape: int) -> _Call:
        name = f"the matrix {'ABCD'[i]} of matrices"
        return _Call(name, lambda x, u, y, p: model.matrices(p)[i], _matrix(*shape))

    if isinstance(model, DiscreteModel):
        calls = [of_state("transition", nx), of_state("output", ny)]
    elif isinstance(model, ContinuousModel):
        calls = [of_state("drift", nx), of_state("output", ny)]
        calls += of_params("diffusion", [(nx, None)])
    elif isinstance(model, LinearGreyBox):
        shapes = [(nx, nx), (nx, nu), (ny, nx), (ny, nu)]
        calls = [matrix(i, *shape) for i, shape in enumerate(shapes)]
    else:
        return _method_calls(model, nx, ny)
    calls += of_params("process_noise", [(nx, nx), (nx,), ()])
    return calls + of_params("measurement_noise", [(ny, ny), (ny,), ()])


def _method_calls(model: Any, nx: int, ny: int) -> list[_Call]:
    def method(name: str, arguments: str, shape: Shape) -> _Call:
        def function(x: Array, u: Array, y: Array, p: Params) -> Array:
            values = {"x": x, "u": u, "y": y}
            if "n" in arguments:
                values["n"] = model.transition_mean(x, u, u, p)
            return getattr(model, name)(*(values[key] for key in arguments), p)

        return _Call(name, function, [shape])

    return [
        method("transition_mean", "xuu", (nx,)),
        method("measurement_mean", "xu", (ny,)),
        method("transition_logpdf", "nxuu", ()),
        method("measurement_logpdf", "yxu", ()),
        method("prior_logpdf", "x", ()),
    ]


def check_shapes(model: Any, p: Params, n_inputs: int, n_outputs: int) -> None:
    """Trace each function once, as the solvers will."""
    sizes = count_states(p), n_inputs, n_outputs
    arguments = (*map(np.ones, sizes), p)
    counts = "{} states, {} inputs and {} outputs".format(*sizes)
    for name, function, shapes in _calls(model, *sizes):
        try:
            shape = jax.eval_shape(partial(_as_array, function), *arguments).shape
            _check_indices(function, arguments)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{name} cannot be differentiated by JAX ({type(error).__name__}). "
                "Write it with jax.numpy in place of numpy or math, and with "
                "jnp.where in place of an if on its arguments."
            ) from error
        except KeyError as error:
            raise ValueError(
                f"{name} reads the key {error}, which is not in the model's params. "
                "Add it there, with a starting value."
            ) from error
        except Exception as error:
            raise ValueError(
                f"{name} failed for {counts}, with {type(error).__name__}: {error}"
            ) from error
        if not any(_matches(shape, allowed) for allowed in shapes):
            wanted = str(shapes[0]).replace("None", "n_noises")
            raise ValueError(
                f"{name} has the shape {shape}. With {counts} it must have the shape "
                f"{wanted}."
            )


def _as_array(function: Callable[..., Any], *arguments: Any) -> Array:
    return jnp.asarray(function(*arguments), dtype=float)


def _check_indices(function: Callable[..., Any], arguments: tuple) -> None:
    """JAX clamps an index that is out of range, so let NumPy arrays object to it."""
    try:
        function(*arguments)
    except IndexError:
        raise
    except Exception:
        return  # it needs JAX arrays, and tracing has shown that it works with them


def _matches(shape: tuple[int, ...], allowed: Shape) -> bool:
    return len(shape) == len(allowed) and all(
        wanted in (None, length) for length, wanted in zip(shape, allowed)
    )


def find_finite_state(
    frozen: Snapshot, p: Params, records: list[Record], candidates: list[np.ndarray]
) -> np.ndarray:
    """The first candidate at which every function is finite for every sample."""
    samples = concatenate([make_samples(*record) for record in records])
    usable, faults = [], []
    for x in candidates:
        finite = map_rows(partial(_finite, frozen, p, x), (samples.u, samples.y))
        if not finite.all():
            faults.append(np.argwhere(~finite)[0])
        elif linearise(frozen, p, x, typical_input(records)).is_finite():
            return x
        else:
            usable.append(x)
    if usable:
        return usable[0]
    row, culprit = max(faults, key=lambda fault: fault[1])
    calls = _calls(
        frozen.model, count_states(p), samples.u.shape[1], samples.y.shape[1]
    )
    cure = "Change the starting values in params, or give a valid initial_state."
    if calls[culprit].name == "measurement_logpdf" and np.isnan(samples.y[row]).any():
        cure = "That row is partly missing: leave out the channels where y is NaN."
    raise ValueError(
        f"{calls[culprit].name} is not finite at the starting parameters, for row "
        f"{row} of the data and the states {', '.join(map(str, candidates))}. {cure}"
    )


@compiled
def _finite(frozen: Snapshot, p: Params, x: Array, rows: tuple) -> Array:
    def flags(u: Array, y: Array) -> Array:
        calls = _calls(frozen.model, len(x), len(u), len(y))
        results = [_as_array(call.function, x, u, y, p) for call in calls]
        return jnp.stack([jnp.isfinite(result).all() for result in results])

    return jax.vmap(flags)(*rows)


def check_start(frozen: Snapshot, p: Params, x: np.ndarray, u: np.ndarray) -> None:
    """Refuse a start whose derivatives or noise covariances are unusable."""
    model: Any = frozen.model
    at = linearise(frozen, p, x, u)
    if not at.is_finite():
        names = [call.name for call in _calls(model, len(x), len(u), len(at.y))]
        name = names[
            0 if np.isfinite(at.y).all() and np.isfinite(at.slope).all() else 1
        ]
        raise ValueError(
            f"One step of the model, or its derivative, is not finite at the state "
            f"{x}. Check {name} and the starting values in params, or give an "
            "initial_state."
        )
    if not model._additive:
        return
    if not is_covariance(at.process_noise):
        if getattr(model, "diffusion", None) is not None:
            raise ValueError(
                f"With scheme={model.scheme!r}, the noise of diffusion does not reach "
                'every state within one sample. Use scheme="ito-taylor" or "rk4", or '
                "more substeps, or add a small process_noise as a floor."
            )
        raise _not_a_covariance("process_noise", at.process_noise)
    if not is_covariance(at.measurement_noise):
        raise _not_a_covariance("measurement_noise", at.measurement_noise)


def is_covariance(matrix: np.ndarray) -> bool:
    """Whether a matrix is symmetric and positive definite, in any units."""
    variances = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (variances > 0).all()):
        return False
    correlation = matrix / np.sqrt(variances) / np.sqrt(variances)[:, None]
    symmetric = np.allclose(correlation, correlation.T)
    return bool(symmetric and np.linalg.eigvalsh(correlation)[0] > 1e-13)


def _not_a_covariance(name: str, matrix: np.ndarray) -> ValueError:
    return ValueError(
        f"{name} is {matrix.tolist()} at the start, which is not symmetric and "
        "positive definite. Give every variance a positive value, however small, or "
        "pass None to estimate the covariance."
    )
