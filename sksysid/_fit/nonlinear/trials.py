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
from sksysid._core.thresholds import CONSENSUS_NATS, DISTURBED_ROWS, SCARCE, UNSIMULATED
from sksysid._fit.nonlinear.candidates import (
    Candidates,
    time_of,
    unforeseen,
    with_gain,
    without_gain,
)
from sksysid._fit.nonlinear.probes import Probes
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
    without_features,
)

# Where each trial begins to bend, and whether a predictor steers its first steps. That
# one's errors have other false minima, and forgive an integrator's.
# Then the features that it begins without.
PLANS = (
    ("feedback", False, "ramps"),
    ("wiener", False, "powers"),
    ("hammerstein", True, "powers"),
    ("general", False, ""),
    ("feedback", True, "powers"),
    ("hammerstein", False, ""),
    ("wiener", True, ""),
    ("general", False, "powers"),
)
_LEAST_STEP = 0.02
_STAGE = 12  # steps, after which the priors are renewed
_HELD = 3  # first steps, in which only the linear part and V move
_MOST_STAGES, _RIVAL_STEPS = 16, 100
_LEVEL = 1e-3  # nats per value, that a few steps must gain
_MOST_DRAWS = 3
_PANEL, _VOTERS = 12, 7  # the trials for a consensus, and those that have a say
_FAR_WORSE = 1.0  # nats per value: errors of about three times the size


@dataclass
class Trials:
    candidates: Candidates
    linear: Search
    rng: np.random.Generator
    tol: float
    report: Report = silent
    least_time: float = 1.0  # over which a simulation's errors count as correlated
    rivals: dict[int, list[Point]] = field(default_factory=dict)  # of each order
    _filtered: dict[int, tuple[Point, float]] = field(default_factory=dict)
    _probes: Probes | None = None

    def best(self, n_states: int, n_trials: int, below: Point | None = None) -> Point:
        """A simulation can learn a short record's disturbances by heart.

        A predictor need not, so it gives a rival, whose errors say how slow those are.
        A rival that is far worse even with that colour taken out says nothing of them.
        """
        best, candidates = self._winner(n_states, n_trials, below), self.candidates
        if candidates.predicts or candidates.segments.n_batches > 1:
            return best
        rival = self.judged(
            self._of(replace(candidates, predicts=True))._winner(
                n_states, n_trials, None
            )
        )
        rival = self.stage(rival, _RIVAL_STEPS)
        if unforeseen(rival) > unforeseen(best) + _FAR_WORSE:
            return self.likeliest([best, rival])
        self.rivals[n_states] = [best, rival]
        return self.likeliest([best, rival], time_of(rival))

    def agreed(self, best: Point, n_init: int) -> Point:
        """Return the most typical of several good fits, if the evidence is unsure.

        Those that learn disturbances by heart each go their own way on other inputs.
        """
        rivals = self.rivals.get(n_states := len(best.p["A"]))
        if not rivals or (time := time_of(rivals[1])) < DISTURBED_ROWS:
            return best
        if best.n_values.sum() / time > SCARCE * self.candidates.count_entries(
            n_states
        ):
            return best
        self.least_time, points = time, [*rivals]
        panel = self._of(self.candidates.narrower(n_states))
        starts = [panel.linear_point(n_states, steered) for steered in (False, True)]
        for kind, steered, _ in islice(cycle(PLANS), _PANEL * n_init):
            trial = panel._trial(starts[steered], kind, "powers")
            points.append(panel.tuned(panel._freed(trial)))
        scores = np.array(
            self._by_errors(points := [*filter(self.probes.is_sound, points)], time)
        )
        if (
            not len(scores)
            or not best.p["V"].any()
            and scores.min() > self._by_errors([best], time)[0]
        ):
            return best
        near = np.argsort(scores)[
            : min(np.sum(scores < scores.min() + CONSENSUS_NATS), _VOTERS)
        ]
        if len(near) < 3:
            return points[near[0]]
        outputs = np.array([self.probes.typical_outputs(points[k]) for k in near])
        distances = (outputs - np.median(outputs, axis=0)).reshape(len(near), -1)
        return points[near[np.sum(distances**2, axis=1).argmin()]]

    def simplest(self, n_states: int) -> Point | None:
        """Return a model with one curve of a rate, as of friction, and two states.

        It is found as a predictor, which feedback does not mislead. Any further states
        are idle, since a fit that has them mimics the curve with them.
        """
        if self.candidates.rank or self.candidates.structure != "general":
            return None
        panel = self._of(replace(self.candidates, rank=1, predicts=True))
        linear = panel.linear_point(order := min(n_states, 2), True)
        found = panel.tuned(panel._trial(linear, "feedback", "powers"))
        found = self.tuned(self.stage(self.judged(found)), 2)
        p, x0 = found.p, np.pad(found.x0, [(0, 0), (0, 0), (0, n_states - order)])
        for _ in range(n_states - order):
            p = with_another_state(p, 0.3, True, self.rng)
        return self.stage(replace(found, p=p, x0=x0), 0)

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

    def time_of(self, point: Point) -> float:
        return max(time_of(point), 1.0 if "gain" in point.p else self.least_time)

    @property
    def probes(self) -> Probes:
        """Those against the latest linear fit."""
        assert self._probes is not None
        return self._probes

    def compare_with(self, linear: Point) -> None:
        self._probes = Probes(self.candidates, linear)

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

    def tuned(self, point: Point, n_stages: int = _MOST_STAGES) -> Point:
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
            new = likelier_precisions(point.p, shares)
            point = self.stage(replace(point, p=point.p | new))
        return point

    def _of(self, candidates: Candidates) -> "Trials":
        return replace(self, candidates=candidates)

    def _winner(self, n_states: int, n_trials: int, below: Point | None) -> Point:
        """New trials are drawn if only those that diverge come near the data."""
        starts = [self.linear_point(n_states, steered) for steered in (False, True)]
        self.compare_with(linear := starts[self.candidates.predicts])
        if self.candidates.predicts and self.probes.linear_error >= UNSIMULATED:
            starts[0] = linear  # a simulation has nothing to begin with
        plans = [*islice(cycle(PLANS), n_trials)]
        seen: list[Point] = []
        for _ in range(_MOST_DRAWS):
            trials = [self._trial(starts[own], kind, less) for kind, own, less in plans]
            seen = self._sorted(self._compete(trials, below) + seen)
            sound = self._first_sound(seen)
            if sound.misfit <= seen[0].misfit + _FAR_WORSE * sound.n_values.sum():
                break
        finalists = [sound]
        if self.candidates.structure == "general":
            for end in sorted({plan[0] for plan in plans} - {"general"}):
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
            points = sorted(self._sorted(points), key=self.probes.strays)
            stages = 2 if len(points) > 3 else _MOST_STAGES
            points = [self.tuned(q, stages) for q in points[: len(points) // 2]]
        return points + seen

    def _by_errors(self, points: list[Point], time: float = 0.0) -> list[float]:
        time = time or self.time_of(min(points, key=lambda point: point.misfit))
        return [self.candidates.neg_log_evidence(point, time) for point in points]

    def _sorted(self, points: list[Point]) -> list[Point]:
        return [points[k] for k in np.argsort(self._by_errors(points))]

    def _first_sound(self, points: list[Point]) -> Point:
        return next(filter(self.probes.is_sound, points), points[0])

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

    def _trial(self, linear: Point, kind: str, left_out: str) -> Point:
        """Fit new weights briefly."""
        masks = self.candidates.masks_of(linear.p)
        p = (
            linear.p
            | first_weights(masks, linear.p["step_size"], self.rng)
            | freeing(masks)
        )
        if kind != "general" and self.candidates.structure == "general":
            p |= at_one_end(p, kind)
        p |= without_features(p, left_out) if left_out else {}
        # While V is zero only the priors pull on the other weights, and to zero too.
        free = {key: p[key] for key in freeing(masks)}
        held = {key: own * (key == "free_V") for key, own in free.items()}
        point = self.stage(replace(linear, p=p | held, damping=FIRST_DAMPING), _HELD)
        point = self.stage(replace(point, p=point.p | free, damping=FIRST_DAMPING))
        return self.tuned(self.stage(self.judged(point)), 1)

    def _freed(self, point: Point) -> Point:
        return replace(point, p=point.p | freeing(self.candidates.masks_of(point.p)))

    def _grown(self, below: Point, pole: float) -> Point:
        is_general = self.candidates.structure == "general"
        p = with_another_state(below.p, pole, is_general, self.rng)
        x0 = np.pad(below.x0, [(0, 0), (0, 0), (0, 1)])
        return self.tuned(self.stage(self._freed(replace(below, p=p, x0=x0))), 1)
