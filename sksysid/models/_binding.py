"""What the bound models and the fits of all `StateSpaceModel` share."""

import hashlib
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import numpy as np

from sksysid._backend.core.chunks import CHUNK
from sksysid._backend.core.compiler import double_precision
from sksysid._backend.core.contracts import Record
from sksysid._backend.core.equations import Params, Traits
from sksysid._backend.engines.contracts import BoundModel, Problem
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.inference.fitted import TRANSIENT, FittedSystem
from sksysid._backend.linear.chart import predictor_of
from sksysid._backend.linear.steady_predictor import kalman_gain
from sksysid._backend.solvers.solution import Solution
from sksysid._fitting.task import Task
from sksysid._warnings import warn
from sksysid.models._equations import ModelEquations
from sksysid.models._freezing import users_code
from sksysid.models._profile import Walkway

if TYPE_CHECKING:
    from sksysid.models._base import StateSpaceModel

_CHANGED = (
    "The model's functions compute something else than when this estimator was fitted, "
    "so its predictions have changed. Restore the code and the constants that it "
    "reads, and load it again; or fit it anew."
)


@dataclass(kw_only=True)
class FittedDensities(FittedSystem):
    """It keeps the user's code as it was, and once it is loaded it checks that."""

    model: "StateSpaceModel" = field(metadata=TRANSIENT)
    frozen: ModelEquations | None = field(default=None, metadata=TRANSIENT)
    probe: tuple[str, float] | None = None  # a digest of that code, and a result of it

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

    @double_precision()
    def pinned(self) -> Self:
        if self.frozen:
            return self
        if not users_code((equations := self.unfrozen()).model):
            return replace(self, frozen=equations)
        opening = self.as_seen(self.excerpt[0].read(0, 2))
        fit = replace(self, frozen=equations.frozen(self.p, opening))
        if self.probe is None:
            return replace(fit, probe=(fit._digest(), fit._result()))
        # Another version of JAX may trace the same code differently, so values decide.
        digest, value = self.probe
        if digest != fit._digest() and not np.isclose(fit._result(), value, 1e-7, 1e-4):
            warn(_CHANGED)
        return fit

    def _digest(self) -> str:
        programs = users_code(self.equations.model)
        parts = [program.trace.digest.encode() for program in programs.values()]
        parts += [constants.tobytes() for constants in jax.tree.leaves(programs)]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def _result(self) -> float:
        record = self.as_seen(self.excerpt[0].read(0, CHUNK))
        return FilterSystem(self.equations, self.p).log_likelihood(record)


@dataclass(frozen=True, kw_only=True)
class BoundDensities(BoundModel):
    model: "StateSpaceModel"  # as the user gave it
    equations: ModelEquations

    fitted_type: ClassVar[type[FittedSystem]]  # which a stored fit is loaded as

    @classmethod
    @abstractmethod
    def bind(cls, model: "StateSpaceModel", task: Task) -> Problem:
        """Check the model against the data, and return the problem of their fit."""

    @classmethod
    def walkway(cls, task: Task, fit: FittedSystem, entry: int) -> Walkway:
        """Return the way to profile an entry of ``params_``."""
        raise NotImplementedError


def reported_gain(problem: Problem, solution: Solution) -> np.ndarray:
    """Return a linear model's steady gain, which acts after the transition."""
    predictor, has_form = solution.predictor, problem.model.linear_form is not None
    if problem.variational or predictor is None and not has_form:
        return kalman_gain(solution.linear)
    if problem.traits.exact or predictor is None:
        return predictor_of(solution.linear, "innovation").gain
    return solution.linear.A @ predictor.gain
