"""The fit of a linear black box: its attributes, and how sure it is of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sksysid._checks import explaining_breakdown
from sksysid._core.compiler import double_precision
from sksysid._core.equations import Params
from sksysid._core.priors import NORMAL_TAILS, REST
from sksysid._core.records import Record, has_gaps
from sksysid._core.resources import one_blas_thread
from sksysid._core.system import DYNAMICS, LinearSystem, params_of, split_matrix
from sksysid._core.units import Units, fill_gaps
from sksysid._data.dataset import Source, scaled
from sksysid._data.statistics import SufficientStatistics
from sksysid._engines.problem import Problem
from sksysid._fit.describe import reported_gain
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._fitted.result import BY_PREDICTION, FittedDensities, system_attributes
from sksysid._fitted.system import RoutedSystem, System
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.conversion import PRIOR_VARIANCE, converted
from sksysid._objectives.linear.coordinates import Noise, Structure, predictor_of
from sksysid._objectives.linear.lag_data import LagData
from sksysid._objectives.linear.likelihood import drawn_outputs, run_batches
from sksysid._optimize.solution import Solution
from sksysid._uncertainty.linear import matrix_deviations

_PARAMS = (*DYNAMICS[:4], "Q", "R", "S", *DYNAMICS[4:])
TAIL_ROWS = 512
_MOST_LEVELS = 32  # records that stand for all, if each has its own level


class StreamEnd(NamedTuple):
    """The last rows as they were measured, against which a next chunk is screened."""

    rows: Record
    record: int  # the number of their record
    n_rows: int  # that it has so far

    @classmethod
    def of(cls, sources: list[Source]) -> "StreamEnd":
        last = replace(sources[-1].mended([]), level=None)
        u, y = last.read(max(len(last) - TAIL_ROWS, 0))
        return cls(Record(u.copy(), y.copy()), len(sources) - 1, len(last))


@dataclass(kw_only=True)
class FittedBlackBox(FittedDensities):
    def system(self) -> RoutedSystem:
        return RoutedSystem.delayed(
            self.undelayed(), np.asarray(self.attributes["input_delay_"])
        )

    def undelayed(self) -> System:
        return FilterSystem(self.as_edited, self.p)

    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        cures = ["raise n_states"]
        if simulated:
            cures.insert(0, BY_PREDICTION)
        elif not fed_back:
            cures.append('use PEMSteadyState(focus="simulation")')
        return cures


@dataclass(kw_only=True)
class FittedLinear(FittedBlackBox):
    units: Units  # in which it was fitted
    noise: Noise  # the form that its noise had in the fit
    feedthrough: bool = True  # whether ``D`` was free
    n_undriven: int = 0  # the last states, which only the disturbance drives
    statistics: SufficientStatistics | None = None  # that ``partial_fit`` adds to
    rows: list[Record] | None = None  # of a stream that those cannot stand for
    tail: StreamEnd | None = None  # if ``partial_fit`` can go on from it

    @property
    def p(self) -> Params:
        return params_of(self.linear, self.attributes["params_"].get("dof"))

    def facts(self) -> dict[str, str]:
        facts = {}
        if self.attributes["D_"].size:
            facts["Feedthrough"] = "estimated" if self.feedthrough else "none"
        if self.n_undriven:
            facts["Disturbance"] = (
                f"the last {self.n_undriven} state(s), which no input drives"
            )
        return facts

    def undelayed(self) -> System:
        if self.traits.exact or self._assumes(NORMAL_TAILS):
            return KalmanSystem(self.linear, self.traits.at_rest, PRIOR_VARIANCE)
        return super().undelayed()

    @double_precision()
    @explaining_breakdown()
    def deviations(self) -> list[LinearSystem]:
        model, units, records, linear = self.model, self.units, [], self.linear
        if self.outline is not None and self.outline.changes is not None:
            parts = (split_matrix(own, len(linear.A)) for own in self.outline.changes)
            return [linear._replace(**own) for own in parts]
        system = units.scaled_system(linear)
        if self.spectral is not None:
            return self._in_users_units(system, self.spectral.changes)
        at_rest = self.traits.at_rest or self._assumes(REST)
        for reader in scaled(
            self.excerpt, self.attributes["input_delay_"], units, at_rest
        ):
            u, y = record = reader.read()
            if has_gaps([record]):
                predicting = converted(system, Structure("innovation"), 1)
                y = drawn_outputs(predicting, record, at_rest, np.random.default_rng(0))
            records.append(Record(u, y))
        if not records:  # all rows that were kept come before the dead time is over
            return [LinearSystem(*(np.full_like(part, np.nan) for part in self.linear))]
        flags = self.feedthrough, bool(model.offset)
        structure = Structure(self.noise, *flags, (), at_rest, True, self.n_undriven)
        wide, columns = system, [*range(system.matrix.shape[1] - 1), -1]
        if self.levels is not None:
            wide, records = _with_level_inputs(system, records)
        assert self.n_informative is not None
        with one_blas_thread(len(system.A) < 25):
            changes = matrix_deviations(wide, structure, records, self.n_informative)
        return self._in_users_units(system, changes[..., columns])

    def _in_users_units(
        self, system: LinearSystem, changes: np.ndarray
    ) -> list[LinearSystem]:
        parts = (split_matrix(change, len(system.A)) for change in changes)
        found = [self.units.user_system(system._replace(**own)) for own in parts]
        centre = self.units.maps[0].centre
        return [own._replace(output_offset=own.output_offset - centre) for own in found]

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Self]:
        linear, changes = (
            self.linear,
            np.array([own.matrix for own in self.deviations()]),
        )
        for normal in rng.standard_normal((count, len(changes))):
            parts = split_matrix(
                linear.matrix + np.tensordot(normal, changes, 1), len(linear.A)
            )
            found = {f"{name}_": own.copy() for name, own in parts.items()}
            found["params_"] = self.attributes["params_"] | parts
            yield replace(self, attributes=self.attributes | found)

    def _assumes(self, prior: str) -> bool:
        return self.route is not None and prior in self.route.priors


def noise_form(problem: Problem) -> Noise:
    return problem.structure.noise if problem.traits.exact else "independent"


def linear_attributes(problem: Problem, solution: Solution) -> dict[str, Any]:
    """Return the matrices, the gain and the mean state, in the user's units."""
    if noise_form(problem) != "independent":
        # A predictor pole just outside the circle has an equally likely one inside.
        with suppress(np.linalg.LinAlgError):
            solution.system = converted(solution.linear, Structure("innovation"), 1)
    units, lags = problem.data.units, problem.moments.lags
    found: dict[str, Any] = system_attributes(units.user_system(solution.linear))
    found["gain_"] = units.user_gain(reported_gain(problem, solution))
    found["params_"] = params_among(found)
    if "log_dof" in solution.params:
        found["params_"]["dof"] = float(np.exp(solution.params["log_dof"]))
    found["state_mean_"] = _predicted_mean(solution.linear, noise_form(problem), lags)
    return found


def params_among(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: attributes[f"{name}_"].copy() for name in _PARAMS}


def _predicted_mean(system: LinearSystem, noise: Noise, lags: LagData) -> np.ndarray:
    """The mean of a black box's predicted states."""
    predictor = predictor_of(system, "innovation" if noise == "output" else noise)
    # Straight lines serve a mean, to which the drawn stand-ins would only add noise.
    lined = [replace(record, y=record.y.copy()) for record in lags.excerpt]
    for record, missing in zip(lined, lags.missing or ()):
        record.y[missing] = np.nan
        fill_gaps(record.y, np.zeros(lags.n_outputs))
    runs = run_batches(predictor, batched(lined, lags.at_rest), system)
    mean = np.vstack([run.live_states for run in runs]).mean(axis=0)
    if lags.is_short:
        return mean
    y, inputs = np.split(np.append(lags.mean, 1), [lags.n_outputs])
    forced, from_inputs = np.split(
        predictor.matrix[:, len(mean) :] @ inputs, [len(mean)]
    )
    identity = np.eye(len(mean))
    decay = identity - predictor.closed_loop
    drift = forced + predictor.gain @ (y - from_inputs) - decay @ mean
    # The mean is in equilibrium with the mean data, but for what the records' ends add.
    # That swamps a mode that is slower than a record, so there the excerpt decides.
    balance = np.vstack([decay, identity / lags.lengths.mean()])
    return mean + np.linalg.lstsq(balance, np.append(drift, 0 * drift))[0]


def _with_level_inputs(
    system: LinearSystem, records: list[Record]
) -> tuple[LinearSystem, list[Record]]:
    """An idle input for each further record, so that its level counts as unknown."""
    records = records[:_MOST_LEVELS]
    flags = np.eye(len(records))[:, 1:]
    more = [(0, 0), (0, flags.shape[1])]
    return system._replace(B=np.pad(system.B, more), D=np.pad(system.D, more)), [
        Record(np.hstack([u, np.tile(own, (len(u), 1))]), y)
        for (u, y), own in zip(records, flags)
    ]
