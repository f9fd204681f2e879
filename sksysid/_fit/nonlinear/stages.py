"""One nonlinear model, from a linear start to its likeliest weights and priors."""

from dataclasses import dataclass, replace

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.progress import Report, silent
from sksysid._core.system import DYNAMICS, LinearSystem
from sksysid._fit.nonlinear.candidates import (
    Candidates,
    time_of,
    with_gain,
    without_gain,
)
from sksysid._initialize.search import Search
from sksysid._objectives.linear.conversion import converted, standardise
from sksysid._objectives.linear.coordinates import Structure, predictor_of
from sksysid._optimize.segment_steps import FIRST_DAMPING, Point
from sksysid.models._static_curves import (
    at_one_end,
    first_precisions,
    first_weights,
    freeing,
    likelier_precisions,
    rescaled,
    with_another_state,
    without_features,
)

_LEAST_STEP = 0.02
_STAGE, MOST_STAGES = 12, 16  # steps, after which the priors are renewed; such stages
_HELD = 3  # first steps, in which only the linear part and V move
_LEVEL = 1e-3  # nats per value, that a few steps must gain


@dataclass
class Stages:
    candidates: Candidates
    linear: Search
    rng: np.random.Generator
    tol: float
    report: Report = silent
    least_time: float = 1.0  # over which a simulation's errors count as correlated

    def linear_point(self, n_states: int, predicts: bool) -> Point:
        search = self.linear
        system = (
            search.predictor(n_states).linear if predicts else search.start(n_states)
        )
        p = self.params_of(system, predicts)
        x0 = np.zeros((1, self.candidates.segments.width, n_states))
        return self.stage(self.candidates.fit_for(p, 1.0).at(p, x0), 2 * _STAGE)

    def params_of(self, system: LinearSystem, predicts: bool) -> Params:
        """Return a linear model with states of unit size, and weights that are idle."""
        lags, structure = (
            self.linear.lags,
            Structure("innovation" if predicts else "output"),
        )
        system = converted(system, structure, lags.n_samples)
        system = standardise(system, structure, lags.batches)
        # How far each state moves in a sample: a slow plant needs gentle changes.
        moves = np.linalg.norm(system.A - np.eye(len(system.A)), axis=1)
        step_size = moves.clip(_LEAST_STEP, 1.0)
        masks = self.candidates.masks(len(moves))
        push = predictor_of(system, "innovation").gain
        gain = np.linalg.lstsq(system.A, push, rcond=_LEAST_STEP)[0]
        return (
            {key: getattr(system, key) for key in DYNAMICS}
            | first_weights(masks, step_size, self.rng)
            | first_precisions(masks, step_size)
            | freeing({key: 0 * mask for key, mask in masks.items()})
            | {"step_size": step_size}
            | ({"gain": gain} if predicts else {})
        )

    def trial(self, linear: Point, kind: str, left_out: str) -> Point:
        """Fit new weights briefly. They begin as a curve of some ``kind``."""
        masks = self.candidates.masks_of(linear.p)
        p = (
            linear.p
            | first_weights(masks, linear.p["step_size"], self.rng)
            | freeing(masks)
        )
        if kind != "general" and self.candidates.structure == "general":
            p |= at_one_end(p, kind)
        # A lone curve begins as ramps, which a variational fit can sharpen afterwards.
        left_out = left_out if self.candidates.structure == "general" else "powers"
        p |= without_features(p, left_out) if left_out else {}
        p |= self.candidates.rails
        # While V is zero only the priors pull on the other weights, and to zero too.
        free = {key: p[key] for key in freeing(masks)}
        held = {key: own * (key == "free_V") for key, own in free.items()}
        point = self.stage(replace(linear, p=p | held, damping=FIRST_DAMPING), _HELD)
        point = self.stage(replace(point, p=point.p | free, damping=FIRST_DAMPING))
        return self.tuned(self.stage(self.judged(point)), 1)

    def freed(self, point: Point) -> Point:
        return replace(point, p=point.p | freeing(self.candidates.masks_of(point.p)))

    def grown(self, below: Point, pole: float) -> Point:
        is_general = self.candidates.structure == "general"
        p = with_another_state(below.p, pole, is_general, self.rng)
        x0 = np.pad(below.x0, [(0, 0), (0, 0), (0, 1)])
        return self.tuned(self.stage(self.freed(replace(below, p=p, x0=x0))), 1)

    def time_of(self, point: Point) -> float:
        return max(time_of(point), 1.0 if "gain" in point.p else self.least_time)

    def judged(self, point: Point) -> Point:
        """Return it with the errors by which candidates are fitted."""
        if (predicts := self.candidates.predicts) == ("gain" in point.p):
            return point
        p = with_gain(point.p) if predicts else without_gain(point.p)
        return self.candidates.fit_for(p, 1.0).at(p, point.x0)

    def stage(self, point: Point, steps: int = _STAGE) -> Point:
        fit = self.candidates.fit_for(point.p, self.time_of(point))
        damping = min(point.damping, FIRST_DAMPING)
        start = replace(fit.at(point.p, point.x0), damping=damping)
        negligible = max(_LEVEL, self.tol) * start.n_values.sum()
        return fit.descend(start, steps, negligible, self.report)

    def tuned(self, point: Point, n_stages: int = MOST_STAGES) -> Point:
        """Alternate new precisions with steps, until the evidence stops rising."""
        before = None
        for _ in range(n_stages if point.misfit < np.inf else 0):
            time = self.time_of(point)
            charge, shares = self.candidates.fit_for(point.p, time).weigh(point)
            prior = (point.loss - point.misfit) / time + charge
            if before is not None and point.is_level:
                gain = (before[0] - point.misfit) / time + before[1] - prior
                if gain < _LEVEL * point.n_values.sum() / time:
                    break
            before = point.misfit, prior
            p = point.p | likelier_precisions(point.p, shares)
            if self.candidates.structure == "general":
                p |= rescaled(p, next(self.candidates.arguments(point)))
            point = self.stage(replace(point, p=p))
        return point
