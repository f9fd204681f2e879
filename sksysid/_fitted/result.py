"""A finished fit, as the estimator holds it."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from sksysid._checks import checked_covariance
from sksysid._core.chunks import CHUNK
from sksysid._core.compiler import double_precision
from sksysid._core.delays import LaggedInputs
from sksysid._core.equations import Belief, Equations, Params, Traits
from sksysid._core.options import TRANSIENT
from sksysid._core.records import Record
from sksysid._core.system import STATE_FLOOR, LinearSystem
from sksysid._core.thresholds import VISIBLE
from sksysid._filters.extended import linearise, prior_belief
from sksysid._fitted.disturbed import Disturbance
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._fitted.outline import InputOutline, SavedOutline
from sksysid._fitted.retuned import Noises, retuned, retuned_system
from sksysid._fitted.steppers import ExtendedStepper, KalmanStepper
from sksysid._fitted.system import RoutedSystem
from sksysid._warnings import warn
from sksysid.models import StateSpaceModel
from sksysid.models._equations import ModelEquations
from sksysid.models._freezing import users_code

BY_PREDICTION = 'use focus="prediction", which drift and noise mislead less'

_PROBES = 33
_CHANGED = (
    "The model's functions compute something else than when this estimator was fitted, "
    "so its predictions have changed. Restore the code and the constants that it "
    "reads, and load it again; or fit it anew."
)


class Route(NamedTuple):
    """How a fit came about."""

    family: str
    engine: str
    priors: list[str]  # the weak ones that shaped it
    cause: str  # why the family is the time-varying one, if another was asked for


class SpectralFit(NamedTuple):
    """What a fit to some frequencies keeps of them."""

    changes: np.ndarray  # of its matrix, whose outer products sum to its covariance
    misfit: np.ndarray  # the share of each output's response that is surely wrong
    band: np.ndarray = np.zeros(2)
    n_frequencies: int = 0
    is_continuous: bool = False  # then its matrices are for inputs that go in lines


@dataclass(kw_only=True)
class FittedSystem(ABC):
    """A fitted model in the user's units. Each kind of model has a subclass.

    It reads the public ``attributes`` at every use, so a user's edits take effect.
    The other fields are stored by name, so changing one changes the storage format.
    """

    attributes: dict[str, Any] = field(metadata=TRANSIENT)  # "A_", "params_", ...
    stop_reason: str = field(default="", metadata=TRANSIENT)  # why it did not converge
    # Settings of the model that would cure a flaw of this fit.
    remedies: dict[str, Any] = field(default_factory=dict, metadata=TRANSIENT)
    warnings: list[str] = field(default_factory=list)  # that the fit gave
    route: Route | None = None  # which format 1 did not store
    excerpt: list[Record] = field(default_factory=list)  # the first training samples
    # If records have values of their own: what to know each one, and a copy of it, by.
    signatures: list[tuple[str, str]] | None = None
    landmarks: list[np.ndarray] = field(default_factory=list)
    n_informative: float | None = None  # the samples that its errors rest on, if fewer
    prior_std: np.ndarray | None = None  # of each entry of ``params_``, by its prior
    disturbance: Disturbance | None = None  # if it is apart from the plant
    spectral: SpectralFit | None = None  # if only some frequencies were fitted
    # The least and the most of ``[y; u]`` in training, if it holds only between those.
    ranges: np.ndarray | None = None
    unsearched: int = 0  # rows that a stream has gained since it was last judged
    outline: SavedOutline | None = (
        None  # in the place of the excerpt, once it was saved
    )

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def pinned(self) -> Self:
        """Return the fit with its equations as the user's code now computes them."""

    @abstractmethod
    def system(self) -> RoutedSystem:
        """Return the model, ready to simulate, predict and smooth."""

    @abstractmethod
    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        """Return what to try if the data contradict the response, likeliest first."""

    def deviations(self) -> list[LinearSystem]:
        """Return changes of `lagged_system` whose squared effects sum to a variance."""
        raise NotImplementedError

    def directions(self) -> list[Params]:
        """Return the same for the ``p`` of a mean record, if that has known errors."""
        return []

    @property
    def has_errors(self) -> bool:
        """Whether it has `deviations`."""
        return True

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Self]:
        """Yield fits whose parameters are drawn from their errors' distribution."""
        raise NotImplementedError

    def settled_model(self) -> StateSpaceModel:
        """Return the model that leaves to the data none of what they have chosen."""
        raise NotImplementedError

    @property
    def inputs(self) -> InputOutline:
        if self.outline is not None:
            return self.outline.inputs
        return InputOutline.of(
            self.excerpt, np.shape(self.attributes.get("B_", ()))[-1]
        )

    def judged(self, records: list[Record]) -> list[Record]:
        """Return the records whose errors would be white, if the model were right."""
        return records

    def facts(self) -> dict[str, str]:
        """Return further lines for the head of the summary."""
        return {}

    @property
    def tolerance(self) -> float:
        """The share of its response by which the model may be wrong unremarked."""
        return VISIBLE

    @property
    def declares_first_state(self) -> bool:
        return self.traits.declares_first_state

    @property
    def filters_outputs(self) -> bool:
        """Whether a filter lies between the model's outputs and the logged ones."""
        return False

    @property
    def n_first_states(self) -> int:
        """How many records have a declared first state of their own."""
        return 0

    @property
    def varies_by_record(self) -> bool:
        """Whether a record has values of its own, beside a level."""
        return bool(self.traits.per_record or self.n_first_states)

    @property
    def levels(self) -> np.ndarray | None:
        return self.attributes.get("record_offsets_")

    @property
    def longest_delay(self) -> int:
        return int(np.ceil(np.max(self.attributes.get("input_delay_", 0), initial=0)))

    @property
    def blind_rows(self) -> int:
        """How many first rows of a record are driven by inputs from before it."""
        is_declared = self.traits.at_rest or self.declares_first_state
        return 0 if is_declared else self.longest_delay

    @property
    def linear(self) -> LinearSystem:
        """The matrices, if the traits say that there are any."""
        parts = (self.attributes[_attribute(name)] for name in LinearSystem._fields)
        return LinearSystem(*(np.asarray(part, dtype=float) for part in parts))

    def lagged_system(self) -> tuple[LinearSystem, LaggedInputs]:
        """Return them with a column of ``B`` and ``D`` for each lag that acts."""
        delays = np.asarray(self.attributes["input_delay_"])
        return self.linear, LaggedInputs(np.arange(len(delays)), delays)

    def stepper(
        self, record: Record, first: Belief, noises: Noises
    ) -> KalmanStepper | ExtendedStepper:
        """Return a filter for samples like this record's, one at a time."""
        system = self.system().route(record)[0]
        if isinstance(system, KalmanSystem):
            return KalmanStepper(retuned_system(system.system, noises), first)
        assert isinstance(system, FilterSystem)
        return ExtendedStepper(retuned(system.model, noises), system.params, first)


def system_attributes(system: LinearSystem) -> dict[str, np.ndarray]:
    """Return ``A_`` to ``initial_state_cov_``."""
    return {_attribute(name): np.array(part) for name, part in system._asdict().items()}


def _attribute(name: str) -> str:
    return name.replace("initial_", "initial_state_") + "_"


@dataclass(kw_only=True)
class FittedDensities(FittedSystem):
    """It keeps the user's code as it was, and once it is loaded it checks that."""

    model: StateSpaceModel = field(metadata=TRANSIENT)
    frozen: ModelEquations | None = field(default=None, metadata=TRANSIENT)
    probe: tuple[str, Any] | None = None  # a digest of that code, and results of it
    noises: Noises | None = None  # ``Q_`` and ``R_`` as fitted, which shows any edits

    @property
    @abstractmethod
    def p(self) -> Params:
        """The parameters that the equations read, in the user's units."""

    @property
    def equations(self) -> ModelEquations:
        return self.frozen or self.unfrozen()

    @property
    def traits(self) -> Traits:
        return self.equations.traits

    def unfrozen(self) -> ModelEquations:
        return ModelEquations.of(self.model)

    def as_seen(self, record: Record) -> Record:
        """Return the record with all that the equations read of it."""
        return record

    @property
    def as_edited(self) -> Equations:
        """The equations, with any other ``Q_`` or ``R_`` that the user has set."""
        return self.with_edits(self.equations)

    def with_edits(self, equations: Equations) -> Equations:
        if self.noises is None:
            return equations
        edits = [
            None
            if np.array_equal(now, own, True)
            else checked_covariance(name, now, len(own))
            for name, own in zip(("Q_", "R_"), self.noises)
            for now in [self.attributes[name]]
        ]
        return retuned(equations, Noises(*edits))

    def pinned(self) -> Self:
        if self.frozen:
            return self
        if (fit := self.with_code()).probe is None:
            return fit.probed()
        if not fit.computes_as_fitted():
            warn(_CHANGED)
        return fit

    @double_precision()
    def with_code(self) -> Self:
        if users_code((equations := self.unfrozen()).model):
            equations = equations.frozen(self.p, self.as_seen(self._opening()))
        return replace(self, frozen=equations)

    @double_precision()
    def probed(self) -> Self:
        if not users_code(self.equations.model):
            return self
        return replace(self, probe=(self._digest(), self._result()))

    @double_precision()
    def computes_as_fitted(self) -> bool:
        """Another JAX may trace the same code differently, so values decide."""
        if self.probe is None or self.probe[0] == self._digest():
            return True
        now, then = self._result(), self.probe[1]
        least = (
            1e-4
            if self.excerpt
            else 1e-10 * np.nan_to_num(abs(then), posinf=0).max(axis=0)
        )
        return np.shape(now) == np.shape(then) and np.allclose(
            now, then, 1e-7, least, True
        )

    def _opening(self) -> Record:
        if self.excerpt:
            return self.excerpt[0].read(0, 2)
        y = np.zeros((2, self.n_outputs))
        return Record(np.tile(self.inputs.mean, (2, 1)), y)

    @property
    def n_outputs(self) -> int:
        return len(self.p["floor_R"] if "floor_R" in self.p else self.p["C"])

    def _digest(self) -> str:
        programs = users_code(self.equations.model)
        parts = [program.trace.digest.encode() for program in programs.values()]
        parts += [constants.tobytes() for constants in jax.tree.leaves(programs)]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def _result(self) -> Any:
        """Return a likelihood of the excerpt, or else the equations at fixed points."""
        equations, p = self.equations, self.p
        if self.excerpt:
            record = self.as_seen(self.excerpt[0].read(0, CHUNK))
            return FilterSystem(equations, p).log_likelihood(record)
        x, (low, high) = self.attributes["state_mean_"], self.inputs.ranges
        sizes, found = state_sizes(p), []
        # The fractional parts of these multiples spread evenly, in every version.
        for shares in (
            np.outer(range(1, _PROBES), np.sqrt(np.arange(2.1, 2 + len(x) + len(low))))
            % 1
        ):
            u = np.tile(low + (high - low) * (2 * shares[len(x) :] - 0.5), (2, 1))
            record = self.as_seen(replace(self._opening(), u=u))
            near = x + sizes * np.sinh(4 * shares[: len(x)] - 2)
            parts = linearise(equations, p, near, record.typical_step())
            parts = (*parts[::2], parts[-1], prior_belief(equations, p, record).mean)  # type: ignore[assignment]
            found.append(np.concatenate([*map(np.ravel, parts)]))
        return np.array(found)


def state_sizes(p: Params) -> np.ndarray:
    """Return how far each state moves. Those of a black box are about 1."""
    floor = p.get("floor_Q", np.full(len(p["initial_mean"]), STATE_FLOOR**2))
    return np.sqrt(floor) / STATE_FLOOR
