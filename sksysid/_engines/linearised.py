"""What a model's tangents along its states tell, with no quadrature."""

from typing import Any

import numpy as np

from sksysid._core.equations import count_states
from sksysid._core.records import excerpt, stacked
from sksysid._core.thresholds import SOUND_SIMULATION
from sksysid._engines.posterior_start import guess_states
from sksysid._engines.problem import ROUGH_ITERATIONS, Problem
from sksysid._objectives.elbo.bound import in_chunks
from sksysid._objectives.elbo.chain import Conditionals, Sites
from sksysid._objectives.elbo.linearised import LinearisedBound, Smoothed
from sksysid._objectives.elbo.sensitivity import Projection
from sksysid._objectives.elbo.tangents import Expansion
from sksysid._optimize.damped import Minimum
from sksysid._optimize.profile_steps import minimize_linearised
from sksysid._optimize.solution import Estimate

_FLATTER = 1e-3  # makes the default prior on a first state as good as flat
_QUIET = 3.0  # times its floor, a process noise that changes nothing
_STRUCTURAL_VALUES = 2**23  # in the columns of a test of the structure


def gains_by_linearising(problem: Problem) -> bool:
    """A null start has no path to linearise along, and an exact model no need to.

    A black box starts from its best predictor, and tangents miss its saturations.
    """
    is_plain = not (problem.traits.exact or problem.traits.heavy_tails)
    is_plain &= problem.fitter.wants_information
    return problem.can_profile and is_plain and problem.options.init == "auto"


def linearised_bound(problem: Problem) -> LinearisedBound:
    samples = in_chunks(problem.data.records)
    return LinearisedBound(Expansion(problem.equations, problem.layout, *samples))


def smoothed_path(problem: Problem) -> np.ndarray:
    return np.vstack([moments.mean for moments in guess_states(problem)])


def linearised_optimum(
    problem: Problem,
    held: np.ndarray | None = None,
    is_near: bool = False,
    path: np.ndarray | None = None,
    is_rough: bool = False,
) -> Minimum[Smoothed]:
    """Descend from the problem's parameters. ``held`` lists entries of the layout.

    Process noise that wanders with wrong dynamics is an optimum of its own. So unless
    the start is near, a fit without that noise competes. It begins at the first result,
    and then at the start, if that is rough or the noise has led the dynamics astray.
    """
    bound, held = linearised_bound(problem), np.array([] if held is None else held, int)
    path = smoothed_path(problem) if path is None else path
    start = bound.evaluate(problem.layout.start(), path)
    max_iter = problem.options.max_iter or ROUGH_ITERATIONS
    found = minimize_linearised(bound, start, max_iter, held)
    noise = problem.layout.places("log_chol_Q")
    if is_near or not noise.size or found.loss == np.inf:
        return found
    settings, origins = (max_iter, np.append(held, noise[noise >= 0]), found.loss), []
    if not is_rough and _simulates(
        problem, quiet := _without_noise(bound, found.point)
    ):
        origins, is_rough = [quiet], bool(found.stop_reason)
    if is_rough:
        origins.append(_without_noise(bound, start))
    rivals = (minimize_linearised(bound, own, *settings) for own in origins)
    return next((rival for rival in rivals if rival.loss < found.loss), found)


def _without_noise(bound: LinearisedBound, point: Smoothed) -> Smoothed:
    """Return it with next to no process noise, and sensors to make up for it."""
    p = bound.layout.unpack(point.theta, np)
    p["log_chol_Q"] = np.diag(np.log(_QUIET * np.sqrt(p["floor_Q"])))
    quiet = bound.evaluate(bound.layout.at(p).start(), point.mean)
    if "log_chol_R" not in p or quiet.loss == np.inf:
        return quiet
    weights = np.sum(np.diagonal(quiet.tangents.sensors, 0, 1, 2) ** 2, axis=0)
    variances = np.sum(quiet.errors[1] ** 2, axis=0) / weights
    p["log_chol_R"] = np.diag(np.log(np.fmax(variances, p["floor_R"])) / 2)
    return bound.evaluate(bound.layout.at(p).start(), quiet.mean)


def _simulates(problem: Problem, quiet: Smoothed) -> bool:
    if quiet.loss == np.inf:
        return False
    y, sensors = stacked(problem.data.records).y, quiet.tangents.sensors
    spread = np.nan_to_num(y - np.nanmean(y, axis=0))[..., None]
    left, whole = (
        np.sum(own**2, 0) for own in (quiet.errors[1], (sensors @ spread)[..., 0])
    )
    return bool(np.all(left < SOUND_SIMULATION**2 * whole))


def linearised_estimate(problem: Problem) -> Estimate:
    """Return the `linearised_optimum`, which is the start if that is not finite."""
    point = linearised_optimum(problem).point
    return Estimate(params=problem.layout.unpack(point.theta, np), states=point.mean)


def moves_means(problem: Problem, path: Any) -> np.ndarray:
    """Return which free entries do more than set a noise, along a path of states."""
    expansion = linearised_bound(problem).expansion
    path = np.resize(path, (len(expansion.first), path.shape[1]))
    at, found = expansion.tangents(problem.layout.start(), path), []
    for rows, own in expansion.blocks:
        acts = at.moved[rows].any(axis=(0, 1)) | at.seen[rows].any(axis=(0, 1))
        found += [*own[expansion.columns.physical][acts]]
    return np.isin(np.arange(problem.layout.size), found)


def structural_information(problem: Problem) -> np.ndarray:
    """Return the information in the parameters, and then in any mixing of the noise.

    It involves no prior and no second derivatives, so it is singular wherever
    parameters can change without changing the outputs, at an optimum or not.
    """
    layout, n = problem.layout.unbounded(), count_states(problem.params)
    problem = problem.with_options(init="auto").with_fitter(layout=layout)
    if not layout.per_record:  # whose every record counts
        problem = problem.on(excerpt(problem.data.readers, _STRUCTURAL_VALUES // n**3))
    expansion, path = linearised_bound(problem).expansion, smoothed_path(problem)
    at, first = expansion.tangents(layout.start(), path), expansion.first
    if not problem.traits.declares_first_state:
        at.whiten[first] *= _FLATTER
    sites = Sites.of(at.A, at.noise, at.whiten, at.C, first)
    projection = Projection(at.A, at.whiten, at.C, Conditionals(sites).solve)
    noise = (path - at.ahead) * ~first[:, None]
    # A change of the states' basis mixes that noise, so these columns undo it.
    mixed = np.kron(np.eye(n), noise[:, None])
    seen = np.pad(at.seen, [(0, 0), (0, 0), (0, n * n)])
    rest = projection.rest(np.concatenate([at.moved, mixed], axis=2), seen)
    gram = np.zeros((layout.size + n * n,) * 2)
    for rows, own in expansion.blocks:
        own = np.append(own[expansion.columns.physical], layout.size + np.arange(n * n))
        gram[np.ix_(own, own)] += np.tensordot(rest[rows], rest[rows], ((0, 1), (0, 1)))
    return gram
