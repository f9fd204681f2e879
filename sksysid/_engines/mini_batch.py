"""A whole mini-batch fit: its schedule, its stages and its verdict."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sksysid._core.compiler import compiled_in_haste, on_accelerator
from sksysid._core.layout import flatten
from sksysid._core.options import Options
from sksysid._core.progress import progress
from sksysid._core.records import PILOT_ROWS, excerpt
from sksysid._engines.batch_start import kalman_start, set_up
from sksysid._engines.memory import USUAL_BATCH, batch_needs
from sksysid._engines.noise_levels import NOISE_ROWS, fit_noise_levels
from sksysid._engines.prediction import minimise_errors
from sksysid._engines.problem import Engine, Problem
from sksysid._engines.second_order import through_equations
from sksysid._engines.variational import jointly, maximise_bound
from sksysid._objectives.elbo.mini_batches import refuse_gaps
from sksysid._optimize.adam import Schedule, Trainer, Training
from sksysid._optimize.adam_curvature import remaining_gain, whitening
from sksysid._optimize.adam_step import Method, Metric
from sksysid._optimize.damped import NOT_FINITE
from sksysid._optimize.newton import by_newton
from sksysid._optimize.solution import Estimate, Solution


class _Defaults(NamedTuple):
    """The step size falls by the factor ``decay`` over ``n_steps``."""

    batch_size: int
    n_steps: int
    rate: float
    decay: float
    boost: float = 1.0  # of the steps of all but the networks


# Large steps wake the states that a null start leaves idle, but unsettle a predictor.
_NULL_SMOOTHER = _Defaults(batch_size=1024, n_steps=15_000, rate=3e-2, decay=1e-3)
_NULL_PREDICTOR = _Defaults(batch_size=1024, n_steps=10_000, rate=1e-2, decay=1e-3)
_FROM_FIT = _Defaults(batch_size=USUAL_BATCH, n_steps=1000, rate=1e-2, decay=1e-3)
_NETWORKS = _Defaults(
    batch_size=USUAL_BATCH, n_steps=3000, rate=3e-3, decay=1e-2, boost=3.0
)

_FEWEST_EPOCHS = 2
_WARM_UP = 50  # steps, while Adam's moments rest on few gradients
_REFIT = 2  # the last stage's most epochs, for each that the held-out samples chose
_LEAST_TOL = 1e-3  # nats per sample; the noise of mini-batches hides less
_LEVEL = 3e-2  # nats per sample, over the last tenth of a network's training


def solve_by_batches(problem: Problem, start: Estimate) -> Solution:
    """Adam, helped by the Kalman filter of a linear part, or else by a pilot fit.

    The pilot is the start, unless that is the null one. It also supplies what Adam
    does not: the curvature, and the noise model that prediction errors leave open.
    """
    information = problem.fitter.wants_information
    refuse_gaps(problem.variational and problem.data.has_gaps)
    if problem.starts_from_filter:
        solution = _train(
            problem, start if start.null else kalman_start(problem, start)
        )
        if problem.fitter.hidden and solution.predictor and solution.merit > -np.inf:
            records = excerpt(problem.data.readers, NOISE_ROWS)
            solution.params = fit_noise_levels(
                problem.equations, solution.params, records
            )
        return solution

    if start.null:
        solution = _train(problem, start)
        if not (
            np.isfinite(solution.objective) and (information or solution.predictor)
        ):
            return solution
        pilot = _pilot(problem.at(solution.params))
        # Parameters that the errors do not depend on have not moved from their start.
        layout, values = problem.layout, flatten(solution.params)
        unread = values == flatten(layout.unpack(layout.start(), np))
        solution.params = layout.unflatten(
            np.where(unread, flatten(pilot.params), values)
        )
    else:
        pilot = _pilot(problem)
        solution = _train(problem.at(pilot.params), pilot)
    if problem.family == "simulation":
        solution.predictor = pilot.predictor
    if pilot.information is not None:
        solution.information = pilot.information * solution.n_samples / pilot.n_samples
    return solution


def _pilot(problem: Problem) -> Solution:
    """Fit the first samples by Newton's method."""
    n_rows = PILOT_ROWS + (2 * problem.window.M if problem.variational else 0)
    records = excerpt(problem.data.readers, n_rows)
    pilot = problem.pilot(problem.criterion.family, records, max_iter=None)
    information = problem.fitter.wants_information
    if not problem.variational:
        return minimise_errors(pilot, Estimate(), by_newton, information)
    refuse_gaps(pilot.data.has_gaps)
    pilot = pilot.with_criterion(boundary=problem.window.boundary)
    return maximise_bound(pilot, partial(jointly, by_newton), information)


@on_accelerator()
def _train(problem: Problem, start: Estimate) -> Solution:
    """Any held-out samples decide when to stop, and then join for a while."""
    options, rng = problem.options, np.random.default_rng(problem.options.seed)
    neural = problem.has_network
    defaults = _NETWORKS if neural else _FROM_FIT
    if start.null:
        defaults = _NULL_SMOOTHER if problem.variational else _NULL_PREDICTOR
    setup = set_up(problem, start, options.batch_size or defaults.batch_size, rng)
    method = Method(rotate=neural and options.optimizer == "auto")
    trainer = Trainer(setup.objective(problem.fitter.held_share), method)

    first = trainer.measure(setup.variables)
    basis = setup.scale
    if not start.null and np.isfinite(first.loss):
        basis = whitening(trainer, first.variables, setup.scale)
    metric = Metric(defaults.boost * basis, setup.state_scale)
    n_batches = len(trainer.pieces)
    n_epochs = options.max_iter or max(
        -(-defaults.n_steps // n_batches), _FEWEST_EPOCHS
    )
    schedule = _schedule(options, defaults, n_epochs * n_batches)
    with progress(options.verbose, "adam", n_epochs) as report:
        run = trainer.run(first, metric, schedule, n_epochs, rng, report)
    reason = _verdict(trainer, run, metric, options, neural)

    best, history, held_out = run.best, run.history, None
    if trainer.validated:
        held_out = run.scores[-1]
        rate = float(
            schedule(np.array([min(best.epoch, n_epochs // 4) * n_batches]))[0]
        )
        n_epochs = min(_REFIT * best.epoch, max(n_epochs - best.epoch, n_epochs // 4))
        trainer = Trainer(setup.objective(0.0), method)
        schedule = _decay(rate, defaults.decay, n_epochs * len(trainer.pieces))
        with progress(options.verbose, "all samples", n_epochs) as report:
            first = trainer.measure(best.variables)
            last = trainer.run(first, metric, schedule, n_epochs, rng, report)
        best, history = last.best, history[:-1] + last.history

    return Solution(
        params=trainer.objective.parts.unpack(best.variables, np)[0],
        states=best.evaluation.state_mean[None],
        objective=-best.evaluation.loss,
        history=[-loss for loss in history],
        n_samples=trainer.n_samples,
        stop_reason=reason,
        held_out=held_out,
        **trainer.objective.found(best.variables),
    )


def _schedule(options: Options, defaults: _Defaults, n_steps: int) -> Schedule:
    if callable(options.learning_rate):
        return _for_many_steps(options.learning_rate)
    return _decay(options.learning_rate or defaults.rate, defaults.decay, n_steps)


def _for_many_steps(schedule: Callable[[Any], Any]) -> Schedule:
    """An Optax schedule then runs on the device, and its results stay there."""
    try:
        jax.eval_shape(schedule, 0)
    except TypeError:  # it is plain Python, which JAX cannot follow
        return np.vectorize(schedule, [float])
    run = compiled_in_haste(lambda at: jnp.asarray(jax.vmap(schedule)(at), float))
    return lambda counts: run(jax.device_put(counts))


def _decay(rate: float, decay: float, n_steps: int) -> Schedule:
    warm_up = min(_WARM_UP, n_steps / 10)
    return lambda count: (
        rate * np.minimum((count + 1) / warm_up, 1.0) * decay ** (count / n_steps)
    )


def _verdict(
    trainer: Trainer, run: Training, metric: Metric, options: Options, neural: bool
) -> str:
    """Why the run has not converged; empty if it has."""
    if not np.isfinite(run.best.loss):
        return NOT_FINITE
    n_epochs = len(run.history) - 1
    if neural:
        # A network has no optimum within reach, so it is enough that it levels off.
        gain = run.scores[int(0.9 * n_epochs)] - run.scores[-1]
        enough = max(options.tol, _LEVEL)
        finding = f"the last tenth of them still gained {gain:.2g}"
    else:
        enough = max(options.tol, _LEAST_TOL)
        gain = remaining_gain(trainer, run.best, metric, enough)
        finding = f"one second-order step would still gain {gain:.2g}"
    if gain <= enough:
        return ""
    return (
        f"Adam stopped after {n_epochs} epochs, and {finding} nats per sample. Raise "
        "max_iter, or try another learning_rate or batch_size."
    )


ADAM = Engine(
    "JAX, by Adam",
    partial(through_equations, solve_by_batches),
    batch_needs,
    ("auto", "adam"),
    # These two families have variables for every sample, which no batch can share.
    lambda own: own.criterion.family not in ("time-varying", "steady-state"),
    streams=True,
)
