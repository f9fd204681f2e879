"""The likeliest model of one order, from random trials that compete.

Most trials start with a curve at one place, and the better half go on after each round.
The winner meets those simple models, and the linear one.
"""

from dataclasses import dataclass, field, replace
from itertools import cycle, islice

import numpy as np

from sksysid._core.linalg import spectral_radius
from sksysid._core.records import Record
from sksysid._core.thresholds import (
    CONSENSUS_NATS,
    DISTURBED_ROWS,
    HARMLESS_GAP,
    PARTED,
    SCARCE,
    UNSIMULATED,
)
from sksysid._fit.nonlinear.candidates import time_of, unforeseen, with_noise
from sksysid._fit.nonlinear.probes import Probes
from sksysid._fit.nonlinear.stages import MOST_STAGES, Stages
from sksysid._optimize.segment_steps import Point
from sksysid.models._static_curves import with_another_state

# Where each trial begins to bend; whether a predictor steers its first steps, whose
# errors have other false minima and forgive an integrator's; the features left out.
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
_RIVAL_STEPS, _MOST_DRAWS = 100, 3
_PANEL, _VOTERS = 12, 7  # the trials for a consensus, and those that have a say
_FAR_WORSE = 1.0  # nats per value: errors of about three times the size


@dataclass
class Trials(Stages):
    n_averaged: int = 0  # the fits whose median the last one was taught
    _rivals: dict[int, tuple[list[Point], float]] = field(default_factory=dict)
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
        steered = replace(self, candidates=replace(candidates, predicts=True))
        predictor = self.judged(steered._winner(n_states, n_trials, None))
        rival = self.stage(predictor, _RIVAL_STEPS)
        if unforeseen(rival) > unforeseen(best) + _FAR_WORSE:
            return self.likeliest([best, rival])
        if self._are_unsure(best, rival):
            self._rivals[n_states] = [best, rival], time_of(predictor)
        return self.likeliest([best, rival], time_of(rival))

    def _are_unsure(self, best: Point, rival: Point) -> bool:
        """Whether they have few independent errors, or part ways on other inputs."""
        # Behind an integrator any two models part ways, and their median is no model's.
        if spectral_radius(self.probes.linear.p["A"]) ** len(best.errors) > np.exp(-1):
            return False
        time, n_values = time_of(rival), best.n_values.sum()
        needed = SCARCE * self.candidates.count_entries(len(best.p["A"]))
        gap = np.subtract(*map(self.probes.typical_outputs, (best, rival)))
        error = max(np.mean(own.errors**2) for own in (best, rival))
        is_scarce = time > DISTURBED_ROWS and n_values / time < needed
        return is_scarce or not np.mean(gap**2) < max(
            PARTED**2 * error, HARMLESS_GAP**2
        )

    def agreed(self, best: Point, n_init: int) -> Point:
        """Return the average of several good fits, if the data leave them unsure.

        Those that learn disturbances by heart each go their own way on other inputs.
        """
        if (n_states := len(best.p["A"])) not in self._rivals:
            return best
        points, time = self._rivals[n_states]
        # A poor predictor must not leave fewer independent errors than parameters.
        most = best.n_values.sum() / self.candidates.count_entries(n_states)
        self.least_time = time = min(time, most)
        panel = replace(self, candidates=self.candidates.narrower(n_states))
        starts = [panel.linear_point(n_states, steered) for steered in (False, True)]
        for kind, steered, _ in islice(cycle(PLANS), _PANEL * n_init):
            trial = panel.trial(starts[steered], kind, "powers")
            points.append(panel.tuned(panel.freed(trial)))
        points = [*filter(self.probes.is_sound, points)] or [best]
        scores = np.array(self._by_errors(points, time))
        near = np.argsort(scores)[:_VOTERS]
        near = near[scores[near] <= scores.min() + CONSENSUS_NATS]
        if len(near) < 3 or not points[near[0]].p["V"].any():
            return points[near[0]]
        outputs = np.array([self.probes.typical_outputs(points[k]) for k in near])
        median = np.median(outputs, axis=0)
        distances = np.sum((outputs - median).reshape(len(near), -1) ** 2, axis=1)
        typical = points[near[distances.argmin()]]
        taught = self._taught(typical, self.probes.typical_records(median))
        limit = max(points[k].misfit for k in near) + _FAR_WORSE * best.n_values.sum()
        if not (taught.misfit < limit and self.probes.is_sound(taught)):
            return typical
        self.n_averaged = len(near)
        return taught

    def _taught(self, point: Point, examples: list[Record]) -> Point:
        """Return the model after steps on the data and on some simulated records."""
        own = self.candidates
        both = replace(own, data=own.data.on([*own.data.records, *examples]))
        noisy, batches = with_noise(point), range(both.segments.n_batches)
        x0 = np.array([both.first_states(noisy, k) for k in batches])
        stages = replace(self, candidates=both)
        found = stages.stage(both.fit_for(point.p, 1.0).at(point.p, x0), _RIVAL_STEPS)
        x0 = own.first_states(with_noise(found), 0)
        return self.stage(replace(found, x0=x0[None], history=[]), 0)

    def simplest(self, n_states: int) -> Point | None:
        """Return a model with one curve of a rate, as of friction, and two states.

        It is found as a predictor, which feedback does not mislead. Any further states
        are idle, since a fit that has them mimics the curve with them.
        """
        if self.candidates.rank or self.candidates.structure != "general":
            return None
        panel = replace(
            self, candidates=replace(self.candidates, rank=1, predicts=True)
        )
        linear = panel.linear_point(order := min(n_states, 2), True)
        found = panel.tuned(panel.trial(linear, "feedback", "powers"))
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

    @property
    def probes(self) -> Probes:
        """Those against the latest linear fit."""
        assert self._probes is not None
        return self._probes

    def compare_with(self, linear: Point) -> None:
        self._probes = Probes(self.candidates, linear)

    def _winner(self, n_states: int, n_trials: int, below: Point | None) -> Point:
        """New trials are drawn if only those that diverge come near the data."""
        starts = [self.linear_point(n_states, steered) for steered in (False, True)]
        self.compare_with(linear := starts[self.candidates.predicts])
        if self.candidates.predicts and self.probes.linear_error >= UNSIMULATED:
            starts[0] = linear  # a simulation has nothing to begin with
        plans = [*islice(cycle(PLANS), n_trials)]
        seen: list[Point] = []
        for _ in range(_MOST_DRAWS):
            trials = [self.trial(starts[own], kind, less) for kind, own, less in plans]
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
        points, seen = [self.freed(q) for q in trials], []
        if below is not None and below.p["V"].any():
            points += [self.grown(below, pole) for pole in (0.3, 0.8)]
        while len(points) > 1:
            seen += points
            points = sorted(self._sorted(points), key=self.probes.strays)
            stages = 2 if len(points) > 3 else MOST_STAGES
            points = [self.tuned(q, stages) for q in points[: len(points) // 2]]
        return points + seen

    def _by_errors(self, points: list[Point], time: float = 0.0) -> list[float]:
        time = time or self.time_of(min(points, key=lambda point: point.misfit))
        return [self.candidates.neg_log_evidence(point, time) for point in points]

    def _sorted(self, points: list[Point]) -> list[Point]:
        return [points[k] for k in np.argsort(self._by_errors(points))]

    def _first_sound(self, points: list[Point]) -> Point:
        return next(filter(self.probes.is_sound, points), points[0])
