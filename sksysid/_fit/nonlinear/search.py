"""From a linear fit to a nonlinear one: the order, and then all the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.options import Options
from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import DRIFTING_NATS, FENCE_MARGINS, NONLINEAR_STATE_NATS
from sksysid._fit.nonlinear.candidates import (
    Candidates,
    rough_noise,
    time_of,
    with_noise,
)
from sksysid._fit.nonlinear.trials import PLANS, Trials
from sksysid._initialize.order import state_penalty
from sksysid._objectives.errors.segments import (
    BATCH_ROWS,
    SEGMENT,
    WHOLE,
    lead_for,
)
from sksysid._optimize.segment_steps import Point
from sksysid.models._static_curves import WEIGHTS, fence_around, widened

_LAST_STEPS, _GROWTH = 25, 4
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
        trials, candidates, point = self.trials, self.trials.candidates, self.best
        shares = candidates.fit_for(point.p, time_of(point)).weigh(point)[1]
        self.n_determined = sum(np.sum(shares.get(key, 0)) for key in WEIGHTS)
        end = trials.stage(start := self._spread(point), self._last_steps)
        longest = min(max(candidates.data.lengths), WHOLE)
        if not (candidates.predicts or candidates.lead) and longest > SEGMENT:
            is_linear = not end.p["V"].any()
            if is_linear or _drifts(candidates, end, longest):
                return self._on_whole_records(end, longest)
        if not trials.probes.is_sound(end) and trials.probes.is_sound(start):
            return replace(trials.stage(start, 0), stop_reason="")
        return end

    @property
    def _last_steps(self) -> int:
        return self.options.max_iter or _LAST_STEPS

    def _spread(self, point: Point) -> Point:
        """Return it with first states for the segments of all batches."""
        candidates, noisy = self.trials.candidates, with_noise(point)
        others = range(1, candidates.segments.n_batches)
        x0 = [point.x0[0], *(candidates.first_states(noisy, k) for k in others)]
        return replace(point, x0=np.array(x0))

    def _on_whole_records(self, point: Point, longest: int) -> Point:
        """A first state for each segment has hidden what a simulation adds up.

        So the segments grow, for this model and for the simplest one. The best must
        then clearly beat the linear optimum.
        """
        trials, short = self.trials, self.trials.candidates
        found = [point] if point.p["V"].any() else []
        if simplest := trials.simplest(_order(point)):
            found.append(trials.stage(self._spread(simplest), self._last_steps))

        def score(own: Point) -> float:
            """Whole records have few independent errors, so each rank must pay."""
            rank = len(own.p["V"]) if own.p["V"].any() else 0
            return own.misfit + DRIFTING_NATS * rank * own.n_values.sum()

        # A model that trails the simplest already would only lose time.
        found = [own for own in found if score(own) <= score(found[-1])]
        found = [self._lengthened(own, longest) for own in found]
        trials.candidates = whole = short.recut(point, longest)[0]
        p = trials.params_of(self.linear_optimum(_order(point)), False)
        noisy = rough_noise(p, point.covariance)
        x0 = [whole.first_states(noisy, k) for k in range(whole.segments.n_batches)]
        linear = trials.stage(whole.fit_for(p, 1.0).at(p, np.array(x0)), 0)
        trials.compare_with(linear := replace(linear, stop_reason=""))
        print(
            "DBG",
            [(round(q.misfit, 0), trials.probes.is_sound(q)) for q in found],
            linear.misfit,
        )
        if short.rank and found:
            return found[0]
        return min([linear, *filter(trials.probes.is_sound, found)], key=score)

    def _lengthened(self, point: Point, longest: int) -> Point:
        """Return it on whole records, after steps on ever longer segments."""
        trials = replace(self.trials)
        while _drifts(trials.candidates, point, longest):
            length = min(_GROWTH * trials.candidates.longest, longest)
            trials.candidates, point = trials.candidates.recut(point, length)
            point = trials.stage(point, self._last_steps)
        whole = trials.candidates.recut(point, longest)[1]
        return replace(whole, history=point.history, stop_reason=point.stop_reason)

    def fenced(self, p: Params, smoothed: bool = False) -> Params:
        """Return the final ``p`` with the widest fence that makes it sound.

        A ``smoothed`` fit has moved on from the best trial, to states of its own.
        """
        candidates, probes, best = self.trials.candidates, self.trials.probes, self.best
        blocks = candidates.arguments(best)
        if smoothed:
            blocks = chain(candidates.smoothed_arguments(p), blocks)
        tight = fence_around(p, blocks, candidates.structure == "general")
        fences = [p | widened(tight, margin) for margin in FENCE_MARGINS]
        return next((own for own in fences if probes.holds(best, own)), fences[-1])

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


def _drifts(candidates: Candidates, point: Point, longest: int) -> bool:
    """Whether segments of that length are simulated clearly worse than its own."""
    if candidates.longest >= longest:
        return False
    loss = candidates.recut(point, longest)[1].misfit - point.misfit
    return not loss < DRIFTING_NATS * point.n_values.sum()


def _order(point: Point) -> int:
    return len(point.p["A"])
