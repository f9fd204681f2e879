"""What a `LinearGreyBox` adds to a physical fit: matrices, offsets and dead times."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sksysid._checks import is_auto
from sksysid._core.equations import of_mean_record
from sksysid._core.records import stacked
from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import SOUND_SIMULATION
from sksysid._engines.problem import Problem
from sksysid._filters.extended import linearise, linearised_system
from sksysid._fit.describe import reported_gain
from sksysid._fit.physical.fitter import PhysicalFitter
from sksysid._fit.physical.report import (
    FittedGreyBox,
    FittedPhysical,
    lagged_at,
)
from sksysid._fitted.arx_baseline import needs_a_constant
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.result import system_attributes
from sksysid._initialize.preview import has_levels
from sksysid._optimize.solution import Solution
from sksysid.models._linear_grey_box import OUTPUT_OFFSET

_NO_CONSTANT = (
    "The outputs rest at a level that the inputs do not explain, and this model has no "
    "constant term. Leave offset out, or give it deviations from the operating point."
)


class GreyBoxFitter(PhysicalFitter):
    fitted_type = FittedGreyBox

    def remedies(self, problem: Problem, solution: Solution) -> dict[str, Any]:
        if is_auto(self.model.offset) and _lacks_offsets(problem, solution):
            records = self.undelayed or problem.data.readers
            differs = has_levels(records, problem.data.delays)
            return {"offset": "per_record" if differs else True}
        return super().remedies(problem, solution)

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

    def reported(self, problem: Problem, solution: Solution) -> FittedPhysical:
        fit = super().reported(problem, solution)
        assert isinstance(fit, FittedGreyBox)
        if not self.model._has_offsets and _lacks_offsets(problem, solution):
            fit.warnings.insert(0, _NO_CONSTANT)
        if self.undelayed:
            p = of_mean_record(fit.params, problem.traits.per_record)
            fit.lagged = lagged_at(
                self.equations, p, problem.data.records[0].read(0, 1)
            )
        if OUTPUT_OFFSET in (keys := fit.constants.per_record):
            rows, others = fit.params[OUTPUT_OFFSET], set(keys) - {OUTPUT_OFFSET}
            fit.params = fit.params | {OUTPUT_OFFSET: rows.mean(axis=0)}
            fit.constants = replace(fit.constants, per_record=tuple(sorted(others)))
            fit.attributes["record_offsets_"] = rows - rows.mean(axis=0)
        return fit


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
