"""What the user should be told about a linear black box, on any route."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sksysid._core.linalg import inverse_factor, propagate, spectral_radius
from sksysid._core.priors import STABLE_PREDICTOR
from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import SIGNIFICANT_NATS, VAGUE_GAIN, VISIBLE
from sksysid._core.units import Units
from sksysid._data.moments import LagMoments, window_gram
from sksysid._data.rest import begins_at_rest
from sksysid._engines.problem import Problem
from sksysid._filters.steady_predictor import LinearPredictor
from sksysid._fit.warnings import count_values
from sksysid._initialize.search import Search
from sksysid._initialize.weak_priors import has_slow_predictor
from sksysid._objectives.linear.coordinates import predictor_of
from sksysid._objectives.linear.lag_data import LagData
from sksysid._optimize.solution import Solution
from sksysid._uncertainty.linear import matrix_deviations

_AMPLE_VALUES = 30


def linear_warnings(
    problem: Problem, solution: Solution, search: Search
) -> Iterator[str]:
    # On an ample record a slow mode is a spare one, and damping it is a full cure.
    n_values, n_parameters = count_values(problem, solution)
    ample = n_values > _AMPLE_VALUES * n_parameters
    yield from _doubtful_poles(problem, solution, search, ample)
    yield from _missed_dynamics(problem, solution, search)


def _doubtful_poles(
    problem: Problem, solution: Solution, search: Search, ample: bool
) -> Iterator[str]:
    lags, system, exact = search.lags, solution.linear, problem.traits.exact
    noise = problem.structure.noise if exact else "independent"
    damped = STABLE_PREDICTOR in solution.priors
    is_slow = spectral_radius(system.A) > np.exp(-4 / lags.n_samples)
    if (
        exact
        and is_slow
        and not ample
        and (damped or has_slow_predictor(solution, noise))
    ):
        remark = "A weak prior damps it as far as the data allow. " if damped else ""
        yield (
            f"{lags.n_samples} samples cannot show how noise drives the slowest mode: "
            f"the best-fitting predictor never forgets its start. {remark}"
            "Predictions may drift on new data. Give more data, or lower n_states."
        )
    if problem.family == "simulation":
        if spectral_radius(search.unbound(len(system.A)).A) > 1 + 10 / lags.n_excerpt:
            yield (
                "The plant appears to be unstable, and a free run of it would diverge, "
                "so the model that was fitted does not describe it. Use "
                'focus="prediction".'
            )
    elif spectral_radius(system.A) > 1 + 10 / lags.n_samples and _acts_at_once(
        lags, predictor_of(system, noise)
    ):
        yield (
            "The plant is unstable, so it ran under feedback, and u and y are "
            "related within a sample. If the controller reads y[k] to set u[k], that "
            "biases D and the poles. In that case use LinearModel(feedthrough=False)."
        )


def _missed_dynamics(
    problem: Problem, solution: Solution, search: Search
) -> Iterator[str]:
    lags, system = search.lags, solution.linear
    if lags.at_rest and _begins_in_motion(search, system):
        yield (
            "The data do not begin at rest, although the model says so, and that "
            "biases it. Leave initial_state out, or begin each record where the plant "
            "has settled."
        )
    elif _misses_the_start(problem, system, lags):
        yield (
            "The input steps too early for the record to show where the plant was "
            "heading before, so the static gain is unknown. If it was at rest, use "
            'LinearModel(initial_state="rest"). Otherwise record longer before the '
            "step."
        )


def _begins_in_motion(search: Search, fitted: LinearSystem) -> bool:
    """Whether a free first state fits far better, and with another response.

    The two compete at the order that the free one needs. With a spare slow mode, any
    first state passes for an equilibrium, and only the static gain shows the harm.
    """
    lags = search.lags
    if all(map(begins_at_rest, lags.excerpt)):
        return False
    structure = search.structure._replace(at_rest=False, n_undriven=0)
    free = Search(replace(lags, at_rest=False), structure, search.options)
    n_states = min(free.order(), len(fitted.A))
    resting, moving = (own.predictor(n_states).linear for own in (search, free))
    if not search.promise(resting) - free.promise(moving) > SIGNIFICANT_NATS:
        return False

    u = max(lags.excerpt, key=len).u
    forced, own = (
        propagate(s.A, np.vstack([0 * s.B.T[:1], u[:-1] @ s.B.T])) @ s.C.T + u @ s.D.T
        for s in (fitted, moving)
    )
    gain, own_gain = (
        s.C @ np.linalg.lstsq(np.eye(len(s.A)) - s.A, s.B)[0] + s.D
        for s in (fitted, moving)
    )
    errors = np.std(forced - own, axis=0), np.linalg.norm(gain - own_gain, axis=1)
    sizes = np.std(own, axis=0), np.linalg.norm(own_gain, axis=1)
    return not np.all(np.array(errors) < VISIBLE / 2 * np.array(sizes))


def _misses_the_start(problem: Problem, system: LinearSystem, lags: LagData) -> bool:
    """Whether an input moves only early on, and leaves its static gain in doubt."""
    late = np.vstack([np.diff(r.u[len(r) // 10 :], axis=0) for r in lags.excerpt])
    early = ~late.any(axis=0)
    if lags.at_rest or not (lags.is_short and early.any()):
        return False
    n_states, structure = len(system.A), problem.structure
    with suppress(np.linalg.LinAlgError):
        settle = np.linalg.inv(np.eye(n_states) - system.A)
        left = np.hstack([system.C @ settle, np.eye(lags.n_outputs)])
        right = np.vstack([settle @ system.B, np.eye(lags.n_inputs + 1, lags.n_inputs)])
        changes = (
            left
            @ matrix_deviations(system, structure, lags.excerpt, lags.n_samples)
            @ right
        )
        gains = system.C @ settle @ system.B + system.D
        errors = np.linalg.norm(changes, axis=0)
        before = sum(
            np.flatnonzero(np.diff(r.u, axis=0).any(axis=1))[:1].sum()
            for r in lags.excerpt
        )
        doubtful = np.linalg.norm(errors, axis=0) > VAGUE_GAIN * np.linalg.norm(
            gains, axis=0
        )
        return bool(before <= n_states or (doubtful & early).any())
    return True


def _acts_at_once(lags: LagData, predictor: LinearPredictor) -> bool:
    """Whether the feedthrough is significant, given the last few samples."""
    n_states = len(predictor.gain)
    D = predictor.matrix[n_states:, n_states:-1]
    if not D.any() or lags.n_windows(4) < 10:
        return False
    n_inputs, scale = lags.n_inputs, inverse_factor(predictor.innovation_cov)
    fresh_input = lags.window_factor(4)[-n_inputs:, -n_inputs:]
    return bool(np.sum((scale @ D @ fresh_input) ** 2) > 9 + 2 * D.size)


def poor_excitation(
    lags: LagData, units: Units, names: list[str], n_states: int
) -> list[str]:
    """An input of k sines spans 2k dimensions, however long the window."""
    n_outputs, n_channels = lags.n_outputs, lags.n_outputs + lags.n_inputs
    if not lags.n_inputs:
        return []
    needed = -(-n_states // n_outputs) + -(-n_states // lags.n_inputs)
    longest = max(moments.n_rows for moments in lags.moments)
    width = min(max(8 * needed, 32), lags.moments[0].max_lag, longest // 3)
    if width <= needed:
        return []
    found = []
    columns = np.flatnonzero(units.kept[units.n_outputs :])
    for selector, column in zip(np.eye(n_channels)[n_outputs:], columns):
        alone = [
            moments.mapped(np.zeros(n_channels), selector[:, None])
            for moments in lags.moments
            if moments.n_rows >= width
        ]
        if lags.at_rest:  # the input had its first value all along
            pasts = [LagMoments.of(m.head[[0] * width], m.max_lag) for m in alone]
            alone = [past.then(moments) for past, moments in zip(pasts, alone)]
        gram = window_gram(alone, width)
        sizes = np.linalg.eigvalsh(
            gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
        )
        rank = int(np.sum(sizes > 1e-7 * sizes[-1]))
        if rank < needed:
            found.append(
                f"Input {names[column]!r} cannot excite a model of "
                f"order {n_states}: it is persistently exciting of order {rank}, and "
                f"{needed} is needed. The model holds only at the input's frequencies. "
                "Use a richer input, or lower n_states."
            )
    return found
