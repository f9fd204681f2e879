"""From a linear fit to a nonlinear one: the order, and then all the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.options import Options
from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import FENCE_MARGINS, NONLINEAR_STATE_NATS
from sksysid._fit.nonlinear.candidates import (
    rough_noise,
    time_of,
)
from sksysid._fit.nonlinear.trials import PLANS, Trials
from sksysid._fit.nonlinear.whole_records import drifts, on_whole_records
from sksysid._initialize.order import state_penalty
from sksysid._objectives.errors.segments import (
    BATCH_ROWS,
    lead_for,
)
from sksysid._optimize.segment_steps import Point
from sksysid.models._static_curves import WEIGHTS, fence_around, widened

_LAST_STEPS = 25
_FEWEST_TRIALS = 5
_MOST_STATES = 12  # of an automatic order


@dataclass
class NonlinearSearch:
    """It works on the first batch of segments, until `on_all_data`."""

    trials: Trials
    options: Options
    linear_optimum: Callable[[int], LinearSystem]  # of an order, on all the data

    def __post_init__(self) -> None:
        self.order_selection: dict[str, np.ndarray] | None = None
        self.n_determined = 0.0  # of the weights
        self.best: Point

    def run(self) -> None:
        """Go up or down from the order of a linear fit, while the evidence rises."""
        trials, n_states = self.trials, self.options.n_states or self._linear_order()
        self._set_lead(n_states)
        # Short records have more false minima, and cheaper trials.
        segments = trials.candidates.segments
        usual = 2 * BATCH_ROWS // (segments.length * segments.width)
        count = int(np.clip(usual, _FEWEST_TRIALS, len(PLANS))) * self.options.n_init
        self.best = trials.best(n_states, count)
        if not self.options.n_states:
            self._choose_order(count)
        self.best = trials.agreed(self.best, self.options.n_init)
        is_linear = trials.candidates.predicts and not self.best.p["V"].any()
        if is_linear and (simplest := trials.simplest(_order(self.best))):
            self.best = trials.likeliest([self.best, simplest])

    def _choose_order(self, count: int) -> None:
        trials = self.trials
        found = [self.best]
        while self._may_grow(found):
            found.append(trials.best(_order(found[-1]) + 1, count // 2, found[-1]))
        self.best = trials.likeliest(found)
        while self.best is found[0] and _order(self.best) > 1:
            found.insert(0, trials.best(_order(self.best) - 1, count // 2))
            self.best = trials.likeliest(found[:2])
        self.order_selection = {
            "orders": np.array([*map(_order, found)]),
            "criterion": 2 * np.array(trials.neg_log_evidences(found)),
        }

    def resume(self, p: Params) -> None:
        self._set_lead(len(p["A"]))
        trials, candidates = self.trials, self.trials.candidates
        x0 = candidates.first_states(rough_noise(p, 1e-2 * np.eye(len(p["C"]))), 0)
        start = trials.judged(candidates.fit_for(p, 1.0).at(p, x0[None]))
        trials.compare_with(trials.linear_point(len(p["A"]), candidates.predicts))
        self.best = trials.tuned(trials.stage(start))

    def on_all_data(self) -> Point:
        trials, candidates = self.trials, self.trials.candidates
        # Steps on the data alone would undo an average.
        steps = 0 if trials.n_averaged else self.options.max_iter or _LAST_STEPS
        end = trials.stage(start := candidates.on_every_batch(self.best), steps)
        is_cut = max(candidates.data.lengths) > candidates.longest
        may_drift = is_cut and not (candidates.predicts or candidates.lead)
        if may_drift and (not end.p["V"].any() or drifts(candidates, end)):
            end = on_whole_records(trials, end, self.linear_optimum(_order(end)), steps)
        elif not trials.probes.is_sound(end) and trials.probes.is_sound(start):
            end = replace(trials.stage(start, 0), stop_reason="")
        end = replace(end, stop_reason="") if trials.n_averaged else end
        fit = trials.candidates.fit_for(end.p, time_of(end))
        shares = fit.weigh(replace(end, x0=end.x0[:1]))[1]
        self.n_determined = sum(np.sum(shares.get(key, 0)) for key in WEIGHTS)
        return end

    def fenced(self, p: Params, smoothed: bool = False) -> Params:
        """Return the final ``p`` with the widest fence that makes it sound.

        The best trial gives the states, also for a fit that was then ``smoothed``.
        """
        candidates, probes, best = self.trials.candidates, self.trials.probes, self.best
        blocks = candidates.arguments(best)
        tight = fence_around(p, blocks, candidates.structure == "general")
        fences = [p | widened(tight, margin) for margin in FENCE_MARGINS]
        # Under strong noise the true plant's simulation is not the closest one.
        holds = probes.stays_near if smoothed else partial(probes.holds, best)
        return next(filter(holds, fences), fences[-1])

    def _set_lead(self, n_states: int) -> None:
        if not (trials := self.trials).candidates.predicts:
            lead = lead_for(trials.linear.start(n_states))
            trials.candidates = replace(trials.candidates, lead=lead)

    def _linear_order(self) -> int:
        """Return the least after which two more states gain a linear model little."""
        linear, costs = self.trials.linear, []
        lags = linear.lags
        penalty = max(
            state_penalty(lags, lags.n_excerpt), NONLINEAR_STATE_NATS * lags.n_outputs
        )
        for n_states in range(1, _MOST_STATES + 1):
            if n_states > 1 and not self._affords(n_states):
                break
            errors = np.linalg.slogdet(linear.start(n_states).R)[1] / 2
            costs.append(errors + penalty * n_states)
            if n_states >= np.argmin(costs) + 3:
                break
        return int(np.argmin(costs)) + 1

    def _affords(self, n_states: int) -> bool:
        candidates, starts = self.trials.candidates, self.trials.linear.starts
        is_small = 2 * candidates.count_entries(n_states) <= candidates.n_values
        return is_small and n_states <= min(_MOST_STATES, starts.most_states)

    def _may_grow(self, found: list[Point]) -> bool:
        if len(found) > 1:
            gain = (found[-2].misfit - found[-1].misfit) / found[-1].n_values.sum()
            if (
                gain < NONLINEAR_STATE_NATS
                or self.trials.likeliest(found[-2:]) is found[-2]
            ):
                return False
        return self._affords(_order(found[-1]) + 1)


def _order(point: Point) -> int:
    return len(point.p["A"])
