"""A fitted nonlinear model near one operating point, as a linear fit."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from sksysid._core.compiler import double_precision
from sksysid._core.delays import LaggedInputs
from sksysid._core.equations import Traits
from sksysid._core.records import Record, Step
from sksysid._core.system import LinearSystem, split_matrix
from sksysid._filters.extended import linearised_system
from sksysid._fitted.filtered import FilteredSystem
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._fitted.result import FittedSystem, state_sizes
from sksysid._fitted.system import RoutedSystem

_NEWTON_STEPS = 100
_STILL = 1e-10  # of a state's size, a move in one step that is none
_NEAR = 10.0  # in sizes of the state
_NUDGE = 1e-4  # in standard errors


def drift_of(system: LinearSystem, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return system.A @ x + system.B @ u + system.state_offset - x


@dataclass(frozen=True)
class HeldPlant:
    """A model whose inputs stand still. It is the plant ahead of any output filter."""

    fit: FittedSystem
    system: FilterSystem
    held: Record

    @classmethod
    def of(cls, fit: FittedSystem, held: Record) -> Self:
        system, held = fit.system().route(held)
        system = system.plant if isinstance(system, FilteredSystem) else system
        assert isinstance(system, FilterSystem)
        return cls(fit, system, held)

    @property
    def step(self) -> Step:
        return self.held.read(0, 1).typical_step()

    @property
    def sizes(self) -> np.ndarray:
        return state_sizes(self.system.params)

    def tangent(self, x: np.ndarray) -> LinearSystem:
        return linearised_system(self.system.model, self.system.params, x, self.step)

    def rest(self, mean: np.ndarray) -> np.ndarray | None:
        """Return an equilibrium: that to which the mean state settles, if near."""
        settled = self._still(self.system.simulate(self.held, mean)[1])
        if settled is not None and np.all(abs(settled - mean) < _NEAR * self.sizes):
            return settled
        return settled if (nearest := self._still(mean)) is None else nearest

    def _still(self, x: np.ndarray) -> np.ndarray | None:
        """Take Newton steps, of at most the state's size."""
        for _ in range(_NEWTON_STEPS):
            system, sizes = self.tangent(x), self.sizes + abs(x)
            if not np.isfinite(system.matrix).all():
                break
            drift = drift_of(system, x, self.step.u)
            move = self._undoing(system, drift)
            if np.all(abs(move) < 1e3 * _STILL * sizes):
                return x + move if np.all(abs(drift) < 1e3 * _STILL * sizes) else None
            x = x + move / max(np.linalg.norm(move / sizes), 1)
        return None

    def _undoing(self, system: LinearSystem, drift: np.ndarray) -> np.ndarray:
        """Return the least move of the state that takes a drift away."""
        sizes = self.sizes
        decay = (np.eye(len(sizes)) - system.A) * sizes / sizes[:, None]
        left, values, right = np.linalg.svd(decay)
        along = drift / sizes @ left / np.where(values > _STILL, values, np.inf)
        return sizes * (along @ right)

    def changes(self, x: np.ndarray, at_rest: bool) -> list[np.ndarray]:
        """Return those of the tangent's matrix, along the errors of the parameters.

        An equilibrium moves with them.
        """
        system, found = self.tangent(x), []
        for direction in self.fit.directions():
            ends = []
            for share in _NUDGE, -_NUDGE:
                p = self.system.params
                p = jax.tree.map(lambda a, b, s=share: a + s * b, p, direction)
                moved = replace(self, system=FilterSystem(self.system.model, p))
                drift = drift_of(moved.tangent(x), x, self.step.u)
                ends.append(moved.tangent(x + at_rest * self._undoing(system, drift)))
            found.append((ends[0].matrix - ends[1].matrix) / (2 * _NUDGE))
        return found


@dataclass(kw_only=True)
class FittedTangent(FittedSystem):
    """Its ``state_mean_`` is the operating point. It is never stored."""

    plant: HeldPlant
    at_rest: bool  # whether that point is an equilibrium

    @property
    def traits(self) -> Traits:
        return Traits(additive=True, linear=True, exact=True)

    @property
    def has_errors(self) -> bool:
        return bool(self.plant.fit.directions())

    def pinned(self) -> Self:
        return self

    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        return self.plant.fit.cures(simulated, fed_back)

    def system(self) -> RoutedSystem:
        linear, lagged = self.lagged_system()
        return RoutedSystem(
            lambda record: (
                KalmanSystem(linear),
                replace(record, u=lagged.of(record.u)),
            )
        )

    def lagged_system(self) -> tuple[LinearSystem, LaggedInputs]:
        return self._lagged(self.linear)

    @double_precision()
    def deviations(self) -> list[LinearSystem]:
        x, linear = self.attributes["state_mean_"], self.linear
        changes = self.plant.changes(x, self.at_rest)
        parts = (linear._replace(**split_matrix(own, len(x))) for own in changes)
        found = [self._lagged(own)[0] for own in parts]
        delays = self.attributes["input_delay_"]
        if not np.any(delays % 1):
            return found
        # A later input moves some of its effect from one lag to the next.
        dt = self.plant.fit.equations.model.dt or 1.0  # type: ignore[attr-defined]
        for k, direction in enumerate(self.plant.fit.directions()):
            later = np.resize(direction["input_delay"], len(delays)) / dt
            B, D = (np.hstack([-own * later, own * later]) for own in linear[1:4:2])
            found[k] = found[k]._replace(B=found[k].B + B, D=found[k].D + D)
        return found

    def _lagged(self, system: LinearSystem) -> tuple[LinearSystem, LaggedInputs]:
        """A fraction of a sample shares an input between two lags."""
        delays = np.asarray(self.attributes["input_delay_"])
        inputs, whole, part = np.arange(len(delays)), delays.astype(int), delays % 1
        if not part.any():
            return system, LaggedInputs(inputs, whole)
        B, D = (np.hstack([own * (1 - part), own * part]) for own in system[1:4:2])
        lagged = LaggedInputs(np.tile(inputs, 2), np.append(whole, whole + 1))
        return system._replace(B=B, D=D), lagged
