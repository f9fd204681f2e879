"""Starting points for the posterior."""

from collections.abc import Iterator

import numpy as np

from sksysid._core.equations import Belief, Params, count_states
from sksysid._engines.problem import Problem
from sksysid._filters.extended import StateMoments, prior_belief, smooth_record
from sksysid._objectives.elbo.bound import Posterior, from_moments, marginal_covariances

# A linearised filter goes astray under the wide default prior, so it starts narrower.
_PRIOR_SHRINKAGE = 1e-4
# Quadrature nodes may leave the domain of the model; a narrower start keeps them in.
_NARROWINGS = (1e-2, 1e-4, 1e-8)


def guess_states(problem: Problem) -> list[StateMoments]:
    """Those of an extended Kalman smoother."""
    traits, p, guesses = problem.traits, problem.params, []
    is_wide = not (traits.at_rest or traits.declares_first_state or traits.exact)
    for record in problem.data.records:
        mean, covariance = prior_belief(problem.equations, p, record)
        first = Belief(mean, covariance * (_PRIOR_SHRINKAGE if is_wide else 1.0))
        guesses.append(smooth_record(problem.equations, p, record, first))
    return guesses


def candidate_posteriors(
    problem: Problem, time_varying: bool
) -> Iterator[list[Posterior]]:
    """Starts in order of preference, for use until one gives a finite bound."""
    p = problem.params

    def constant(mean: np.ndarray, covariance: np.ndarray) -> list[StateMoments]:
        zero = np.zeros((1, *covariance.shape))
        return [
            StateMoments(np.tile(mean, (n, 1)), np.tile(covariance, (n, 1, 1)), zero)
            for n in problem.data.lengths
        ]

    if problem.options.init == "zeros":
        size = count_states(p)
        preferred = constant(np.zeros(size), np.eye(size))
    else:
        preferred = guess_states(problem)
    resting = constant(p["initial_mean"], p["initial_chol"] @ p["initial_chol"].T)
    guesses = [(preferred, share) for share in (1.0, *_NARROWINGS)]
    guesses += [(resting, _PRIOR_SHRINKAGE * share) for share in _NARROWINGS]
    for guess, share in guesses:
        try:
            posteriors = [_posterior(moments, share) for moments in guess]
        except np.linalg.LinAlgError:
            continue
        yield posteriors if time_varying else share_factors(posteriors)


def smoothed_posteriors(problem: Problem, p: Params) -> list[Posterior] | None:
    """The extended Kalman smoother's posteriors; the exact ones for a linear model."""
    try:
        return [
            _posterior(smooth_record(problem.equations, p, record), 1.0)
            for record in problem.data.records
        ]
    except np.linalg.LinAlgError:
        return None


def _posterior(moments: StateMoments, share: float) -> Posterior:
    mean, covariance, lagged = moments
    covariance, lagged = share * covariance, share * lagged
    # Rounding can leave the conditional covariance of a noise-free state indefinite.
    return from_moments(mean, covariance * (1 + 1e-9 * np.eye(mean.shape[1])), lagged)


def share_factors(posteriors: list[Posterior]) -> list[Posterior]:
    """Give all samples the factors of a typical one."""
    longest = max(posteriors, key=lambda posterior: len(posterior.mean))
    volumes = np.linalg.slogdet(marginal_covariances(longest))[1]
    typical = np.argsort(volumes)[len(volumes) // 2]
    factors = longest.log_conditional[typical], longest.cross[typical]
    return [Posterior(posterior.mean, *factors) for posterior in posteriors]
