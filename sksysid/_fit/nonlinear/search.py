"""From a linear fit to a nonlinear one: the order, and then all the data."""

from dataclasses import dataclass, replace

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.options import Options
from sksysid._core.thresholds import NONLINEAR_STATE_NATS
from sksysid._fit.nonlinear.candidates import rough_noise, time_of, with_noise
from sksysid._fit.nonlinear.trials import PLANS, Trials
from sksysid._initialize.order import state_penalty
from sksysid._objectives.errors.segments import BATCH_ROWS, lead_for
from sksysid._optimize.segment_steps import Point
from sksysid.models._static_curves import WEIGHTS

_LAST_STEPS = 25
_MOST_STATES = 12  # of an automatic order


@dataclass
class NonlinearSearch:
    """It works on the first batch of segments, until `on_all_data`."""

    trials: Trials
    options: Options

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
        count = int(np.clip(usual, len(PLANS) // 2, len(PLANS))) * self.options.n_init
        self.best = trials.best(n_states, count)
        if self.options.n_states:
            return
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
        self.best = trials.tuned(trials.stage(start))

    def on_all_data(self) -> Point:
        trials, candidates, point = self.trials, self.trials.candidates, self.best
        shares = candidates.fit_for(point.p, time_of(point)).weigh(point)[1]
        self.n_determined = sum(np.sum(shares.get(key, 0)) for key in WEIGHTS)
        others = range(1, candidates.segments.n_batches)
        x0 = [candidates.first_states(with_noise(point), k) for k in others]
        start = replace(point, x0=np.array([point.x0[0], *x0]))
        end = trials.stage(start, self.options.max_iter or _LAST_STEPS)
        if trials.runs_away(end.p) and not trials.runs_away(start.p):
            return replace(trials.stage(start, 0), stop_reason="")
        return end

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
