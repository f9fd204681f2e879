"""Second-order steps for a small `NeuralModel` that is to simulate a long record.

There they get several times further than Adam, and sooner.
"""

from dataclasses import replace

import jax
import numpy as np

from sksysid._core.densities import log_chol_of
from sksysid._core.equations import Params
from sksysid._core.networks import growth_rate
from sksysid._core.progress import progress
from sksysid._core.records import LazyRecord, Reader, Record, excerpt
from sksysid._core.resources import one_blas_thread
from sksysid._core.system import DYNAMICS, system_of
from sksysid._engines.memory import batch_needs
from sksysid._engines.noise_levels import NOISE_ROWS, fit_noise_levels
from sksysid._engines.problem import Engine, Problem
from sksysid._fit.neural.fitter import NeuralFitter
from sksysid._objectives.errors.predictor import Predictor
from sksysid._objectives.errors.segments import Segments, lead_for
from sksysid._optimize.damped import OUT_OF_ITERATIONS
from sksysid._optimize.segment_steps import Point, SegmentFit
from sksysid._optimize.solution import Estimate, Solution
from sksysid.models._equations import ModelEquations
from sksysid.models._neural import NETWORKS

_STAGE = 5  # steps, after which the held-out samples judge
_LEVEL = 0.01  # nats per value, that two stages must gain
_NEGLIGIBLE = 1e-3  # nats per value, at which a stage ends early


def _solve(problem: Problem, start: Estimate) -> Solution:
    p, split = start.params, 1 - problem.fitter.held_share
    lead, max_iter = lead_for(system_of(p)), problem.options.max_iter or np.inf
    n_steps = int(min(_STAGE, max_iter))
    kept, held, whole = (
        _fit_to(problem, p, lead, *shares)
        for shares in ((0, split), (split, 1), (0, 1))
    )

    def held_out(p: Params) -> float:
        squares = np.mean(_from_rest(held, p).errors ** 2, axis=(0, 1))
        return float(np.nan_to_num(np.log(squares).mean() / 2, nan=np.inf))

    def staged(fit: SegmentFit, point: Point) -> Point:
        """Hold ``A`` where it would cross the model's wall."""
        negligible = _NEGLIGIBLE * point.n_values.sum()
        found = fit.descend(point, n_steps, negligible, report)
        if growth_rate(found.p["A"], np) <= p["most_growth"]:
            return found
        fit = replace(fit, sizes=fit.sizes | {"A": 0 * p["A"]})
        return fit.descend(point, n_steps, negligible, report)

    with one_blas_thread(), progress(problem.options.verbose, "segments") as report:
        points, scores = [_from_rest(kept, p)], [np.inf, np.inf, held_out(p)]
        while is_gaining := min(scores) < min(scores[:-2]) - _LEVEL:
            if (len(points) + 1) * n_steps > max_iter:  # with the last stage
                break
            points.append(staged(kept, points[-1]))
            scores.append(held_out(points[-1].p))
        best = points[np.argmin(scores[2:])]
        first = _from_rest(whole, best.p, whole.segments.n_batches)
        last = staged(whole, replace(first, damping=best.damping))
    # The held-out rows say when to stop, so the last stage need not level off.
    reason = last.stop_reason if last.is_level else ""
    n_samples = int(last.n_values.max())
    history = [-loss / best.n_values.max() for loss in best.history]
    records = excerpt(problem.data.readers, NOISE_ROWS)
    return Solution(
        params=fit_noise_levels(problem.equations, last.p, records),
        states=whole.states(last),
        predictor=Predictor(0 * p["C"].T, log_chol_of(last.covariance)),
        objective=-last.misfit / n_samples,
        history=history + [-loss / n_samples for loss in last.history],
        n_samples=n_samples,
        stop_reason=OUT_OF_ITERATIONS.format(max_iter) if is_gaining else reason,
        held_out=min(scores),
    )


def _fit_to(
    problem: Problem, p: Params, lead: int, low: float, high: float
) -> SegmentFit:
    """To the rows between two shares of each record. The first only lead it in."""

    def part_of(reader: Reader) -> Reader:
        first, last = round(low * len(reader)), round(high * len(reader))

        def fetch(start: int, stop: int) -> Record:
            rows = reader.read(first + start, first + stop)
            counts = np.arange(start, stop)[:, None] >= lead
            return replace(rows, y=np.where(counts, rows.y, np.nan))

        return LazyRecord(last - first, fetch)

    assert isinstance(problem.equations, ModelEquations)
    model = problem.equations.model
    sizes = jax.tree.map(np.ones_like, {key: p[key] for key in (*DYNAMICS, *NETWORKS)})
    precisions = jax.tree.map(np.zeros_like, sizes)
    for layer in (layer for key in NETWORKS for layer in precisions[key]):
        layer[:, :-1] = model.weight_decay
    sizes["D"] *= model.feedthrough
    segments = Segments([*map(part_of, problem.data.readers)], lead)
    return SegmentFit(problem.equations, segments, sizes, precisions, 1.0, False)


def _from_rest(fit: SegmentFit, p: Params, n_batches: int = 1) -> Point:
    return fit.at(p, np.zeros((n_batches, fit.segments.width, len(p["A"]))))


def _supports(problem: Problem) -> bool:
    return isinstance(problem.fitter, NeuralFitter) and problem.fitter.takes_segments


NETWORK_STEPS = Engine(
    "JAX, on segments", _solve, batch_needs, supports=_supports, streams=True
)
