"""The likeliest model of one order: random trials that compete, and their steps.

Half of the trials start with a curve at the inputs or the outputs, and the better half
go on after each round. The winner meets Hammerstein, Wiener and linear models.
"""

from dataclasses import dataclass, field, replace
from itertools import cycle, islice

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.progress import Report, silent
from sksysid._core.system import DYNAMICS, LinearSystem
from sksysid._core.thresholds import RUNAWAY_STATES
from sksysid._fit.nonlinear.candidates import (
    Candidates,
    time_of,
    unforeseen,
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
    with_another_state,
)

# Where each trial begins to bend, and whether a predictor steers its first steps. That
# one's errors have other false minima, and forgive an integrator's.
PLANS = (
    ("general", False),
    ("wiener", False),
    ("hammerstein", True),
    ("general", False),
    ("general", True),
    ("hammerstein", False),
    ("wiener", True),
    ("general", False),
)
_LEAST_STEP = 0.02
_STAGE = 12  # steps, after which the priors are renewed
_MOST_STAGES, _RIVAL_STEPS = 16, 100
_LEVEL = 1e-3  # nats per value, that a few steps must gain
_LONG_RUNS = 32  # segments on end, which show a slow divergence
_MOST_DRAWS = 3
_FAR_WORSE = 1.0  # nats per value: errors of about three times the size


@dataclass
class Trials:
    candidates: Candidates
    linear: Search
    rng: np.random.Generator
    tol: float
    report: Report = silent
    linear_reach: float = np.inf  # the least of the linear fits so far
    _filtered: dict[int, tuple[Point, float]] = field(default_factory=dict)

    def best(self, n_states: int, n_trials: int, below: Point | None = None) -> Point:
        """A simulation can learn a short record's disturbances by heart.

        A predictor need not, so it gives a rival, whose errors say how slow those are.
        A rival that is far worse even with that colour taken out says nothing of them.
        """
        best, candidates = self._winner(n_states, n_trials, below), self.candidates
        if candidates.predicts or candidates.segments.n_batches > 1:
            return best
        steered = replace(self, candidates=replace(candidates, predicts=True))
        rival = self.judged(steered._winner(n_states, n_trials, None))
        rival = self.stage(rival, _RIVAL_STEPS)
        if unforeseen(rival) > unforeseen(best) + _FAR_WORSE:
            return self.likeliest([best, rival])
        return self.likeliest([best, rival], time_of(rival))

    def likeliest(self, points: list[Point], time: float = 0.0) -> Point:
        """Of those that do not diverge, if there are any."""
        order = np.argsort(self.neg_log_evidences(points, time), kind="stable")
        return self._first_sound([points[k] for k in order])

    def neg_log_evidences(self, points: list[Point], time: float = 0.0) -> list[float]:
        """Return the negative log-evidences, by the Kalman filter if a predictor's.

        A constant gain suits few nonlinear plants, and free weights would bend the
        dynamics to make up for it. The filter shows which have not.
        """
        if not self.candidates.predicts:
            return self._by_errors(points, time)
        for q in points:
            if id(q) not in self._filtered:
                self._filtered[id(q)] = q, self.candidates.filtered_neg_log_evidence(q)
        return [self._filtered[id(q)][1] for q in points]

    def runs_away(self, p: Params, n_runs: int = _LONG_RUNS) -> bool:
        return self.candidates.reach(p, n_runs) > RUNAWAY_STATES * self.linear_reach

    def judged(self, point: Point) -> Point:
        """Return it with the errors by which candidates are fitted."""
        if (predicts := self.candidates.predicts) == ("gain" in point.p):
            return point
        p = with_gain(point.p) if predicts else without_gain(point.p)
        return self.candidates.fit_for(p, 1.0).at(p, point.x0)

    def stage(self, point: Point, steps: int = _STAGE) -> Point:
        fit = self.candidates.fit_for(point.p, time_of(point))
        damping = min(point.damping, FIRST_DAMPING)
        start = replace(fit.at(point.p, point.x0), damping=damping)
        negligible = max(_LEVEL, self.tol) * start.n_values.sum()
        return fit.descend(start, steps, negligible, self.report)

    def tuned(self, point: Point, n_stages: int = _MOST_STAGES) -> Point:
        """Alternate new precisions with steps, until the evidence stops rising."""
        before = None
        for _ in range(n_stages if point.misfit < np.inf else 0):
            time = time_of(point)
            charge, shares = self.candidates.fit_for(point.p, time).weigh(point)
            prior = (point.loss - point.misfit) / time + charge
            if before is not None and point.is_level:
                gain = (before[0] - point.misfit) / time + before[1] - prior
                if gain < _LEVEL * point.n_values.sum() / time:
                    break
            before = point.misfit, prior
            new = likelier_precisions(point.p, shares)
            point = self.stage(replace(point, p=point.p | new))
        return point

    def _winner(self, n_states: int, n_trials: int, below: Point | None) -> Point:
        """New trials are drawn if only those that diverge come near the data."""
        starts = [self._linear_point(n_states, steered) for steered in (False, True)]
        linear = starts[self.candidates.predicts]
        reach = self.candidates.reach(linear.p, _LONG_RUNS)
        self.linear_reach = min(self.linear_reach, reach)
        plans = [*islice(cycle(PLANS), n_trials)]
        seen: list[Point] = []
        for _ in range(_MOST_DRAWS):
            trials = [self._trial(starts[steered], kind) for kind, steered in plans]
            seen = self._sorted(self._compete(trials, below) + seen)
            sound = self._first_sound(seen)
            if sound.misfit <= seen[0].misfit + _FAR_WORSE * sound.n_values.sum():
                break
        finalists = [sound]
        if self.candidates.structure == "general":
            for end in sorted({kind for kind, _ in plans} - {"general"}):
                own = [q for q, plan in zip(trials, plans) if plan[0] == end]
                finalists.append(self._sorted(own)[0])
        if not self.candidates.rank or finalists[0].loss == np.inf:
            finalists.append(linear)
        best = self.likeliest(finalists)
        if any(best is q for q in trials):
            best = self.likeliest([self.tuned(best), best])
        return best

    def _compete(self, trials: list[Point], below: Point | None) -> list[Point]:
        """After each round, the better half go on with all weights. Return all met."""
        points, seen = [self._freed(q) for q in trials], []
        if below is not None and below.p["V"].any():
            points += [self._grown(below, pole) for pole in (0.3, 0.8)]
        while len(points) > 1:
            seen += points
            points = sorted(self._sorted(points), key=lambda q: self.runs_away(q.p, 2))
            stages = 2 if len(points) > 3 else _MOST_STAGES
            points = [self.tuned(q, stages) for q in points[: len(points) // 2]]
        return points + seen

    def _by_errors(self, points: list[Point], time: float = 0.0) -> list[float]:
        time = time or time_of(min(points, key=lambda point: point.misfit))
        return [self.candidates.neg_log_evidence(point, time) for point in points]

    def _sorted(self, points: list[Point]) -> list[Point]:
        return [points[k] for k in np.argsort(self._by_errors(points))]

    def _first_sound(self, points: list[Point]) -> Point:
        return next((q for q in points if not self.runs_away(q.p)), points[0])

    def _linear_point(self, n_states: int, predicts: bool) -> Point:
        lags = self.linear.lags
        structure = Structure("innovation" if predicts else "output")
        system = (
            self.linear.predictor(n_states).linear
            if predicts
            else self.linear.start(n_states)
        )
        system = converted(system, structure, lags.n_samples)
        p = self._params_of(standardise(system, structure, lags.batches))
        p = p if predicts else without_gain(p)
        x0 = np.zeros((1, self.candidates.segments.width, n_states))
        return self.stage(self.candidates.fit_for(p, 1.0).at(p, x0), 2 * _STAGE)

    def _params_of(self, system: LinearSystem) -> Params:
        # How far each state moves in a sample: a slow plant needs gentle changes.
        moves = np.linalg.norm(system.A - np.eye(len(system.A)), axis=1)
        step_size = moves.clip(_LEAST_STEP, 1.0)
        masks = self.candidates.masks(len(moves))
        push = predictor_of(system, "innovation").gain
        gain = np.linalg.lstsq(system.A, push, rcond=_LEAST_STEP)[0]
        return (
            {key: getattr(system, key) for key in DYNAMICS}
            | first_weights(masks, self.rng)
            | first_precisions(masks, step_size)
            | freeing({key: 0 * mask for key, mask in masks.items()})
            | {"step_size": step_size, "gain": gain}
        )

    def _trial(self, linear: Point, kind: str) -> Point:
        """Fit new weights briefly."""
        masks = self.candidates.masks_of(linear.p)
        p = linear.p | first_weights(masks, self.rng) | freeing(masks)
        if kind != "general" and self.candidates.structure == "general":
            p |= at_one_end(p, kind)
        point = self.stage(replace(linear, p=p, damping=FIRST_DAMPING))
        return self.tuned(self.stage(self.judged(point)), 1)

    def _freed(self, point: Point) -> Point:
        return replace(point, p=point.p | freeing(self.candidates.masks_of(point.p)))

    def _grown(self, below: Point, pole: float) -> Point:
        is_general = self.candidates.structure == "general"
        p = with_another_state(below.p, pole, is_general, self.rng)
        x0 = np.pad(below.x0, [(0, 0), (0, 0), (0, 1)])
        return self.tuned(self.stage(self._freed(replace(below, p=p, x0=x0))), 1)
