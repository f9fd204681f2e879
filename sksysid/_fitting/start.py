"""The starts of a fit: the best one known, then ``n_init - 1`` random ones."""

from dataclasses import replace
from functools import partial

import numpy as np

from sksysid._backend.core.networks import NETWORKS
from sksysid._backend.core.system import system_of
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.moments import LagMoments
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Estimate
from sksysid._backend.starts.black_box import FIRST_DOF, with_floors, with_params
from sksysid._backend.starts.grey_box import scatter
from sksysid._backend.starts.linear import null_system
from sksysid._backend.starts.search import Search
from sksysid._fitting.fitted import Fit, fitted_system
from sksysid._fitting.neural import from_user_units, with_new_networks

_RANDOM_SIZE = 0.7  # of a random black box's matrices


def grey_box_starts(problem: Problem) -> list[Estimate]:
    options, rng = problem.options, np.random.default_rng(problem.options.seed)
    others = [scatter(problem.layout, rng) for _ in range(options.n_init - 1)]
    others += [problem.params | values for values in problem.other_starts]
    null = options.init == "zeros"
    return [Estimate(params=params, null=null) for params in (problem.params, *others)]


def search_for(problem: Problem) -> Search:
    """A linear start that had seen the held-out samples would stop a network at once.

    Their weight in it fades as records grow, so only short ones are cut.
    """
    lags, model = problem.lags, problem.model.source
    held_share = getattr(model, "validation_fraction", 0)
    assert lags is not None
    if held_share and lags.is_short:
        kept = [r.read(0, len(r) - int(held_share * len(r))) for r in lags.excerpt]
        max_lag = lags.moments[0].max_lag
        lags = LagData(
            kept,
            [LagMoments.of(np.hstack([y, u]), max_lag) for u, y in kept],
            lags.at_rest,
        )
    return Search(lags, problem.structure, problem.options, bool(model._networks))


def black_box_starts(
    problem: Problem, search: Search, previous: Fit | None
) -> list[Estimate]:
    model, options = problem.model.source, problem.options
    if resumed := previous and _resumed(problem, previous):
        starts = [resumed]
    else:
        random = partial(null_system, search.order(), search.lags, search.rng)
        if options.init == "zeros":
            starts = [Estimate(system=random(), null=True)]
        else:
            starts = [Estimate(system=search.start(random.args[0]))]
        for _ in range(0 if model._networks else options.n_init - 1):
            starts.append(Estimate(system=random(_RANDOM_SIZE), null=True))
    if not model._networks or starts[0].params:
        return starts
    linear, rng = (
        with_params(problem, search.lags, starts[0]),
        np.random.default_rng(options.seed),
    )
    return [
        replace(
            linear, params=with_new_networks(linear.params, tuple(model.hidden), rng)
        )
        for _ in range(options.n_init)
    ]


def _resumed(problem: Problem, previous: Fit) -> Estimate | None:
    """The earlier fit in the present units, if it has the right shape."""
    model, attributes, units = problem.model.source, previous.attributes, problem.units
    reported, n_states = attributes["params_"], attributes["n_states_"]
    if problem.options.n_states not in (None, n_states):
        return None
    if "A_" in attributes:
        return Estimate(system=units.scaled_system(fitted_system(attributes)))
    widths = [len(layer) for layer in reported.get(NETWORKS[0], [])]
    if not model._networks or widths != [*model.hidden, n_states]:
        return None
    params = with_floors(from_user_units(reported, previous.memory["prior"], units))
    if model.noise == "student-t":
        params["log_dof"] = np.log(reported.get("dof", FIRST_DOF))
    return Estimate(params=params, system=system_of(params))
