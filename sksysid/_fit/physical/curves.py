"""The fitted curves of a physical model, with their errors and where the data were."""

import copy
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sksysid._core.chunks import concatenate, take
from sksysid._core.compiler import compiled_in_haste
from sksysid._core.equations import Params
from sksysid._core.records import Step
from sksysid._engines.linearised import smoothed_path
from sksysid._engines.problem import Problem
from sksysid._fit.physical.report import FittedPhysical
from sksysid._uncertainty.covariance import split_like
from sksysid.models._code_checks import FIRST_MEAN
from sksysid.models._curve import Curve, CurveInUse, curves_in

_MOST_ROWS = 32768  # at which the arguments are looked at
_BINS = {1: 50, 2: 20}  # along each variable, by their number


def fitted_curves(
    fit: FittedPhysical, problem: Problem, freedom: dict[str, float]
) -> dict[str, Curve]:
    """``params_`` of the fit still has their coefficients."""
    reported, found = fit.attributes["params_"], {}
    rows = split_like(reported, np.arange(len(fit.params_root)))
    visits = _arguments(fit, problem.rough() if problem.engine.streams else problem)
    for name, given in curves_in(fit.model.params).items():
        curve = found[name] = copy.copy(given)
        curve.coef_, curve.dof_ = reported[name], freedom[name]
        is_known = np.isfinite(fit.attributes["params_std_"][name]).all()
        curve._root = fit.params_root[rows[name].ravel()] if is_known else None
        seen = visits[name][np.isfinite(visits[name]).all(axis=1)]
        ends = [seen.min(axis=0), seen.max(axis=0)] if len(seen) else [np.nan] * 2
        curve.data_range_ = np.broadcast_to(np.transpose(ends), (seen.shape[1], 2))
        curve.data_range_ = curve.data_range_.squeeze().copy()
        curve._counts = np.histogramdd(seen, _BINS[seen.shape[1]])[0].astype(int)
    return found


def _arguments(fit: FittedPhysical, problem: Problem) -> dict[str, np.ndarray]:
    """Return those of each curve along the smoothed states, a column for each variable.

    Only a callback sees them inside a user's own loops and compiled helpers.
    """
    equations, curves = fit.unfrozen(), curves_in(fit.model.params)
    seen = {name: [np.empty((0, len(own._axes)))] for name, own in curves.items()}

    def note(name: str, values: Any) -> np.ndarray:
        seen[name].append(np.array(values, float).reshape(-1, values.shape[-1]))
        return np.zeros(values.shape[:-1], np.float32)

    def watch(name: str, *values: Any) -> Any:
        stacked = jax.lax.stop_gradient(jnp.stack(jnp.broadcast_arrays(*values), -1))
        zeros = jax.ShapeDtypeStruct(stacked.shape[:-1], np.float32)
        noting = partial(note, name)
        return jax.pure_callback(noting, zeros, stacked, vmap_method="expand_dims")

    def run(p: Params, x: Any, step: Step, y: Any) -> list[Any]:
        model, p = equations.at(step, p)
        u = model._arriving(step, p)[0]
        p |= {k: CurveInUse(p[k], own, partial(watch, k)) for k, own in curves.items()}
        calls = model._calls(len(x), len(u), len(y))
        return [own.function(x, u, y, p) for own in calls if own.name != FIRST_MEAN]

    path = smoothed_path(problem.at(fit.params).with_options(init="auto"))
    known = concatenate([(own.steps(), own.y) for own in problem.data.records])
    rows = take((path, *known), slice(None, None, len(path) // _MOST_ROWS + 1))
    every = compiled_in_haste(jax.vmap(run, (None, 0, 0, 0)))
    jax.block_until_ready(every(fit.params, *rows))
    return {name: np.vstack(own) for name, own in seen.items()}
