"""A whole mini-batch fit: its schedule, its stages and its verdict."""

from typing import NamedTuple

import numpy as np

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.progress import progress
from sksysid._backend.objectives.pieces import Reader
from sksysid._backend.objectives.problem import Solution, Task
from sksysid._backend.solvers.adam import Schedule, Trainer, Training
from sksysid._backend.solvers.adam_curvature import remaining_gain, whitening
from sksysid._backend.solvers.adam_step import Method, Metric
from sksysid._backend.solvers.solution import NOT_FINITE
from sksysid._backend.starts.batches import Start, set_up


class _Plan(NamedTuple):
    """Defaults. The step size falls by the factor ``decay`` over ``n_steps``."""

    batch_size: int
    n_steps: int
    rate: float
    decay: float
    boost: float = 1.0  # of the steps of all but the networks


# Large steps wake the states that a null start leaves idle, but unsettle a predictor.
_NULL_SMOOTHER = _Plan(batch_size=1024, n_steps=15_000, rate=3e-2, decay=1e-3)
_NULL_PREDICTOR = _Plan(batch_size=1024, n_steps=10_000, rate=1e-2, decay=1e-3)
_FROM_FIT = _Plan(batch_size=2048, n_steps=1000, rate=1e-2, decay=1e-3)
_NETWORKS = _Plan(batch_size=2048, n_steps=3000, rate=3e-3, decay=1e-2, boost=3.0)
LARGEST_DEFAULT_BATCH = _NETWORKS.batch_size

_FEWEST_EPOCHS = 2
_WARM_UP = 50  # steps, while Adam's moments rest on few gradients
_REFIT = 2  # the last stage's most epochs, for each that the held-out samples chose
_LEAST_TOL = 1e-3  # nats per sample; the noise of mini-batches hides less
_LEVEL = 3e-2  # nats per sample, over the last tenth of a network's training


def by_batches(options: Options) -> bool:
    """Whether these settings need mini-batches, whatever the model."""
    return options.optimizer == "adam" or bool(options.smoother_hidden)


def train(
    task: Task,
    readers: list[Reader],
    start: Start | None,
    networks: tuple[str, ...] = (),
    held_share: float = 0.0,
) -> tuple[Solution, float]:
    """Fit from ``start``, or the null start. Give the best held-out loss too.

    The task's records are an excerpt of ``readers``, and only set scales.
    ``networks`` are the keys of the parameters that hold layers, which the task's
    layout must leave out. The last ``held_share`` of each record decides when to stop,
    and then joins the training for a short while.
    """
    options, rng = task.options, np.random.default_rng(task.options.seed)
    if options.optimizer not in ("auto", "adam"):
        raise ValueError(
            f"optimizer={options.optimizer!r} cannot train the network of "
            'smoother_hidden. Use optimizer="auto" or "adam".'
        )
    neural = bool(networks or options.smoother_hidden)
    plan = _NETWORKS if neural else _FROM_FIT
    if start is None:
        plan = _NULL_SMOOTHER if options.criterion == "convolution" else _NULL_PREDICTOR
    size = options.batch_size or plan.batch_size
    setup = set_up(task, readers, start, size, networks, rng)
    method = Method(rotate=neural and options.optimizer == "auto")
    trainer = Trainer(setup.objective(held_share), method)

    first = trainer.measure(setup.variables)
    basis = setup.scale
    if start is not None and np.isfinite(first.loss):
        basis = whitening(trainer, first.variables, setup.scale)
    metric = Metric(plan.boost * basis, setup.state_scale)
    n_batches = len(trainer.pieces)
    n_epochs = options.max_iter or max(-(-plan.n_steps // n_batches), _FEWEST_EPOCHS)
    schedule = _schedule(options, plan, n_epochs * n_batches)
    with progress(options.verbose, f"{options.criterion}, adam", n_epochs) as report:
        run = trainer.run(first, metric, schedule, n_epochs, rng, report)
    reason = _verdict(trainer, run, metric, options, neural)

    best, history, score = run.best, run.history, run.scores[-1]
    if trainer.validated:
        rate = float(schedule(min(best.epoch, n_epochs // 4) * n_batches))
        n_epochs = min(_REFIT * best.epoch, max(n_epochs - best.epoch, n_epochs // 4))
        trainer = Trainer(setup.objective(0.0), method)
        schedule = _decay(rate, plan.decay, n_epochs * len(trainer.pieces))
        with progress(options.verbose, "all samples", n_epochs) as report:
            first = trainer.measure(best.variables)
            best = trainer.run(first, metric, schedule, n_epochs, rng, report).best

    solution = Solution(
        params=trainer.objective.parts.unpack(best.variables, np)[0],
        state_means=[best.evaluation.state_mean[None]],
        objective=-best.evaluation.loss,
        history=[-loss for loss in history],
        stop_reason=reason,
    )
    trainer.objective.describe(best.variables, solution)
    return solution, score


def _schedule(options: Options, plan: _Plan, n_steps: int) -> Schedule:
    if callable(options.learning_rate):
        return options.learning_rate
    return _decay(options.learning_rate or plan.rate, plan.decay, n_steps)


def _decay(rate: float, decay: float, n_steps: int) -> Schedule:
    warm_up = min(_WARM_UP, n_steps / 10)
    return lambda count: (
        rate * min((count + 1) / warm_up, 1.0) * decay ** (count / n_steps)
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
