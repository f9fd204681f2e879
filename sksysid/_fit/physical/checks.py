"""Checks of a model's functions and first state, whose errors name the one at fault."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import concatenate, map_rows
from sksysid._core.compiler import compiled_in_haste
from sksysid._core.densities import cholesky, restrict
from sksysid._core.equations import Params, count_states
from sksysid._core.records import Record, Step, stacked
from sksysid._filters.extended import linearise, prior_belief
from sksysid._objectives.elbo.bound import make_samples
from sksysid.models import StateSpaceModel
from sksysid.models._code_checks import FIRST_MEAN, Shape
from sksysid.models._curve import with_curves
from sksysid.models._equations import ModelEquations


def check_shapes(
    equations: ModelEquations, p: Params, step: Step, n_outputs: int
) -> None:
    """Trace each function once, as the solvers will."""
    sizes = count_states(p), len(step.u), n_outputs
    model, own = equations.at(step, p)
    arguments = (
        *map(np.ones, sizes),
        with_curves(model.params, jax.tree.map(np.asarray, own)),
    )
    counts = "{} states, {} inputs and {} outputs".format(*sizes)
    for name, function, shapes in model._calls(*sizes):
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
    try:  # under a trace, or each jax.numpy call would be compiled on its own
        jax.eval_shape(lambda: _as_array(function, *arguments))
    except IndexError:
        raise
    except Exception:
        return  # it needs JAX arrays, and tracing has shown that it works with them


def _matches(shape: tuple[int, ...], allowed: Shape) -> bool:
    return len(shape) == len(allowed) and all(
        wanted in (None, length) for length, wanted in zip(shape, allowed)
    )


def find_finite_state(
    model: ModelEquations,
    p: Params,
    records: list[Record],
    candidates: list[np.ndarray],
) -> np.ndarray:
    """The first candidate at which every function is finite for every sample."""
    samples = concatenate([make_samples(record) for record in records])
    usable, faults = [], []
    for x in candidates:
        rows = samples.now, samples.y, samples.first
        finite = map_rows(partial(_finite, model, p, x), rows)
        if not finite.all():
            faults.append(np.argwhere(~finite)[0])
        elif linearise(model, p, x, stacked(records).typical_step()).is_finite():
            return x
        else:
            usable.append(x)
    if usable:
        return usable[0]
    row, culprit = max(faults, key=lambda fault: fault[1])
    calls = model.model._calls(
        count_states(p), samples.now.u.shape[1], samples.y.shape[1]
    )
    cure = "Change the starting values in params, or give a valid initial_state."
    if calls[culprit].name == "measurement_logpdf" and np.isnan(samples.y[row]).any():
        cure = "That row is partly missing: leave out the channels where y is NaN."
    raise ValueError(
        f"{calls[culprit].name} is not finite at the starting parameters, for row "
        f"{row} of the data and the states {', '.join(map(str, candidates))}. {cure}"
    )


@compiled_in_haste
def _finite(model: ModelEquations, p: Params, x: Array, rows: tuple) -> Array:
    def flags(step: Step, y: Array, first: Array) -> Array:
        present, own = model.at(step, p)
        calls, at = present._calls(len(x), len(step.u), len(y)), (x, step.u, y, own)
        return jnp.stack(
            [
                jnp.isfinite(_as_array(call.function, *at)).all()
                | (call.name == FIRST_MEAN) & ~first
                for call in calls
            ]
        )

    return jax.vmap(flags)(*rows)


def check_start(model: ModelEquations, p: Params, x: np.ndarray, step: Step) -> None:
    """Refuse a start whose derivatives or noise covariances are unusable."""
    given = model.model
    at = linearise(model, p, x, step)
    if not at.is_finite():
        names = [call.name for call in given._calls(len(x), len(step.u), len(at.y))]
        name = names[0 if np.isfinite(at.y).all() and np.isfinite(at.C).all() else 1]
        raise ValueError(
            f"One step of the model, or its derivative, is not finite at the state "
            f"{x}. Check {name} and the starting values in params, or give an "
            "initial_state."
        )
    if not model.traits.additive or model.traits.varying_noise:
        return
    if not is_covariance(at.process_noise):
        if getattr(given, "diffusion", None) is not None:
            raise ValueError(
                f"With scheme={given.scheme!r}, the noise of diffusion does not reach "
                'every state within one sample. Use scheme="ito-taylor" or "rk4", or '
                "more substeps, or add a small process_noise as a floor."
            )
        raise _not_a_covariance("process_noise", at.process_noise)
    if not is_covariance(at.measurement_noise):
        raise _not_a_covariance("measurement_noise", at.measurement_noise)


def check_variances(
    model: ModelEquations, p: Params, records: list[Record], states: list[np.ndarray]
) -> None:
    """A noise that varies must be positive on every row, at one of these states."""
    for record in records:
        rows, first = (record.steps(), record.y), prior_belief(model, p, record).mean
        tried = np.array(
            [map_rows(partial(_positive, model, p, x), rows) for x in [first, *states]]
        )
        positive = np.array(tried.any(axis=0))
        if model.traits.known_state:
            positive[0] = tried[0, 0]
        if not positive.all():
            row, kind = np.argwhere(~positive)[0]
            name = ("The process noise", "measurement_noise")[kind]
            raise ValueError(
                f"{name} has a variance that is not positive at row {row} of record "
                f"{record.label}, with the starting parameters. Check the inputs that "
                "it reads, add a small constant to it, or set that row of y to NaN."
            )


@compiled_in_haste
def _positive(model: ModelEquations, p: Params, x: Array, rows: tuple) -> Array:
    def flags(step: Step, y: Array) -> Array:
        noises = (
            model.transition_covariance(x, step, p),
            restrict(model.measurement_covariance(x, step, p), ~jnp.isnan(y)),
        )
        return jnp.stack([jnp.all(jnp.diag(cholesky(noise)) > 0) for noise in noises])

    return jax.vmap(flags)(*rows)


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


class FirstState(NamedTuple):
    mean: np.ndarray  # a stand-in, if it varies
    covariance: np.ndarray
    rows: np.ndarray | None = None  # a mean for each record

    def factor(self, floor: np.ndarray) -> np.ndarray:
        """A state that is known exactly gets the floor, so that it has a density."""
        return np.linalg.cholesky(_floored(self.covariance, floor))


def declared_state(model: StateSpaceModel, n_records: int) -> FirstState | None:
    given, n_states = model.initial_state, model.n_states
    if given is None:
        return None
    try:
        mean, covariance = given
        mean = np.asarray(0.0 if callable(mean) else mean, dtype=float)
        if n_states == 1 and mean.ndim == 1 and len(mean) > 1:
            mean = mean[:, None]
        shape = (len(mean), n_states) if mean.ndim == 2 else (n_states,)
        mean = np.array(np.broadcast_to(mean, shape))
        covariance = np.asarray(covariance, dtype=float)
        if covariance.ndim < 2:
            covariance = np.diag(np.broadcast_to(covariance, n_states))
        known = np.diag(covariance) == 0
        valid = covariance.shape == (n_states, n_states) and not covariance[known].any()
        valid = valid and is_covariance(_floored(covariance, 1.0))
    except (TypeError, ValueError):
        valid = False
    if not (valid and np.isfinite(mean).all()):
        raise ValueError(
            f"initial_state is {given!r}. Give a pair. First comes the mean of the "
            f"{n_states} states: a vector, a row for each record, or a function of "
            "(u0, p). Then their covariance matrix or variances, each positive, or "
            "zero for a state that is known exactly."
        )
    if mean.ndim == 1:
        return FirstState(mean, covariance)
    if len(mean) != n_records:
        raise ValueError(
            f"initial_state has {len(mean)} first states, but the data has {n_records} "
            "record(s). Give a row for each record, or one mean for all. To let "
            "cross-validation choose the records, make the mean a function of (u0, p)."
        )
    return FirstState(mean[0], covariance, mean)


def _floored(covariance: np.ndarray, floor: Any) -> np.ndarray:
    return covariance + np.diag(floor * (np.diag(covariance) == 0))
