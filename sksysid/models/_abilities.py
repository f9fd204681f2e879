"""What the fit asks of a model beside its densities, with the plainest answers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core import marks
from sksysid._backend.core.contracts import Record, Step
from sksysid._backend.core.layout import Entry
from sksysid._backend.core.model import Params
from sksysid.models._freezing import freeze, is_ours, nested_code, split
from sksysid.models._param import declared

_DENSITIES = (
    "prior_logpdf",
    *("transition_logpdf", "transition_mean", "transition_covariance"),
    *("measurement_logpdf", "measurement_mean", "measurement_covariance"),
)


class Plan(NamedTuple):
    """How a grey box is fitted to some records."""

    model: Any
    starts: list[Params]  # values to take in place of the model's own
    skipped: int = 0  # first rows of each record, on which unknown inputs act
    slack: float = 1.0  # by which coloured errors overstate the gain of a step


class Abilities:
    """The `Model` protocol of the backend says what each of these means."""

    params: Any = None
    _additive = _black_box = _linear = False
    _finds_start = False  # whether it begins at an optimum that it found itself
    _networks: tuple[str, ...] = ()

    def _frozen(self, p: Params, step: Step, n_outputs: int) -> Any:
        return freeze(self, p, step, n_outputs)

    def _split(self) -> tuple[dict[str, Any], tuple]:
        return split(self)

    @property
    def _at_rest(self) -> bool:
        return False

    @property
    def _levelled(self) -> bool:
        """Whether each record has a level of its own."""
        return False

    @property
    def _known_noise(self) -> bool:
        return False

    @property
    def _noiseless(self) -> bool:
        return False

    @property
    def _varying_noise(self) -> bool:
        return False

    @property
    def _weighs_errors(self) -> bool:
        return False

    @property
    def _declared_params(self) -> Any:
        """``params``, with any that other arguments hold."""
        return self.params

    @property
    def _delayed(self) -> bool:
        """Whether its steps need taps."""
        return False

    @property
    def _timed(self) -> bool:
        """Whether each step lasts as long as the data's index says."""
        return False

    @property
    def _declares_first_state(self) -> bool:
        given = getattr(self, "initial_state", None)
        return not (self._black_box or given is None)

    @property
    def _deterministic(self) -> bool:
        """Whether it is nonlinear, and its parameters alone decide every state."""
        given = getattr(self, "initial_state", None)
        is_known = self._declares_first_state and not np.any(given and given[1])
        return is_known and self._noiseless and not self._linear

    @property
    def _has_priors(self) -> bool:
        return nested_code(self, "log_prior") is not None

    @property
    def _per_record(self) -> list[str]:
        return [*declared(self._declared_params, "per_record")]

    @property
    def _exact(self) -> bool:
        gaussian = getattr(self, "noise", None) == "gaussian"
        plain = self._linear and gaussian and not self._varying_noise
        return plain and self._inherits(*_DENSITIES)

    @property
    def _closed_form(self) -> bool:
        return self._black_box and self._exact and self._inherits("penalty")

    def _inherits(self, *methods: str) -> bool:
        """Whether a user's subclass has left these as they are."""
        return all(is_ours(getattr(self, name)) for name in methods)

    def _during(self, step: Step, p: Params) -> Params:
        return marks.of_record(p, step.record)

    def _prepared(self, step: Step, p: Params) -> Params:
        return p

    def _plan(self, records: list[Record], dt: float | None, simulation: bool) -> Plan:
        return Plan(self, [{}])

    def _as_fitted(self, p: Params) -> Any:
        """The model of the `_plan` that ended at these parameters."""
        return self

    def _offset_entries(self, records: list[Record]) -> dict[str, Entry]:
        """Entries of `marks` that are fitted, but not reported as parameters."""
        return {}

    def _tidied(self, p: Params) -> Params:
        """The same model in the form that is reported; ``p`` itself if it is."""
        return p

    def _merged(self, p: Params) -> Params:
        """Entries that have met another, where a descent would only zigzag."""
        return {}

    def _minor(self, p: Params, spreads: np.ndarray) -> Params:
        """Which entries matter too little to be missed, given the channels' spreads."""
        return {key: np.zeros(np.shape(value), bool) for key, value in p.items()}

    def _reported(self, places: Params) -> Params:
        """Of entries that only repeat another, the places become that one's."""
        return places

    def _first_mean(self, u: Array, p: Params) -> Array:
        if (function := nested_code(self, "first_mean")) is None:
            return p[marks.FIRST_STATES if marks.FIRST_STATES in p else "initial_mean"]
        return jnp.atleast_1d(jnp.asarray(function(u, p), dtype=float))

    def _first_state_varies(self, p: Params) -> bool:
        return marks.FIRST_STATES in p or nested_code(self, "first_mean") is not None

    def _log_prior(self, p: Params) -> Array | float:
        function = nested_code(self, "log_prior")
        return 0.0 if function is None else function(p)

    def _marks(self, records: list[Record], dt: float | None) -> Params:
        """The entries of `marks` that the model needs for these records."""
        return {marks.for_each_record(name): marks.FLAG for name in self._per_record}
