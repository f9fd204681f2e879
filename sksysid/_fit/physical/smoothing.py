"""How smooth a model's curves are: rough fits take turns with the evidence."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sksysid._checks import is_auto
from sksysid._core.equations import Params
from sksysid._core.layout import flatten
from sksysid._core.linalg import inverse_root, matrix_power
from sksysid._core.resources import one_blas_thread
from sksysid._core.thresholds import ENTANGLED, VAGUE_PARAMETER
from sksysid._engines.linearised import (
    linearised_bound,
    linearised_optimum,
    smoothed_path,
)
from sksysid._engines.problem import Problem
from sksysid._engines.variational import quickest_bound
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._optimize.segment_steps import correlation_time
from sksysid._uncertainty.covariance import parameter_errors
from sksysid._uncertainty.evidence import Penalty, best_smoothing
from sksysid.models._curve import curves_in, smoothing_key

_MOST_ROUNDS = 8
SETTLED_NATS = 1.0  # of evidence, which other weights would have to gain


class CurveEvidence(NamedTuple):
    """What the data say of the curves, at some parameters."""

    weights: Params  # the best ones, by their keys in ``p``
    gain: float  # that those bring, in nats
    freedom: dict[str, float]  # each curve's effective number of parameters
    # The places, among all entries of ``p``, of those that each curve can stand in for.
    confounded: dict[str, np.ndarray]
    redundant: dict[str, np.ndarray]  # those for which it does so exactly


def smoothed(problem: Problem) -> Problem:
    """Return it at a rough optimum, with the weights that the evidence prefers there.

    The noise is large at first, so the curves begin stiff, and relax as the fit gains.
    A redundant parameter is held, as a factor would grow for ever to evade the penalty.
    """
    held = dict.fromkeys(curves_in(problem.fitter.model.params), np.empty(0, int))
    path = None
    if problem.can_profile:
        weights = curve_evidence(problem, problem.params).weights
        problem = problem.at(problem.params | weights)
    for _ in range(_MOST_ROUNDS):
        with one_blas_thread():
            p, path = _rough_optimum(_part_of(problem), path)
        found = curve_evidence(problem, p, path)
        held |= {k: np.append(held[k], own) for k, own in found.redundant.items()}
        layout = problem.layout.at(p | found.weights)
        layout = layout.keeping(~np.isin(layout.index, np.hstack([*held.values()])))
        problem = problem.with_fitter(layout=layout, held=held, curves=found)
        if found.gain < SETTLED_NATS:
            break
    is_coloured = problem.family == "simulation" and not problem.traits.noiseless
    return _for_simulation(problem) if is_coloured else problem


def _for_simulation(problem: Problem) -> Problem:
    """Its loss counts correlated errors as independent, so a penalty must keep up."""
    part, p = _part_of(problem), problem.params
    system, records = FilterSystem(problem.equations, p), part.data.excerpt
    errors = [r.y - system.simulate(r, system.smooth(r)[0][0])[0] for r in records]
    factor = np.fmax(correlation_time(np.nan_to_num(np.vstack(errors))[:, None]), 1.0)
    curves = curves_in(problem.fitter.model.params)
    keys = [smoothing_key(k) for k, own in curves.items() if is_auto(own.smoothing)]
    return problem.at(p | {key: factor * p[key] for key in keys})


def _part_of(problem: Problem) -> Problem:
    """An excerpt might miss a part of a curve, so only a stream makes do with one."""
    part = problem.rough() if problem.engine.streams else problem
    return part.with_options(init="auto", max_iter=None, verbose=0)


def _rough_optimum(problem: Problem, path: Any) -> tuple[Params, Any]:
    """The ``path`` of the states is None at first, and for a model of own densities."""
    if not problem.can_profile:
        return quickest_bound(problem.pilot(records=problem.data.records)).params, None
    is_near = path is not None
    point = linearised_optimum(problem, None, is_near, path, not is_near).point
    return problem.layout.unpack(point.theta, np), point.mean


def curve_evidence(problem: Problem, p: Params, path: Any = None) -> CurveEvidence:
    curves, layout = curves_in(problem.fitter.model.params), problem.layout
    keys = [*map(smoothing_key, curves)]
    penalties = [
        Penalty(curve._axes, p[key], is_auto(curve.smoothing))
        for key, curve in zip(keys, curves.values())
    ]
    places = {name: layout.places(name).ravel() for name in curves}
    own, values = np.concatenate([*places.values()]), flatten(p)[layout.index]
    others = np.setdiff1d(np.flatnonzero(~layout.is_noise), own)
    try:
        with one_blas_thread():
            gradient, curvature = _of_data(
                _part_of(problem).at(p), path, penalties, own
            )
            root = inverse_root(curvature[np.ix_(others, others)])[0]
            shared = curvature[np.ix_(own, others)] @ root
            best = best_smoothing(
                penalties,
                values[own],
                gradient[own] - shared @ root.T @ gradient[others],
                # Rounding may have left it a little below zero.
                matrix_power(curvature[np.ix_(own, own)] - shared @ shared.T, 1),
            )
    except np.linalg.LinAlgError:  # the fit has failed, and says so itself
        return CurveEvidence({}, 0.0, dict.fromkeys(curves, np.nan), {}, {})
    entries, sizes = layout.index[others], np.abs(values[others])
    held, confounded, redundant = _errors(curvature, others, own[:0]), {}, {}
    for name, at in places.items():
        freed = _errors(curvature, others, at)
        is_lost = (freed > VAGUE_PARAMETER * sizes) & (freed**2 > ENTANGLED * held**2)
        confounded[name] = entries[is_lost]
        redundant[name] = entries[is_lost & np.isinf(freed)]
    weights, freedom = dict(zip(keys, best.weights)), dict(zip(curves, best.freedom))
    return CurveEvidence(weights, best.gain, freedom, confounded, redundant)


def _of_data(
    problem: Problem, path: Any, penalties: list[Penalty], own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the loss's gradient and curvature without the curves' penalties."""
    p, layout = problem.params, problem.layout.unbounded()
    if problem.can_profile:
        keys = map(smoothing_key, curves_in(problem.fitter.model.params))
        layout = layout.at(p | {key: 0 * p[key] for key in keys})
        bound = linearised_bound(problem.with_fitter(layout=layout))
        if path is None or len(path) != sum(problem.data.lengths):
            path = smoothed_path(problem)
        point = bound.evaluate(layout.start(), path)
        if point.loss < np.inf:
            gradient, slopes = bound.slopes(point)
            if np.isfinite(gradient).all() and np.isfinite(slopes.curvature).all():
                return gradient, slopes.curvature
    else:
        pilot = problem.pilot(records=problem.data.records)
        found = quickest_bound(pilot, information=True)
        if (whole := found.information) is not None and np.isfinite(whole).all():
            penalty = np.zeros_like(whole)
            penalty[np.ix_(own, own)] = block_diag(*(k.matrix() for k in penalties))
            offset = layout.start() - layout.at(found.params).start()
            return whole @ offset - penalty @ layout.start(), whole - penalty
    raise np.linalg.LinAlgError


def _errors(curvature: np.ndarray, wanted: np.ndarray, also: np.ndarray) -> np.ndarray:
    """Return the standard errors of some variables, when others are free too."""
    free = np.append(wanted, also)
    found = parameter_errors(curvature[np.ix_(free, free)], np.arange(len(wanted)))
    return np.where(found.undetermined, np.inf, np.linalg.norm(found.root, axis=1))
