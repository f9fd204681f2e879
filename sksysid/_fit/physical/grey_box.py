"""What a `LinearGreyBox` adds to a physical fit: matrices, offsets and dead times."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sksysid._core.delays import (
    WIDTH,
    LaggedMatrices,
    covers,
    unknown_start,
    with_past_inputs,
)
from sksysid._core.equations import Params, of_mean_record
from sksysid._core.layout import Entry
from sksysid._core.records import Record, stacked
from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import SAME_OPTIMUM_NATS, SOUND_SIMULATION
from sksysid._engines.problem import Problem, Task
from sksysid._filters.extended import linearise, linearised_system
from sksysid._fit.describe import reported_gain
from sksysid._fit.physical.fitter import FirstValues, PhysicalFitter
from sksysid._fit.physical.report import (
    FittedGreyBox,
    FittedPhysical,
    discrete_matrices,
)
from sksysid._fitted.arx_baseline import needs_a_constant
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.result import system_attributes
from sksysid._initialize.preview import delays_of, has_levels
from sksysid._optimize.solution import Estimate, Solution
from sksysid.models._linear_grey_box import OUTPUT_OFFSET

_MOST_MOVES = 20
_WANDERS = (
    "A dead time kept moving, as it does if its input has little effect. Fix it or "
    "bound it with Param."
)
_NO_CONSTANT = (
    "The outputs rest at a level that the inputs do not explain, and this model has no "
    "constant term. Leave offset out, or give it deviations from the operating point."
)

_APART = 2  # samples, from which a scan's delay is a start of its own


class GreyBoxFitter(PhysicalFitter):
    fitted_type = FittedGreyBox

    def first_values(self, records: list[Record], task: Task) -> FirstValues:
        model = self.model
        if not model._delayed:
            return super().first_values(records, task)
        starts = delay_starts(model._entries()["input_delay"], records, model.dt)
        longest = np.resize(np.max(starts, axis=0) / model.dt, records[0].u.shape[1])
        skipped = unknown_start(records, longest) if model.initial_state is None else 0
        return FirstValues([{"input_delay": start} for start in starts], skipped)

    def needs_whole_records(self, problem: Problem) -> str:
        cause = "dead times" if self.model._delayed else ""
        return super().needs_whole_records(problem) or cause

    def aligned(self, problem: Problem, p: Params, width: int = WIDTH) -> Problem:
        if not self.undelayed:
            return problem
        delays = self._delays(p)
        records = [with_past_inputs(r, delays, width) for r in self.undelayed]
        data = problem.data.on([record.read(self.skipped) for record in records])
        whole = delays[: len(data.delays)].astype(int)
        return replace(problem, data=replace(data, delays=whole))

    def descend(self, problem: Problem, start: Estimate) -> Solution:
        """Solve again while a dead time gains by leaving its two whole lags."""
        best = -np.inf
        for _ in range(_MOST_MOVES):
            problem = self.aligned(problem, start.params)
            solution = problem.engine.solve(problem, start)
            if not (self.undelayed and np.isfinite(solution.objective)):
                return solution
            start = Estimate(params=solution.params)
            if covers(problem.data.records[0], self._delays(solution.params)):
                return solution
            if (solution.merit - best) * solution.n_samples < SAME_OPTIMUM_NATS:
                break
            best = solution.merit
        return replace(solution, stop_reason=_WANDERS)

    def linear_system(self, problem: Problem, solution: Solution) -> LinearSystem:
        """A noise that varies is taken at the mean state."""
        p = of_mean_record(solution.params, problem.traits.per_record)
        row = problem.data.readers[0].read(0, 1)
        rest = jax.tree.map(np.zeros_like, row).typical_step()
        rest = rest._replace(first_lags=row.first_lags)
        system = linearised_system(self.equations, p, 0 * p["initial_mean"], rest)
        if not problem.traits.varying_noise:
            return system
        step = stacked(problem.data.records).typical_step()
        *_, Q, R = linearise(self.equations, p, solution.mean_state, step)
        return system._replace(Q=Q, R=R)

    def noise_attributes(self, problem: Problem, solution: Solution) -> dict[str, Any]:
        gain = reported_gain(problem, solution)
        return system_attributes(solution.linear) | {"gain_": gain}

    def report(self, problem: Problem, solution: Solution) -> FittedPhysical:
        fit = super().report(problem, solution)
        assert isinstance(fit, FittedGreyBox)
        fit.attributes["input_delay_"] = problem.data.delays.copy()
        if not self.model._has_offsets and _lacks_offsets(problem, solution):
            records = self.undelayed or problem.data.readers
            differs = has_levels(records, problem.data.delays)
            fit.remedies["offset"] = "per_record" if differs else True
            fit.warnings.insert(0, _NO_CONSTANT)
        if self.undelayed:
            self._add_delays(fit, problem)
        if OUTPUT_OFFSET in (keys := fit.constants.per_record):
            rows, others = fit.params[OUTPUT_OFFSET], set(keys) - {OUTPUT_OFFSET}
            fit.params = fit.params | {OUTPUT_OFFSET: rows.mean(axis=0)}
            fit.constants = replace(fit.constants, per_record=tuple(sorted(others)))
            fit.attributes["record_offsets_"] = rows - rows.mean(axis=0)
        return fit

    def _add_delays(self, fit: FittedGreyBox, problem: Problem) -> None:
        p = of_mean_record(fit.params, problem.traits.per_record)
        step = problem.data.records[0].read(0, 1).typical_step()
        B, D, places = map(np.array, discrete_matrices(self.equations, step, p))
        lags, delays, n_inputs = step.first_lags + places, self._delays(p), len(step.u)
        inputs = np.arange(2 * len(lags)) % n_inputs
        fit.lagged = LaggedMatrices(B, D, inputs, np.r_[lags, lags + 1])
        fit.attributes["input_delay_"] = delays

    def _delays(self, p: Params) -> np.ndarray:
        return self.equations.model._delays_at(p, self.undelayed[0].u.shape[1])


def _lacks_offsets(problem: Problem, solution: Solution) -> bool:
    """Return whether the model simulates badly, and a regression wants a constant."""
    record, system = problem.data.excerpt[0], KalmanSystem(solution.linear)
    if not (np.isfinite(solution.objective) and record.u.size):
        return False
    if not needs_a_constant(record):
        return False
    record = replace(record, u=problem.data.inputs_of(record))
    with suppress(np.linalg.LinAlgError):
        errors = record.y - system.simulate(record, system.initial_state(record))[0]
        left = np.nanmean(errors**2, axis=0) / np.nanvar(record.y, axis=0)
        return bool(solution.shortfall or left.max() > SOUND_SIMULATION**2)
    return False


def delay_starts(entry: Entry, records: list[Record], dt: float) -> list[np.ndarray]:
    """The user's, and that of a black box, as the likelihood has many local optima."""
    n_inputs = records[0].u.shape[1]
    if entry.value.shape not in ((), (n_inputs,)) or not n_inputs:
        raise ValueError(
            f"input_delay has {entry.value.size} entries, but u has {n_inputs} "
            "columns. Give one delay for each input, or one for all."
        )
    if not entry.free.any():
        return [entry.value]
    found = dt * (delays_of(max(records, key=len)) + 0.25)
    found = np.clip(found if entry.value.ndim else np.median(found), *entry[1:3])
    found = np.where(entry.free, found, entry.value)
    is_apart = np.abs(found - entry.value).max() > _APART * dt
    # A logarithm cannot leave a start at zero in few steps.
    own = np.where(entry.value > 0, entry.value, found)
    return [found, own] if is_apart and (own != found).any() else [own]
