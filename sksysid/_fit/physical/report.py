"""The fit of a model with named parameters, which may differ by record."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np

from sksysid._checks import is_auto
from sksysid._core.compiler import compiled, double_precision
from sksysid._core.delays import WIDTH, LaggedInputs, LaggedMatrices, with_past_inputs
from sksysid._core.equations import Belief, Params, of_mean_record
from sksysid._core.output_filter import OutputFilter
from sksysid._core.records import Record, Step
from sksysid._core.system import DYNAMICS, LinearSystem, level_at
from sksysid._core.thresholds import WRONG
from sksysid._data.input_noise import with_true_inputs
from sksysid._filters.extended import linearised_system
from sksysid._fitted.filtered import FilteredSystem
from sksysid._fitted.known_start import known_scales
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._fitted.result import BY_PREDICTION, FittedDensities
from sksysid._fitted.retuned import Noises, retuned
from sksysid._fitted.steppers import ExtendedStepper, KalmanStepper
from sksysid._fitted.system import RoutedSystem, System
from sksysid._uncertainty.covariance import drawn_params, split_like
from sksysid.models import StateSpaceModel
from sksysid.models._abilities import Constants
from sksysid.models._curve import as_numbers, curves_in
from sksysid.models._equations import ModelEquations
from sksysid.models._linear_grey_box import OUTPUT_OFFSET


@dataclass(kw_only=True)
class FittedPhysical(FittedDensities):
    params: Params  # with those of the noise and of the first state
    constants: Constants
    # A root of the covariance of ``params_``.
    params_root: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    # Of each output. It is empty if none has one.
    filters: list[OutputFilter | None] = field(default_factory=list)
    # The states that were given no process noise, as only a curve shows them.
    still_states: list[int] = field(default_factory=list)

    @property
    def p(self) -> Params:
        return self.params

    @property
    def tolerance(self) -> float:
        """A physical model is meant to simplify, and so may err a little more."""
        return WRONG

    @property
    def n_first_states(self) -> int:
        rows = self.constants.first_states
        return 0 if rows is None else len(rows)

    @property
    def filters_outputs(self) -> bool:
        return any(self.filters)

    def facts(self) -> dict[str, str]:
        count = getattr(self.model, "substeps", 1)
        facts = {} if count in (1, "auto") else {"Substeps": str(count)}
        if names := ", ".join(f"x{k}" for k in self.still_states):
            facts["Process noise"] = f"none on {names}, which integrates behind a curve"
        return facts

    def directions(self) -> list[Params]:
        still = jax.tree.map(np.zeros_like, self.params)
        named, keys = as_numbers(self.attributes["params_"]), self.constants.per_record
        return [
            of_mean_record(still | split_like(named, column), keys)
            for column in self.params_root.T
        ]

    def judged(self, records: list[Record]) -> list[Record]:
        if "input_noise" in self.params:
            records = with_true_inputs(records, self.params["input_noise"])
        routes = zip(records, map(self._route, records))
        return [
            replace(r, y=own.causal(seen)) if isinstance(own, FilteredSystem) else r
            for r, (own, seen) in routes
        ]

    def as_seen(self, record: Record) -> Record:
        if not self.equations.model._delayed:
            return record
        return with_past_inputs(record, self._delays())

    def unfrozen(self) -> ModelEquations:
        return ModelEquations.of(self.model, self.constants)

    def system(self) -> RoutedSystem:
        is_late = self.equations.model._delayed
        lag = int(self._delays().max()) + WIDTH if is_late else 0
        return RoutedSystem(self._route, lag, self.filters_outputs)

    def stepper(
        self, record: Record, first: Belief, noises: Noises
    ) -> KalmanStepper | ExtendedStepper:
        system, seen = self._route(record)
        if not isinstance(system, FilteredSystem):
            return super().stepper(record, first, noises)
        plant = FilterSystem(retuned(system.plant.model, noises), system.plant.params)
        own = replace(system, plant=plant).tracking(seen, first)
        return ExtendedStepper(own.model, own.params, own.prior(seen))

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Self]:
        reported = self.attributes["params_"]
        bounds = {name: own[1:3] for name, own in self.model._entries().items()}
        for _ in range(count):
            named = drawn_params(as_numbers(reported), self.params_root, bounds, rng)
            fit = replace(self, params=self.params | named)
            for name, curve in curves_in(reported).items():
                named[name] = copy.copy(curve)
                named[name].coef_ = fit.params[name]
            fit.attributes = self.attributes | {"params_": named}
            if self.model._delayed:
                fit.attributes["input_delay_"] = fit._delays()
            yield fit.refreshed(self).probed()

    def refreshed(self, before: Self) -> Self:
        """Return it with all that follows from parameters which differ from those."""
        return self

    def settled_model(self) -> StateSpaceModel:
        unused = {"input_delay": 0, "output_filter": None, "offset": False}
        given = vars(self.model)
        return self.model._with(
            {k: v for k, v in unused.items() if is_auto(given.get(k))}
        )

    def filter_of(self, label: int) -> FilterSystem:
        """Other data get the mean of each record's values.

        In the place of a training record, they keep the first state declared for it.
        """
        equations, constants = self.equations, self.constants
        p = of_mean_record(self.params, constants.per_record)
        for key in constants.per_record:
            if 0 <= label < len(self.params[key]):
                p[key] = self.params[key][[label]]
        if (rows := constants.first_states) is None:
            return FilterSystem(self.with_edits(equations), p)
        first = rows[[label % len(rows)]]
        if not 0 <= label < 2 * len(rows):
            first, chol = rows.mean(axis=0, keepdims=True), p["initial_chol"]
            p["initial_chol"] = np.linalg.cholesky(chol @ chol.T + np.diag(rows.var(0)))
        return FilterSystem(
            self.with_edits(equations.with_constants(first_states=first)), p
        )

    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        cures = ["start from other values", "add the dynamics that the model lacks"]
        return [BY_PREDICTION, *cures] if simulated else cures

    def _delays(self) -> np.ndarray:
        return self.equations.model._delays_at(
            self.params, len(self.attributes["input_delay_"])
        )

    def _route(self, record: Record) -> tuple[System, Record]:
        plant, seen = self.filter_of(record.label), self.as_seen(record)
        return FilteredSystem(
            plant, self.filters
        ) if self.filters_outputs else plant, seen


@dataclass(kw_only=True)
class FittedGreyBox(FittedPhysical):
    lagged: LaggedMatrices | None = None  # with dead time

    def facts(self) -> dict[str, str]:
        return {"Offsets": "estimated" if self.model._has_offsets else "none"}

    def lagged_system(self) -> tuple[LinearSystem, LaggedInputs]:
        if self.lagged is None:
            return super().lagged_system()
        B, D, inputs, lags = self.lagged
        return self.linear._replace(B=B, D=D), LaggedInputs(inputs, lags)

    def refreshed(self, before: Self) -> Self:
        """Any offsets keep the outputs' level at the mean inputs."""
        p, u = of_mean_record(self.params, self.constants.per_record), self.inputs.mean
        row = self.as_seen(self._opening().read(0, 1))
        rest = jax.tree.map(np.zeros_like, row).typical_step()
        rest = rest._replace(first_lags=row.first_lags)
        new = linearised_system(self.equations, p, 0 * p["initial_mean"], rest)
        if OUTPUT_OFFSET in p:
            shift = level_at(before.linear, u) - level_at(new, u)
            new = new._replace(output_offset=new.output_offset + shift)
            self.params[OUTPUT_OFFSET] = self.params[OUTPUT_OFFSET] + shift
        self.attributes |= {f"{name}_": getattr(new, name) for name in DYNAMICS}
        if self.lagged is not None:
            self.lagged = lagged_at(self.equations, p, row)
        return self

    @double_precision()
    def deviations(self) -> list[LinearSystem]:
        p = of_mean_record(self.params, self.constants.per_record)
        step = self.as_seen(self._opening().read(0, 1)).typical_step()
        zero, found = LinearSystem(*map(np.zeros_like, self.lagged_system()[0])), []
        for direction in self.directions():
            changes = _matrix_derivatives(self.equations, step, p, direction)
            found.append(zero._replace(**dict(zip("ABCD", map(np.array, changes)))))
        return found

    def _route(self, record: Record) -> tuple[System, Record]:
        general, traits = self.filter_of(record.label), self.traits
        is_plain = traits.exact and not (traits.per_record or self.filters_outputs)
        if not is_plain or record.durations is not None:
            return super()._route(record)
        linear, lagged = self.lagged_system()
        if self.equations.model._first_state_varies:
            mean, covariance = general.prior(self.as_seen(record.read(0, 2)))
            linear = linear._replace(initial_mean=mean, initial_cov=covariance)
        known = known_scales(self.params) if traits.declares_first_state else None
        return KalmanSystem(linear, known=known), replace(record, u=lagged.of(record.u))


def lagged_at(equations: ModelEquations, p: Params, row: Record) -> LaggedMatrices:
    step = row.typical_step()
    B, D, places = map(np.array, _discrete_matrices(equations, step, p))
    lags = step.first_lags + places
    inputs = np.arange(2 * len(lags)) % len(step.u)
    return LaggedMatrices(B, D, inputs, np.r_[lags, lags + 1])


@compiled
def _discrete_matrices(equations: ModelEquations, step: Step, p: Params) -> Any:
    """Return ``B``, ``D``, and the place of each late input among the step's lags."""
    model, p = equations.at(step, p)
    return *model._discrete(p)[1:4:2], model._split_delays(step, p)[0]


@compiled
def _matrix_derivatives(
    equations: ModelEquations, step: Step, p: Params, direction: Params
) -> Any:
    def matrices(moved: Params) -> Any:
        model, own = equations.at(step, moved)
        return model._discrete(own)[:4]

    return jax.jvp(matrices, (p,), (direction,))[1]
