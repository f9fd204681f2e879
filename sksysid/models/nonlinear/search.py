"""From a linear fit to a nonlinear one: random trials, the order, and all the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice

import numpy as np

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.equations import Params
from sksysid._backend.core.progress import Report, silent
from sksysid._backend.core.system import DYNAMICS, LinearSystem
from sksysid._backend.criteria.segments import BATCH_ROWS
from sksysid._backend.linear.chart import Structure, predictor_of
from sksysid._backend.linear.conversion import converted, standardise
from sksysid._backend.solvers.segment_steps import (
    FIRST_DAMPING,
    Point,
    correlation_time,
)
from sksysid.models.linear.starts.order import state_penalty
from sksysid.models.linear.starts.search import Search
from sksysid.models.nonlinear.candidates import (
    Candidates,
    allowed_by,
    lead_for,
    rough_noise,
    with_noise,
)
from sksysid.models.nonlinear.curves import (
    WEIGHTS,
    at_one_end,
    first_precisions,
    first_weights,
    likelier_precisions,
    with_another_state,
)

_LEAST_STEP = 0.02
_STAGE = 12  # steps, after which the priors are renewed
# Where each trial begins to bend, and whether a predictor steers its first steps. That
# one's errors have other false minima, and forgive an integrator's.
_TRIALS = (
    ("general", False),
    ("wiener", False),
    ("hammerstein", True),
    ("general", False),
    ("general", True),
    ("hammerstein", False),
    ("wiener", True),
    ("general", False),
)
_FEWEST_TRIALS = 4
_MOST_STAGES, _LAST_STEPS = 16, 25
_LEVEL = 1e-3  # nats per value, that a few steps must gain
_LONG_RUNS = 32  # segments on end, which show a slow divergence
_MOST_STATES = 12  # of an automatic order
_STATE_GAIN = 0.03  # nats per value, for which a state is worth its time


@dataclass
class NonlinearSearch:
    """It works on the first batch of segments, until `on_all_data`."""

    candidates: Candidates
    linear: Search
    options: Options
    report: Report = silent

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.options.seed)
        self.order_selection: dict[str, np.ndarray] | None = None
        self.n_determined = 0.0  # of the weights
        self._linear_is_stable = False
        self.best: Point

    @cached_property
    def n_trials(self) -> int:
        """Short records have more false minima, and cheaper trials."""
        n_rows = self.candidates.segments.length * self.candidates.segments.width
        usual = np.clip(2 * BATCH_ROWS // n_rows, _FEWEST_TRIALS, len(_TRIALS))
        return int(usual) * self.options.n_init

    def run(self) -> None:
        """Climb from the order of a linear fit, while the evidence rises."""
        n_states = self.options.n_states or self._linear_order()
        self._set_lead(n_states)
        found = [self._of_order(n_states, self.n_trials, [])]
        while not self.options.n_states and self._may_grow(found):
            n_states, grown = n_states + 1, []
            if (below := found[-1]).p["V"].any():
                grown = [self._grown(below, pole) for pole in (0.3, 0.8)]
            found.append(self._of_order(n_states, self.n_trials // 2, grown))
        self.best = self._ranked(found)[0]
        if not self.options.n_states:
            time = _time_of(min(found, key=lambda point: point.misfit))
            self.order_selection = {
                "orders": np.array([len(point.p["A"]) for point in found]),
                "criterion": np.array(
                    [2 * self.candidates.surprise(q, time) for q in found]
                ),
            }

    def resume(self, p: Params) -> None:
        self._set_lead(len(p["A"]))
        p = p | {"gain": np.zeros(p["C"].T.shape)}
        x0 = self.candidates.first_states(rough_noise(p, 1e-2 * np.eye(len(p["C"]))), 0)
        start = self.candidates.fit_for(p, 1.0, False).at(p, x0[None])
        self.best = self._tuned(self._stage(start), _MOST_STAGES)

    def on_all_data(self) -> Point:
        candidates, point = self.candidates, self.best
        others = range(1, candidates.segments.n_batches)
        x0 = [
            point.x0[0],
            *(candidates.first_states(with_noise(point), k) for k in others),
        ]
        if point.p["V"].any():
            fit = candidates.fit_for(point.p, _time_of(point), candidates.predicts)
            shares = fit.weigh(point)[1]
            self.n_determined = sum(np.sum(shares.get(key, 0)) for key in WEIGHTS)
        steps = self.options.max_iter or _LAST_STEPS
        return self._stage(
            replace(point, x0=np.array(x0)), None, steps, allowed_by(point.p)
        )

    def runs_away(self, p: Params, n_runs: int = _LONG_RUNS) -> bool:
        return self._linear_is_stable and self.candidates.diverges(p, n_runs)

    def _set_lead(self, n_states: int) -> None:
        if not self.candidates.predicts:
            lead = lead_for(self.linear.start(n_states))
            self.candidates = replace(self.candidates, lead=lead)

    def _linear_order(self) -> int:
        """Return the least after which two more states gain a linear model little."""
        lags, costs = self.linear.lags, []
        toll = max(state_penalty(lags, lags.n_excerpt), _STATE_GAIN * lags.n_outputs)
        for n_states in range(1, _MOST_STATES + 1):
            if n_states > 1 and not self._affords(n_states):
                break
            errors = np.linalg.slogdet(self.linear.start(n_states).R)[1] / 2
            costs.append(errors + toll * n_states)
            if n_states >= np.argmin(costs) + 3:
                break
        return int(np.argmin(costs)) + 1

    def _affords(self, n_states: int) -> bool:
        is_small = (
            2 * self.candidates.count_entries(n_states) <= self.candidates.n_values
        )
        return is_small and n_states <= min(
            _MOST_STATES, self.linear.starts.most_states
        )

    def _may_grow(self, found: list[Point]) -> bool:
        if len(found) > 1:
            gain = (found[-2].misfit - found[-1].misfit) / found[-1].n_values.sum()
            if gain < _STATE_GAIN or self._ranked(found[-2:])[0] is found[-2]:
                return False
        return self._affords(len(found[-1].p["A"]) + 1)

    def _of_order(self, n_states: int, n_trials: int, more: list[Point]) -> Point:
        """After each round, the better half of the trials go on."""
        linear = self._linear_point(n_states, self.candidates.predicts)
        self._linear_is_stable |= not self.candidates.diverges(linear.p, _LONG_RUNS)
        plans, starts = [*islice(cycle(_TRIALS), n_trials)], [linear, linear]
        if not self.candidates.predicts and any(steered for _, steered in plans):
            starts[1] = self._linear_point(n_states, True)
        points = [self._trial(starts[steered], kind) for kind, steered in plans] + more
        while True:
            points = self._ranked(points)[: max(len(points) // 2, 1)]
            points = [self._tuned(q, 2 if points[1:] else _MOST_STAGES) for q in points]
            if len(points) == 1:
                break
        is_forced = self.candidates.rank and points[0].loss < np.inf
        return points[0] if is_forced else self._ranked([linear, *points])[0]

    def _linear_point(self, n_states: int, predicts: bool) -> Point:
        lags, structure = (
            self.linear.lags,
            Structure("innovation" if predicts else "output"),
        )
        system = (
            self.linear.predictor(n_states).linear
            if predicts
            else self.linear.start(n_states)
        )
        system = converted(system, structure, lags.n_samples)
        p = self._params_of(standardise(system, structure, lags.bundles))
        x0 = np.zeros((1, self.candidates.segments.width, n_states))
        start = self.candidates.fit_for(p, 1.0, predicts).at(p, x0)
        return self._stage(start, predicts, 2 * _STAGE, allowed_by(p))

    def _params_of(self, system: LinearSystem) -> Params:
        # How far each state moves in a sample: a slow plant needs gentle changes.
        moves = np.linalg.norm(system.A - np.eye(len(system.A)), axis=1)
        step_size, masks = (
            moves.clip(_LEAST_STEP, 1.0),
            self.candidates.masks(len(moves)),
        )
        return (
            {key: getattr(system, key) for key in DYNAMICS}
            | first_weights(masks, self.rng)
            | first_precisions(masks, step_size)
            | {"step_size": step_size, "gain": predictor_of(system, "innovation").gain}
        )

    def _trial(self, linear: Point, kind: str) -> Point:
        """Fit new weights briefly."""
        p, allowed = linear.p, None
        p = p | first_weights(self.candidates.masks_of(p), self.rng)
        if kind != "general" and self.candidates.structure == "general":
            weights, allowed = at_one_end(p, kind)
            p |= weights
        point = replace(linear, p=p, damping=FIRST_DAMPING)
        if p["gain"].any() and not self.candidates.predicts:
            point = self._stage(point, True, allowed=allowed)
            point = replace(point, damping=FIRST_DAMPING)
        point = self._stage(point, allowed=allowed)
        return self._tuned(point, 1, allowed)

    def _grown(self, below: Point, pole: float) -> Point:
        p = with_another_state(
            below.p, pole, self.candidates.structure == "general", self.rng
        )
        x0 = np.pad(below.x0, [(0, 0), (0, 0), (0, 1)])
        return self._tuned(self._stage(replace(below, p=p, x0=x0)), 1)

    def _stage(
        self,
        point: Point,
        predicts: bool | None = None,
        steps: int = _STAGE,
        allowed: Params | None = None,
    ) -> Point:
        predicts = self.candidates.predicts if predicts is None else predicts
        fit = self.candidates.fit_for(point.p, _time_of(point), predicts, allowed)
        p = point.p | {"gain": predicts * point.p["gain"]}
        start = replace(fit.at(p, point.x0), damping=min(point.damping, FIRST_DAMPING))
        negligible = max(_LEVEL, self.options.tol) * start.n_values.sum()
        return fit.descend(start, steps, negligible, self.report)

    def _tuned(
        self, point: Point, n_stages: int, allowed: Params | None = None
    ) -> Point:
        """Alternate new precisions with steps, until the evidence stops rising."""
        before = None
        for _ in range(n_stages if point.misfit < np.inf else 0):
            time = _time_of(point)
            fit = self.candidates.fit_for(
                point.p, time, self.candidates.predicts, allowed
            )
            charge, shares = fit.weigh(point)
            prior = (point.loss - point.misfit) / time + charge
            if before is not None and point.is_level:
                gain = (before[0] - point.misfit) / time + before[1] - prior
                if gain < _LEVEL * point.n_values.sum() / time:
                    break
            before = point.misfit, prior
            new = likelier_precisions(point.p, shares)
            point = self._stage(replace(point, p=point.p | new), allowed=allowed)
        return point

    def _ranked(self, points: list[Point]) -> list[Point]:
        """Return them from the likeliest, but any that can diverge last."""
        time = _time_of(min(points, key=lambda point: point.misfit))

        def flaws(point: Point) -> tuple[bool, float]:
            n_runs = _LONG_RUNS if len(points) < 3 else 2
            return self.runs_away(point.p, n_runs), self.candidates.surprise(
                point, time
            )

        return sorted(points, key=flaws) if points[1:] else points


def _time_of(point: Point) -> float:
    return correlation_time(point.errors) if point.misfit < np.inf else 1.0
